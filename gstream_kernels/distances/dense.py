"""Observations held as single-precision vectors, and their distances.

Sixteen observations lie side by side in a tile, one to a SIMD lane. So each pair's terms are added one
feature after another, whatever the processor and however many rows arrive at once: a pair always gets the
same distance, to the bit, and features that are zero in both change nothing.
"""

import math
from typing import Any

import numpy as np

from gstream_kernels.arrays import Floats, Singles, aligned_zeros
from gstream_kernels.compiler.jit import hot_kernel, inline, routine
from gstream_kernels.compiler.simd import LANES, load, minimum, multiply_add, splat, store
from gstream_kernels.distances.matrix import BLOCK, capacity_for
from gstream_kernels.metrics.spec import (
    AS_IS,
    INEQUALITY,
    MAGNITUDE,
    OVER_NORMS,
    OVER_UNION,
    SQUARE,
    MetricSpec,
)
from gstream_kernels.serialization import State

_LARGEST = 1e15
"""Values are clipped here, after scaling, so that a sum of squares stays finite."""
_EMPTY_NORM = 1e-12
"""Stands in for the norm of an empty network, which is then the farthest from all but another empty one."""
NO_SQUARES = np.zeros(0)
"""For the metrics that need no observation's sum of squares."""
NO_TILES = np.zeros((0, 0, LANES), np.float32)


