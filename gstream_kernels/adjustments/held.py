"""An adjustment without cycles as plain arrays, and the kernel that applies it to a stream's next rows."""

import numpy as np

from gstream_kernels.adjustments.dither import uniform
from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel, inline

HeldFilter = tuple[Floats, Floats, Floats, Floats, Floats]
"""A filter's memory, weights, slope, gate and smoothed values."""
Held = tuple[
    Floats,
    Floats,
    Floats,
    Floats,
    Floats,
    Floats,
    Floats,
    Floats,
    Floats,
    Floats,
    Floats,
    Floats,
    Floats,
    Floats,
    int,
]
"""The level, the filter's five arrays, the weights, the directions, the shared filter's five, the dither and
its seed. A part that is absent is empty, so that all adjustments have one compiled type."""

NO_VALUES, NO_ROWS = np.zeros(0), np.zeros((0, 0))
NO_FILTER: HeldFilter = (NO_VALUES, NO_ROWS, NO_VALUES, NO_VALUES, NO_ROWS)
UNADJUSTED: Held = (NO_VALUES, *NO_FILTER, NO_VALUES, NO_ROWS, *NO_FILTER, NO_VALUES, 0)
"""It leaves rows of any width as they are."""


@hot_kernel
def adjust_rows(held: Held, rows: Floats, ticks: Ints, out: Floats) -> None:
    """Writes the adjusted rows to `out`, which may be `rows`, and moves the filters on.

    Columns beyond the level's came after the learning, and pass as they are.
    """
    level, weights, directions, dither, seed = held[0], held[6], held[7], held[13], held[14]
    own, shared = held[1:6], held[8:13]
    for i in range(len(rows)):
        source, row = rows[i], out[i]
        for feature in range(len(level)):
            row[feature] = source[feature] - level[feature]
        for feature in range(len(level), len(row)):
            row[feature] = source[feature]
        size = 0.0
        for feature in range(len(own[0])):
            row[feature] = residual = _residual(own, feature, row[feature])
            size += (residual * own[3][feature]) * (residual * own[3][feature])
        if size > 1:  # A jump is not followed.
            for feature in range(len(own[0])):
                own[4][0, feature] -= row[feature]
        for feature in range(len(weights)):
            row[feature] *= weights[feature]
        if len(directions):
            _remove_shared(shared, directions, row)
        for feature in range(len(dither)):
            row[feature] += (uniform(seed, ticks[i], feature) - 0.5) * dither[feature]


@inline
def _residual(held: HeldFilter, feature: int, value: float) -> float:
    memory, weights, slope, _, smoothed = held
    newest = value + memory[feature] * smoothed[0, feature]
    residual = newest - slope[feature]
    for lag in range(len(weights)):
        residual -= weights[lag, feature] * smoothed[lag, feature]
        newest, smoothed[lag, feature] = smoothed[lag, feature], newest
    return float(residual)


@inline
def _remove_shared(shared: HeldFilter, directions: Floats, row: Floats) -> None:
    """Takes out what the past predicts along one, two or three directions."""
    gate, smoothed, count = shared[3], shared[4], len(directions)
    surprises = predicted = (0.0, 0.0, 0.0)  # The last direction's come first.
    size = 0.0
    for index in range(count):
        score = dot(directions[index], row)
        surprise = _residual(shared, index, score)
        size += (surprise * gate[index]) * (surprise * gate[index])
        surprises = surprise, surprises[0], surprises[1]
        predicted = score - surprise, predicted[0], predicted[1]
    if size > 1:
        for index in range(count):
            smoothed[0, index] -= surprises[count - 1 - index]
    first = predicted[count - 1]
    second, third = predicted[count - 2] if count > 1 else 0.0, predicted[0] if count > 2 else 0.0
    for feature in range(directions.shape[1]):
        total = 0.0 + first * directions[0, feature]
        if count > 1:
            total += second * directions[1, feature]
        if count > 2:
            total += third * directions[2, feature]
        row[feature] -= total


@inline
def dot(a: Floats, b: Floats) -> float:
    """Over the length of `a`, in a fixed order."""
    first = second = third = fourth = 0.0
    whole = len(a) & ~3
    for quarter in range(len(a) >> 2):
        i = np.uintp(4 * quarter)
        first += a[i] * b[i]
        second += a[i + np.uintp(1)] * b[i + np.uintp(1)]
        third += a[i + np.uintp(2)] * b[i + np.uintp(2)]
        fourth += a[i + np.uintp(3)] * b[i + np.uintp(3)]
    for rest in range(whole, len(a)):
        first += a[rest] * b[rest]
    return (first + second) + (third + fourth)
