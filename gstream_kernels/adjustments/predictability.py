"""Decides whether a stream's past shows that its observations can be predicted."""

import math
from typing import Any

import numpy as np

from gstream_kernels.adjustments.directions import project
from gstream_kernels.adjustments.summaries import MEAN, VARIANCE, summary_of
from gstream_kernels.arrays import Flags, Floats
from gstream_kernels.compiler.columns import COLUMNS, read, write
from gstream_kernels.compiler.jit import hot_kernel, inline
from gstream_kernels.compiler.simd import load, minimum, splat, store, where
from gstream_kernels.compiler.simd import total as sum_of_lanes

_TOGETHER = 2.5
"""Standard errors for all features together. Independent data passes this in 6 cases of 1,000."""
_LEAST_EVENTS = 4
"""A feature that has left its usual value less often than this has shown no pattern."""
_FAINT = 1.75  # Standard deviations.
_SUSPECT = 1.75
"""Lower, and more faint shifts are taken for drift. Higher, and more faint drifts raise alarms."""
_SLOW = 0.93
_GUESSES = 3
_SQUARES, _VARYING = _GUESSES, 2 * _GUESSES
"""Rows of `sums`, after each guess's sum of products: their sums of squares, and 1 where a feature varies."""


def predictable(values: Floats, guesses: Floats, bias: Floats) -> Flags:
    """Which features the guesses, made from earlier rows, say something about. Values are centred.

    If rows are independent, the products of value and guess have mean zero and are uncorrelated, so their
    sum against the root of their sum of squares has at most normal tails, whatever the distribution and
    however the features are related. Centring makes the products negative by `bias` variances each.
    A weak effect in many features counts for all of them, since the graph sees their sum.
    """
    variances = np.einsum("ij,ij->j", values, values) / len(values)
    products = values * guesses
    products += np.reshape(bias, (-1, 1)) * variances
    varying = np.minimum(np.sum(values > 0, axis=0), np.sum(values < 0, axis=0)) >= _LEAST_EVENTS
    products *= varying
    together = products.sum(axis=1)
    if together.sum() > _TOGETHER * math.sqrt(np.sum(together * together)):
        return np.asarray(varying)
    alone = math.sqrt(2 * math.log(max(1, varying.sum())) + 7)
    return np.asarray(products.sum(axis=0) > alone * np.sqrt(np.einsum("ij,ij->j", products, products)))


def dependent(rows: Floats, levels: int, suspects: Flags) -> tuple[Flags, Flags]:
    """Features that the last value, its opposite or a slow average predicts; and suspects that drift.

    This is `predictable` for those three guesses, in one pass. The rows have lost `levels` fitted means.
    `suspects` have been singled out by other data, so their drift need not stand out among all features.
    """
    count, width = rows.shape
    needy, drifting = np.zeros(width, bool), np.zeros(width, bool)
    together, sums = np.zeros(count * _GUESSES * COLUMNS), np.empty((_VARYING + 1, width))
    _dependent(rows, levels, suspects, together, sums, needy, drifting)
    return needy, drifting


@inline
def _add(product: Any, together: Floats, place: int, sums: tuple[Any, Any]) -> tuple[Any, Any]:
    store(together, place * COLUMNS, load(together, place * COLUMNS) + product)
    return sums[0] + product, sums[1] + product * product


@hot_kernel
def _dependent(
    rows: Floats, levels: int, suspects: Flags, together: Floats, sums: Floats, needy: Flags, drifting: Flags
) -> None:
    count, width = rows.shape
    zero, one = splat(0.0), splat(1.0)
    for at in range(0, width, COLUMNS):
        squares = above = below = last = slow = zero
        for t in range(count):
            value = read(rows, t, at)
            squares = squares + value * value
            above, below = (
                where(value > zero, above + one, above),
                where(zero > value, below + one, below),
            )
        varying = where(minimum(above, below) > splat(_LEAST_EVENTS - 0.5), one, zero)
        variance = squares / splat(float(count)) * varying
        bias, against = splat(levels / count) * variance, splat(-(3 + levels) / count) * variance
        same = opposite = average = zero, zero
        slow_bias = zero
        for t in range(count):
            value = read(rows, t, at) * varying
            same = _add(value * last + bias, together, _GUESSES * t, same)
            opposite = _add(against - value * last, together, _GUESSES * t + 1, opposite)
            average = _add(value * slow + slow_bias, together, _GUESSES * t + 2, average)
            last, slow, slow_bias = value, value + splat(_SLOW) * slow, bias + splat(_SLOW) * slow_bias
        for guess, (products, squares) in enumerate((same, opposite, average)):
            write(sums, guess, at, products)
            write(sums, _SQUARES + guess, at, squares)
        write(sums, _VARYING, at, varying)
    features = 0.0
    for feature in range(width):
        features += sums[_VARYING, feature]
    alone = math.sqrt(2 * math.log(max(1.0, features)) + 7)
    for guess in range(_GUESSES):
        total = power = 0.0
        for t in range(count):
            product = sum_of_lanes(load(together, (_GUESSES * t + guess) * COLUMNS))
            total, power = total + product, power + product * product
        for feature in range(width):
            suspect = guess == _GUESSES - 1 and suspects[feature]
            found = sums[guess, feature] > (_SUSPECT if suspect else alone) * math.sqrt(
                sums[_SQUARES + guess, feature]
            )
            if sums[_VARYING, feature] > 0 if total > _TOGETHER * math.sqrt(power) else found:
                needy[feature], drifting[feature] = True, suspect


def suspects_among(before: Floats, after: Floats, directions: Floats | None = None) -> Flags:
    """The features, or the given directions, that each hold a third of a shift small enough to be a drift."""
    if not len(after):
        return np.zeros(before.shape[1] if directions is None else len(directions), bool)
    summary = summary_of(before)
    shift = parts = summary_of(after)[MEAN] - summary[MEAN]
    if directions is not None:
        parts, summary = project(shift[None], directions)[0], summary_of(project(before, directions))
    parts = parts * parts
    return np.asarray((3 * parts > np.add.reduce(shift * shift)) & (parts < _FAINT**2 * summary[VARIANCE]))
