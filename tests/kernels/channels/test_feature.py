"""The feature channel's kernels against plain versions."""

import numba
import numpy as np
import pytest
from scipy import stats

from benchmarks.scenarios import autoregressive
from gstream_kernels.channels.feature import cusums
from gstream_kernels.channels.feature.cusums import STUCK, Cusums
from gstream_kernels.channels.feature.dependence import OF_LEVEL
from gstream_kernels.channels.feature.normal_scores import MOST_RANKED, score_row
from gstream_kernels.channels.feature.ranks import BELOW, PRESENT, ROWS, rank_row, rank_rows


def advanced(rows, reference=50, limit=np.inf, state=None):
    state, values = state or Cusums.empty(rows.shape[1]), np.empty(len(rows))
    repeated = np.vstack([np.zeros((1, rows.shape[1]), bool), rows[1:] == rows[:-1]])
    advance = cusums.advance_singles if rows.dtype == np.float32 else cusums.advance_doubles
    return state, advance(tuple(state), rows, repeated, (0, 0, reference), limit, values)


def plain_scores(values, at, first):
    """The mean and the mean square of a normal variable, given the share of the ranks that it falls in."""
    among = values[first : at + 1]
    low, high = stats.norm.ppf([np.mean(among < values[at]), np.mean(among <= values[at])])
    return stats.truncnorm.moment(1, low, high), stats.truncnorm.moment(2, low, high)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [2, 19])
def test_the_sums_are_cusums_of_normal_scores(width, dtype):
    """Sixteen rows end before dependence is first estimated. One feature has ties."""
    rows = np.random.default_rng(width).normal(size=(16, width)).astype(dtype)
    rows[:, 0] = np.round(rows[:, 0])
    rows[11:] += 2
    state, expected = Cusums.empty(width), np.zeros((STUCK, width))
    for at, j in np.ndindex(rows.shape):
        score, square = plain_scores(rows[:, j], at, max(0, at - 9))
        for row, (pull, gain, cap, cost) in enumerate(cusums._ALTERNATIVES):
            expected[row, j] = max(0, expected[row, j] + pull * score + gain * min(square, cap) - cost)
    assert expected.max() > 3
    np.testing.assert_allclose(advanced(rows, 9, state=state)[0].sums[:STUCK], expected, atol=0.01)


def awkward(count, width, dtype):
    """With ties, both zeros, a constant, gaps, and differences that single precision cannot hold."""
    random = np.random.default_rng(width)
    rows = random.normal(size=(count, width))
    rows[:, ::3] = np.round(rows[:, ::3])
    rows[:, 1::5] += 1e12
    rows[:, 2::7] = 4
    rows[random.random(rows.shape) < 0.03 * (np.arange(width) % 2)] = np.nan
    return rows.astype(dtype)


@numba.njit
def tallied(ring, position, oldest, reference, starts):
    """Rows from `position` on: together, and one by one."""
    tallies = np.zeros((2, 2 * ROWS, len(starts) + 16), np.int32)
    tallies[0] = reference * PRESENT  # As if ties were unlikely.
    rank_rows(
        ring,
        (position, oldest, reference),
        starts,
        tallies[0],
        np.empty((reference + 2 * ROWS, 16), np.float32),
    )
    for row in range(2 * ROWS):
        rank_row(ring, position + row, max(oldest, position + row - reference), starts, tallies[1, row])
    return tallies[:, :, : len(starts)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 16, 37])
