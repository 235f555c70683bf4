"""Where each value lies among its feature's latest values, which a ring holds.

A tally packs three counts of ten bits: the values equal to it, those below it, and all that are not missing.
A row is ranked among the `reference` rows before it, but not among any before `oldest` or a feature's start.
A value that is not finite is missing, and its own tally means nothing.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Ints, Singles, SmallInts
from gstream_kernels.compiler.jit import inline, routine
from gstream_kernels.compiler.simd import (
    LANES,
    bits_of,
    chosen,
    clipped,
    greatest,
    integers,
    least,
    minimum,
    singles,
    where,
)
from gstream_kernels.compiler.spans import inside, prefetch, span, whole

BELOW, PRESENT = 1 << 10, 1 << 20
ROWS, MOST_ROWS = 4, 32
"""`rank_rows` takes a multiple of the first, up to the second."""
_AHEAD = 16


# Each pair is taken to be a tie of two values. The two functions below say how much less its tally is. They
# read the bits of differences, which takes a third of the time of comparing.
_TIE = PRESENT + 1


@inline
def _order(other: Any, negated: Any) -> Any:
    """`negated` is 0 less a row's own value: then no difference is minus zero."""
    return clipped(bits_of(minimum(other, np.inf) + negated), 1 - BELOW, 1)


@inline
def _gaps(other: Any) -> Any:
    return minimum(bits_of(other - other), PRESENT)


@inline
def are_untied(tallies: Any, count: int) -> Any:
    """Which were ranked among just so many values, all different from their own."""
    return tallies & ~(PRESENT - BELOW) == count * PRESENT


@inline
def _after(slot: int, ring: NDArray[Any]) -> int:
    return slot + 1 if slot + 1 < len(ring) else 0


@inline
def _turned(slot: int, ring: NDArray[Any]) -> int:
    return slot + len(ring) if slot < 0 else slot


@inline
def _skipped(starts: Ints, at: Any, first: int) -> Any:
    """How many rows from `first` on lie before each feature's start."""
    late = starts[at] - first
    return integers(where(inside(at) & (late < 1 << 62), late, 0))


@routine
def rank_row(ring: NDArray[Any], position: int, first: int, starts: Ints, tallies: SmallInts) -> None:
    """One row, among those from `first` on. The ring is seldom in the cache then, so it is read in order."""
    width, own_slot = len(starts), position % len(ring)
    for j in range(0, width, LANES):
        tallies[whole(j)] = (position - first) * _TIE
    for done in range(0, position - first, _AHEAD):
        first_slot = (first + done) % len(ring)
        for j in range(0, width, LANES):
            at = span(j, width)
            own, skipped, slot = 0 - ring[own_slot, at], _skipped(starts, at, first), first_slot
            tally, latest = tallies[whole(j)], greatest(skipped)
            for earlier in range(done, min(done + _AHEAD, position - first)):
                prefetch(ring, (first_slot + _AHEAD) * width + j * _AHEAD + (earlier - done) * LANES)
                other = ring[slot, at]
                if earlier < latest:
                    other = where(skipped <= earlier, other, np.nan)
                tally, slot = tally - (_order(other, own) + _gaps(other)), _after(slot, ring)
            tallies[whole(j)] = tally


@routine
def rank_rows(
    ring: NDArray[Any], positions: tuple[int, int, int], starts: Ints, tallies: SmallInts, column: Singles
) -> None:
    """A row for each of `tallies`. `positions` are the first's, `oldest`, and `reference`, at least `ROWS`.

    `column` is scratch, of sixteen features for that many more rows. The tallies that are overwritten say
    where ties are likely, and only the speed depends on that.
    """
    position, oldest, reference = positions
    first, count = position - reference, len(tallies)
    for j in range(0, len(starts), LANES):
        at = span(j, len(starts))
        is_usual = are_untied(tallies[0, whole(j)], reference) & (_skipped(starts, at, first) == 0)
        is_quick = first >= oldest and not chosen(inside(at) & ~is_usual)
        if is_quick:
            slot, summed = first % len(ring), singles(0)
            for row in range(reference + count):
                column[row, whole(0)] = values = singles(ring[slot, at]) + 0  # No minus zero.
                slot, summed = _after(slot, ring), summed + values
            is_quick = not chosen(~(abs(summed) < np.inf))
        for row in range(0, count, ROWS):
            if not is_quick or chosen(inside(at) & _count_below(column[row:], reference, j, tallies[row:])):
                _rank_exactly(ring, position + row, oldest, reference, starts, j, tallies[row:])


