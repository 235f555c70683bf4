"""The seasonal model's kernels against slow, obvious versions."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gstream_kernels.seasons import search, shapes
from gstream_kernels.seasons.alignment import fit_lines
from gstream_kernels.seasons.dial import Dial
from gstream_kernels.seasons.robust import TINY, around, mean, median


@pytest.fixture(autouse=True)
def _quiet_about_empty_slices():
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        yield


def gappy(shape, share=0.2):
    random = np.random.default_rng(shape)
    return np.where(random.random(shape) < share, np.nan, random.standard_t(2, shape))


@pytest.mark.parametrize("shape", [(3, 1, 5), (2, 2, 1), (5, 22, 37), (1, 67, 16), (9, 4, 288)])
@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("share", [0, 0.6])
def test_medians_and_means(shape, axis, share):
    values = gappy(shape, share).round(1)
    assert_array_equal(median(values, axis), np.nanmedian(values, axis))
    assert_array_equal(median(values, axis, lower=True), np.nanquantile(values, 0.5, axis, method="lower"))
    assert_allclose(mean(values, axis), np.nan_to_num(np.nanmean(values, axis)), atol=1e-12)


@pytest.mark.parametrize(("slots", "reach"), [(2, 4), (7, 0), (7, 3)])
def test_neighbours(slots, reach):
    values = gappy((3, slots))
    assert_array_equal(around(values, reach), [np.roll(values, -by, 1) for by in range(-reach, reach + 1)])


def plain_line(values, shape):
    known = ~np.isnan(values - shape)
    x, y = shape[known], (values - shape)[known]
    rest = np.abs(y - np.median(y))
    for _ in range(2):
        bend = 2 * rest.mean() + TINY
        slope, level = np.polyfit(x, y, 1, w=np.maximum(rest / bend, 1) ** -1.5)
        rest = np.abs(y - level - slope * x)
    return level, 1 + slope, 1.25 * np.minimum(rest, 2 * bend).mean()


def test_robust_lines():
    shape = gappy((3, 1, 41), 0.05)
    values = 2 + 3 * shape + gappy((3, 4, 41))
    expected = [
        [plain_line(turn, own[0]) for turn in turns] for turns, own in zip(values, shape, strict=True)
    ]
    assert_allclose(np.stack(fit_lines(values, shape), axis=-1), expected)


@pytest.mark.parametrize("coarse", [False, True])
def test_a_shape(coarse):
    random = np.random.default_rng(0)
    values = gappy((1, 6, 37)) * 0 + random.standard_t(2, (3, 6, 37)) + 9 * np.sin(np.arange(37) / 6)
    hits = ~np.isnan(values[0]) * (random.integers(1, 7, (6, 37)) if coarse else 1.0) * 1.0
    scatter = random.exponential(size=values.shape) ** 3 if coarse else np.zeros((3, 6, 1))
    dial, usual = Dial(37, 37, 1, 0, 37, coarse, False), np.nanmedian(values, 1)
    found = shapes.fit_shape(dial, values, scatter, hits, usual, np.zeros(3), np.full((3, 1), np.inf))

    noise = found.noise[:, None]
    inliers = np.abs(values - usual[:, None]) <= 5 * noise
    behind = inliers * hits
    levels = np.nansum(behind * values, 1) / behind.sum(1)
    assert_allclose([found.levels, found.exposure], [levels, behind.sum(1)])

    gaps, freedom = values - levels[:, None], 1 - behind / behind.sum(1, keepdims=True)
    used, squares = inliers & (freedom > 0), gaps**2 / np.maximum(freedom, 0.1)
    weights = used * np.minimum(freedom + 0.15, 1)
    if coarse:
        before, after = levels - np.roll(levels, 1, 1), np.roll(levels, -1, 1) - levels
        slope = (before * after > 0) * np.minimum(abs(before), abs(after))
        sloping = slope[:, None] ** 2 * (1 - 1 / np.maximum(hits, 1) ** 2) / 12
        scatter = np.sqrt(np.maximum(scatter**2 - sloping, scatter**2 / 25))
        squares = (squares + scatter**2) * (2 / np.pi) ** (1 - 1 / np.maximum(hits, 1))
        typical = np.median(around(np.nanmedian(np.where(inliers, scatter, np.nan), 1), 2), 0)
        weights *= np.minimum(hits, 4) * (scatter <= 3 * (typical[:, None] + noise))
    sizes = np.nansum(weights * np.sqrt(squares), 1) / (weights.sum(1) + 1e-300)
    assert_allclose([found.weights, found.sizes], [weights.sum(1), sizes])

    scores = np.where(used, gaps / noise, np.nan)
    power, size = np.nanmean(scores**2, (1, 2)), np.nanmean(abs(scores), (1, 2))
    alike = (np.nanmean(scores * np.roll(scores, 1, 2), (1, 2)) / power).clip(0, 0.98) ** 2
    tails = (0.57 / (power / size**2 - 1)).clip(0.3, 1)
    assert_allclose(found.worth, tails * (1 - alike) / (1 + alike), rtol=1e-5)


def unpredicted(values, share, rate, average):
    rests = []
    for value in values:
        rests.append(value - share * average)
        average += rate * (value - average)
    return np.array(rests)


def plain_correlation(a, b, turns, floor):
    drift, found = np.mean(a - b), []
    losses = [
        np.abs(unpredicted(a - b - drift, share, rate, 0)).mean() * (1 + 1.5 * (share > 0) / len(a))
        for share, rate in search._FILTERS
    ]
    (share, rate), bend = search._FILTERS[np.argmin(losses)], 3 * min(losses)
    for slope in 0, drift:
        sides = np.array([a, b]) - slope * turns
        rests = np.array(
            [unpredicted(each - each.mean(), share, rate, each[0] - each.mean()) for each in sides]
        )
        rests = np.where(abs(rests) > bend, np.sign(rests) * (2 * np.sqrt(abs(rests) * bend) - bend), rests)
        x, y = (each - each.mean() for each in rests[:, int(share > 0) :])
        left = max(0, (x - y)[1:] @ (x - y)[:-1] / np.sum((x - y) ** 2)) ** 2
        power = (x @ x + y @ y + floor * len(x)) / 2
        found.append((x @ y / power, (x @ y) ** 2 / np.sum((x * y) ** 2), (1 - left) / (1 + left)))
    return min(found)


def test_correlations_between_turns():
    random, count, width = np.random.default_rng(0), 60, 19
    noise = random.standard_t(3, (2 * count, width))
    cells = noise + noise.cumsum(axis=0) * np.linspace(0, 1, width) ** 2 + np.tile(noise[:count] ** 2, (2, 1))
    paired, turns = np.arange(2 * count).reshape(2, count), np.linspace(-0.5, 0.5, count)
    floor, found = random.random(width), np.zeros((3, width))
    search._correlate(cells, paired, turns, floor, np.empty((2, count, 16)), found)
    expected = [plain_correlation(*cells[paired, j], turns, floor[j]) for j in range(width)]
    assert_allclose(found.T, expected)
