"""Keeps half of a window's symmetric distance matrix, as 16 by 16 blocks on and below the diagonal.

Searches need whole rows, so they work on a full matrix, which all the streams of a thread share. A stream
unfolds its half into it when its turn comes. That halves the largest part of each of thousands of streams.
"""

import numpy as np

from gstream_kernels.arrays import SmallInts, aligned_zeros
from gstream_kernels.compiling import hot_kernel, routine
from gstream_kernels.lanes import LANES, load, store, store_transposed

_MOST_FOLDED = 256
"""Unfolding costs the square of the capacity, so a larger window keeps its full matrix."""


def new_blocks(capacity: int) -> SmallInts:
    """None for a window that is not to be folded."""
    side = capacity // LANES if capacity <= _MOST_FOLDED else 0
    return aligned_zeros((side * (side + 1) // 2, LANES, LANES), np.int32)


@routine
def fold(distances: SmallInts, blocks: SmallInts, position: int, count: int) -> None:
    """Keep the blocks that hold the rows of `count` observations from `position` on."""
    capacity = len(distances)
    side = capacity // LANES if len(blocks) else 0
    first = position // LANES
    for turn in range(first, min((position + count - 1) // LANES + 1, first + side)):
        for other in range(side):
            down, across = max(turn % side, other), min(turn % side, other)
            for row in range(LANES):
                values = load(distances, (down * LANES + row) * capacity + across * LANES)
                store(blocks, ((down * (down + 1) // 2 + across) * LANES + row) * LANES, values)


@hot_kernel
def unfold(blocks: SmallInts, distances: SmallInts) -> None:
    capacity, block = len(distances), 0
    for down in range(capacity // LANES):
        for across in range(down + 1):
            for row in range(LANES):
                values = load(blocks, (block * LANES + row) * LANES)
                store(distances, (down * LANES + row) * capacity + across * LANES, values)
            store_transposed(
                distances, across * LANES * capacity + down * LANES, capacity, blocks, block * LANES**2, LANES
            )
            block += 1
