"""A store for observations that need no adjustment, and so are already held in the stream's past.

It keeps no copy of its own. When its turn comes, it narrows its window into tiles that the thread shares.
"""

import functools
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats, Singles, aligned_zeros
from gstream_kernels.compiler.jit import hot_kernel, inline
from gstream_kernels.compiler.simd import LANES, lane_numbers, minimum, store, store_transposed
from gstream_kernels.compiler.spans import prefetch, whole
from gstream_kernels.distances.dense import NO_SQUARES, NO_TILES, append_to, narrowed
from gstream_kernels.distances.matrix import capacity_for
from gstream_kernels.metrics.spec import MetricSpec
from gstream_kernels.observations.ring_buffer import RingBuffer
from gstream_kernels.serialization import State

_WIDTHS = range(32, 2049)
"""Narrower rows take little room, and for wider ones the narrowing would cost too much."""


class _Shared:
    def __init__(self, capacity: int, width: int) -> None:
        self.tiles = aligned_zeros((capacity // LANES, width, LANES), np.float32)
        self.block = aligned_zeros((LANES, width), np.float32)
        self.holds = (object(), 0)  # Whose window this is, and at which position.


@functools.lru_cache(maxsize=32)
def _shared(thread: int, capacity: int, width: int) -> _Shared:
    return _Shared(capacity, width)


class NoCopyStore:
    """Gives a `DenseStore`'s distances, to the bit. The past must have caught up before each `append`."""

    def __init__(self, past: RingBuffer, size: int, centre: Floats, scale: float, kind: MetricSpec) -> None:
        self._past, self._size, self._centre, self._scale, self._kind = past, size, centre, scale, kind
        self._identity = object()

    @staticmethod
    def suits(size: int, width: int, kind: MetricSpec) -> bool:
        return kind.follows_differences and not kind.transform and NoCopyStore.fits(size, width)

    @staticmethod
    def fits(size: int, width: int) -> bool:
        return width in _WIDTHS and size <= 256

    def lend(self) -> tuple[Any, ...]:
        return NO_TILES, NO_SQUARES, self._centre, self._scale, self._kind.term, self._kind.finish

    def append(self, rows: Floats, position: int) -> Singles:
        if rows.shape[1] > len(self._centre):
            self._centre = np.pad(self._centre, (0, rows.shape[1] - len(self._centre)))
        shared = _shared(threading.get_ident(), capacity_for(self._size), len(self._centre))
        if shared.holds != (self._identity, position):
            ring = self._past.ring
            if ring.shape[1] < len(self._centre):
                ring = np.pad(ring, ((0, 0), (0, len(self._centre) - ring.shape[1])))
            refill = _refill_from_singles if ring.itemsize == 4 else _refill_from_doubles
            refill(shared.tiles, shared.block, ring, position, self._centre, self._scale)
        shared.holds = self._identity, position + len(rows)
        return append_to(shared.tiles, NO_SQUARES, rows, position, self._centre, self._scale, self._kind)

    def state(self, position: int) -> State:
        return {"centre": self._centre, "scale": self._scale}


@inline
def _refill(
    tiles: Singles, block: Singles, ring: NDArray[Any], stop: int, centre: Floats, scale: float
) -> None:
    """Each slot gets its last observation before `stop`. Those outside the window go unread."""
    capacity, width = len(tiles) * LANES, len(centre)
    newest, home, places = (stop - 1) % capacity, (stop - 1) % len(ring), block.view(np.int32)
    for tile in range(len(tiles)):
        ages = newest - tile * LANES - lane_numbers()
        rows = home - minimum(ages, ages + capacity)  # What is negative counts as large.
        places[LANES - 1, whole(0)] = minimum(minimum(rows, rows + len(ring)), len(ring) - 1)
        ahead = (places[LANES - 1, 0] + LANES) * ring.shape[
            1
        ]  # The next tile's rows are seldom in the cache.
        for start in range(0, width, LANES):
            first = min(start, width - LANES)
            centres = centre[whole(first)]
            for lane in range(LANES):
                row = places[LANES - 1, lane]
                prefetch(ring, ahead + (start + lane) * LANES)
                store(block, lane * LANES, narrowed(ring[row, whole(first)], centres, scale))
            store_transposed(tiles, (tile * width + first) * LANES, LANES, block, 0, LANES)


@hot_kernel
def _refill_from_singles(
    tiles: Singles, block: Singles, ring: Any, stop: int, centre: Floats, scale: float
) -> None:
    _refill(tiles, block, ring, stop, centre, scale)


@hot_kernel
def _refill_from_doubles(
    tiles: Singles, block: Singles, ring: Any, stop: int, centre: Floats, scale: float
) -> None:
    """A cached kernel has one signature, hence two of them."""
    _refill(tiles, block, ring, stop, centre, scale)
