"""Estimates the period of a strong cycle in rows that have no clock, from their variogram."""

import numpy as np
from scipy import fft

from gstream_kernels.arrays import Floats
from gstream_kernels.compiler.columns import COLUMNS, write
from gstream_kernels.compiler.jit import hot_kernel, inline
from gstream_kernels.compiler.simd import load, multiply_add, splat

MOST_ROWS = 16384
DAYS = (24, 48, 96, 144, 288, 720, 1440)
"""The rows in a day at the usual steps."""
_MOST_FEATURES = 128
_FEWEST_ROWS = 48
_FEWEST_TURNS = 3
_MOST_WITHOUT_FFT = 1000
_STRONG = 0.5
"""Rows whole periods apart must differ by less than this share of what rows within a period do."""
_AS_GOOD = 1.25
"""A multiple of a period fits about as well as the period, and is preferred only beyond this ratio."""


def estimate_period(rows: Floats) -> int | None:
    """None also if neighbouring lengths fit as well, since a profile of the wrong length drifts."""
    rows = rows[-MOST_ROWS:]
    if len(rows) < _FEWEST_ROWS:
        return None
    columns = np.flatnonzero((rows != rows[0]).any(axis=0))
    values = np.ascontiguousarray(rows.T[columns[:: len(columns) // _MOST_FEATURES + 1]])
    ordered = np.sort(values, axis=1)
    values = ordered[: _normalise(values, ordered)]
    if not len(values):
        return None
    gaps = variogram(values, 2 * len(rows) // _FEWEST_TURNS + 1) + 1e-9
    lengths = np.arange(2, len(rows) // _FEWEST_TURNS + 1)
    apart, shares = np.empty((2, len(gaps), len(lengths)))
    _compare_lengths(gaps, apart, shares)
    strong = shares[:, shares.min(axis=0).argmin()] < _STRONG
    if not strong.any():
        return None
    misfit = (apart[strong] / apart[strong].min(axis=1, keepdims=True)).mean(axis=0)
    misfit[shares[strong].min(axis=0) >= _STRONG] = np.inf
    shortest = lengths[np.argmax(misfit <= _AS_GOOD * misfit.min())]
    misfit[lengths >= 1.4 * shortest] = np.inf
    plausible = lengths[misfit <= misfit.min() * (1 + 4 / np.sqrt(len(rows)))]
    if len(plausible) > 1:
        plausible = np.intersect1d(plausible, [*DAYS, *(7 * day for day in DAYS)])
    return int(plausible[0]) if len(plausible) == 1 else None


@hot_kernel
def _normalise(values: Floats, ordered: Floats) -> int:
    """Puts each feature's middle 98% between 0 and 1.

    Those that vary there replace the first of `ordered`, which are the values sorted. Returns how many.
    """
    kept = 0
    for feature in range(len(values)):
        low, high = _quantile(ordered[feature], 0.01), _quantile(ordered[feature], 0.99)
        if high > low:
            for t in range(values.shape[1]):
                ordered[kept, t] = (min(max(values[feature, t], low), high) - low) / (high - low)
            kept += 1
    return kept


@inline
def _quantile(ordered: Floats, share: float) -> float:
    place = share * (len(ordered) - 1)
    below = int(place)
    return float(ordered[below] + (place - below) * (ordered[below + 1] - ordered[below]))


@hot_kernel
def _compare_lengths(gaps: Floats, apart: Floats, shares: Floats) -> None:
    """By feature and length from 2 on: the mean gap at its multiples, and that against the gaps within it."""
    for feature in range(len(gaps)):
        within = gaps[feature, 1]
        for place in range(apart.shape[1]):
            length, total, count = place + 2, 0.0, 0
            for lag in range(length, gaps.shape[1], length):
                total, count = total + gaps[feature, np.uintp(lag)], count + 1
            within += gaps[feature, length]
            apart[feature, place] = total / count
            shares[feature, place] = total / count * length / within


def variogram(values: Floats, lags: int) -> Floats:
    """By feature and lag from 0 on, the mean squared difference of values that far apart."""
    values, count = np.ascontiguousarray(values), values.shape[1]
    gaps = np.empty((len(values), lags))
    if count <= _MOST_WITHOUT_FFT:
        _lagged_products(values, np.zeros(count + 4 * COLUMNS), gaps)
    else:
        size = fft.next_fast_len(count + lags, real=True)
        spectrum = fft.rfft(values, size)
        gaps[:] = fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[:, :lags]
    _products_to_gaps(values, gaps)
    return gaps


@hot_kernel
def _lagged_products(values: Floats, padded: Floats, products: Floats) -> None:
    count = values.shape[1]
    for feature in range(len(values)):
        for t in range(count):
            padded[t] = values[feature, t]
        for lag in range(0, products.shape[1], 4 * COLUMNS):
            a = b = c = d = splat(0.0)
            for t in range(count - lag):
                own, at = splat(padded[t]), t + lag
                a = multiply_add(own, load(padded, at), a)
                b = multiply_add(own, load(padded, at + COLUMNS), b)
                c = multiply_add(own, load(padded, at + 2 * COLUMNS), c)
                d = multiply_add(own, load(padded, at + 3 * COLUMNS), d)
            for part, sums in enumerate((a, b, c, d)):
                write(products, feature, lag + part * COLUMNS, sums)


@hot_kernel
def _products_to_gaps(values: Floats, gaps: Floats) -> None:
    count = values.shape[1]
    for feature in range(len(values)):
        squares = 0.0  # Of the first values and the last, as many as there are pairs.
        for pairs in range(1, count + 1):
            lag = np.uintp(count - pairs)
            first, last = values[feature, np.uintp(pairs - 1)], values[feature, lag]
            squares += first * first + last * last
            if count - pairs < gaps.shape[1]:
                gaps[feature, lag] = max(squares - 2 * gaps[feature, lag], 0.0) / pairs
