"""The parametric baselines: Hotelling's T² and the Gaussian likelihood ratio, scanned over a window's splits.

Each function returns one value for each full window: the maximum over the splits that leave at least
`min_lag` observations on both sides. The diagonal forms treat the coordinates as independent.
"""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks.paper.compiling import compiled
from gstream_kernels.arrays import Flags, Floats, Singles

_BLOCK = 128
"""Coordinates taken at once: they stay in the cache, and the product of their variances stays finite."""


def hotelling(rows: Floats, window: int, min_lag: int, diagonal: bool) -> Floats:
    """The two-sample T², with the pooled covariance."""
    values = np.zeros((len(rows) - window + 1, window - 2 * min_lag + 1))
    if diagonal:
        for block in _blocks(rows):
            _add_odds(block, window, min_lag, values)
    else:
        _fill_odds(np.column_stack([np.ones(len(rows)), rows]), window, min_lag, values)
    return np.asarray((window - 2) * values.max(axis=1))


def likelihood_ratio(rows: Floats, window: int, min_lag: int, diagonal: bool) -> Floats:
    """Twice the log likelihood ratio for a change in both mean and covariance."""
    lengths = np.arange(min_lag, window - min_lag + 1)
    wanted = np.isin(np.arange(window + 1), [*lengths, window])
    costs = np.zeros((len(rows), window + 1))  # [start, length]: the log determinant of its covariance.
    if diagonal:
        for block in _blocks(rows):
            _add_log_variances(block, wanted, costs)
    else:
        _fill_log_determinants(np.ascontiguousarray(rows), wanted, costs)
    costs *= np.arange(window + 1)
    starts = np.arange(len(rows) - window + 1)[:, None]
    ratios = costs[starts, window] - costs[starts, lengths] - costs[starts + lengths, window - lengths]
    return np.asarray(ratios.max(axis=1))


def _blocks(rows: Floats) -> Iterator[Singles]:
    """Standardised, which changes neither statistic and makes single precision enough."""
    for first in range(0, rows.shape[1], _BLOCK):
        block = rows[:, first : first + _BLOCK].astype(np.float32, order="C")
        block -= block.mean(axis=0)
        block /= np.sqrt(np.square(block).mean(axis=0))
        yield block


@compiled
def _add_odds(block: Singles, window: int, min_lag: int, odds: Floats) -> None:
    """Add each coordinate's sum of squares between the two sides, over that within them."""
    width = block.shape[1]
    sums, squares = np.zeros(width), np.zeros(width)
    running = np.zeros((len(block) + 1, width), np.float32)
    mean, total = np.empty(width, np.float32), np.empty(width, np.float32)
    for end in range(len(block)):
        start = end + 1 - window
        for j in range(width):
            running[end + 1, j] = running[end, j] + block[end, j]
            sums[j] += block[end, j]
            squares[j] += np.float64(block[end, j]) ** 2
        if start < 0:
            continue
        for j in range(width):
            mean[j], total[j] = sums[j] / window, squares[j] - sums[j] ** 2 / window
            sums[j] -= block[start, j]
            squares[j] -= np.float64(block[start, j]) ** 2
        for split in range(odds.shape[1]):
            before = min_lag + split
            count, weight = np.float32(before), np.float32(window / (before * (window - before)))
            found = np.float32(0)
            for j in range(width):
                excess = running[np.uintp(start + before), j] - running[np.uintp(start), j] - count * mean[j]
                between = weight * excess * excess
                found += between / (total[j] - between)
            odds[start, split] += found


@compiled
def _fill_odds(rows: Floats, window: int, min_lag: int, odds: Floats) -> None:
    """As `_add_odds`, along the best direction. The rows begin with a constant 1.

    With P the inverse of the window's cross-products and s the sum of the rows from t on, `forms[t]` is
    s'Ps. Both follow each arrival and departure by the Sherman-Morrison formula.
    """
    inverse = np.linalg.inv(rows[:window].T @ rows[:window])
    forms, tail = np.zeros(len(rows)), np.zeros(rows.shape[1])
    for t in range(window - 1, -1, -1):
        tail += rows[t]
        forms[t] = tail @ (inverse @ tail)
    for start in range(len(odds)):
        end = start + window
        for split in range(odds.shape[1]):
            after = window - min_lag - split
            explained = (forms[end - after] - after**2 / window) * window / (after * (window - after))
            odds[start, split] = explained / (1 - explained)
        if end == len(rows):
            break
        for moved, sign in ((end, 1.0), (start, -1.0)):
            direction = inverse @ rows[moved]
            leverage = direction @ rows[moved]
            gain = sign / (1 + sign * leverage)
            products, product = rows[start + 1 : end + 1] @ direction, 0.0
            for t in range(end, start, -1):
                product += products[t - start - 1]
                forms[t] += (2 * product - leverage if moved == end else 0.0) - gain * product**2
            for i in range(len(direction)):
                for j in range(len(direction)):
                    inverse[i, j] -= gain * (direction[i] * direction[j])


@compiled
def _add_log_variances(block: Singles, wanted: Flags, costs: Floats) -> None:
    width = block.shape[1]
    sums, squares = np.empty(width, np.float32), np.empty(width, np.float32)
    for start in range(len(block)):
        sums[:], squares[:] = 0, 0
        for length in range(1, min(len(wanted), len(block) - start + 1)):
            row = np.uintp(start + length - 1)
            for j in range(width):
                sums[j] += block[row, j]
                squares[j] += block[row, j] * block[row, j]
            if wanted[length]:
                share, product = np.float32(1 / length), 1.0
                for j in range(width):
                    product *= (squares[j] - sums[j] * sums[j] * share) * share
                costs[start, length] += math.log(product)


@compiled
def _fill_log_determinants(rows: Floats, wanted: Flags, costs: Floats) -> None:
    """Gaussian elimination on the cross-products of all stretches with one start, side by side."""
    width = rows.shape[1]
    matrices = np.zeros((width + 1, width + 1, len(wanted)))  # Of the rows with a constant 1 before them.
    columns = np.ones((width + 1, len(rows)))
    columns[1:] = rows.T
    for start in range(len(rows)):
        count = min(len(wanted) - 1, len(rows) - start)
        for i in range(width + 1):
            for j in range(i + 1):
                first, second, sums, total = columns[i, start:], columns[j, start:], matrices[i, j], 0.0
                for n in range(count):
                    total += first[n] * second[n]
                    sums[n] = total
        determinants = np.ones(count)
        for pivot in range(width + 1):
            scale = 1 / matrices[pivot, pivot, :count]
            determinants *= matrices[pivot, pivot, :count]
            for i in range(pivot + 1, width + 1):
                for j in range(pivot + 1, i + 1):
                    target, first, second = matrices[i, j], matrices[i, pivot], matrices[j, pivot]
                    for n in range(count):
                        target[n] -= first[n] * second[n] * scale[n]
        for length in range(1, count + 1):
            if wanted[length]:
                costs[start, length] = math.log(determinants[length - 1]) - (width + 1) * math.log(length)
