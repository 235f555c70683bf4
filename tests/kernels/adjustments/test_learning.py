"""The compiled steps of learning against slow, obvious ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gstream_kernels.adjustments.autoregression import Filter
from gstream_kernels.adjustments.burg import fit
from gstream_kernels.adjustments.directions import leading_directions
from gstream_kernels.adjustments.dither import steps_of
from gstream_kernels.adjustments.predictability import dependent, suspects_among
from gstream_kernels.adjustments.scaling import are_whole, learn_weights
from gstream_kernels.adjustments.summaries import summary_of
from tests.kernels.adjustments import plain


@pytest.fixture(params=[(12, 3), (45, 1), (45, 8), (130, 19), (400, 9)], ids=str)
def rows(request):
    """Centred features: walks, noise, drifts under noise, echoes, alternations, rare events and constants."""
    random = np.random.default_rng(request.param)
    count, width = request.param
    kinds = [
        np.cumsum,
        lambda noise: noise,
        lambda noise: plain.smoothed(noise, 0.97) + 3 * random.normal(size=count),
        lambda noise: noise + 0.9 * np.roll(noise, 3),
        lambda noise: plain.smoothed(noise, -0.7),
        lambda noise: 1.0 * (noise > 2.5),
        np.zeros_like,
    ]
    rows = np.column_stack([kinds[j % len(kinds)](random.standard_t(5, count)) for j in range(width)])
    return rows - rows.mean(axis=0)


def test_summaries(rows):
    rows = rows + 3
    deviations, moves = rows - rows.mean(axis=0), np.count_nonzero(np.diff(rows, axis=0), axis=0)
    expected = [rows.mean(0), rows.min(0), rows.max(0), abs(rows).mean(0), moves, abs(deviations).mean(0)]
    assert_allclose(summary_of(rows), [*expected, rows.var(0)])


@pytest.mark.parametrize("levels", [1, 4])
def test_the_features_that_need_a_filter(rows, levels):
    random = np.random.default_rng(0)
    for noise in 0, 1, 2, 3, 5, 10, 30:
        blurred = rows + noise * random.normal(size=rows.shape) * rows.any(axis=0)
        blurred, suspects = blurred - blurred.mean(axis=0), random.random(rows.shape[1]) < 0.5
        assert_array_equal(dependent(blurred, levels, suspects), plain.dependent(blurred, levels, suspects))


def test_the_filter_that_is_fitted(rows):
    needy, drifting = np.arange(rows.shape[1]) % 7 < 5, np.arange(rows.shape[1]) % 2 == 1
    memories, weights = fit(rows, needy, drifting, 1)
    for feature in np.flatnonzero(needy):
        memory, expected = plain.fit(rows[:, feature], drifting[feature], 1)
        assert memories[feature] == memory
        assert_allclose(weights[:, feature], expected, atol=1e-9)
    assert not weights[:, ~needy].any()


def test_a_filter_starts_and_is_measured(rows):
    width = rows.shape[1]
    memory, weights = fit(rows, np.arange(width) % 7 < 5, np.zeros(width, bool), 1)
    fast = Filter(memory, weights, np.zeros_like(weights), *np.ones((3, width)))
    slow = fast.copy()
    assert_allclose(fast.measure(rows), plain.measure(slow, rows), atol=1e-12)
    for count in 1, 3, len(rows):
        assert_allclose(fast.start(rows[:count]), plain.start(slow, rows[:count]), atol=1e-12)
        for name, value in vars(slow).items():
            assert_allclose(getattr(fast, name), value, atol=1e-12)


@pytest.mark.parametrize("unlike", [0, 1, 30, 200])
@pytest.mark.parametrize("least", [0.0, 1e-3])
def test_weights(rows, unlike, least):
    rows = rows / (rows.std(axis=0) + 1e-9) * np.exp(unlike * np.sin(np.arange(rows.shape[1])))
    floor = np.full(rows.shape[1], least)
    assert_array_equal(learn_weights(rows, floor), plain.learn_weights(rows, floor))


def test_directions(rows):
    assert_allclose(leading_directions(rows.copy()), plain.leading_directions(rows), atol=1e-9)


def test_a_suspect_holds_a_third_of_a_faint_shift():
    before = np.random.default_rng(0).normal(size=(100, 4))
    assert suspects_among(before, before + np.array([1, 0.3, 0, -1])).tolist() == [True, False, False, True]
    assert not suspects_among(before, before + np.array([3, 0, 0, 0])).any()
    assert suspects_among(before, before + np.array([0, 1, 0, 0]), np.eye(4)[:2]).tolist() == [False, True]


@pytest.mark.parametrize("copies", [0, 19, 20, 199])
def test_steps_are_given_once_a_tenth_of_the_rows_are_copies(copies):
    random = np.random.default_rng(copies)
    rows = 1.0 * (np.arange(200 - copies)[:, None] >> np.arange(9) & 1)
    rows = random.permutation(np.vstack([rows, random.choice(rows, copies)]))
    assert (steps_of(rows) is not None) == (copies >= 20)


@pytest.mark.parametrize("odd", [-1, 0.5, np.nan])
@pytest.mark.parametrize("place", [(0, 0), (0, 11), (4, 2)])
def test_one_odd_value_makes_rows_no_counts(odd, place):
    rows = np.ones((5, 12))
    assert are_whole(rows)
    rows[place] = odd
    assert not are_whole(rows)
