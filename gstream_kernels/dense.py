"""Observations held as single-precision vectors, and their Euclidean and Manhattan distances.

Sixteen observations lie side by side in a tile, one to a SIMD lane. So each pair's terms are added one
feature after another, whatever the processor and however many rows arrive at once: a pair always gets the
same distance, to the bit, and features that are zero in both change nothing.
"""

import math
from typing import Any

import numpy as np

from gstream_kernels.arrays import Floats, Singles, aligned_zeros
from gstream_kernels.compiling import hot_kernel, inline
from gstream_kernels.lanes import LANES, load, multiply_add, splat, store
from gstream_kernels.window import BLOCK, capacity_for

_LARGEST = 1e15
"""Values are clipped here, after scaling, so that a sum of squares stays finite."""


class DenseStore:
    """A window's observations, centred and rescaled in double precision and then narrowed.

    Without the centring, readings such as 1e9 plus noise would lose their differences. The centre is a value
    that occurs and the scale a power of two, so whole numbers stay exact and their ties stay ties.
    """

    def __init__(self, size: int, centre: Floats, scale: float, squared: bool) -> None:
        self.centre, self.scale = centre, scale
        self._size, self._squared = size, squared
        self._tiles = aligned_zeros((capacity_for(size) // LANES, len(centre), LANES), np.float32)

    @classmethod
    def suited_to(cls, rows: Floats, size: int, squared: bool) -> "DenseStore":
        sample = rows[:: max(1, len(rows) // 15)]
        centre = np.sort(sample, axis=0)[len(sample) // 2]
        reach = np.sort(np.abs(rows - centre).max(axis=1, initial=0))
        moved = reach[reach > 0]
        typical = moved[len(moved) // 2] if len(moved) else np.abs(centre).max(initial=0) or 1.0
        return cls(size, centre, math.ldexp(1.0, min(-math.frexp(typical)[1], 1000)), squared)

    def append(self, rows: Floats, position: int) -> Singles:
        """Store observations `position` onwards. Returns each one's distances, by slot."""
        distances = np.empty((len(rows), len(self._tiles) * LANES), np.float32)
        _append(self._tiles, rows, position, self.centre, self.scale, self._squared, distances)
        return distances

    def widen(self, width: int) -> None:
        """Add features that have been zero so far."""
        tiles = aligned_zeros((len(self._tiles), width, LANES), np.float32)
        tiles[:, : len(self.centre)] = self._tiles
        self._tiles, self.centre = tiles, np.pad(self.centre, (0, width - len(self.centre)))

    def narrowed(self, position: int) -> Singles:
        """The window that ends before `position`, as it is held."""
        slots = np.arange(position - self._size, position) % (len(self._tiles) * LANES)
        return self._tiles[slots // LANES, :, slots % LANES]

    def restore(self, narrowed: Singles, position: int) -> Singles:
        """Put back a window that `narrowed` gave, from its first position. Returns its distances."""
        centre, scale = self.centre, self.scale
        self.centre, self.scale = np.zeros_like(centre), 1.0
        distances = self.append(narrowed.astype(np.float64, order="C"), position)
        self.centre, self.scale = centre, scale
        return distances


@inline
def _add_term(total: Any, tiles: Singles, tile: int, slot: int, feature: int, squared: bool) -> Any:
    width = tiles.shape[1]
    own = tiles[np.uintp(slot >> 4), feature, np.uintp(slot & 15)]
    difference = load(tiles, (tile * width + feature) * LANES) - splat(own)
    return multiply_add(difference, difference, total) if squared else total + abs(difference)


@inline
def _four_sums(
    tiles: Singles, which: tuple[int, ...], slots: tuple[int, ...], squared: bool
) -> tuple[Any, Any, Any, Any]:
    """Four tiles, each against an observation. Four sums at once hide the time that an addition takes."""
    a = b = c = d = splat(np.float32(0))
    for feature in range(tiles.shape[1]):
        a = _add_term(a, tiles, which[0], slots[0], feature, squared)
        b = _add_term(b, tiles, which[1], slots[1], feature, squared)
        c = _add_term(c, tiles, which[2], slots[2], feature, squared)
        d = _add_term(d, tiles, which[3], slots[3], feature, squared)
    return a, b, c, d


@inline
def _measure(tiles: Singles, start: int, out: Singles, squared: bool) -> None:
    count, capacity = out.shape
    last = len(tiles) - 1
    for tile in range(last + 1):  # Four rows share each load of a tile.
        for row in range(0, count - 3, 4):
            slot = start + row
            sums = _four_sums(tiles, (tile, tile, tile, tile), (slot, slot + 1, slot + 2, slot + 3), squared)
            for i in range(4):
                store(out, (row + i) * capacity + tile * LANES, sums[i])
    for row in range(count & ~3, count):
        slot = start + row
        for tile in range(0, last + 1, 4):
            which = (tile, min(tile + 1, last), min(tile + 2, last), min(tile + 3, last))
            sums = _four_sums(tiles, which, (slot, slot, slot, slot), squared)
            for i in range(4):
                store(out, row * capacity + which[i] * LANES, sums[i])


@hot_kernel
def _append(
    tiles: Singles, rows: Floats, position: int, centre: Floats, scale: float, squared: bool, out: Singles
) -> None:
    """Store rows as observations `position` onwards, and write each one's distances to all slots."""
    capacity = out.shape[1]
    done = 0
    while done < len(rows):
        start = (position + done) % capacity
        count = min(BLOCK, len(rows) - done, capacity - start)
        for i in range(count):
            tile, lane = np.uintp((start + i) >> 4), np.uintp((start + i) & 15)
            row = rows[done + i]
            for feature in range(len(row)):
                value = (row[feature] - centre[feature]) * scale
                tiles[tile, feature, lane] = min(max(value, -_LARGEST), _LARGEST)
        if squared:
            _measure(tiles, start, out[done : done + count], True)
        else:
            _measure(tiles, start, out[done : done + count], False)
        done += count
