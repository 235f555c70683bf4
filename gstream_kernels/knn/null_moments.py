"""What a history's graph says about the statistics when the order of its observations is random."""

import math
from dataclasses import dataclass

import numpy as np

from gstream_kernels.arrays import Floats, Ints, SmallInts
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import count_bits, lowest_bit
from gstream_kernels.knn.links import IN, OUT, links_of
from gstream_kernels.knn.scanner import Neighbours

# The ways in which one, two or three edges can share nodes. Each connected part is (edges, nodes).
_SHAPES = np.array(
    [
        [(1, 2), (0, 0), (0, 0)],  # One edge.
        [(2, 2), (0, 0), (0, 0)],  # Two: on one pair of nodes,
        [(2, 3), (0, 0), (0, 0)],  # a wedge,
        [(1, 2), (1, 2), (0, 0)],  # or apart.
        [(3, 2), (0, 0), (0, 0)],  # Three: on one pair of nodes,
        [(3, 3), (0, 0), (0, 0)],  # a wedge with one side twice or a triangle,
        [(3, 4), (0, 0), (0, 0)],  # a star or a path,
        [(2, 2), (1, 2), (0, 0)],  # one pair twice and an edge apart,
        [(2, 3), (1, 2), (0, 0)],  # a wedge and an edge apart,
        [(1, 2), (1, 2), (1, 2)],  # or all apart.
    ]
)


@dataclass(frozen=True)
class GraphSummary:
    """The paper's p, q, p1 and q1, and the number of ordered pairs and triples of edges of each shape."""

    size: int
    k: int
    p: float
    q: float
    p1: float
    q1: float
    clumping: float  # See `_clumping`.
    pairs: Floats
    triples: Floats

    @classmethod
    def of(cls, graph: Neighbours) -> "GraphSummary":
        adjacency, runner_up = graph
        size, k = len(adjacency), int(np.count_nonzero(adjacency[0]))
        links, targets = links_of(adjacency), np.empty((size, k), np.int32)
        in_degree, counts = np.empty(size), np.empty(9)
        _count_shapes(links, k, in_degree, counts)
        pairs, triples = counts[:3], counts[3:]
        return cls(
            size=size,
            k=k,
            p=float(pairs[0]) / size - k,
            q=float((in_degree**2).sum()) / size - k,
            p1=int(np.count_nonzero(adjacency[runner_up, np.arange(size)])) / size,
            q1=float(in_degree[runner_up].sum()) / size,
            clumping=_clumping(links, targets, np.empty(size), np.empty(size)) / math.sqrt(pairs[0]),
            pairs=pairs,
            triples=triples,
        )

    @property
    def degree_variance(self) -> float:
        """Q - k^2. Where it is 0, D is undefined."""
        return self.q + self.k - self.k**2

    def variances(self, x: Floats) -> tuple[Floats, Floats]:
        """Vw and Vd at the splits x."""
        size, k, y = self.size, self.k, self.size - x
        of_graph = k + self.p - (self.q + k) / (size - 2) - k * k * (size - 3) / ((size - 1) * (size - 2))
        of_split = x * (x - 1) * y * (y - 1) / ((size - 1) * (size - 2) * (size - 3))
        return of_split * max(of_graph, 0.0), x * y / (size - 1) * self.degree_variance

    def skewness(self, statistic: str, x: Floats) -> Floats:
        """The exact skewness of W, D or Z at the splits x. It is 0 where the statistic is undefined."""
        y, ones = self.size - x, np.ones_like(x)
        weights = {"W": ((y - 1) / self.size, (x - 1) / self.size), "D": (ones, -ones), "Z": (ones, ones)}
        counts = np.concatenate([[self.k * self.size], self.pairs, self.triples])
        moments = np.zeros((3, len(x)))
        _add_moments(_SHAPES, counts, self.size, x, *weights[statistic], moments)
        mean, second, third = moments
        variance = second - mean**2
        defined = variance > 1e-12 * (1 + second)
        return (
            np.where(defined, third - 3 * mean * variance - mean**3, 0)
            / np.where(defined, variance, 1) ** 1.5
        )


