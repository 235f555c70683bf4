"""Observations held as single-precision vectors, and their distances.

Sixteen observations lie side by side in a tile, one to a SIMD lane. So each pair's terms are added one
feature after another, whatever the processor and however many rows arrive at once: a pair always gets the
same distance, to the bit, and features that are zero in both change nothing.
"""

import math
from typing import Any

import numpy as np

from gstream_kernels.arrays import Floats, Singles, SmallInts, aligned_zeros
from gstream_kernels.compiler.jit import hot_kernel, inline, routine
from gstream_kernels.compiler.processor import has_many_registers
from gstream_kernels.compiler.simd import LANES, doubles, maximum, minimum, multiply_add, singles, splat
from gstream_kernels.compiler.spans import span, whole
from gstream_kernels.distances.matrix import ABSENT, BLOCK, capacity_for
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
_MOST_REMEASURED = 16
"""Features up to which a window's distances are found about as fast as they are read from memory."""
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

    @property
    def remeasures_cheaply(self) -> bool:
        return len(self.centre) <= _MOST_REMEASURED and self._kind.finish == AS_IS

    def remeasure(self, distances: SmallInts) -> None:
        remeasure(self._tiles, self._kind.term, distances)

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
def narrowed(values: Any, centre: Any, scale: float) -> Any:
    return minimum(maximum(singles((doubles(values) - centre) * scale), -_LARGEST), _LARGEST)


@inline
def finished(total: float, own_squares: float, other_squares: float, finish: int) -> float:
    if finish == OVER_UNION:
        return 2 * total / (own_squares + other_squares + total) if total else 0.0
    if finish == OVER_NORMS:
        norms = max(math.sqrt(own_squares), _EMPTY_NORM) * max(math.sqrt(other_squares), _EMPTY_NORM)
        return min(total / norms, 1e38)
    return total


@inline
def _with_term(total: Any, difference: Any, term: int) -> Any:
    if term == SQUARE:
        return multiply_add(difference, difference, total)
    return total + (abs(difference) if term == MAGNITUDE else minimum(abs(difference), 1))


@inline
def _measure(tiles: Singles, start: int, out: Singles, term: int) -> None:
    """Several sums at once hide the time that an addition takes."""
    count, last = len(out), len(tiles) - 1
    for tile in range((last + 1) * (count == BLOCK)):  # A block's rows share each load of a tile.
        for row in range(0, BLOCK, 8 if has_many_registers() else 4):
            a = b = c = d = e = f = g = h = splat(np.float32(0))
            for feature in range(tiles.shape[1]):
                others = tiles[tile, feature, whole(0)]
                own = tiles[np.uintp(start >> 4), feature, np.uintp((start & 15) + row) :]
                a, b = _with_term(a, others - own[0], term), _with_term(b, others - own[1], term)
                c, d = _with_term(c, others - own[2], term), _with_term(d, others - own[3], term)
                if has_many_registers():
                    e, f = _with_term(e, others - own[4], term), _with_term(f, others - own[5], term)
                    g, h = _with_term(g, others - own[6], term), _with_term(h, others - own[7], term)
            at = whole(tile * LANES)
            out[row, at], out[row + 1, at], out[row + 2, at], out[row + 3, at] = a, b, c, d
            if has_many_registers():
                out[4, at], out[5, at], out[6, at], out[7, at] = e, f, g, h
    for row in range(count % BLOCK):
        home, lane = np.uintp((start + row) >> 4), np.uintp((start + row) & 15)
        for tile in range(0, last + 1, 4):
            second, third, fourth = min(tile + 1, last), min(tile + 2, last), min(tile + 3, last)
            a = b = c = d = splat(np.float32(0))
            for feature in range(tiles.shape[1]):
                value = tiles[home, feature, lane]
                a = _with_term(a, tiles[tile, feature, whole(0)] - value, term)
                b = _with_term(b, tiles[second, feature, whole(0)] - value, term)
                c = _with_term(c, tiles[third, feature, whole(0)] - value, term)
                d = _with_term(d, tiles[fourth, feature, whole(0)] - value, term)
            out[row, whole(tile * LANES)], out[row, whole(second * LANES)] = a, b
            out[row, whole(third * LANES)], out[row, whole(fourth * LANES)] = c, d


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
        count = min(BLOCK - start % BLOCK, len(rows) - done)
        block, width = out[done : done + count], rows.shape[1]
        for i in range(count):
            tile, lane = np.uintp((start + i) >> 4), np.uintp((start + i) & 15)
            for first in range(0, width, LANES):  # By way of the row's distances, which are not yet known.
                at = span(first, width)
                block[i, whole(0)] = narrowed(rows[done + i, at], centre[at], scale)
                for feature in range(min(LANES, width - first)):
                    tiles[tile, np.uintp(first + feature), lane] = block[i, feature]
        if term == SQUARE:  # Each branch is compiled for its own term.
            _measure(tiles, start, block, SQUARE)
        elif term == MAGNITUDE:
            _measure(tiles, start, block, MAGNITUDE)
        else:
            _measure(tiles, start, block, INEQUALITY)
        if finish != AS_IS:
            _finish_rows(tiles, squares, start, block, finish)
        done += count


@hot_kernel
def remeasure(tiles: Singles, term: int, distances: SmallInts) -> None:
    """All the distances among the rows of a store whose sums need no finishing, as a `Window` holds them."""
    out = distances.view(np.float32)
    for start in range(0, len(out), BLOCK):
        if term == SQUARE:
            _measure(tiles, start, out[start : start + BLOCK], SQUARE)
        elif term == MAGNITUDE:
            _measure(tiles, start, out[start : start + BLOCK], MAGNITUDE)
        else:
            _measure(tiles, start, out[start : start + BLOCK], INEQUALITY)
    for slot in range(len(out)):
        distances[slot, slot] = ABSENT
