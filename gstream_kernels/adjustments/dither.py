"""Seeded noise for data with few distinct values.

Taking a smooth prediction from such data leaves what had been ties in the order of time, which a graph reads
as a change. Noise as large as the data's own steps hides that order.
"""

import zlib

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel, inline
from gstream_kernels.distances.matrix import scramble

_MANY_COPIES = 0.1


def seed_from(rows: Floats) -> int:
    """Streams that differ get different noise, so that they do not raise false alarms together."""
    return zlib.crc32(np.ascontiguousarray(rows).tobytes())


def steps_of(rows: Floats) -> Floats | None:
    """Each feature's usual move, if many rows are copies of others."""
    places = np.zeros(2 << len(rows).bit_length(), np.int64)
    if _count_distinct(np.ascontiguousarray(rows).view(np.int64), places) > (1 - _MANY_COPIES) * len(rows):
        return None
    moves = np.sort(np.abs(np.diff(rows, axis=0)), axis=0)
    middle = len(moves) - 1 - np.count_nonzero(moves, axis=0) // 2
    return np.asarray(moves[middle, np.arange(rows.shape[1])])


@hot_kernel
def _count_distinct(rows: Ints, places: Ints) -> int:
    """`places` is an empty hash table, whose size is a power of two. It gets row numbers, from 1 on."""
    count, mask = 0, len(places) - 1
    for i in range(len(rows)):
        mixed = 0
        for feature in range(rows.shape[1]):
            mixed += (rows[i, feature] ^ rows[i, feature] >> 32) * (2 * feature + 0x9E3779B1)
        place = scramble((mixed ^ mixed >> 32) & 0xFFFFFFFF) & mask
        while places[place]:
            other, differences = np.uintp(places[place] - 1), 0
            for feature in range(rows.shape[1]):
                differences |= rows[i, feature] ^ rows[other, feature]
            if not differences:
                break
            place = (place + 1) & mask
        count += places[place] == 0
        places[place] = i + 1
    return count


@inline
def uniform(seed: int, tick: int, feature: int) -> float:
    mixed = scramble((scramble(((tick >> 32) + seed) & 0xFFFFFFFF) ^ tick) & 0xFFFFFFFF)
    return scramble((mixed + feature * 0x9E3779B1) & 0xFFFFFFFF) / 2.0**32


@hot_kernel
def add_dither(rows: Floats, ticks: Ints, steps: Floats, seed: int) -> None:
    for i in range(len(rows)):
        for feature in range(len(steps)):
            rows[i, feature] += (uniform(seed, ticks[i], feature) - 0.5) * steps[feature]
