"""Scans the latest part of a window as if it were the whole, and says where its change lies."""

from typing import Any, NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats, Ints, SmallInts
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.distances.matrix import Window
from gstream_kernels.knn.edge_counts import D, W, Z, fill_profile, prepare_profile
from gstream_kernels.knn.graph import Graphs, build, graph_at


class Survey(NamedTuple):
    peak: float  # Over all graphs and their scanned splits.
    graph: int  # The first that reaches it.
    lag: int  # Observations since the change. It is 0 if the peak was not high enough to seek one.
    strength: float


@hot_kernel
def survey(
    window: tuple[SmallInts, SmallInts, SmallInts],
    graphs: tuple[Any, ...],
    is_built: bool,
    scales: Ints,
    span: tuple[int, int],
    statistic: int,
    weights: tuple[float, float, float],
    least: float,
    scratch: tuple[Floats, Floats],
) -> tuple[float, int, int, float]:
    """The fields of a `Survey` of the observations in `span`. No change is sought in a peak up to `least`.

    Unless `is_built`, the graphs are scratch. `scales` has each one's k and lags, and `weights` are xi and
    those of W and D in the evidence for a split. `scratch` is a profile and that evidence.
    """
    whole, held = Window(window[0], window[1], window[2]), Graphs(graphs[0], graphs[1])
    (start, stop), (xi, of_location, of_spread), (profile, evidence) = span, weights, scratch
    size = stop - start
    informative = whole.flat[(stop - 1) % len(whole.flat)] < size
    prepare_profile(profile, size)
    for x in range(size):
        evidence[x] = 0.0
    peak, highest = -np.inf, 0
    for turn in range(2):  # A graph with no split to scan is needed only to place the change.
        if turn and peak <= least:
            return peak, highest, 0, 0.0
        for index in range(len(scales)):
            first, last = size - scales[index, 2], size - scales[index, 1]
            if (first > last) != turn:
                continue
            if not informative:
                if not turn and peak < 0:
                    peak, highest = 0.0, index
                continue
            graph = graph_at(held, index)
            if not is_built:
                build(whole, graph, scales[index, 0], start, stop)
            fill_profile(graph, profile, size // size, size - 1, xi, statistic == Z)
            for x in range(first, last + 1):
                if profile[statistic, x] > peak:
                    peak, highest = profile[statistic, x], index
            for x in range(1, size):
                own = of_location * max(profile[W, x], 0.0) ** 2 + of_spread * profile[D, x] ** 2
                evidence[x] = max(evidence[x], own)
    split = 1
    for x in range(2, size):
        split = x if evidence[x] > evidence[split] else split
    return peak, highest, size - split, evidence[split]
