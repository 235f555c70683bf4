"""The directed k-nearest-neighbour graph of a window, kept up to date one observation at a time.

A node points at every node up to its boundary, its kth nearest. So neither edges nor neighbour lists are
held: to adopt a newcomer, or to replace a node that left, is to move the boundary by one rank, which is
one vectorised pass over the node's row of distances. The graph sees nothing but those distances.
"""

from typing import Any, NamedTuple

import numpy as np

from gstream_kernels.arrays import Ints, SmallInts, aligned_zeros
from gstream_kernels.compiler.jit import inline, routine
from gstream_kernels.compiler.simd import (
    LANES,
    chosen,
    compressed,
    count_bits,
    integers,
    lane_numbers,
    lowest_bit,
    maximum,
    minimum,
    total,
    where,
)
from gstream_kernels.compiler.spans import whole
from gstream_kernels.distances.matrix import ABSENT, SLOT_BITS, SLOT_MASK, Window, luck
from gstream_kernels.knn.searches import (
    ONE_MARK,
    direction_of,
    is_within,
    key_of,
    kth_at,
    kth_nearest,
    marked,
    next_in_rank,
    next_untied,
)

# Places in Graph.totals.
K, FIRST, SIZE, MUTUAL = range(4)
RADIUS = 2  # Its row in Graphs.nodes.
_NEAREST = 5
"""How many of each node's next distances `build` sorts in one pass."""


class Graph(NamedTuple):
    totals: Ints  # k; the oldest node's slot; the number of nodes; pairs that point at each other
    absent: SmallInts  # 0 at the slots of the graph's nodes, and ABSENT elsewhere
    key: SmallInts  # The key of the kth nearest, which ends in its slot.
    radius: SmallInts  # Its distance.
    tied: SmallInts  # Whether another node may be at just that distance.
    in_degree: SmallInts
    backward: SmallInts  # Edges, in either direction, between this node and older ones.


class Graphs(NamedTuple):
    """Several graphs over one window, in few arrays: Python pays for each array that it hands to a kernel."""

    totals: Ints
    nodes: SmallInts


def new_graphs(count: int, capacity: int) -> Graphs:
    return Graphs(np.zeros((count, 4), np.int64), aligned_zeros((count, 6, capacity), np.int32))


@inline
def graph_at(graphs: Graphs, index: int) -> Graph:
    nodes = graphs.nodes[index]
    return Graph(graphs.totals[index], nodes[0], nodes[1], nodes[2], nodes[3], nodes[4], nodes[5])


@inline
def _rank(distance: int, key: int) -> int:
    return distance << 32 | key & 0xFFFFFFFF


@inline
def _reaches(graph: Graph, source: int, distance: int, key: int) -> bool:
    return _rank(distance, key) <= _rank(graph.radius[np.uintp(source)], graph.key[np.uintp(source)])


@inline
def _set_boundary(window: Window, graph: Graph, node: int, slot: int, tied: bool) -> None:
    at = np.uintp(node)
    graph.key[at], graph.tied[at] = key_of(window, node, slot), tied
    graph.radius[at] = window.distances[at, np.uintp(slot)]


@inline
def _exchange(window: Window, graph: Graph, oldest: int, newest: int, moves: SmallInts) -> int:
    """Count out the oldest node's edges, and count in those of the newest, by the boundaries as they stand.

    Lists the nodes whose boundary must then move, each with the edges that it lacks. Returns how many.
    """
    old_tag, old_radius, old_key = window.tags[oldest], graph.radius[oldest], graph.key[oldest]
    new_tag, new_radius, new_key = window.tags[newest], graph.radius[newest], graph.key[newest]
    count = adopters = mutual = 0
    for first in range(0, len(graph.absent), LANES):
        at, slots = whole(first), lane_numbers() + first
        radius, key = graph.radius[at], graph.key[at]
        to_old, old_luck = window.distances[oldest, at] | graph.absent[at], luck(old_tag, window.tags[at])
        to_new, new_luck = window.distances[newest, at] | graph.absent[at], luck(new_tag, window.tags[at])
        loses = is_within(to_old, old_luck | oldest, radius, key)
        adopts = is_within(to_new, new_luck | newest, radius, key)
        is_left = is_within(to_old, old_luck | slots, old_radius, old_key)
        is_taken = is_within(to_new, new_luck | slots, new_radius, new_key)
        graph.tied[at] |= integers(to_new == radius)
        graph.in_degree[at] += integers(is_taken) - integers(is_left)
        graph.backward[at] -= integers(loses) + integers(is_left)
        adopters += count_bits(chosen(adopts))
        mutual += count_bits(chosen(adopts & is_taken)) - count_bits(chosen(loses & is_left))
        # A node that loses the oldest and adopts the newest keeps its boundary, unless that was the oldest.
        moving = (loses ^ adopts) | (loses & (key & SLOT_MASK == oldest))
        moves[whole(count)] = compressed((integers(loses) - integers(adopts)) << SLOT_BITS | slots, moving)
        count += count_bits(chosen(moving))
    graph.in_degree[oldest], graph.in_degree[newest] = 0, adopters
    graph.backward[newest] = adopters + graph.totals[K]
    graph.totals[MUTUAL] += mutual
    return count


