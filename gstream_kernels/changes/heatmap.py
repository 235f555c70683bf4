"""The picture in an alarm's evidence: how far apart runs of consecutive observations lie."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.adjustments.summaries import select
from gstream_kernels.arrays import Floats, Ints, Singles
from gstream_kernels.compiler.jit import hot_kernel, routine
from gstream_kernels.compiler.simd import (
    LANES,
    chosen,
    doubles,
    integers,
    lowest_bit,
    maximum,
    minimum,
    rounded,
    singles,
    square_root,
    total,
    where,
)
from gstream_kernels.compiler.spans import inside, span, whole

_RUNS = 64
_GROUPS = 9 * LANES
"""No multiple of the runs, so that cells this far apart are a sample from all over the heatmap."""

Heatmap = NDArray[np.uint8]


@functools.lru_cache(maxsize=512)
def run_edges(size: int) -> Ints:
    """Where each run of so many observations starts, and where the last one ends. Not to be written to."""
    return np.arange(min(size, _RUNS) + 1) * size // min(size, _RUNS)


def of_distances(distances: Singles, oldest: int, size: int, squared: bool) -> Heatmap:
    """By the mean distance between runs. The matrix is by slot of a ring, and has NaN on its diagonal."""
    edges = run_edges(size)
    means = np.empty((len(edges) - 1, len(edges) - 1))
    _mean_distances(distances, oldest, edges, squared, np.empty((2, len(distances))), means)
    return _shaded(means, size, squared=False)


def of_rows(rows: Floats) -> Heatmap:
    """By the root mean square distance between runs. The rows must be in standard units."""
    edges = run_edges(len(rows))
    runs, padded = len(edges) - 1, -(-rows.shape[1] // LANES) * LANES
    squares = np.empty((runs, runs))
    _mean_squares(rows, edges, np.empty((runs, padded), np.float32), np.empty(runs), squares)
    return _shaded(squares, len(rows), squared=True)


def _shaded(means: Floats, size: int, squared: bool) -> Heatmap:
    """From the first percentile to the last. A run of one observation has NaN on the diagonal."""
    pairs = means.size - max(0, 2 * len(means) - size)
    heatmap = np.empty(means.shape, np.uint8)
    _shade(means.ravel(), pairs // 100, squared, np.empty(means.size + _GROUPS), heatmap.ravel())
    return heatmap


@routine
def _extreme(values: Floats, sign: float, place: int, work: Floats) -> float:
    """The value at this place from the least (sign 1) or from the greatest (-1), passing over NaN.

    The least of each of some groups gives a bound that few values lie below.
    """
    for group in range(0, _GROUPS, LANES):
        least = doubles(np.inf)
        for j in range(group, len(values), _GROUPS):
            at = span(j, len(values))
            least = where(inside(at), minimum(sign * values[at], least), least)
        work[whole(group)] = least
    bound, count = select(work[:_GROUPS], place), 0
    for j in range(0, len(values), LANES):
        at = span(j, len(values))
        below = chosen(inside(at) & (sign * values[at] < bound))
        while below:
            work[count], count, below = sign * values[j + lowest_bit(below)], count + 1, below & (below - 1)
    return sign * (select(work[:count], place) if count > place else bound)


@hot_kernel
def _shade(means: Floats, place: int, squared: bool, work: Floats, shades: Heatmap) -> None:
    low, high = _extreme(means, 1.0, place, work), _extreme(means, -1.0, place, work)
    if squared:
        low, high = math.sqrt(low), math.sqrt(high)
    scale = 255 / (high - low or 1.0)
    for j in range(0, len(means), LANES):
        at = span(j, len(means))
        mean = square_root(means[at]) if squared else means[at]
        shades[at] = integers(rounded(minimum(maximum((mean - low) * scale, 0), 255)))


@hot_kernel
def _mean_distances(
    distances: Singles, oldest: int, edges: Ints, squared: bool, sums: Floats, means: Floats
) -> None:
    """`sums` hold a run's distances from each later observation, over two turns of the ring."""
    capacity, by_age = len(distances), sums.reshape(sums.size)[oldest:]
    for run in range(len(means)):
        start, stop = edges[run], edges[run + 1]
        for turn in range(2):
            end = min(capacity, oldest + edges[-1] - turn * capacity)
            for j in range(max(0, oldest + start - turn * capacity), end, LANES):
                at, added = span(j, end), doubles(0)
                for i in range(oldest + start, oldest + stop):
                    value = distances[i - capacity if i >= capacity else i, at]
                    added += doubles(where(value == value, square_root(value) if squared else value, 0))
                sums[turn, at] = added
        age = start
        for other in range(run, len(means)):
            length, block = edges[other + 1] - age, 0.0
            while age < edges[other + 1]:
                block, age = block + by_age[np.uintp(age)], age + 1
            means[run, other] = means[other, run] = block / ((stop - start) * (length - (other == run)))


@hot_kernel
def _mean_squares(rows: Floats, edges: Ints, centres: Singles, variances: Floats, squares: Floats) -> None:
    """From each run's mean and variance. Means are held in single precision, to fit the nearest cache."""
    width = rows.shape[1]
    for run in range(len(squares)):
        length, scatter = edges[run + 1] - edges[run], doubles(0)
        for j in range(0, width, LANES):
            at, sums = span(j, width), doubles(0)
            for i in range(edges[run], edges[run + 1]):
                sums += rows[i, at]
            centres[run, whole(j)] = mean = sums * (1 / length)
            for i in range(edges[run], edges[run + 1]):
                scatter += (rows[i, at] - mean) * (rows[i, at] - mean)
        variances[run] = total(scatter) / length
        for other in range(run):
            apart = singles(0)
            for j in range(0, width, LANES):
                gaps = centres[run, whole(j)] - centres[other, whole(j)]
                apart += gaps * gaps
            squares[run, other] = squares[other, run] = variances[run] + variances[other] + total(apart)
        squares[run, run] = 2 * variances[run] * length / (length - 1) if length > 1 else np.nan
