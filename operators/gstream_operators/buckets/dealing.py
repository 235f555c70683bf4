"""One column's values dealt out to their buckets, in two passes.

A large piece does not fit the processor's cache, so each pass over it counts. `grouping.sorting` also writes
a key and an order for every row.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Ints, SmallInts
from gstream_kernels.compiler.jit import inline, kernel
from gstream_kernels.observations.read_only import read_only
from gstream_operators.buckets.grouping import Indices


class Dealt(NamedTuple):
    """The buckets that have values, in order of slot and stream. Within one, values keep their order."""

    values: NDArray[Any]
    edges: Indices
    slots: Ints
    streams: SmallInts


def deal(values: NDArray[Any], slots: Ints, streams: SmallInts) -> Dealt | None:
    """Of unsigned numbers of four or eight bytes. None if there could be more buckets than values."""
    if not len(values):
        return None
    first, width = int(slots.min()), int(streams.max()) + 1
    if (buckets := (int(slots.max()) + 1 - first) * width) > len(values):
        return None
    places, dealt = np.zeros(buckets + 1, dtype=np.intp), np.empty_like(values)
    given = read_only(slots), read_only(streams), first, width
    _count(*given, places)
    filled = np.flatnonzero(places[1:])
    edges = np.append(np.cumsum(places, out=places)[filled], len(values))
    (_deal_narrow if values.itemsize == 4 else _deal_wide)(read_only(values), *given, places, dealt)
    return Dealt(dealt, edges, filled // width + first, (filled % width).astype(np.int32))


@kernel
def _count(slots: Ints, streams: SmallInts, first: int, width: int, counts: Indices) -> None:
    for row in range(len(slots)):
        counts[np.uintp((slots[row] - first) * width + streams[row] + 1)] += 1


@inline
def _deal(
    values: NDArray[Any],
    slots: Ints,
    streams: SmallInts,
    first: int,
    width: int,
    places: Indices,
    dealt: NDArray[Any],
) -> None:
    for row in range(len(slots)):
        bucket = np.uintp((slots[row] - first) * width + streams[row])
        dealt[np.uintp(places[bucket])] = values[row]
        places[bucket] += 1


@kernel
def _deal_narrow(
    values: NDArray[np.uint32],
    slots: Ints,
    streams: SmallInts,
    first: int,
    width: int,
    places: Indices,
    dealt: NDArray[np.uint32],
) -> None:
    _deal(values, slots, streams, first, width, places, dealt)


@kernel
def _deal_wide(
    values: NDArray[np.uint64],
    slots: Ints,
    streams: SmallInts,
    first: int,
    width: int,
    places: Indices,
    dealt: NDArray[np.uint64],
) -> None:
    _deal(values, slots, streams, first, width, places, dealt)
