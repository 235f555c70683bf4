"""Chu and Chen's edge-count statistics, at each split of a graph and at their largest.

A split leaves x nodes before it and y after; y is the lag. R1 and R2 count the edges with both ends before
and both ends after. Each variance is a factor of the split times a factor of the graph.
"""

import math

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.compiler.jit import hot_kernel, inline, routine
from gstream_kernels.compiler.simd import (
    LANES,
    doubles,
    greatest,
    integers,
    load,
    maximum,
    repeat_lane,
    running_totals,
    splat,
    store,
    total,
    where,
)
from gstream_kernels.compiler.spans import inside, span, whole
from gstream_kernels.knn.graph import MUTUAL, SIZE, Graph, K, parts_of

# Rows of a profile, which has one column for each x. The first four are in the order of rule.STATISTICS.
Z, W, S, M, D, _X, _R1, _DIFFERENCE, _SPLIT_W, _SPLIT_D = range(10)
PROFILE_ROWS = 10
_WIDTH = LANES // 2


def new_profile(size: int) -> Floats:
    profile = np.zeros((PROFILE_ROWS, size + _WIDTH))
    prepare_profile(profile, size)
    return profile


@hot_kernel
def prepare_profile(profile: Floats, size: int) -> None:
    """Fill in one over the root of each variance's factor of the split. It is 0 where the variance is."""
    for x in range(1, size):
        y = size - x
        profile[_X, x] = x
        pairs = x * (x - 1.0) * y * (y - 1.0)
        profile[_SPLIT_W, x] = math.sqrt((size - 1.0) * (size - 2.0) * (size - 3.0) / pairs) if pairs else 0.0
        profile[_SPLIT_D, x] = math.sqrt((size - 1.0) / (x * y))


@inline
def _graph_factors(graph: Graph) -> tuple[float, float]:
    """The roots of the graph's factors in the variances of W and of D."""
    k, size = graph.totals[K], graph.totals[SIZE]
    sums = doubles(0)
    for at in range(0, len(graph.in_degree), LANES):
        degrees = doubles(graph.in_degree[whole(at)])
        sums += degrees * degrees
    squares = total(sums)  # Whole numbers, so it is exact.
    p, q = 2 * graph.totals[MUTUAL] / size, squares / size
    of_w = k + p - q / (size - 2) - k * k * (size - 3) / ((size - 1) * (size - 2))
    return math.sqrt(of_w) if of_w > 1e-9 else 0.0, math.sqrt((squares - k * k * size) / size)


@inline
def _count_splits(graph: Graph, profile: Floats, last: int) -> None:
    """R1, and R1 - R2 less its mean, are running sums over the nodes from the oldest on."""
    k, x = graph.totals[K], 1
    within = excess = integers(0)
    for start, stop in parts_of(graph, last):
        for slot in range(start, stop, LANES):
            at, splits = span(slot, stop), span(x + slot - start, x + stop - start)
            edges = running_totals(graph.backward[at])
            degrees = running_totals(where(inside(at), graph.in_degree[at] - k, 0))
            profile[_R1, splits], profile[_DIFFERENCE, splits] = within + edges, excess + degrees
            within, excess = within + repeat_lane(edges, LANES - 1), excess + repeat_lane(degrees, LANES - 1)
        x += stop - start


@routine
def fill_profile(graph: Graph, profile: Floats, first: int, last: int, xi: float, with_z: bool) -> None:
    """The statistics at the splits x = first to last. An undefined W or D is 0: no evidence."""
    k, size = float(graph.totals[K]), float(graph.totals[SIZE])
    root_w, root_d = _graph_factors(graph)
    scale_w = 1 / (root_w * (size - 2)) if root_w else 0.0
    scale_d = 1 / root_d if root_d else 0.0
    density = k * size / (size - 1)
    _count_splits(graph, profile, last)
    stride, one = profile.shape[1], splat(1.0)
    for at in range(first, last + 1, _WIDTH):  # The last turn may run over, into spare columns.
        x = load(profile, _X * stride + at)
        y = splat(size) - x
        r1, difference = load(profile, _R1 * stride + at), load(profile, _DIFFERENCE * stride + at)
        r2 = r1 - difference - splat(k) * (x - y)
        excess = (y - one) * r1 + (x - one) * r2 - splat(density) * (x - one) * (y - one)
        w = excess * splat(scale_w) * load(profile, _SPLIT_W * stride + at)
        d = difference * splat(scale_d) * load(profile, _SPLIT_D * stride + at)
        store(profile, W * stride + at, w)
        store(profile, D * stride + at, d)
        store(profile, S * stride + at, w * w + d * d)
        store(profile, M * stride + at, maximum(abs(d), splat(xi) * w))
    if with_z:
        for offset in range(last - first + 1):
            split = np.uintp(first + offset)
            split_w = profile[_SPLIT_W, split]
            of_w = 2 * root_w / split_w if split_w else 0.0
            of_d = (2 * profile[_X, split] - size) / (size - 2) * root_d / profile[_SPLIT_D, split]
            spread = math.sqrt(of_w * of_w + of_d * of_d)
            profile[Z, split] = (
                (of_w * profile[W, split] + of_d * profile[D, split]) / spread if spread else 0.0
            )


@inline
def largest(profile: Floats, row: int, first: int, last: int) -> float:
    """The greatest value in a row at x = first to last. Overwrites the columns just after."""
    for beyond in range(last + 1, last + _WIDTH):
        profile[row, beyond] = -np.inf
    best = splat(-np.inf)
    for x in range(first, last + 1, _WIDTH):
        best = maximum(best, load(profile, row * profile.shape[1] + x))
    return float(greatest(best))