class DenseStore:
    """A window's observations, centred and rescaled in double precision and then narrowed.

    Without the centring, readings such as 1e9 plus noise would lose their differences. The centre is a value
    that occurs and the scale a power of two, so whole numbers stay exact and their ties stay ties.
    """

    def __init__(self, size: int, centre: Floats, scale: float, kind: MetricSpec) -> None:
        self.centre, self.scale = centre, scale
        self._size, self._kind = size, kind
        self._tiles = aligned_zeros((capacity_for(size) // LANES, len(centre), LANES), np.float32)
        self._squares = NO_SQUARES if kind.finish == AS_IS else np.zeros(capacity_for(size))

    @classmethod
    def suited_to(cls, rows: Floats, size: int, kind: MetricSpec) -> "DenseStore":
        centre = np.zeros(rows.shape[1])
        if kind.follows_differences:
            sample = rows[:: max(1, len(rows) // 15)]
            centre = np.sort(sample, axis=0)[len(sample) // 2].copy()
        elif kind.finish != OVER_NORMS:
            return cls(size, centre, 1.0, kind)
        return cls(size, centre, scale_for(np.abs(rows - centre).max(axis=1), np.abs(centre).max()), kind)

    def append(self, rows: Floats, position: int) -> Singles:
        """Store observations `position` onwards. Returns each one's distances, by slot."""
        if rows.shape[1] > len(self.centre):
            self._widen(rows.shape[1])
        return append_to(self._tiles, self._squares, rows, position, self.centre, self.scale, self._kind)

    def lend(self) -> tuple[Any, ...]:
        return self._tiles, self._squares, self.centre, self.scale, self._kind.term, self._kind.finish

    def _widen(self, width: int) -> None:
        """Add features that have been zero so far."""
        tiles = aligned_zeros((len(self._tiles), width, LANES), np.float32)
        tiles[:, : len(self.centre)] = self._tiles
        self._tiles, self.centre = tiles, np.pad(self.centre, (0, width - len(self.centre)))

    def state(self, position: int) -> State:
        """With the window that ends before `position`, as it is held."""
        slots = np.arange(position - self._size, position) % (len(self._tiles) * LANES)
        return {
            "centre": self.centre,
            "scale": self.scale,
            "rows": self._tiles[slots // LANES, :, slots % LANES],
        }

    @classmethod
    def from_state(cls, state: State, first: int, kind: MetricSpec) -> tuple["DenseStore", Singles]:
        """The store, and the distances of its window, which starts at observation `first`."""
        restored = cls(len(state["rows"]), np.zeros_like(state["centre"]), 1.0, kind)
        distances = restored.append(state["rows"].astype(np.float64, order="C"), first)
        restored.centre, restored.scale = state["centre"], state["scale"]
        return restored, distances


def append_to(
    tiles: Singles,
    squares: Floats,
    rows: Floats,
    position: int,
    centre: Floats,
    scale: float,
    kind: MetricSpec,
) -> Singles:
    out = np.empty((len(rows), len(tiles) * LANES), np.float32)
    _append(tiles, squares, rows, position, centre, scale, kind.term, kind.finish, out)
    return out


def scale_for(sizes: Floats, otherwise: float = 0.0) -> float:
    """The power of two that brings the middle one of the finite, positive sizes near 1."""
    usable = np.sort(sizes[(sizes > 0) & (sizes < np.inf)])
    typical = usable[len(usable) // 2] if len(usable) else otherwise or 1.0
    return math.ldexp(1.0, min(-math.frexp(typical)[1], 1000))


@inline
def narrow(value: float, centre: float, scale: float) -> float:
    return min(max((value - centre) * scale, -_LARGEST), _LARGEST)


@inline
def finished(total: float, own_squares: float, other_squares: float, finish: int) -> float:
    if finish == OVER_UNION:
        return 2 * total / (own_squares + other_squares + total) if total else 0.0
    if finish == OVER_NORMS:
        norms = max(math.sqrt(own_squares), _EMPTY_NORM) * max(math.sqrt(other_squares), _EMPTY_NORM)
        return min(total / norms, 1e38)
    return total


@inline
def _add_term(total: Any, tiles: Singles, tile: int, slot: int, feature: int, term: int) -> Any:
    own = tiles[np.uintp(slot >> 4), feature, np.uintp(slot & 15)]
    difference = load(tiles, (tile * tiles.shape[1] + feature) * LANES) - splat(own)
    if term == SQUARE:
        return multiply_add(difference, difference, total)
    return total + (abs(difference) if term == MAGNITUDE else minimum(abs(difference), splat(np.float32(1))))


@inline
def _four_sums(tiles: Singles, which: tuple[int, ...], slots: tuple[int, ...], term: int) -> tuple[Any, ...]:
    """Four tiles, each against an observation. Four sums at once hide the time that an addition takes."""
    a = b = c = d = splat(np.float32(0))
    for feature in range(tiles.shape[1]):
        a = _add_term(a, tiles, which[0], slots[0], feature, term)
        b = _add_term(b, tiles, which[1], slots[1], feature, term)
        c = _add_term(c, tiles, which[2], slots[2], feature, term)
        d = _add_term(d, tiles, which[3], slots[3], feature, term)
    return a, b, c, d


@inline
def _measure(tiles: Singles, start: int, out: Singles, term: int) -> None:
    count, capacity = out.shape
    last = len(tiles) - 1
    for tile in range(last + 1):  # Four rows share each load of a tile.
        for row in range(0, count - 3, 4):
            slot = start + row
            sums = _four_sums(tiles, (tile, tile, tile, tile), (slot, slot + 1, slot + 2, slot + 3), term)
            for i in range(4):
                store(out, (row + i) * capacity + tile * LANES, sums[i])
    for row in range(count & ~3, count):
        slot = start + row
        for tile in range(0, last + 1, 4):
            which = (tile, min(tile + 1, last), min(tile + 2, last), min(tile + 3, last))
            sums = _four_sums(tiles, which, (slot, slot, slot, slot), term)
            for i in range(4):
                store(out, row * capacity + which[i] * LANES, sums[i])


@routine
def _finish_rows(tiles: Singles, squares: Floats, start: int, out: Singles, finish: int) -> None:
    for i in range(len(out)):
        slot = start + i
        squares[slot] = 0.0
        for feature in range(tiles.shape[1]):
            value = np.float64(tiles[slot >> 4, feature, slot & 15])
            squares[slot] += value * value
        for other in range(len(squares)):
            out[i, other] = finished(float(np.float64(out[i, other])), squares[slot], squares[other], finish)


@hot_kernel
def _append(
    tiles: Singles,
    squares: Floats,
    rows: Floats,
    position: int,
    centre: Floats,
    scale: float,
    term: int,
    finish: int,
    out: Singles,
) -> None:
    capacity = out.shape[1]
    done = 0
    while done < len(rows):
        start = (position + done) % capacity
        count = min(BLOCK, len(rows) - done, capacity - start)
        for i in range(count):
            tile, lane = np.uintp((start + i) >> 4), np.uintp((start + i) & 15)
            row = rows[done + i]
            for feature in range(len(row)):
                tiles[tile, feature, lane] = narrow(row[feature], centre[feature], scale)
        block = out[done : done + count]
        if term == SQUARE:  # Each branch is compiled for its own term.
            _measure(tiles, start, block, SQUARE)
        elif term == MAGNITUDE:
            _measure(tiles, start, block, MAGNITUDE)
        else:
            _measure(tiles, start, block, INEQUALITY)
        if finish != AS_IS:
            _finish_rows(tiles, squares, start, block, finish)
        done += count
