import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import gstream
from gstream_kernels.distances.dense import DenseStore
from gstream_kernels.knn.scanner import Scanner
from gstream_kernels.metrics.registry import METRICS
from gstream_kernels.offline.permutation import scan_for_change
from gstream_kernels.offline.serial_dependence import thinning_needed
from gstream_kernels.parameters.stopping_rule import Scale
from tests.kernels import naive


@pytest.mark.parametrize("kind", ["normal", "tied"])
def test_p_values_are_uniform_on_unchanged_data(kind):
    found = []
    for seed in range(400):
        random = np.random.default_rng(seed)
        rows = random.normal(size=(60, 8)) if kind == "normal" else random.poisson(0.5, (60, 3))
        found.append(gstream.locate_change(rows, shuffles=199, seed=seed).p_value)
    assert stats.kstest(found, "uniform").pvalue > 0.001
    assert stats.binomtest(int(np.sum(np.array(found) <= 0.05)), 400, 0.05).pvalue > 0.001


def test_the_p_value_is_the_share_of_shuffles_by_the_slow_statistics():
    rows = np.random.default_rng(5).normal(size=(24, 3)) + 0.6 * (np.arange(24)[:, None] >= 12)
    edges = naive.adjacency(cdist(rows, rows), 3)
    found = gstream.locate_change(rows, k=3, min_size=4, shuffles=20_000)
    assert found.value == pytest.approx(naive.peaks(edges, 4, 20)[3])
    random = np.random.default_rng(0)
    orders = [random.permutation(24) for _ in range(1000)]
    share = np.mean(
        [naive.peaks(edges[np.ix_(order, order)], 4, 20)[3] >= found.value - 1e-9 for order in orders]
    )
    assert abs(found.p_value - share) < 4 * np.sqrt(found.p_value * (1 - found.p_value) / 1000)


@pytest.mark.parametrize("form", ["rows", "precomputed", "function"])
def test_a_change_is_located(form):
    rows = np.random.default_rng(0).normal(size=(150, 20)) * np.where(np.arange(150)[:, None] >= 100, 2.5, 1)
    data, metric = {
        "rows": (rows, "euclidean"),
        "precomputed": (cdist(rows, rows), "precomputed"),
        "function": (rows, lambda a, b: np.linalg.norm(a - b)),
    }[form]
    found = gstream.locate_change(data, metric=metric)
    assert abs(found.index - 100) <= 2
    assert found.p_value == 1 / 2000


def test_constant_data_is_no_evidence():
    assert gstream.locate_change(np.ones((50, 2))).p_value == 1


def graph_of(rows, k, position=0):
    size = len(rows)
    scanner = Scanner(size, (Scale(k, 4, size - 4),), 1.0)
    scanner.fill(DenseStore.suited_to(rows, size, METRICS["euclidean"]).append(rows, position), position)
    return scanner


@pytest.mark.parametrize(("size", "k", "position"), [(17, 3, 0), (64, 5, 70), (70, 17, 30)])
def test_the_shuffles_are_numpys_and_each_is_judged_as_the_slow_statistics_do(size, k, position):
    rows = np.random.default_rng(size).normal(size=(size, 3))
    edges, scanner = naive.adjacency(cdist(rows, rows), k), graph_of(rows, k, position)
    found = scan_for_change(scanner, 60, seed=3)
    orders = np.random.default_rng(3).permuted(np.tile(np.arange(size), (60, 1)), axis=1).argsort(axis=1)
    peaks = np.array([naive.peaks(edges[np.ix_(order, order)], 4, size - 4)[3] for order in orders])
    matches = np.flatnonzero(peaks >= found.value - 1e-9)
    assert found.p_value == (len(matches) + 1) / 61
    assert scan_for_change(scanner, 60, give_up_at=2, seed=3).p_value == 2 / (matches[1] + 1)


def test_a_walk_needs_thinning_and_a_step_at_the_split_does_not():
    noise = np.random.default_rng(0).normal(size=(100, 6))
    stepped = graph_of(noise + 9 * (np.arange(100)[:, None] >= 50), 25, 30)
    assert thinning_needed(graph_of(noise.cumsum(axis=0), 25)) > 5
    assert thinning_needed(graph_of(noise, 25)) == thinning_needed(stepped, 50) == 1
    assert thinning_needed(stepped) > 1
