"""Keeps half of a window's symmetric distance matrix, as 16 by 16 blocks.

The blocks below the diagonal come first. Those on it follow, two in one: an even one's lower triangle with
the next one's upper.

Searches need whole rows, so they work on a full matrix, which all the streams of a thread share. A stream
unfolds its half into it when its turn comes. That halves the largest part of each of thousands of streams.
"""

from typing import Any

import numpy as np

from gstream_kernels.arrays import SmallInts, aligned_zeros
from gstream_kernels.compiler.jit import hot_kernel, inline, routine
from gstream_kernels.compiler.simd import (
    LANES,
    lane_numbers,
    load,
    store,
    store_transposed,
    where,
)
from gstream_kernels.compiler.spans import prefetch
from gstream_kernels.distances.matrix import ABSENT

_MOST_FOLDED = 256
"""Unfolding costs the square of the capacity, so a larger window keeps its full matrix."""
_AHEAD = 6
"""Blocks that are asked for before they are unfolded. They are seldom in the cache."""


def is_folded(capacity: int) -> bool:
    return capacity <= _MOST_FOLDED


def new_blocks(capacity: int) -> SmallInts:
    """None for a window that is not to be folded."""
    side = capacity // LANES if is_folded(capacity) else 0
    return aligned_zeros(((side * side + 1) // 2, LANES, LANES), np.int32)


@inline
def _block_at(down: int, across: int, side: int) -> int:
    return down * (down - 1) // 2 + across if across < down else side * (side - 1) // 2 + down // 2


@inline
def _triangle(down: int, row: int, inside: Any, outside: Any) -> Any:
    """A row of a diagonal block: `inside` in the triangle that is kept of it, and `outside` elsewhere."""
    left, right = (outside, inside) if down % 2 else (inside, outside)
    return where(lane_numbers() >= row + down % 2, right, left)


@routine
def pack_triangle(distances: SmallInts, blocks: SmallInts, position: int, count: int) -> None:
    """Keep the blocks that hold the rows of `count` observations from `position` on."""
    capacity = len(distances)
    side = capacity // LANES if len(blocks) else 0
    first = position // LANES
    for turn in range(first, min((position + count - 1) // LANES + 1, first + side)):
        for other in range(side):
            down, across = max(turn % side, other), min(turn % side, other)
            block = _block_at(down, across, side)
            for row in range(LANES):
                values = load(distances, (down * LANES + row) * capacity + across * LANES)
                if across == down:
                    values = _triangle(down, row, values, load(blocks, (block * LANES + row) * LANES))
                store(blocks, (block * LANES + row) * LANES, values)


@hot_kernel
def unpack_triangle(blocks: SmallInts, distances: SmallInts) -> None:
    capacity = len(distances)
    side = capacity // LANES
    for down in range(side):
        for across in range(down + 1):
            block = _block_at(down, across, side)
            store_transposed(
                distances, across * LANES * capacity + down * LANES, capacity, blocks, block * LANES**2, LANES
            )
            following = block + _AHEAD if across < down else _block_at(down + 2, down + 2, side)
            for row in range(LANES):
                prefetch(blocks, (following * LANES + row) * LANES)
                at = (down * LANES + row) * capacity + across * LANES
                values = load(blocks, (block * LANES + row) * LANES)
                if across == down:
                    values = _triangle(down, row, values, load(distances, at))
                    values = where(lane_numbers() == row, ABSENT, values)
                store(distances, at, values)
