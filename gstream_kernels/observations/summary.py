"""Each column's count, mean, spread and range, by the values that it has."""

from typing import Any

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.compiler.jit import routine
from gstream_kernels.compiler.simd import chosen, doubles, maximum, minimum, square_root, where

_RESCALE = 2.0**600


@routine
def summarise(rows: Floats, start: Any, stop: int, at: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Of a span of columns. Equal values have exactly their own mean, and no spread. An empty mean is NaN."""
    origin, first = doubles(np.nan), start
    while first < stop and chosen(origin != origin):
        origin, first = where(origin == origin, origin, rows[first, at]), first + 1
    count, sums, squares = doubles(0), doubles(0), doubles(0)
    low, high = doubles(np.inf), doubles(-np.inf)
    for i in range(start, stop):
        value = rows[i, at]
        count = where(value == value, count + 1, count)
        sums = where(value == value, sums + (value - origin), sums)
        low, high = minimum(value, low), maximum(value, high)
    mean = origin + sums / count
    # A power of two keeps the squares in range, and changes no digit.
    scale = where(high - low < 1e-100, _RESCALE, where(high - low > 1e100, 1 / _RESCALE, doubles(1)))
    for i in range(start, stop):
        gap = (rows[i, at] - mean) * scale
        squares = where(gap == gap, squares + gap * gap, squares)
    return count, mean, square_root(squares / maximum(count - 1, 1)) / scale, low, high