@pytest.mark.parametrize("share", [0.0, 0.002, 1.0])
def test_ranks_are_plain_counts_wherever_the_ring_turns(width, share, dtype):
    random, reference, oldest = np.random.default_rng(0), 40, 3
    plain = random.normal(size=(150, width)).astype(dtype)
    rows = np.where(random.random(plain.shape) < share, awkward(150, width, dtype), plain)
    rows[[60, 70, 80], 0] = 1, 1 + 1e-12, np.nan
    for position in range(oldest, len(rows) - 2 * ROWS):
        held, ring = np.arange(position + 2 * ROWS)[-51:], np.zeros((51, width), dtype)
        ring[held % 51] = rows[held]
        starts = np.where(
            random.random(width) < position % 3 / 2, position - random.integers(60, size=width), -(2**40)
        )
        found = tallied(ring, position, oldest, reference, starts)
        for row, at in enumerate(range(position, position + 2 * ROWS)):
            first = np.maximum(starts, max(oldest, at - reference))
            others, own = np.where(np.arange(at)[:, None] >= first, rows[:at], np.nan), rows[at]
            expected = ((others == own) + BELOW * (others < own) + PRESENT * ~np.isnan(others)).sum(axis=0)
            assert (found[:, row] == expected)[:, ~np.isnan(own)].all()


def test_scores_that_are_looked_up_are_those_of_their_ranks():
    below, scores = np.arange(MOST_RANKED + 1), np.zeros((2, MOST_RANKED + 1), np.float32)
    tallies = (below * BELOW + MOST_RANKED * PRESENT).astype(np.int32)
    numba.njit(lambda tallies, scores: score_row(tallies, len(tallies), scores))(tallies, scores)
    ends = stats.norm.ppf(np.array([below, below + 1]) / (MOST_RANKED + 1))
    mean, variance = stats.truncnorm.stats(*ends)
    np.testing.assert_allclose(scores, [mean, variance + mean**2], rtol=0.002, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rows_one_at_a_time_leave_the_same_bits(dtype):
    rows = awkward(500, 21, dtype)
    repeated = np.vstack([np.zeros((1, 21), bool), rows[1:] == rows[:-1]])
    single = Cusums.empty(21)
    for at in range(len(rows)):
        cusums.advance_doubles(
            tuple(single), rows.astype(float), repeated[at:], (at, 0, 200), np.inf, np.empty(1)
        )
    for ours, theirs in zip(advanced(rows, 200)[0], single, strict=True):
        assert (ours == theirs).all()


def test_each_alternative_is_a_likelihood_ratio():
    for pull, gain, cap, cost in cusums._ALTERNATIVES:
        mean = stats.norm.expect(lambda z: np.exp(pull * z + gain * min(z * z, cap) - cost), lb=-12, ub=12)  # noqa: B023
        assert mean == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("draw", ["normal", "lognormal", "standard_cauchy"])
def test_a_value_is_the_logarithm_of_a_run_length_whatever_the_distribution(draw):
    """150 first crossings give the mean to 8%. The sums take some 20 rows to build up."""
    random = np.random.default_rng(0)
    lengths = []
    for _ in range(150):
        rows, values = getattr(random, draw)(size=(6200, 4)), np.empty(6000)
        state = advanced(rows[:200], 200)[0]
        cusums.end_history(tuple(state), 200)
        repeated = np.zeros((6000, 4), bool)
        lengths.append(
            cusums.advance_doubles(tuple(state), rows, repeated, (200, 0, 200), np.log(600), values)
        )
    assert 0.7 < np.mean(lengths) / 600 < 1.4


@pytest.mark.parametrize("persistence", [0.0, 0.5, 0.8])
def test_dependence_is_not_underrated(persistence):
    rows = autoregressive(persistence, 10)(np.random.default_rng(0))(4000)
    factors, true = advanced(rows, 200)[0].dependence[OF_LEVEL], (1 + persistence) / (1 - persistence)
    assert true <= np.median(factors) <= (2.5 * true if persistence else 1)


def test_a_feature_that_often_rests_is_stuck_only_when_it_rests_far_longer():
    random = np.random.default_rng(0)
    rows = random.normal(size=(3000, 1)) * (random.random((3000, 1)) < 0.3)
    longest = np.diff(np.flatnonzero(rows)).max()
    evidence = [
        advanced(np.vstack([rows, np.zeros((rest, 1))]))[0].sums[STUCK, 0] for rest in (longest, 10 * longest)
    ]
    assert evidence[0] < 1
    assert evidence[1] > 12
