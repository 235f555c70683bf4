"""The method written the slow and obvious way, for the fast code to be compared with."""

import itertools

import numpy as np


def adjacency(distances, k, tie_ranks=None):
    """Each node points at its k nearest. Ties go to the lower of `tie_ranks[node]`."""
    size = len(distances)
    edges = np.zeros((size, size), bool)
    for node in range(size):
        others = [other for other in range(size) if other != node]
        others.sort(
            key=lambda other: (distances[node, other], 0 if tie_ranks is None else tie_ranks[node][other])
        )
        edges[node, others[:k]] = True
    return edges


def edge_counts(edges, before):
    """R1 and R2, given which nodes come before the split."""
    return edges[np.ix_(before, before)].sum(), edges[np.ix_(~before, ~before)].sum()


def statistics(edges, x, xi=1.0):
    """Z, W, S and M at one split, from the paper's formulas."""
    size, y = len(edges), len(edges) - x
    k = edges.sum() // size
    r1, r2 = edge_counts(edges, np.arange(size) < x)
    p, q = (edges & edges.T).sum() / size, (edges.sum(axis=0) ** 2).sum() / size
    rw = ((y - 1) * r1 + (x - 1) * r2) / (size - 2)
    vw = x * (x - 1) * y * (y - 1) / ((size - 1) * (size - 2) * (size - 3))
    vw *= k + p - q / (size - 2) - k * k * (size - 3) / ((size - 1) * (size - 2))
    vd = x * y / (size - 1) * (q - k * k)
    vw = vw if vw > 1e-9 else 0
    w = (rw - k * size * (x - 1) * (y - 1) / ((size - 1) * (size - 2))) / np.sqrt(vw) if vw else 0
    d = (r1 - r2 - k * (x - y)) / np.sqrt(vd) if vd else 0
    c = (x - y) / (size - 2)
    spread = np.sqrt(4 * vw + c * c * vd)
    z = (2 * np.sqrt(vw) * w + c * np.sqrt(vd) * d) / spread if spread else 0
    return z, w, w * w + d * d, max(abs(d), xi * w)


def peaks(edges, min_lag, max_lag, xi=1.0):
    return np.max([statistics(edges, len(edges) - lag, xi) for lag in range(min_lag, max_lag + 1)], axis=0)


def all_splits(edges, x):
    """R1 and R2 for every way of putting x nodes before the split."""
    size = len(edges)
    choices = itertools.combinations(range(size), x)
    return np.array([edge_counts(edges, np.isin(np.arange(size), chosen)) for chosen in choices]).T


def tie_ranks(tags, slots):
    """The hash of each pair's tags, and then the slot."""

    def scramble(value):
        value = ((value ^ (value >> 16)) * 0x21F0AAAD) % 2**32
        value = ((value ^ (value >> 15)) * 0x735A2D97) % 2**32
        return value ^ (value >> 15)

    tags = [int(tag) for tag in tags]
    return [
        [(scramble((a + b) % 2**32) >> 13, slot) for b, slot in zip(tags, slots, strict=True)] for a in tags
    ]
