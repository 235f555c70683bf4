"""The kernels that move graphs along a stream of distance rows and read their statistics."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats, Ints, Singles, SmallInts
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import LANES, lane_numbers
from gstream_kernels.compiler.spans import span
from gstream_kernels.distances.matrix import BLOCK, Window, enter, luck
from gstream_kernels.distances.packed_triangle import pack_triangle
from gstream_kernels.knn.edge_counts import Z, fill_profile, largest
from gstream_kernels.knn.graph import FIRST, SIZE, Graphs, build, graph_at, parts_of, slide
from gstream_kernels.knn.searches import OUTWARDS, is_within, next_in_rank


@hot_kernel
def advance(
    state: tuple[Any, ...],
    distances: SmallInts,
    rows: Singles,
    position: int,
    limits: Floats,
    scratch: tuple[Floats, Floats, SmallInts],
) -> int:
    """Take in observations `position` onwards until one takes a statistic above its limit. Returns how many.

    `state` is the folded blocks, the rest of a Window, a Graphs, each graph's first and last x, and xi: numba
    takes in a plain tuple far faster than named ones. A limit of NaN marks a statistic that is not wanted.
    `scratch` is a profile, the peaks and two lists of nodes. `peaks[i, graph, statistic]` receives the
    maximum over the splits.
    """
    window, graphs = Window(distances, state[1], state[2]), Graphs(state[3], state[4])
    splits, xi = state[5], state[6]
    profile, peaks, lists = scratch
    capacity = len(window.tags)
    done, crossed = 0, False
    while not crossed and done < min(len(rows), len(peaks)):
        start = (position + done) % capacity
        count = min(BLOCK - start % BLOCK, len(rows) - done, len(peaks) - done)
        enter(window, rows[done : done + count], position + done)
        for slot in range(start, start + count):
            for index in range(len(splits)):
                graph = graph_at(graphs, index)
                first, last = splits[index, 0], splits[index, 1]
                slide(window, graph, slot, lists)
                fill_profile(graph, profile, first, last, xi, not np.isnan(limits[Z]))
                informative = window.flat[slot] < graph.totals[SIZE]
                for statistic in range(len(limits)):
                    if not np.isnan(limits[statistic]):
                        peak = largest(profile, statistic, first, last) if informative else 0.0
                        peaks[done, index, statistic] = peak
                        crossed |= peak > limits[statistic]
            done += 1
            if crossed:
                break
    pack_triangle(distances, state[0], position, done)
    return done


@hot_kernel
def fill_window(window: Window, blocks: SmallInts, rows: Singles, position: int) -> None:
    done = 0
    while done < len(rows):
        count = min(BLOCK - (position + done) % BLOCK, len(rows) - done)
        enter(window, rows[done : done + count], position + done)
        done += count
    pack_triangle(window.distances, blocks, position, len(rows))


@hot_kernel
def build_graph(window: Window, graphs: Graphs, index: int, k: int, start: int, stop: int) -> None:
    build(window, graph_at(graphs, index), k, start, stop)


@hot_kernel
def whole_profile(graphs: Graphs, index: int, xi: float, profile: Floats) -> None:
    """A graph's statistics at every split."""
    graph = graph_at(graphs, index)
    size = graph.totals[SIZE]
    fill_profile(graph, profile, size // size, size - 1, xi, size > 0)  # Constants would compile it again.


@hot_kernel
def fill_adjacency(window: Window, graphs: Graphs, index: int, adjacency: NDArray[np.int8]) -> None:
    graph = graph_at(graphs, index)
    for i in range(len(adjacency)):
        node, x = (graph.totals[FIRST] + i) % len(window.tags), 0
        for start, stop in parts_of(graph, len(adjacency)):
            for other in range(start, stop, LANES):
                at = span(other, stop)
                keys = luck(window.tags[node], window.tags[at]) | lane_numbers() + other
                points = is_within(window.distances[node, at], keys, graph.radius[node], graph.key[node])
                adjacency[i, span(x + other - start, x + stop - start)] = points
            x += stop - start


@hot_kernel
def runners_up(window: Window, graphs: Graphs, index: int, slots: Ints, out: Ints) -> None:
    """The slot of each given node's (k+1)th nearest."""
    graph = graph_at(graphs, index)
    for i, node in enumerate(slots):
        out[i] = next_in_rank(window, graph.absent, node, graph.radius[node], graph.key[node], OUTWARDS)[0]
