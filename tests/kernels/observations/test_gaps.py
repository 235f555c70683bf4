"""Each way of passing over a missing value, against the same sum on the values that are there."""

import numpy as np
import pytest
from numba import njit

from gstream_kernels.changes.comparison import AFTER, BEFORE, SHIFT, WIDENING, Comparison
from gstream_kernels.channels.feature.normal_scores import score_row
from gstream_kernels.channels.feature.ranks import rank_row
from gstream_kernels.channels.novelty import correlations
from gstream_kernels.observations.gaps import carried_forward, repeats, stretched
from gstream_kernels.observations.stand_ins import completed


def holed(shape, share=0.4, seed=0):
    random = np.random.default_rng(seed)
    return np.where(random.random(shape) < share, np.nan, random.normal(size=shape))


@pytest.mark.slow
def test_a_feature_is_compared_by_its_own_values():
    rows = holed((60, 4))
    rows[40:, 3] = np.nan
    found = Comparison.of(rows, 40)
    for column in range(3):
        before, after = (part[~np.isnan(part)] for part in (rows[:40, column], rows[40:, column]))
        assert found.table[[BEFORE, AFTER], column] == pytest.approx((before.mean(), after.mean()))
        assert found.shift[column] == Comparison.of(np.append(before, after)[:, None], len(before)).shift[0]
    assert found.table[[SHIFT, WIDENING, AFTER], 3].tolist() == [0, 0, found.table[BEFORE, 3]]


@pytest.mark.slow
@pytest.mark.parametrize("width", [2, 6])
def test_a_value_is_ranked_among_the_values_that_there_are(width):
    @njit
    def scored(rows):
        found, size = np.empty((2, rows.shape[1]), np.float32), rows.shape[1]
        tallies = np.zeros(size + 16, np.int32)
        rank_row(rows, len(rows) - 1, 0, np.zeros(size, np.int64), tallies)
        score_row(tallies, size, found)
        return found[0]

    rows = holed((50, width))
    rows[-1] = [np.nan, *np.linspace(-1, 1, width - 1)]
    alone = [scored(column[~np.isnan(column), None].copy())[0] for column in rows.T[1:]]
    np.testing.assert_array_equal(scored(rows)[1:], alone)


@pytest.mark.slow
def test_absent_features_get_their_conditional_means():
    @njit
    def complete(products, row, absent):
        factor, block = np.zeros(len(products), np.int16), correlations.BLOCK
        correlations.factorise(products, len(row), 0.0, factor, np.empty((block, block), np.float32))
        correlations.complete(
            factor, row, absent, np.empty((block + 1, block), np.float32), np.empty((block + 1, block))
        )

    random = np.random.default_rng(0)
    matrix = np.corrcoef(random.normal(size=(7, 7)) @ random.normal(size=(7, 30)))
    absent = np.array([1, 0, 0, 1, 0, 0, 1], bool)
    row = np.where(absent, 0, random.normal(size=7)).astype(np.float32)
    expected = matrix[absent][:, ~absent] @ np.linalg.solve(matrix[~absent][:, ~absent], row[~absent])
    complete(matrix[np.triu_indices(7)].astype(np.float32), row, absent.astype(np.float32))
    np.testing.assert_allclose(row[absent], expected, atol=0.01)


@pytest.mark.parametrize(("width", "wider"), [(3, 5), (60, 70), (64, 65)])
def test_wider_correlations_keep_the_old_ones(width, wider):
    def packed(matrix):
        blocks = [matrix[start : start + 64, start : start + 64] for start in range(0, len(matrix), 64)]
        return np.concatenate([block[np.triu_indices(len(block))] for block in blocks])

    old, new = np.random.default_rng(0).random((width, width)), 7 * np.eye(wider)
    new[:width, :width] = old
    np.testing.assert_array_equal(correlations.widened(packed(old), width, wider, 7), packed(new))


@pytest.mark.slow
def test_stand_ins_are_a_features_own_values_and_leave_the_others_alone():
    rows = holed((700, 3))
    rows[:450, 1] = rows[:, 2] = np.nan
    filled = completed(rows)
    np.testing.assert_array_equal(filled[rows == rows], rows[rows == rows])
    assert np.isin(filled[:, 0], rows[:, 0]).all()
    assert np.isin(filled[:, 1], rows[:, 1]).all()
    assert not filled[:, 2].any()


def test_fills_that_keep_the_order():
    rows = np.array([[np.nan, 1, np.nan, np.nan, 2, np.nan]]).T
    np.testing.assert_array_equal(stretched(rows)[:, 0], [1, 1, 1, 2, 2, 2])
    np.testing.assert_array_equal(carried_forward(rows)[:, 0], [np.nan, 1, 1, 1, 2, 2])


def test_a_value_repeats_the_last_that_its_column_had_within_reach():
    random = np.random.default_rng(0)
    rows = np.where(random.random((60, 5)) < 0.6, np.nan, random.integers(2, size=(60, 5)))
    for first in 0, 10:
        expected = [
            [[*(x for x in column[max(0, i - 3) : i] if x == x)][-1:] == [column[i]] for column in rows.T]
            for i in range(first, 60)
        ]
        assert repeats(rows, first, 3).tolist() == expected
