"""Searches along one node's row of distances, among the slots that are not `absent`.

A node ranks the others by distance and then by key: the pair's `luck`, with the other's slot in its low bits.
"""

from typing import Any

import numpy as np

from gstream_kernels.arrays import SmallInts
from gstream_kernels.compiler.jit import inline, routine
from gstream_kernels.compiler.processor import has_many_registers
from gstream_kernels.compiler.simd import (
    LANES,
    chosen,
    count_bits,
    greatest,
    integers,
    lane_numbers,
    least,
    lowest_bit,
    maximum,
    minimum,
    total,
    where,
)
from gstream_kernels.compiler.spans import whole
from gstream_kernels.distances.matrix import ABSENT, SLOT_MASK, Window, luck

OUTWARDS, INWARDS = 0, -1
"""Directions. Flipping every bit of a number reverses its order."""
_NONE = 0xFFFFFFFF
ONE_MARK = 1 << 16


@inline
def key_of(window: Window, node: int, other: int) -> int:
    return int(luck(window.tags[np.uintp(node)], window.tags[np.uintp(other)]) | other)


@inline
def is_within(distance: Any, key: Any, radius: Any, last_key: Any) -> Any:
    """For sixteen pairs: whether they rank no later than a boundary with this radius and key."""
    return distance < integers(radius) + integers(key <= last_key)


@inline
def _distances(window: Window, absent: SmallInts, node: int, at: int) -> Any:
    return maximum(window.distances[node, whole(at)], absent[whole(at)])


@inline
def direction_of(move: int) -> int:
    """A move is a node's slot, and above that the edges that it lacks: 1, 0 or -1."""
    return OUTWARDS if move > SLOT_MASK else INWARDS


@inline
def _begun(move: int, radii: SmallInts) -> tuple[Any, ...]:
    """A search: its node, direction and start, and in each lane the two least distances beyond that."""
    node, direction = move & SLOT_MASK, integers(direction_of(move))
    return node, direction, (direction ^ radii[np.uintp(node)]) + 1, integers(_NONE), integers(_NONE)


@inline
def _continued(
    search: tuple[Any, ...], distances: SmallInts, at: Any, absent: Any, turn: Any, low_bits: int
) -> tuple[Any, ...]:
    node, direction, start, first, second = search
    beyond = (((distances[node, at] | absent) ^ direction) - start) & ~low_bits | turn
    return node, direction, start, minimum(first, beyond), minimum(second, maximum(first, beyond))


@inline
def _ended(search: tuple[Any, ...], low_bits: int) -> int:
    best = least(search[3])
    near = chosen(search[3] <= best | low_bits) | chosen(search[4] <= best | low_bits) << LANES
    return -1 if near & (near - 1) else int((best & low_bits) * LANES + lowest_bit(near))


@routine
def next_untied(
    distances: SmallInts, absent: SmallInts, radii: SmallInts, moves: SmallInts, found: SmallInts
) -> None:
    """For each move, the slot at the next distance from its node's radius; or -1 if two are at much the same.

    One pass finds it, since the low bits of each distance give way to the number of its set of lanes.
    """
    low_bits, last = 0, len(moves) - 1
    while (low_bits + 1) * LANES < len(absent):
        low_bits = 2 * low_bits + 1
    for i in range(0, len(moves), 4 if has_many_registers() else 1):  # Else `b`, `c` and `d` are dropped.
        a, b = _begun(moves[i], radii), _begun(moves[np.uintp(min(i + 1, last))], radii)
        c, d = (
            _begun(moves[np.uintp(min(i + 2, last))], radii),
            _begun(moves[np.uintp(min(i + 3, last))], radii),
        )
        turn = integers(0)
        for first in range(0, len(absent), LANES):
            at, gaps = whole(first), absent[whole(first)]
            a, b = (
                _continued(a, distances, at, gaps, turn, low_bits),
                _continued(b, distances, at, gaps, turn, low_bits),
            )
            c, d = (
                _continued(c, distances, at, gaps, turn, low_bits),
                _continued(d, distances, at, gaps, turn, low_bits),
            )
            turn += 1
        found[i] = _ended(a, low_bits)
        if has_many_registers():
            found[i + 1], found[i + 2] = _ended(b, low_bits), _ended(c, low_bits)
            found[i + 3] = _ended(d, low_bits)


