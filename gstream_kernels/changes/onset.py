"""Where among some rows a change began, given one feature that shows it."""

import functools
import math

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import LANES, doubles, maximum, minimum, total
from gstream_kernels.compiler.spans import span, whole
from gstream_kernels.observations.gaps import scattered
from gstream_kernels.observations.summary import summarise

PLAUSIBLE = 4.0
"""A split is plausible if its log-likelihood is within this of the best."""
_LIMIT = 4.0  # Spreads.
_FEWEST_BEFORE = 8
_IN_A_GAP = 1.0
_USUAL_COUNT = 256


def feature_evidence(values: Floats, of_spread: bool) -> Floats:
    """The log-likelihood ratio of a change before each value, from their ranks."""
    return rank_evidence(values[None].copy(), 0, len(values), of_spread)[int(of_spread), 0, :]


def rank_evidence(features: Floats, first: int, stop: int, with_spread: bool = True) -> Floats:
    """The same for each row of `features`, which are overwritten, at the splits from `first` to `stop`.

    By aspect (level, then spread), feature and split.
    """
    evidence = np.zeros((2, len(features), stop - first))
    quantiles = _quantiles(max(_USUAL_COUNT, features.shape[1]))
    _rank_evidence(features, features.argsort(axis=1), quantiles, first, with_spread, evidence)
    return evidence


def best_split(rows: Floats, evidence: Floats, within: slice, only_plausible: bool) -> tuple[int, float]:
    """The split that all features together favour, and its evidence. Each split starts with `evidence`."""
    first, stop, _ = within.indices(len(rows))
    least = evidence[within].max() - PLAUSIBLE if only_plausible and first < stop else -np.inf
    drawn, joint = np.empty((len(rows), LANES)), np.zeros(len(rows))
    return _best_split(np.ascontiguousarray(scattered(rows)), evidence, first, stop, least, drawn, joint)


@functools.lru_cache(maxsize=2)
def _quantiles(most: int) -> Floats:
    """Tukey's form of the normal quantile, for up to `most` values.

    Of `count` values, that of one is at `count**2`, plus those below it, plus those not above it.
    """
    places = np.arange((most + 1) ** 2)
    counts = np.floor(np.sqrt(places))
    shares = (places - counts**2 + 1) / (2 * counts + 2)
    return np.asarray(4.91 * (shares**0.14 - (1 - shares) ** 0.14))


@hot_kernel
def _rank_evidence(
    features: Floats, orders: Ints, quantiles: Floats, first: int, with_spread: bool, evidence: Floats
) -> None:
    for feature in range(len(features)):
        values, order = features[feature], orders[feature]
        count = len(values)
        while count and values[order[count - 1]] != values[order[count - 1]]:
            count -= 1
        if count < 2:
            continue
        below, mean, variance = 0, 0.0, 0.0
        while below < count:
            value, end = values[np.uintp(order[below])], below + 1
            while end < count and values[np.uintp(order[end])] == value:
                end += 1
            score = quantiles[count * count + below + end]
            mean, variance = mean + (end - below) * score, variance + (end - below) * score * score
            while below < end:
                values[np.uintp(order[below])], below = score, below + 1
        mean /= count
        variance = variance / count - mean * mean + 1e-9
        sums = squares = 0.0
        later = 0
        for i in range(len(values) - 1, first - 1, -1):
            score = values[i] - mean
            if score == score:
                sums, squares, later = sums + score, squares + score * score, later + 1
            if i - first >= evidence.shape[2]:
                continue
            # A change within a gap is placed at the first value that shows it.
            of_level = of_spread = 0.0 if score == score else -_IN_A_GAP
            if split := count - later if later else 0:
                of_level += sums * sums * count / (2 * variance * split * later)
            if split and with_spread:
                # Each side has one more value of the usual size, so that none has no spread.
                old = (count - squares / variance + 1) / (split + 1)
                new = (squares / variance + 1) / (later + 1)
                of_spread -= ((split + 1) * math.log(old) + (later + 1) * math.log(new)) / 2
            evidence[0, feature, i - first], evidence[1, feature, i - first] = of_level, of_spread


@hot_kernel
def _best_split(
    rows: Floats, evidence: Floats, first: int, stop: int, least: float, drawn: Floats, joint: Floats
) -> tuple[int, float]:
    """By a shift or a widening. A feature counts in full once it is clear, and a little before that."""
    count, width = rows.shape
    while first < stop and evidence[first] < least:
        first += 1
    for j in range(0, width, LANES):
        at, own = span(j, width), whole(0)
        _, mean, spread, _, _ = summarise(rows, np.intp(0), max(first, min(_FEWEST_BEFORE, count - 1)), at)
        level = size = shifts = widenings = doubles(0)
        for i in range(count):
            value = minimum(_LIMIT, maximum(-_LIMIT, (rows[i, at] - mean) / maximum(spread, 1e-300)))
            drawn[i, own], level, size = value, level + value, size + abs(value)
        level, size = level / count, size / count
        for split in range(count - 1, max(first, 1) - 1, -1):
            value = drawn[split, own]
            shifts, widenings = shifts + (value - level), widenings + (abs(value) - size)
            gain = maximum(shifts * shifts, 2 * widenings * widenings) * (
                count / (2 * split * (count - split))
            )
            joint[split] += total(maximum(gain - 2.3, 0.2 * gain))
    best, strength = 0, -np.inf
    for split in range(first, stop):
        if evidence[split] >= least and evidence[split] + joint[split] > strength:
            best, strength = split, evidence[split] + joint[split]
    return best, strength
