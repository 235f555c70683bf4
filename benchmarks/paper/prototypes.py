"""The baseline for networks: the prototype embedding of Zambon, Alippi and Livi (arXiv:1706.06941).

A network becomes its distances to some prototypes. Each whole window of such vectors is scored by the
Mahalanobis distance of its mean from the training mean, and the scores feed a cumulative sum.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.stats import chi2

from gstream_kernels.arrays import Floats, Ints

Distances = Callable[[Floats], Floats]
"""From flattened adjacency matrices to the matrix of their distances."""

_RESTARTS = 20
_SIMULATED_SUMS = 200_000


def frobenius(networks: Floats) -> Floats:
    return np.asarray(np.linalg.norm(networks[:, None] - networks, axis=2))


def edit_distance(networks: Floats) -> Floats:
    """The fewest edges to add or remove, under the best matching of nodes. Exact, so for few nodes only.

    The networks are undirected and have the same number of nodes, so no node is ever added or removed.
    """
    orders = _relabellings(math.isqrt(networks.shape[1]))
    distinct, which = np.unique(networks, axis=0, return_inverse=True)
    shared = np.array([(network[orders] @ distinct.T).max(axis=0) for network in distinct])
    sizes = distinct.sum(axis=1)
    return np.asarray((sizes[:, None] + sizes - 2 * shared) / 2)[np.ix_(which.ravel(), which.ravel())]


@functools.cache
def _relabellings(nodes: int) -> Ints:
    orders = np.array(list(itertools.permutations(range(nodes))))
    return np.asarray(orders[:, :, None] * nodes + orders[:, None, :]).reshape(len(orders), -1)


def k_centres(distances: Floats, count: int, random: np.random.Generator) -> Ints:
    """Prototypes that leave no network far from all of them: the best of several farthest-first covers."""

    def cover(first: int) -> tuple[float, list[int]]:
        chosen, gaps = [first], distances[first].copy()
        while len(chosen) < count:
            gaps[chosen] = -1
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, distances[chosen[-1]])
        return float(gaps.max()), chosen

    covers = map(cover, random.permutation(len(distances))[:_RESTARTS].tolist())
    return np.array(min(covers, key=lambda found: found[0])[1])


def first_alarm(embedded: Floats, window: int, arl: float) -> int | None:
    """The observation that raises it. The first window is the training set."""
    training, windows = embedded[:window], len(embedded) // window - 1
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(training.T)) * 2 / window)
    varies = variances > 1e-9  # Few distinct networks leave the embedding short of full rank.
    if not varies.any():
        return None
    drift, limits = _cusum(int(varies.sum()), windows, window / arl)
    total = 0.0
    for number, limit in enumerate(limits, 1):
        moved = embedded[number * window : (number + 1) * window].mean(axis=0) - training.mean(axis=0)
        total = max(
            0.0, total + math.sqrt(np.sum((moved @ axes[:, varies]) ** 2 / variances[varies])) - drift
        )
        if total > limit:
            return (number + 1) * window - 1
    return None


@functools.cache
def _cusum(rank: int, windows: int, chance: float) -> tuple[float, list[float]]:
    """The drift, and limits at which independent chi scores first alarm with this chance in each window."""
    random, drift = np.random.default_rng(0), math.sqrt(chi2.ppf(0.75, rank))
    totals, limits = np.zeros(_SIMULATED_SUMS), []
    for _ in range(windows):
        totals = np.maximum(0, totals + np.sqrt(random.chisquare(rank, len(totals))) - drift)
        limits.append(float(np.quantile(totals, 1 - chance)))
        totals = totals[totals <= limits[-1]]
    return drift, limits
