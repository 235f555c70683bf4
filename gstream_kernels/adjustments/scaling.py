"""Puts features of different units on one scale."""

import math

import numpy as np

from gstream_kernels.adjustments.summaries import LEAST, MEAN, MOST, SPREAD, VARIANCE, select, summary_of
from gstream_kernels.arrays import Floats
from gstream_kernels.compiler.columns import COLUMNS, read, write
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import maximum, splat

_ALIKE = 3.0
"""Spreads within this factor of each other, beyond their sampling error, are taken to share a unit."""
_FARTHEST = 300.0  # In powers of two.


def are_whole(rows: Floats) -> bool:
    """And not negative. The first row settles it for most streams."""
    for value in rows[0, :COLUMNS].tolist():
        if value % 1:
            return False
    return not (rows.min() < 0 or (rows != np.floor(rows)).any())


def look_like_counts(rows: Floats) -> bool:
    """Whole numbers that vary about as much as counts of their size do. They share a unit: one event."""
    if not are_whole(rows):
        return False
    summary = summary_of(rows)
    means, variances = summary[MEAN], summary[VARIANCE]
    busy = means >= 20
    return bool(np.all(variances <= 25 * (means + 1)) and np.all(variances[busy] >= means[busy] / 25))


def learn_weights(rows: Floats, least_spreads: Floats | None = None) -> Floats | None:
    """What to multiply each feature by, or None if the features are on one scale already.

    Weights are powers of two. They keep ties exact, and follow a sample's luck less than its spread does.
    """
    rows, width = np.ascontiguousarray(rows), rows.shape[1]
    least, weights = np.zeros(width) if least_spreads is None else least_spreads, np.empty(width)
    return weights if _weigh(rows, summary_of(rows), least, np.empty((3, width)), weights) else None


@hot_kernel
def _weigh(rows: Floats, summary: Floats, least: Floats, work: Floats, weights: Floats) -> bool:
    logs, errors, spare = work[0], work[1], work[2]
    for at in range(0, len(weights), COLUMNS):  # A heavy tail makes a spread uncertain: it is no other unit.
        mean, own = read(summary, MEAN, at), read(summary, SPREAD, at)
        spread, squares = maximum(own, read(least, 0, at)), splat(0.0)
        for t in range(len(rows)):
            gap = (abs(read(rows, t, at) - mean) - own) / spread
            squares = squares + gap * gap
        write(errors, 0, at, squares)
    count = 0  # Of the features that vary, which are moved to the front.
    for feature in range(len(weights)):
        size = max(summary[SPREAD, feature], least[feature])
        weights[feature] = (
            summary[MOST, feature] > summary[LEAST, feature] or least[feature] > 0
        ) and size > 0
        if weights[feature]:
            logs[count] = math.log(size)
            errors[count] = spare[count] = math.sqrt(errors[feature]) / len(rows)
            count += 1
    if count < 2:
        return False
    usual = (select(spare[:count], (count - 1) // 2) + select(spare[:count], count // 2)) / 2
    factor, widest, narrowest = math.sqrt(2 * math.log(count) + 4), -math.inf, math.inf
    for i in range(count):
        errors[i], spare[i] = factor * max(errors[i], usual), logs[i]
        widest, narrowest = max(widest, logs[i] - errors[i]), min(narrowest, logs[i] + errors[i])
    if widest - narrowest <= math.log(_ALIKE):
        return False
    typical, finest = select(spare[:count], count // 2), -_FARTHEST
    for i in range(count):
        exponent = np.rint((typical - logs[i]) / math.log(2)) if abs(logs[i] - typical) > errors[i] else 0.0
        spare[i] = min(max(exponent, -_FARTHEST), _FARTHEST)
        finest = max(finest, spare[i])
    count = 0
    for feature in range(len(weights)):
        varies = weights[feature] > 0  # One that has never moved gets the finest unit, so any move is seen.
        weights[feature] = math.ldexp(1.0, int(spare[count] if varies else finest))
        count += varies
    return True
