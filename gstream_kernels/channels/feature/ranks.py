"""Where each value lies among its feature's latest values, which a ring holds.

A tally packs three counts of ten bits: the values equal to it, those below it, and all that are not missing.
A row is ranked among the `reference` rows before it, but not among any before `oldest` or a feature's start.
A value that is not finite is missing, and its own tally means nothing.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Ints, SmallInts
from gstream_kernels.compiler.jit import inline, routine
from gstream_kernels.compiler.simd import LANES, bits_of, clipped, greatest, integers, least, minimum, where
from gstream_kernels.compiler.spans import inside, prefetch, span, whole

BELOW, PRESENT = 1 << 10, 1 << 20
ROWS = 4
"""How many rows `rank_rows` takes. They share each load of an earlier one."""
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
def _after(slot: int, ring: NDArray[Any]) -> int:
    return slot + 1 if slot + 1 < len(ring) else 0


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
    ring: NDArray[Any], position: int, oldest: int, reference: int, starts: Ints, tallies: SmallInts
) -> None:
    """`ROWS` rows from `position` on. `reference` is at least as many."""
    width, first = len(starts), max(oldest, position - reference + ROWS - 1)
    count, first_slot, slot_a = position - first, first % len(ring), position % len(ring)
    slot_b = _after(slot_a, ring)
    slot_c = _after(slot_b, ring)
    slots = slot_a, slot_b, slot_c, _after(slot_c, ring)
    for j in range(0, width, LANES):
        at = span(j, width)
        own_a, own_b, own_c = 0 - ring[slot_a, at], 0 - ring[slot_b, at], 0 - ring[slot_c, at]
        own_d, skipped = 0 - ring[slots[3], at], _skipped(starts, at, first)
        earlier = min(count, least(where(inside(at), skipped, count)))
        latest = greatest(skipped)
        a = b = c = d = integers(0)
        shared, slot = integers((count - earlier) * _TIE), first_slot + earlier
        slot -= len(ring) if slot >= len(ring) else 0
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
    for more in range(ROWS - 1):  # Each has a few more, before those and after.
        for row in range(ROWS):
            earlier = position + more if more < row else position + more - reference
            if earlier >= oldest:
                slot = slots[more] if more < row else first_slot + earlier - first
                slot += len(ring) if slot < 0 else 0
                for j in range(0, width, LANES):
                    at = span(j, width)
                    other = ring[slot, at]
                    tally = _TIE - _order(other, 0 - ring[slots[row], at]) - _gaps(other)
                    tallies[row, span(j, _skipped(starts, at, earlier) == 0)] += tally