@routine
def slide(window: Window, graph: Graph, newest: int, scratch: SmallInts) -> None:
    """Drop the oldest node and take in the one at slot `newest`. `scratch` has two rows."""
    moves, found, oldest, capacity = scratch[0], scratch[1], graph.totals[FIRST], len(graph.absent)
    graph.absent[oldest] = ABSENT
    slot, tied = kth_nearest(window, graph.absent, newest, graph.totals[K], found)
    _set_boundary(window, graph, newest, slot, tied)
    count = _exchange(window, graph, oldest, newest, moves)
    graph.absent[newest] = 0
    graph.totals[FIRST] = oldest + 1 if oldest + 1 < capacity else 0

    _move_boundaries(window, graph, moves[:count], found)


@inline
def _move_boundaries(window: Window, graph: Graph, moves: SmallInts, found: SmallInts) -> None:
    """Each by one rank, with the edge that this adds or takes away."""
    next_untied(window.distances, graph.absent, graph.radius, moves, found)
    first, mutual = graph.totals[FIRST], 0
    for i in range(len(moves)):
        node, gain, slot, tied = moves[i] & SLOT_MASK, moves[i] >> SLOT_BITS, found[i], False
        radius, key = graph.radius[np.uintp(node)], graph.key[np.uintp(node)]
        if slot < 0 or graph.tied[np.uintp(node)]:
            slot, tied = next_in_rank(window, graph.absent, node, radius, key, direction_of(moves[i]))
        _set_boundary(window, graph, node, slot, tied)
        outwards = -np.int64(gain > 0)  # The edge that is gained, or else the one that is lost.
        radius ^= (radius ^ graph.radius[np.uintp(node)]) & outwards
        key ^= (key ^ graph.key[np.uintp(node)]) & outwards
        target = key & SLOT_MASK
        mutual += gain * _reaches(graph, target, radius, key ^ target | node)
        graph.in_degree[np.uintp(target)] += gain
        newer = node if np.uintp(node - first) > np.uintp(target - first) else target
        graph.backward[np.uintp(newer)] += gain
    graph.totals[MUTUAL] += mutual


