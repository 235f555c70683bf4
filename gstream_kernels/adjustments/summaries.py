"""Each feature's mean, extent and spread, in two passes over the rows."""

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.compiler.columns import COLUMNS, read, write
from gstream_kernels.compiler.jit import hot_kernel, routine
from gstream_kernels.compiler.simd import maximum, minimum, splat, where_equal

MEAN, LEAST, MOST, SIZE, MOVES, SPREAD, VARIANCE = range(7)
"""Rows of a summary. The size is the mean absolute value, and the spread the mean absolute deviation."""
FIGURES = 7


def summary_of(rows: Floats) -> Floats:
    """As [figure, feature], of at least one row."""
    summary = np.empty((FIGURES, rows.shape[1]))
    summarise(np.ascontiguousarray(rows), summary)
    return summary


@hot_kernel
def summarise(rows: Floats, summary: Floats) -> None:
    zero, one, count = splat(0.0), splat(1.0), splat(float(len(rows)))
    for at in range(0, rows.shape[1], COLUMNS):
        total = size = moves = spread = squares = zero
        least = most = last = read(rows, 0, at)
        for t in range(len(rows)):
            value = read(rows, t, at)
            total, size = total + value, size + abs(value)
            least, most = minimum(least, value), maximum(most, value)
            moves, last = where_equal(value, last, moves, moves + one), value
        mean = total / count
        for t in range(len(rows)):
            deviation = read(rows, t, at) - mean
            spread, squares = spread + abs(deviation), squares + deviation * deviation
        write(summary, MEAN, at, mean)
        write(summary, LEAST, at, least)
        write(summary, MOST, at, most)
        write(summary, SIZE, at, size / count)
        write(summary, MOVES, at, moves)
        write(summary, SPREAD, at, spread / count)
        write(summary, VARIANCE, at, squares / count)


@routine
def select(values: Floats, place: int) -> float:
    """The value that sorting would put at this place, by Hoare's method. It reorders the values."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[place], low, high
        while left <= right:
            while values[np.uintp(left)] < pivot:
                left += 1
            while pivot < values[np.uintp(right)]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < place:
            low = left
        if place < left:
            high = right
    return float(values[place])