@inline
def _count_below(column: Singles, reference: int, j: int, tallies: SmallInts) -> Any:
    """`ROWS` rows in single precision. Rounding keeps their order, but for the ties that this returns."""
    own_a, own_b = column[reference, whole(0)], column[reference + 1, whole(0)]
    own_c, own_d = column[reference + 2, whole(0)], column[reference + 3, whole(0)]
    a = b = c = d = integers(0)
    nearest = integers(1)
    for row in range(ROWS - 1, reference):
        other = column[row, whole(0)]
        to_a, to_b, to_c, to_d = (
            bits_of(other - own_a),
            bits_of(other - own_b),
            bits_of(other - own_c),
            bits_of(other - own_d),
        )
        a, b, c, d = a + (to_a >> 31), b + (to_b >> 31), c + (to_c >> 31), d + (to_d >> 31)
        nearest = minimum(nearest, minimum(minimum(to_a, to_b), minimum(to_c, to_d)))
    tallies[0, whole(j)], tallies[1, whole(j)], tallies[2, whole(j)], tallies[3, whole(j)] = a, b, c, d
    for row in range(ROWS):  # Each has a few more, before those and after.
        below = tallies[row, whole(j)]
        for more in range(ROWS - 1):
            to_own = bits_of(
                column[more + reference * (more < row), whole(0)] - column[reference + row, whole(0)]
            )
            below, nearest = below + (to_own >> 31), minimum(nearest, to_own)
        tallies[row, whole(j)] = below * BELOW + reference * PRESENT
    return nearest == 0


@routine
def _rank_exactly(
    ring: NDArray[Any], position: int, oldest: int, reference: int, starts: Ints, j: int, tallies: SmallInts
) -> None:
    """`ROWS` rows of the sixteen features from `j` on."""
    at, first = span(j, len(starts)), max(oldest, position - reference + ROWS - 1)
    count, slot_a = position - first, position % len(ring)
    slot_b = _after(slot_a, ring)
    slot_c = _after(slot_b, ring)
    slots, first_slot = (slot_a, slot_b, slot_c, _after(slot_c, ring)), _turned(slot_a - count, ring)
    own_a, own_b, own_c = 0 - ring[slot_a, at], 0 - ring[slot_b, at], 0 - ring[slot_c, at]
    own_d, skipped = 0 - ring[slots[3], at], _skipped(starts, at, first)
    earlier, latest = min(count, least(where(inside(at), skipped, count))), greatest(skipped)
    a = b = c = d = integers(0)
    shared, slot = integers((count - earlier) * _TIE), _turned(slot_a - count + earlier, ring)
    while earlier < count:  # The rows that all four are ranked among, in two parts where the ring turns.
        for each in range(slot, min(len(ring), slot + count - earlier)):
            other = ring[each, at]
            if earlier < latest:
                other = where(skipped <= earlier, other, np.nan)
            a, b = a + _order(other, own_a), b + _order(other, own_b)
            c, d = c + _order(other, own_c), d + _order(other, own_d)
            shared, earlier = shared - _gaps(other), earlier + 1
        slot = 0
    tallies[0, whole(j)], tallies[1, whole(j)] = shared - a, shared - b
    tallies[2, whole(j)], tallies[3, whole(j)] = shared - c, shared - d
    for more in range(ROWS - 1):
        for row in range(ROWS):
            earlier = position + more if more < row else position + more - reference
            if earlier >= oldest:
                other = ring[slots[more] if more < row else _turned(first_slot + earlier - first, ring), at]
                tally = _TIE - _order(other, 0 - ring[slots[row], at]) - _gaps(other)
                tallies[row, whole(j)] += where(_skipped(starts, at, earlier) == 0, tally, 0)
