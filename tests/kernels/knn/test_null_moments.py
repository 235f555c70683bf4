import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from gstream_kernels.knn.null_moments import GraphSummary
from gstream_kernels.knn.scanner import Neighbours
from tests.kernels import naive


def summary_of(rows, k):
    distances = cdist(rows, rows)
    edges = naive.adjacency(distances, k)
    return edges, GraphSummary.of(Neighbours(edges, np.argsort(distances)[:, k + 1]))


@pytest.mark.parametrize(("k", "width"), [(1, 2), (2, 1), (3, 30), (7, 3)])
@pytest.mark.parametrize("x", [2, 4, 6, 9])
def test_variances_and_skewness_equal_an_enumeration_of_all_splits(k, width, x):
    edges, summary = summary_of(np.random.default_rng(k).normal(size=(11, width)), k)
    r1, r2 = naive.all_splits(edges, x)
    counts = {"W": ((11 - x - 1) * r1 + (x - 1) * r2) / 9, "D": r1 - r2, "Z": r1 + r2}
    at = np.array([float(x)])
    np.testing.assert_allclose(np.ravel(summary.variances(at)), [counts["W"].var(), counts["D"].var()])
    for name, values in counts.items():
        assert summary.skewness(name, at)[0] == pytest.approx(stats.skew(values), abs=1e-8)


def test_the_formulas_standardise_the_counts_over_all_splits():
    edges, _ = summary_of(np.random.default_rng(0).normal(size=(10, 3)), 2)
    r1, r2 = naive.all_splits(edges, 4)  # The first choice is the split as it stands.
    z, w, s, _ = naive.statistics(edges, 4)
    counts = np.array([r1 - r1.mean(), r2 - r2.mean()])
    assert z == pytest.approx(stats.zscore(r1 + r2)[0])
    assert w == pytest.approx(stats.zscore(5 * r1 + 3 * r2)[0])
    assert s == pytest.approx(counts[:, 0] @ np.linalg.solve(np.cov(counts, bias=True), counts[:, 0]))


def test_clumping_is_close_to_the_greatest_eigenvalue():
    random = np.random.default_rng(0)
    edges, summary = summary_of(random.normal(size=(80, 10)) + 5 * (random.random((80, 1)) < 0.4), 20)
    links, centring = edges.astype(float) + edges.T, np.eye(80) - 1 / 80
    greatest = np.linalg.eigvalsh(centring @ links @ centring)[-1]
    assert summary.clumping == pytest.approx(greatest / np.sqrt((links**2).sum() / 2), rel=0.01)


def test_shapes_are_counted_alike_wherever_their_nodes_are_numbered():
    rows = np.random.default_rng(0).normal(size=(150, 3))
    (edges, summary), (_, reversed_summary) = summary_of(rows, 20), summary_of(rows[::-1], 20)
    links = edges.astype(float) + edges.T
    lopsided = np.sum((links**2).sum(axis=1) * links.sum(axis=1)) - np.sum(links**3)
    assert summary.triples[1] == 3 * lopsided + np.trace(links @ links @ links)
    assert summary.triples.tolist() == reversed_summary.triples.tolist()
