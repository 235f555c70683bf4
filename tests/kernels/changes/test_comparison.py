"""The kernels behind explanations, against plain versions."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.scenarios import autoregressive, independent
from gstream_kernels.changes import course, onset
from gstream_kernels.changes.comparison import AFTER, BEFORE, TREND, WIDENING, Comparison
from gstream_kernels.changes.temperament import Temperament


def test_means_spreads_and_trends():
    rows = 1e9 + np.random.default_rng(0).normal(size=(80, 3)) + np.outer(np.arange(80), [0, 0, 5])
    found, old, new = Comparison.of(rows, 60).table, rows[:60], rows[60:]
    np.testing.assert_allclose(found[:2], [old.mean(axis=0), new.mean(axis=0)], rtol=1e-14)
    np.testing.assert_allclose(found[2:4], [old.std(axis=0, ddof=1), new.std(axis=0, ddof=1)], rtol=1e-6)
    assert found[TREND, 2] == pytest.approx(found[AFTER, 2] - found[BEFORE, 2], rel=0.02)


@pytest.mark.parametrize("kind", ["Gaussian", "t3", "log-normal", "rare events"])
def test_unchanged_features_seldom_look_sure(kind):
    found = Comparison.of(independent(kind, 4000)(np.random.default_rng(0))(200), 170)
    assert np.mean(np.abs(found.shift) > 3.5) < 0.005
    assert np.mean(np.abs(found.table[WIDENING]) > 3.5) < 0.02  # A skewed feature's spread is the less sure.


def test_the_evidence_for_a_shift_is_that_of_normal_scores():
    values = np.random.default_rng(0).standard_cauchy(100) + 5 * (np.arange(100) >= 70)
    scores = stats.zscore(stats.norm.ppf(stats.rankdata(values) / 101))
    expected = [scores[split:].sum() ** 2 * 100 / (2 * split * (100 - split)) for split in range(1, 100)]
    np.testing.assert_allclose(onset.feature_evidence(values, False)[1:], expected, rtol=0.03, atol=0.03)


def test_the_best_ramp_is_the_best_of_all_least_squares_fits():
    values = np.random.default_rng(0).normal(size=60) + np.maximum(0, np.arange(60) - 25) / 5

    def misfit(shape):
        return np.linalg.lstsq(np.column_stack([np.ones(60), shape]), values)[1][0]

    ramps = [misfit(np.maximum(0, np.arange(60) - start)) for start in range(-1, 59)]
    unit = np.abs(values - values[0]).max() ** 2
    expected = misfit(np.arange(60) >= 40) / unit, min(ramps) / unit, 60
    assert course._misfits(values, 40) == pytest.approx(expected)


def test_temperament_tells_wandering_and_ties():
    random = np.random.default_rng(0)
    steady = [Temperament.of(random.standard_t(2, (200, 10))) for _ in range(200)]
    assert sum(each.wandering > 0 for each in steady) <= 5  # It is a test at three standard errors.
    shared = [
        Temperament.of(random.normal(size=(200, 1)) + random.normal(size=(200, 50)) / 2) for _ in range(200)
    ]
    assert sum(each.wandering > 0 for each in shared) <= 7
    assert {each.ties for each in steady} == {0}
    assert Temperament.of(autoregressive(0.9, 10)(random)(200)).wandering > 5
    assert Temperament.of(random.integers(4, size=(1000, 10)) * 1.0).ties == pytest.approx(1 / 4, abs=0.005)
