"""The offline scan: whether a finished stretch of observations holds a change, and where.

Its p-value is exact. With no change, every order of the observations is as likely as the one seen, so the
statistic is ranked among those of shuffled orders.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel, routine
from gstream_kernels.compiler.simd import count_bits
from gstream_kernels.distances.matrix import capacity_for
from gstream_kernels.knn.change_point import locate
from gstream_kernels.knn.edge_counts import M, W, fill_profile, largest, new_profile
from gstream_kernels.knn.graph import MUTUAL, SIZE, Graph, Graphs, K, graph_at, new_graphs
from gstream_kernels.knn.links import IN, OUT, links_of
from gstream_kernels.knn.scanner import Scanner

_BATCH = 256

Draws = NDArray[np.uint32]


@dataclass(frozen=True)
class Location:
    """
    The likeliest change in finished data.

    Attributes
    ----------
    index : int
        The first observation after it.
    p_value : float
        The chance of evidence this strong, at any split, if nothing changed.
    value : float
        The statistic M there.

    Examples
    --------
    >>> rows = np.random.default_rng(0).normal(size=(120, 10))
    >>> rows[80:] += 2
    >>> found = gstream.locate_change(rows)
    >>> found.index, found.p_value
    (80, 0.0005)
    """

    index: int
    p_value: float
    value: float


def scan_for_change(
    scanner: Scanner, shuffles: int, give_up_at: int | None = None, seed: int = 0
) -> Location:
    """Scans the splits of the scanner's first scale, with all its graphs.

    With `give_up_at`, shuffling stops once that many orders have matched the true one, as Besag and Clifford
    showed it may: a large p-value need not be precise.
    """
    size, scale = scanner.size, scanner.scales[0]
    profiles = scanner.profiles()
    index = size - locate(profiles, "M", scanner.xi, scale).lag
    value = max(
        profile.values[M, size - scale.max_lag : size - scale.min_lag + 1].max() for profile in profiles
    )
    value = float(value)
    if not shuffles or not any(
        profile.values[W].any() for profile in profiles
    ):  # W is 0 if all distances tie.
        return Location(index, 1.0, value)
    graphs, profile = new_graphs(len(profiles), capacity_for(size)), new_profile(size)
    graphs.totals[:, K], graphs.totals[:, SIZE] = [scale.k for scale in scanner.scales], size
    links = np.stack([links_of(scanner.adjacency(at)).transpose(2, 0, 1) for at in range(len(profiles))])
    trial = np.ascontiguousarray(links), size - scale.max_lag, size - scale.min_lag, scanner.xi, value - 1e-9
    work, enough = np.empty((2 + len(profiles), size), np.int64), give_up_at or shuffles + 1

    random, draws = np.random.PCG64(seed), np.zeros(0, np.uint32)
    done = matched = 0
    while done < shuffles and matched < enough:
        count = min(shuffles - done, _BATCH, max(16, done))
        more = random.random_raw(3 * count * size // 4).astype("<u8", copy=False)
        draws = np.concatenate([draws, more.view("<u4")])
        count, matches, used = _count_matches(graphs, trial, draws, count, enough - matched, profile, work)
        done, matched, draws = done + count, matched + matches, draws[used:]
    return Location(index, enough / done if matched == enough else (matched + 1) / (shuffles + 1), value)


@hot_kernel
def _count_matches(
    graphs: Graphs,
    trial: tuple[Ints, int, int, float, float],
    draws: Draws,
    count: int,
    enough: int,
    profile: Floats,
    work: Ints,
) -> tuple[int, int, int]:
    """Shuffles until there have been `count`, or `enough` matches, or the draws run out. Returns all three.

    `trial` is the links as [graph, word, node, OUT or IN], the first and last split, xi and the M to match.
    """
    links, first, last, xi, value = trial
    order, nodes, size = work[0], work[1], links.shape[2]
    for index in range(len(links)):
        mutual = 0
        for node in range(size):
            work[2 + index, node] = 0
            for word in range(links.shape[1]):
                work[2 + index, node] += count_bits(links[index, word, node, IN])
                mutual += count_bits(links[index, word, node, IN] & links[index, word, node, OUT])
        graphs.totals[index, MUTUAL] = mutual // 2
    done = matches = used = 0
    while done < count and matches < enough:
        taken = _shuffle(draws[used:], order)
        if not taken:
            break
        done, used = done + 1, used + taken
        for node in range(size):
            nodes[np.uintp(order[node])] = node
        for index in range(len(links)):
            graph = graph_at(graphs, index)
            _arrange(graph, links[index], work[2 + index], nodes, last)
            fill_profile(graph, profile, first, last, xi, last < 0)
            if largest(profile, M, first, last) >= value:
                matches += 1
                break
    return done, matches, used


@routine
def _shuffle(draws: Draws, order: Ints) -> int:
    """The order that NumPy's generator makes of these draws. Returns how many it took, or 0 if too few."""
    for node in range(len(order)):
        order[node] = node
    last, mask = len(order) - 1, 1
    while mask < last:
        mask = 2 * mask + 1
    for used in range(len(draws)):
        drawn = int(np.int64(draws[used])) & mask
        here, there = np.uintp(last), np.uintp(min(drawn, last))  # One that is too large moves nothing.
        order[here], order[there] = order[there], order[here]
        last -= drawn <= last
        if not last:
            return used + 1
        mask >>= last <= mask >> 1
    return 0


@routine
def _arrange(graph: Graph, links: Ints, in_degree: Ints, nodes: Ints, count: int) -> None:
    """Makes the graph that of the nodes in this order, as far as splits up to `count` need it."""
    for place in range(len(nodes)):
        graph.in_degree[place], graph.backward[place] = in_degree[np.uintp(nodes[place])], 0
    for word in range(len(links)):
        placed = 0
        for place in range(count):
            node = nodes[place]
            out, into = links[word, np.uintp(node), OUT], links[word, np.uintp(node), IN]
            graph.backward[place] += count_bits(out & placed) + count_bits(into & placed)
            placed |= np.int64(node >> 6 == word) << (node & 63)