@hot_kernel
def _add_moments(
    shapes: Ints, counts: Floats, size: int, splits: Floats, before: Floats, after: Floats, moments: Floats
) -> None:
    """The first three moments of a statistic that weighs edges before a split one way, and after it another.

    Edges count only if each of their connected parts lies wholly on one side.
    """
    for at, x in enumerate(splits):
        for shape in range(len(shapes)):
            for sides in range(8):  # One bit for each part.
                term, edges, placed, placed_after = counts[shape], 0, 0, 0
                for part in range(3):
                    is_after = sides >> part & 1
                    term *= not (is_after and shapes[shape, part, 0] == 0)
                    for _ in range(shapes[shape, part, 0]):
                        term *= after[at] if is_after else before[at]
                        edges += 1
                    for _ in range(shapes[shape, part, 1]):
                        room = size - x - placed_after if is_after else x - (placed - placed_after)
                        term *= room / (size - placed)
                        placed, placed_after = placed + 1, placed_after + is_after
                moments[edges - 1, at] += term


@hot_kernel
def _count_shapes(links: Ints, k: int, in_degree: Floats, counts: Floats) -> None:
    """Ordered pairs, then triples, of edges by shape. A link is the edges between two nodes: 0, 1 or 2."""
    size, words = len(links), links.shape[2]
    edges = twice = thrice = wedges = lopsided = stars = walks = closed = 0.0
    for i in range(size):
        sources = mutual = 0
        for word in range(words):
            sources += count_bits(links[i, IN, word])
            mutual += count_bits(links[i, IN, word] & links[i, OUT, word])
        in_degree[i], degree = sources, float(sources + k)
        squares, cubes = degree + 2 * mutual, degree + 6 * mutual  # Sums over its links.
        edges += degree / 2
        twice += squares / 2
        thrice += cubes / 2
        wedges += (degree * degree - squares) / 2
        lopsided += squares * degree - cubes  # Wedges with one side taken twice.
        stars += (degree * (degree * degree - 3 * squares) + 2 * cubes) / 6
        for word in range((i >> 6) + 1):
            others, both = links[i, OUT, word] | links[i, IN, word], links[i, OUT, word] & links[i, IN, word]
            others &= (1 << (i & 63)) - 1 if word == i >> 6 else -1
            while others:
                j, link = np.uintp(64 * word + lowest_bit(others)), 1 + (both >> lowest_bit(others) & 1)
                shared = 0
                for at in range(words):
                    out, into = links[i, OUT, at], links[i, IN, at]
                    shared += count_bits(out & links[j, OUT, at]) + count_bits(out & links[j, IN, at])
                    shared += count_bits(into & links[j, OUT, at]) + count_bits(into & links[j, IN, at])
                closed += link * shared
                walks += link * (degree - link) * (in_degree[j] + k - link)
                others &= others - 1
    triangles, paths = closed / 3, walks - closed
    wedge_and_edge = wedges * edges - lopsided - 2 * paths - 3 * stars - 3 * triangles
    pairs, triples = counts[:3], counts[3:]
    pairs[0], pairs[1], pairs[2] = twice, 2 * wedges, edges * edges - twice - 2 * wedges
    triples[0], triples[1], triples[2] = thrice, 3 * lopsided + 6 * triangles, 6 * (stars + paths)
    triples[3], triples[4] = 3 * (twice * edges - thrice - lopsided), 6 * wedge_and_edge
    triples[5] = edges * edges * edges - triples[0] - triples[1] - triples[2] - triples[3] - triples[4]


@hot_kernel
def _clumping(links: Ints, targets: SmallInts, vector: Floats, image: Floats) -> float:
    """About the greatest eigenvalue of the centred, symmetric adjacency matrix. The rest is room to work.

    W is a quadratic form in that matrix, so this eigenvalue sets its far tail. It is large where the data
    fall into clusters, which the skewness alone understates.
    """
    size, k = targets.shape
    for node in range(size):
        found = 0
        for word in range(links.shape[2]):
            bits = links[node, OUT, word]
            while bits:
                targets[node, found] = 64 * word + lowest_bit(bits)
                found, bits = found + 1, bits & (bits - 1)
        vector[node] = math.sin(node * node * 0.7548776662 + 1)
    value = 0.0
    for _ in range(24):
        mean = length = 0.0
        for node in range(size):
            mean += vector[node]
        mean /= size
        for node in range(size):
            length += (vector[node] - mean) * (vector[node] - mean)
        scale = 1 / math.sqrt(length + 1e-300)
        for node in range(size):
            vector[node], image[node] = (vector[node] - mean) * scale, 0.0
        for node in range(size):
            gathered, own = 0.0, vector[node]
            for place in range(k):
                target = np.uint32(targets[node, place])
                gathered += vector[target]
                image[target] += own
            image[node] += gathered
        value = 0.0
        for node in range(size):
            value += vector[node] * image[node]
            vector[node] = image[node] + 0.5 * k * vector[node]  # The shift favours positive eigenvalues.
    return value
