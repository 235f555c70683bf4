"""The novelty channel's kernels against plain versions."""

import numba
import numpy as np
import pytest

from gstream_kernels.channels.novelty import correlations, memory
from gstream_kernels.channels.novelty.correlations import BLOCK
from gstream_kernels.channels.novelty.memory import CENTRE, JOINT, JUMP, LEVEL, STATE, UNIT, Memory
from gstream_kernels.channels.novelty.rarity import Rarity, advance
from gstream_kernels.thresholds import peaks


@numba.njit
def whitened_and_blamed(factor, row):
    white, blamed = row.copy(), row.copy()
    correlations.whiten(factor, white)
    correlations.blame(factor, blamed)
    return white, blamed


def unpacked(packed, width):
    """The lower triangle, which is zero outside the blocks."""
    blocks, lower = np.arange(width) // BLOCK, np.zeros((width, width))
    lower.T[np.triu(blocks[:, None] == blocks)] = packed
    return lower


def correlated(count, width):
    random = np.random.default_rng(width)
    return (
        7
        + random.normal(size=(count, 3)) @ random.normal(size=(3, width))
        + random.normal(size=(count, width))
    )


def learnt(rows):
    held = Memory.empty(rows.shape[1], True), Rarity.empty(rows.shape[1])
    advance((*held[0], *held[1]), rows, rows, 0, np.inf, np.inf, np.empty(len(rows)))
    return held


@pytest.mark.parametrize("width", [6, BLOCK + 5])
def test_whitening_and_blame_follow_the_correlations_within_each_block(width):
    rows = correlated(3841, width)
    factor, row = learnt(rows)[0].factor, np.random.default_rng(0).normal(size=width).astype(np.float32)
    blocks = np.arange(width) // BLOCK
    matrix = np.corrcoef(rows.T) * (blocks[:, None] == blocks)
    white, blamed = whitened_and_blamed(factor, row)
    assert white @ white == pytest.approx(row @ np.linalg.solve(matrix, row), rel=0.06)
    assert np.corrcoef(blamed, np.linalg.solve(matrix, row))[0, 1] > 0.995


@numba.njit
def factorised(products, width, shrinkage):
    factor = np.zeros(len(products), np.int16)
    correlations.factorise(products, width, shrinkage, factor, np.zeros((BLOCK, BLOCK), np.float32))
    return factor


@pytest.mark.parametrize("width", [2, 16, 17, 50, BLOCK, 2 * BLOCK + 3])
def test_the_packed_triangles_follow_plain_linear_algebra(width):
    rows = correlated(330, width)
    held = learnt(rows[:321])
    expected, joint = unpacked(held[0].products, width), held[0].scales[JOINT]
    within = unpacked(np.ones(len(held[0].products)), width)
    for age in range(321, 330):
        row = (rows[age] - rows[:age].mean(axis=0)) / joint[UNIT]
        expected = age / (age + 1) * (expected + np.outer(row, row) * within / (age + 1))
    advance((*held[0], *held[1]), rows[321:], rows[321:], 321, np.inf, np.inf, np.empty(9))
    np.testing.assert_allclose(unpacked(held[0].products, width), expected, atol=1e-5)

    matrix = np.corrcoef(rows.T) * (within + np.tril(within, -1).T)
    factor = factorised(matrix[within.T > 0].astype(np.float32), width, 0.1)
    lower = unpacked(factor, width) / correlations.ONE
    np.testing.assert_allclose(lower, np.linalg.cholesky(0.9 * matrix + 0.1 * np.eye(width)), atol=5e-5)
    white = whitened_and_blamed(factor, row.astype(np.float32))[0]
    np.testing.assert_allclose(white, np.linalg.solve(lower, row), atol=1e-4)


def test_rows_one_at_a_time_leave_the_same_bits():
    rows = correlated(700, BLOCK + 5)
    rows[np.random.default_rng(0).random(rows.shape) < 0.02] = np.nan
    single, whole = learnt(rows[:1]), learnt(rows)
    for age, row in enumerate(rows[1:, None], 1):
        advance((*single[0], *single[1]), row, row, age, np.inf, np.inf, np.empty(1))
    for ours, theirs in zip((*whole[0], *whole[1]), (*single[0], *single[1]), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_the_scales_are_the_long_run_means_and_spreads():
    rows = correlated(2049, 4)
    scales, seen = learnt(rows)[0].scales, rows[:2048]
    for view in JOINT, LEVEL:
        np.testing.assert_allclose(scales[view, [CENTRE, UNIT]], [seen.mean(axis=0), seen.std(axis=0)])
    recent, jumps = rows[0], []
    for row in rows:
        jumps.append(row - recent)
        recent = recent + jumps[-1] / 3
    np.testing.assert_allclose(
        scales[JUMP, [CENTRE, UNIT]], [recent, np.sqrt(np.mean(np.square(jumps[:2048]), axis=0))]
    )


def test_a_peak_is_the_distance_in_each_view():
    rows = correlated(2100, 5)
    held = learnt(rows)
    row, scales = rows[-1:] + np.array([0, 25, 0, -9, 0]), held[0].scales.copy()
    standard = (row - scales[:, CENTRE]) / scales[:, UNIT]
    expected = np.empty(len(memory.VIEWS))
    expected[JOINT] = np.sqrt(standard[JOINT] @ np.linalg.solve(np.corrcoef(rows.T), standard[JOINT]))
    expected[LEVEL], expected[JUMP] = np.abs(standard[LEVEL]).max(), np.linalg.norm(standard[JUMP])
    expected[STATE] = np.linalg.norm(held[0].states.T - standard[JOINT], axis=1).min()
    advance((*held[0], *held[1]), row, row, 2100, np.inf, np.inf, np.empty(1))
    np.testing.assert_allclose(np.exp(held[1].course[0]), expected, rtol=0.03)


def test_a_record_holds_the_largest_peaks_that_it_has_not_forgotten():
    sizes, record = np.random.default_rng(0).exponential(size=300), peaks.new_record(1.0)
    for when, size in enumerate(sizes):
        peaks.add_peak(record, size, when, 0)
    assert record[peaks.SIZE].tolist() == sorted(sizes, reverse=True)[: peaks.KEPT]
    assert sorted(record[peaks.SLOT]) == list(range(peaks.KEPT))
    peaks.add_peak(record, 0.0, 300, 200)
    held = int(record[peaks.FIT, peaks.HELD])
    assert record[peaks.SIZE, : held - 1].tolist() == sorted(sizes[200:], reverse=True)[: held - 1]


@pytest.mark.parametrize("run_length", [1000, 10_000])
def test_peaks_with_a_power_tail_are_as_rare_as_they_are_said_to_be(run_length):
    """One peak in 20 rows, for 10,000 rows. Over 200 records, the mean chance is known to about 10%."""
    random, chances, sizes = np.random.default_rng(0), [], np.arange(0, 6, 0.02)
    for _ in range(200):
        record = peaks.new_record(0.1)
        for when, size in enumerate(random.exponential(0.3, 500)):
            peaks.add_peak(record, size, 20 * when, 0)
        bar = next(size for size in sizes if peaks.run_length_of(record, size) >= run_length)
        chances.append(np.exp(-bar / 0.3) / 20)
    assert 0.6 < np.mean(chances) * run_length < 1.7