@inline
def parts_of(graph: Graph, count: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """The slots of the oldest `count` nodes, as two ranges: up to where the ring turns, and from there."""
    first = graph.totals[FIRST]
    before = min(count, len(graph.absent) - first)
    return (first, first + before), (first - first, count - before)


@inline
def _floors(window: Window, graph: Graph, at: Any) -> tuple[Any, Any]:
    """For sixteen nodes: a distance that few short of k others are nearer than, and how many short.

    Where many are tied there is none such. It is then the kth distance itself.
    """
    k, parts = graph.totals[K], parts_of(graph, graph.totals[SIZE])
    low, high, short = integers(ABSENT), integers(0), integers(k)
    if k <= _NEAREST:
        return high, short
    for start, stop in parts:
        for other in range(start, stop):
            distances = window.distances[other, at]
            low, high = minimum(low, distances), maximum(high, distances + 1 & ABSENT)
    while chosen((graph.absent[at] == 0) & (short > _NEAREST) & (high - low > 1)):
        middle, nearer = (low + high) >> 1, integers(0)  # At least k are nearer than `high`.
        for start, stop in parts:
            for other in range(start, stop):
                nearer += (window.distances[other, at] - middle) >> 31
        rises = nearer < k
        low, high, short = (
            where(rises, middle, low),
            where(rises, high, middle),
            where(rises, k - nearer, short),
        )
    return low, short


@inline
def _kth_distances(window: Window, graph: Graph, at: Any) -> Any:
    """Of sixteen nodes. The matrix is symmetric, so their rows are read side by side, as columns."""
    floors, short = _floors(window, graph, at)
    a = b = c = d = e = integers(-1)
    for start, stop in parts_of(graph, graph.totals[SIZE]):
        for other in range(start, stop):
            beyond = window.distances[other, at] - floors
            e, d = minimum(e, maximum(d, beyond)), minimum(d, maximum(c, beyond))
            c, b, a = minimum(c, maximum(b, beyond)), minimum(b, maximum(a, beyond)), minimum(a, beyond)
    return floors + where(short == 2, b, where(short == 3, c, where(short == 4, d, where(short == 5, e, a))))


@inline
def _find_boundaries(window: Window, graph: Graph, first: int) -> bool:
    """Of the nodes in sixteen slots. Returns whether any is tied."""
    at, marks = whole(first), integers(0)
    radii = _kth_distances(window, graph, at)
    for start, stop in parts_of(graph, graph.totals[SIZE]):
        for other in range(start, stop):
            marks = marked(marks, window.distances[other, at] == radii, other)
    graph.radius[at], graph.key[at] = where(graph.absent[at] == 0, radii, 0), marks
    nodes, any_tied = chosen(graph.absent[at] == 0), False
    while nodes:
        node = first + lowest_bit(nodes)
        slot, tied = graph.key[node] - ONE_MARK, False
        if slot >= ONE_MARK:
            slot, tied = kth_at(
                window, graph.absent, node, graph.totals[K], graph.radius[node], graph.backward
            )
        _set_boundary(window, graph, node, slot, tied)
        nodes, any_tied = nodes & (nodes - 1), any_tied | tied
    return any_tied


@inline
def _count_edges(window: Window, graph: Graph, first: int, any_tied: bool) -> int:
    """Of the nodes in sixteen slots. Returns how many of their edges are returned."""
    at, slots = whole(first), lane_numbers() + first
    radii, keys, tags = graph.radius[at], graph.key[at], window.tags[at]
    inward = outward = mutual = backward = integers(0)
    for start, stop in parts_of(graph, graph.totals[SIZE]):
        for other in range(start, stop):
            distances, radius = window.distances[other, at], graph.radius[np.uintp(other)]
            if any_tied:
                lucks = luck(window.tags[np.uintp(other)], tags)
                points = integers(is_within(distances, lucks | other, radii, keys))
                is_target = integers(is_within(distances, lucks | slots, radius, graph.key[np.uintp(other)]))
            else:
                points, is_target = (distances - (radii + 1)) >> 31, (distances - (radius + 1)) >> 31
            inward, outward, mutual = inward + is_target, outward + points, mutual + (points & is_target)
            backward = where(slots == other, inward + outward, backward)
    present = graph.absent[at] == 0
    graph.in_degree[at], graph.backward[at] = where(present, inward, 0), backward
    return int(total(where(present, mutual, 0)))


@routine
def build(window: Window, graph: Graph, k: int, start: int, stop: int) -> None:
    """Make the graph of observations `start` to `stop - 1` from nothing. It needs k + 2 of them."""
    capacity = len(graph.absent)
    graph.totals[K], graph.totals[FIRST], graph.totals[SIZE] = k, start % capacity, stop - start
    (low, high), (_, turned) = parts_of(graph, stop - start)
    for first in range(0, capacity, LANES):
        at, slots = whole(first), lane_numbers() + first
        graph.absent[at] = where((slots >= low) & (slots < high) | (slots < turned), integers(0), ABSENT)
        graph.radius[at] = graph.in_degree[at] = 0
    any_tied, returned = False, 0
    for first in range(0, capacity, LANES):
        if chosen(graph.absent[whole(first)] == 0):
            any_tied |= _find_boundaries(window, graph, first)
    for first in range(0, capacity, LANES):
        graph.backward[whole(first)] = 0
        if chosen(graph.absent[whole(first)] == 0):
            returned += _count_edges(window, graph, first, any_tied)
    graph.totals[MUTUAL] = returned // 2