@routine
def next_in_rank(
    window: Window, absent: SmallInts, node: int, radius: int, key: int, direction: int
) -> tuple[int, bool]:
    """The slot that follows this radius and key in a direction, and whether another is just as far."""
    tag, start = window.tags[node], (key ^ direction) + 1 & _NONE
    if not start:  # No key follows.
        radius = _next_distance(window, absent, node, radius, direction)
    while True:
        best, tied, following = integers(_NONE), 0, 0
        for at in range(0, len(absent), LANES):
            is_as_far = _distances(window, absent, node, at) == radius
            keys = (luck(tag, window.tags[whole(at)]) | lane_numbers() + at) ^ direction
            follows = is_as_far & (keys >= start)
            best = where(follows, minimum(best, keys), best)
            tied, following = tied + count_bits(chosen(is_as_far)), following | chosen(follows)
        if following or radius >= ABSENT:
            return int((least(best) ^ direction) & SLOT_MASK), tied > 1
        radius, start = _next_distance(window, absent, node, radius, direction), 0


@inline
def _next_distance(window: Window, absent: SmallInts, node: int, radius: int, direction: int) -> int:
    start, best = (radius ^ direction) + 1, integers(_NONE)
    for at in range(0, len(absent), LANES):
        best = minimum(best, (_distances(window, absent, node, at) ^ direction) - start)
    return int((least(best) + start ^ direction) & _NONE)


@inline
def _next_value(values: SmallInts, value: int, direction: int) -> int:
    start, best = (value ^ direction) + 1, integers(_NONE)
    for at in range(0, len(values), LANES):
        best = minimum(best, (values[whole(at)] ^ direction) - start)
    return int((least(best) + start ^ direction) & _NONE)


@inline
def _count_within(values: SmallInts, limit: int) -> int:
    count = 0
    for at in range(0, len(values), LANES):
        count += count_bits(chosen(values[whole(at)] <= limit))
    return count


@routine
def _kth_least(values: SmallInts, k: int) -> int:
    """Of unsigned values, among which `_NONE` marks a gap."""
    lows, highs = integers(_NONE), integers(0)
    for at in range(0, len(values), LANES):
        lows, highs = minimum(lows, values[whole(at)]), maximum(highs, values[whole(at)] + 1)
    low, high = (least(lows) & _NONE) - 1, (greatest(highs) & _NONE) - 1
    if k == 1:
        return int(low + 1)
    while high - low > 1:  # Fewer than k lie within low, and at least k within high.
        middle = (low + high) >> 1
        count = _count_within(values, middle)
        if count == k or count == k - 1:
            return _next_value(values, middle + count - k + 1, k - 1 - count)
        low, high = (middle, high) if count < k else (low, middle)
    return int(high)


@routine
def kth_nearest(window: Window, absent: SmallInts, node: int, k: int, scratch: SmallInts) -> tuple[int, bool]:
    """Its slot, and whether another is just as far."""
    for at in range(0, len(absent), LANES):
        scratch[whole(at)] = where(
            _distances(window, absent, node, at) < ABSENT, window.distances[node, whole(at)], _NONE
        )
    return kth_at(window, absent, node, k, _kth_least(scratch, k), scratch)


@routine
def kth_at(
    window: Window, absent: SmallInts, node: int, k: int, radius: int, scratch: SmallInts
) -> tuple[int, bool]:
    """`kth_nearest`, where its distance is known."""
    marks = integers(0)
    for at in range(0, len(absent), LANES):
        marks = marked(marks, _distances(window, absent, node, at) == radius, lane_numbers() + at)
    if total(marks) < 2 * ONE_MARK:
        return int(total(marks) - ONE_MARK), False
    for at in range(0, len(absent), LANES):
        distances, keys = (
            _distances(window, absent, node, at),
            luck(window.tags[node], window.tags[whole(at)]),
        )
        scratch[whole(at)] = where(distances == radius, keys | lane_numbers() + at, _NONE)
        k -= count_bits(chosen(distances < radius))
    return _kth_least(scratch, k) & SLOT_MASK, True


@inline
def marked(marks: Any, matches: Any, slots: Any) -> Any:
    """A match adds `ONE_MARK` and its slot. So a lone match can be told from several, and found."""
    return where(matches, marks + (slots + ONE_MARK), marks)
