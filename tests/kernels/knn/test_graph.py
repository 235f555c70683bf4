from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from gstream_kernels.distances.dense import DenseStore
from gstream_kernels.distances.matrix import capacity_for
from gstream_kernels.knn.change_point import locate
from gstream_kernels.knn.graph import MUTUAL, new_graphs
from gstream_kernels.knn.scanner import Scanner
from gstream_kernels.knn.sliding import build_graph
from gstream_kernels.metrics.registry import METRICS
from gstream_kernels.parameters.stopping_rule import Scale
from tests.kernels import naive

EVERYTHING = np.full(4, np.inf)


def draw(kind, random, count):
    """Whole numbers, so that single precision is exact and the slow graph sees the same ties."""
    if kind == "distinct":
        return random.integers(-1000, 1000, (count, 3))
    if kind == "ties":
        return random.poisson(0.7, (count, 3))
    if kind == "duplicates":
        return random.integers(-1000, 1000, (4, 3))[random.integers(4, size=count)]
    if kind == "close":  # Distances that differ only in their last bits.
        return random.integers(0, 40, (count, 3)) + (np.arange(count)[:, None] % 7 == [0, 1, 2]) * 2**22
    if kind == "trend":
        return np.arange(count)[:, None] * [1, 2, 0]
    if kind == "wakes":
        return random.integers(0, 5, (count, 3)) * (np.arange(count)[:, None] // 45 % 2)
    return np.full((count, 3), 7)


def started(rows, size, scales, metric="manhattan", xi=1.0):
    store = DenseStore.suited_to(rows[:size], size, METRICS[metric])
    scanner = Scanner(size, scales, xi)
    scanner.fill(store.append(rows[:size], 0), 0)
    return store, scanner


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from(["distinct", "ties", "duplicates", "trend", "wakes", "constant"]),
    size=st.sampled_from([6, 8, 9, 24, 31, 56, 57, 70]),
    share=st.floats(0, 1),
    metric=st.sampled_from(["euclidean", "manhattan"]),
    xi=st.sampled_from([0.0, 1.0, 2.5]),
    seed=st.integers(0, 2**32),
)
@pytest.mark.slow
def test_the_sliding_graph_equals_one_built_from_scratch(kind, size, share, metric, xi, seed):
    random = np.random.default_rng(seed)
    rows = draw(kind, random, 3 * size + 40).astype(float)
    scales = (Scale(1 + int(share * (size - 3)), 2, size - 2), Scale(min(3, size - 2), 3, size // 2))
    store, scanner = started(rows, size, scales, metric, xi)
    while scanner.position < len(rows):
        batch = rows[scanner.position :][: random.choice([1, 2, 7, 8, 9, 40])]
        found = scanner.advance(store.append(batch, scanner.position), EVERYTHING)[-1]
        window = rows[scanner.position - size : scanner.position]
        distances = cdist(window, window, "sqeuclidean" if metric == "euclidean" else "cityblock")
        slots = np.arange(scanner.position - size, scanner.position) % capacity_for(size)
        ranks = naive.tie_ranks(scanner.tags, slots)
        all_tie = len(np.unique(distances[np.triu_indices(size, 1)])) == 1
        for index, scale in enumerate(scales):
            edges = naive.adjacency(distances, scale.k, ranks)
            graph = scanner.neighbours(index)
            assert (graph.adjacency == edges).all()
            assert (naive.adjacency(distances, scale.k + 1, ranks) & ~edges)[
                range(size), graph.runner_up
            ].all()
            expected = np.zeros(4) if all_tie else naive.peaks(edges, scale.min_lag, scale.max_lag, xi)
            np.testing.assert_allclose(found[index], expected, atol=1e-6)


@pytest.mark.parametrize("size", [30, 200, 300])
def test_scanners_that_take_turns_and_change_threads_are_unharmed(size):
    """Small windows share a thread's full matrix."""
    streams = np.random.default_rng(0).normal(size=(2, size + 400, 3))
    scales = (Scale(4, 5, size - 5),)
    expected = []
    for rows in streams:
        store, scanner = started(rows, size, scales)
        parts = np.array_split(np.arange(size, size + 400), 2)
        peaks = [scanner.advance(store.append(rows[part], part[0]), EVERYTHING).copy() for part in parts]
        expected.append(np.vstack(peaks))

    pairs = [started(rows, size, scales) for rows in streams]

    def step(which, start):
        store, scanner = pairs[which]
        found = scanner.advance(store.append(streams[which, size + start :][:5], size + start), EVERYTHING)
        assert (found == expected[which][start : start + 5]).all()

    with ThreadPoolExecutor(1) as other_thread:
        for start in range(0, 400, 5):
            step(0, start) if start % 15 else other_thread.submit(step, 0, start).result()
            if start < 200:
                step(1, start)


def test_a_stretch_is_scanned_as_if_it_were_the_whole_window():
    rows = np.random.default_rng(0).normal(size=(150, 4))
    store, scanner = started(rows, 60, (Scale(4, 5, 55),), "euclidean")
    scanner.advance(store.append(rows[60:], 60), EVERYTHING)
    expected = naive.peaks(naive.adjacency(cdist(rows[115:], rows[115:]), 4), 5, 30)
    np.testing.assert_allclose([scanner.survey(115, name).peak for name in "ZWSM"], expected, atol=1e-9)


@pytest.mark.parametrize("size", [4, 5, 12, 25, 45, 60])
@pytest.mark.parametrize("statistic", ["W", "M"])
def test_a_survey_places_a_change_as_a_window_of_that_size_would(size, statistic):
    rows = np.random.default_rng(size).normal(size=(150, 4))
    rows[150 - size // 3 :] += 2
    store, scanner = started(rows, 60, (Scale(3, 15, 45), Scale(15, 4, 30)), "euclidean")
    scanner.advance(store.append(rows[60:], 60), EVERYTHING)
    found = scanner.survey(150 - size, statistic)
    if size < 5:
        assert found is None
        return
    ks = min(3, size // 3), max(min(5, size // 3), 15 * size // 60)
    scales = Scale(ks[0], min(15, size), max(0, size - 15)), Scale(ks[1], 4, min(30, size - 4))
    profiles = started(rows[-size:], size, scales, "euclidean")[1].profiles()
    peak = max(profile.peak("ZWSM".index(statistic)) for profile in profiles)
    assert (found.peak, found.lag, found.strength) == pytest.approx(
        (peak, *locate(profiles, statistic, scanner.xi))
    )
    assert scanner.survey(150 - size, statistic, least=found.peak).lag == 0


@pytest.mark.parametrize("kind", ["distinct", "ties", "duplicates", "close", "constant"])
@pytest.mark.parametrize("size", [100, 270])
def test_a_graph_of_any_stretch_has_the_plain_counts(kind, size):
    """The window has slid until its stretches lie across the ring's turn."""
    rows, k = draw(kind, np.random.default_rng(size), size + 41).astype(float), size // 4
    store, scanner = started(rows, size, (Scale(k, 5, size - 5),))
    scanner.advance(store.append(rows[size:], size), EVERYTHING)
    slots = np.arange(41, len(rows)) % capacity_for(size)
    distances, ranks = cdist(rows[41:], rows[41:], "cityblock"), naive.tie_ranks(scanner.tags, slots)
    assert (scanner.neighbours(0).adjacency == naive.adjacency(distances, k, ranks)).all()
    graphs = new_graphs(1, capacity_for(size))
    for count, wanted in (size, k), (5, 1), (17, 15), (40, 5), (40, 6), (75, 20):
        edges = naive.adjacency(distances[-count:, -count:], wanted, [row[-count:] for row in ranks[-count:]])
        build_graph(scanner._window, graphs, 0, wanted, len(rows) - count, len(rows))
        expected = np.zeros((2, capacity_for(size)))
        expected[:, slots[-count:]] = edges.sum(axis=0), np.tril(edges.astype(int) + edges.T).sum(axis=1)
        assert (graphs.nodes[0, -2:] == expected).all()
        assert graphs.totals[0, MUTUAL] == (edges & edges.T).sum() // 2


def test_ties_favour_neither_old_nor_new():
    """Among equal observations, an edge is as likely to point back as forward, and at every gap alike."""
    size, k, windows = 40, 3, 400
    rows = np.zeros((size * (windows + 1), 1))
    store, scanner = started(rows, size, (Scale(k, 5, 35),))
    edges = np.zeros((size, size))
    for start in range(size, len(rows), size):
        scanner.advance(store.append(rows[start : start + size], start), EVERYTHING)
        edges += scanner.neighbours(0).adjacency
    chance = k / (size - 1)
    by_age = edges.sum(axis=0) / (windows * (size - 1))
    assert np.abs(by_age - chance).max() < 4 * np.sqrt(chance / (windows * (size - 1)))
    for gap in (-20, -2, -1, 1, 2, 20):
        pairs = windows * (size - abs(gap))
        assert abs(np.trace(edges, gap) / pairs - chance) < 4 * np.sqrt(chance / pairs)


def test_streams_that_are_mostly_silent_do_not_share_a_graph():
    graphs = []
    for event in (3, 4):
        rows = np.zeros((100, 1))
        rows[event] = 1
        store, scanner = started(rows, 30, (Scale(3, 5, 25),))
        scanner.advance(store.append(rows[30:], 30), EVERYTHING)
        graphs.append(scanner.neighbours(0).adjacency)
    assert (graphs[0] & graphs[1]).sum() < 30  # Of 90 edges, 9 coincide by chance.


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_a_pair_gets_the_same_distance_to_the_bit_however_it_arrives(metric):
    rows = np.random.default_rng(1).normal(size=(130, 37))

    def distances(step, padding):
        padded = np.pad(rows, ((0, 0), (0, padding)))
        store, scanner = started(padded, 50, (Scale(3, 5, 45),), metric)
        for start in range(50, 130, step):
            scanner.advance(store.append(padded[start : start + step], start), EVERYTHING)
        return scanner.distances()

    whole = distances(80, 0)
    for step, padding in (1, 0), (3, 0), (13, 11):
        assert (distances(step, padding) == whole).all()
    exact = cdist(rows[80:], rows[80:], "sqeuclidean" if metric == "euclidean" else "cityblock")
    np.testing.assert_allclose(whole / whole.sum(), exact / exact.sum(), rtol=1e-5)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "hamming"])
def test_a_scanner_that_remeasures_gives_the_statistics_of_one_that_keeps_its_distances(metric):
    rows, scales = np.random.default_rng(0).normal(size=(200, 5)).round(1), (Scale(4, 5, 55),)
    store, keeping = started(rows, 60, scales, metric)
    own_store = DenseStore.suited_to(rows[:60], 60, METRICS[metric])
    remeasuring = Scanner(60, scales, keeping.xi, own_store.remeasure)
    remeasuring.fill(own_store.append(rows[:60], 0), 0)
    for start in range(60, 200, 20):  # They share one matrix, so each turn begins from nothing.
        expected = keeping.advance(store.append(rows[start : start + 20], start), EVERYTHING).copy()
        remeasuring.prepare()
        peaks = remeasuring.advance(own_store.append(rows[start : start + 20], start), EVERYTHING)
        np.testing.assert_array_equal(peaks, expected)
