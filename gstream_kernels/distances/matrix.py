"""The distances among a stream's latest observations, and the order in which each sees the others.

Observation number `t` lives in slot `t % capacity`. A distance is held as the bits of a non-negative
single-precision number, which order as integers do. Equal distances are ordered by a hash of the two
observations' tags, so that a tie favours neither the old nor the new and the window stays exchangeable.
"""

from typing import Any, NamedTuple

import numpy as np

from gstream_kernels.arrays import Singles, SmallInts
from gstream_kernels.compiler.jit import inline, routine
from gstream_kernels.compiler.simd import LANES, bits_of, store_transposed
from gstream_kernels.compiler.spans import whole

BLOCK = 8
"""Observations that may be entered before the graphs take them in. The ring has this many slots to spare."""

ABSENT = 0x7FFFFFFF
"""Farther than any distance, infinity included."""

_FEW = 2
SLOT_BITS = 13
SLOT_MASK = (1 << SLOT_BITS) - 1


class Window(NamedTuple):
    distances: SmallInts  # (capacity, capacity), symmetric, with ABSENT on the diagonal
    tags: SmallInts  # Pseudo-random, for breaking ties.
    flat: SmallInts  # How many observations up to this one are all equally far apart.


def capacity_for(size: int) -> int:
    return -(-(size + BLOCK) // LANES) * LANES


@inline
def scramble(value: int) -> int:
    value = ((value ^ (value >> 16)) * 0x21F0AAAD) & 0xFFFFFFFF
    value = ((value ^ (value >> 15)) * 0x735A2D97) & 0xFFFFFFFF
    return value ^ (value >> 15)


@inline
def slot_before(slot: int, capacity: int) -> int:
    return slot - 1 if slot else capacity - 1


@routine
def enter(window: Window, rows: Singles, position: int) -> None:
    """Enter the distance rows of observations `position` onwards, up to a multiple of BLOCK at most.

    A row need only be right at the slots of the observations before it in its window.
    """
    distances, capacity = window.distances, len(window.tags)
    start, count = position % capacity, len(rows)
    corner = start - start % LANES
    is_mirrored = count > _FEW
    low, high = (corner, corner + LANES) if is_mirrored else (start - start, capacity)
    for i in range(count):
        slot = np.uintp(start + i)
        for at in range(0, capacity, LANES):
            distances[slot, whole(at)] = bits_of(rows[i, whole(at)])
        for other in range(np.uintp(low), np.uintp(high)):
            distances[other, slot] = np.float32(rows[i, other]).view(np.int32)
        distances[slot, slot] = ABSENT
        _mark(window, position + i)
    for at in range(0, capacity * is_mirrored, LANES):  # The rest of their columns, a square at a time.
        if at != corner:
            store_transposed(
                distances, at * capacity + corner, capacity, distances, corner * capacity + at, capacity
            )


@inline
def _mark(window: Window, position: int) -> None:
    distances, capacity = window.distances, len(window.tags)
    slot = position % capacity
    last = slot_before(slot, capacity)
    other = slot_before(last, capacity)
    near, far = distances[slot, last], distances[slot, other]

    # The chain of tags takes in the data's shape. Otherwise all mostly silent streams would share one
    # random graph, and raise their false alarms together.
    shape = (near < far) + 2 * (near > far) if position > 1 else 0
    seed = window.tags[last] if position else 0
    window.tags[slot] = scramble((seed + position * 0x9E3779B1 + shape) & 0xFFFFFFFF)

    flat = min(position + 1, 2)
    if near == distances[last, other]:
        while (
            flat <= min(window.flat[last], position, capacity - BLOCK - 1) and distances[slot, other] == near
        ):
            flat += 1
            other = slot_before(other, capacity)
    window.flat[slot] = flat


@inline
def luck(tag: Any, other_tag: Any) -> Any:
    """A pair's hash, or sixteen of them. With the other's slot in its low bits, it orders equal distances."""
    return scramble((tag + other_tag) & 0xFFFFFFFF) & ~SLOT_MASK
