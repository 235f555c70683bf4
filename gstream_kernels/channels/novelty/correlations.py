"""The long-run correlations of a stream's features, and the residuals that they leave.

Features are taken in blocks, so that memory and time grow only in proportion to their number. A block's lower
triangle is held column by column: every loop is then one that SIMD can run without reordering a sum.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats, Singles
from gstream_kernels.compiler.jit import inline, routine
from gstream_kernels.compiler.simd import (
    LANES,
    doubles,
    lane_numbers,
    maximum,
    minimum,
    multiply_add,
    repeat_lane,
    rounded,
    singles,
    where,
)
from gstream_kernels.compiler.spans import span, whole

BLOCK = 64
ONE = 32767.0
"""A Cholesky factor of correlations lies within -1 and 1, and is held in 16 bits."""

Factor = NDArray[np.int16]


def packed_size(width: int) -> int:
    blocks, rest = divmod(width, BLOCK)
    return (blocks * BLOCK * (BLOCK + 1) + rest * (rest + 1)) // 2


def widened(packed: NDArray[Any], width: int, wider: int, diagonal: float) -> NDArray[Any]:
    """The same triangles with more features, which are correlated with nothing."""
    new = np.zeros(packed_size(wider), packed.dtype)
    at = taken = 0
    for j in range(wider):
        stop = (j // BLOCK + 1) * BLOCK
        size = max(0, min(stop, width) - j) if len(packed) else 0
        new[at] = diagonal
        new[at : at + size] = packed[taken : taken + size]
        at, taken = at + min(stop, wider) - j, taken + size
    return new


@inline
def _column(start: int, size: int, j: int, i: int) -> Any:
    """In the block that begins at feature `start`: the span of column `j` in the 16 rows from `i`."""
    rows, before = lane_numbers() + i, start * (BLOCK + 1) // 2 + (j * (2 * size - j - 1) >> 1)
    return span(before + i, (rows >= j) & (rows < size))


@routine
def add_rows(products: Singles, width: int, rows: Singles, weighted: Singles, kept: Singles) -> None:
    """For each row in turn, keep that share of the products, and add the row's with its weighted self.

    Rows are padded to whole lanes. They share each load of the products, which changes no bit of them.
    """
    for start in range(0, width, BLOCK):
        size = min(BLOCK, width - start)
        for i in range(0, size, LANES):
            for j in range(0, min(i + LANES, size), 4):
                at_a, at_b = _column(start, size, j, i), _column(start, size, j + 1, i)
                at_c, at_d = _column(start, size, j + 2, i), _column(start, size, j + 3, i)
                a, b, c, d = products[at_a], products[at_b], products[at_c], products[at_d]
                own = np.uint32(start + j)
                for each in range(len(kept)):
                    others = weighted[each, whole(start + i)]
                    a = multiply_add(a, kept[each], others * rows[each, own])
                    b = multiply_add(b, kept[each], others * rows[each, own + 1])
                    c = multiply_add(c, kept[each], others * rows[each, own + 2])
                    d = multiply_add(d, kept[each], others * rows[each, own + 3])
                products[at_a], products[at_b], products[at_c], products[at_d] = a, b, c, d


@routine
def rescale(products: Singles, factors: Singles) -> None:
    for start in range(0, len(factors), BLOCK):
        size = min(BLOCK, len(factors) - start)
        for i in range(0, size, LANES):
            others = factors[span(start + i, len(factors))]
            for j in range(min(i + LANES, size)):
                products[_column(start, size, j, i)] *= factors[start + j] * others


@routine
def factorise(products: Singles, width: int, shrinkage: float, factor: Factor, work: Singles) -> None:
    """The Cholesky factor of the correlations, drawn towards none. `products` are of standardised rows.

    `work` is scratch, of `BLOCK` rows of `BLOCK`.
    """
    for start in range(0, width, BLOCK):
        size = min(BLOCK, width - start)
        for j in range(size):
            first = j - j % LANES
            for i in range(first, size, LANES):
                column = products[_column(start, size, j, i)] * (1 - shrinkage)
                column = where(lane_numbers() + i == j, maximum(column + shrinkage, 1), column)
                for k in range(j):
                    column -= work[k, j] * work[k, whole(i)]
                work[j, whole(i)] = column
            pivot = max(work[j, j], np.float32(shrinkage))
            for i in range(first, size, LANES):
                column = where(lane_numbers() + i == j, pivot, work[j, whole(i)]) * (1 / math.sqrt(pivot))
                work[j, whole(i)] = column = minimum(maximum(column, -1), 1)
                factor[_column(start, size, j, i)] = rounded(doubles(column) * ONE)


@inline
def _less(rest: Any, own: Any, factor: Factor, at: int, inverse: np.float32) -> Any:
    return multiply_add(own, singles(factor[span(at, len(factor))]) * -inverse, rest)


@routine
def whiten(factor: Factor, row: Singles) -> None:
    """Replace each feature by what those before it do not explain, in units of that residual's spread."""
    at = 0
    for start in range(0, len(row), BLOCK):
        stop = min(start + BLOCK, len(row))
        # The block stays in registers. Lanes beyond its end gather nonsense, which nothing reads.
        a, b = row[span(start, stop)], row[span(start + LANES, stop)]
        c, d = row[span(start + 2 * LANES, stop)], row[span(start + 3 * LANES, stop)]
        for first in range(start, stop, LANES):
            inverses, left = singles(0), stop - first
            for lane in range(min(LANES, left)):
                own, inverse = repeat_lane(a, lane), np.float32(1) / np.float32(factor[np.uintp(at)])
                inverses = where(lane_numbers() == lane, inverse, inverses)
                a = where(lane_numbers() > lane, _less(a, own, factor, at - lane, inverse), a)
                if left > LANES:
                    b = _less(b, own, factor, at - lane + LANES, inverse)
                if left > 2 * LANES:
                    c = _less(c, own, factor, at - lane + 2 * LANES, inverse)
                if left > 3 * LANES:
                    d = _less(d, own, factor, at - lane + 3 * LANES, inverse)
                at += left - lane
            row[span(first, stop)] = a * inverses * ONE
            a, b, c = b, c, d


@routine
def complete(factor: Factor, row: Singles, absent: Singles, columns: Singles, normal: Floats) -> None:
    """Replace the absent features' zeros by what the others lead one to expect.

    That is the completion nearest the mean, so its Mahalanobis distance is that of the others alone.
    `columns` and `normal` are scratch, of `BLOCK + 1` rows of `BLOCK`.
    """
    at = 0
    for start in range(0, len(row), BLOCK):
        size, count = min(BLOCK, len(row) - start), 0
        own, at = factor[at : at + size * (size + 1) // 2], at + size * (size + 1) // 2
        for j in range(size):
            if absent[start + j]:
                for i in range(size):
                    columns[count, i] = i == j
                whiten(own, columns[count, :size])
                count += 1
        if not count:
            continue
        for i in range(size):
            columns[count, i] = -row[start + i]
        whiten(own, columns[count, :size])
        _least_squares(columns[: count + 1, :size], normal)
        solved = 0
        for j in range(size):
            if absent[start + j]:
                row[start + j] = normal[count, solved]
                solved += 1


@routine
def _least_squares(columns: Singles, normal: Floats) -> None:
    """Fit the last of `columns` by the others. The weights are left in its row of `normal`."""
    count = len(columns) - 1
    for a in range(count + 1):
        for b in range(min(a + 1, count)):
            total = 0.0
            for i in range(columns.shape[1]):
                total += np.float64(columns[a, i]) * columns[b, i]
            for i in range(b):
                total -= normal[a, i] * normal[b, i]
            normal[a, b] = math.sqrt(max(total, 1e-6)) if a == b else total / normal[b, b]
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            normal[count, a] -= normal[b, a] * normal[count, b]
        normal[count, a] /= normal[a, a]


@routine
def blame(factor: Factor, row: Singles) -> None:
    """Replace each feature by how fast the Mahalanobis distance grows with it."""
    whiten(factor, row)
    at = len(factor)
    for j in range(len(row) - 1, -1, -1):
        stop = min((j // BLOCK + 1) * BLOCK, len(row))
        at -= stop - j
        rest = np.float32(ONE) * row[j]
        for i in range(1, stop - j):
            rest -= factor[at + i] * row[j + i]
        row[j] = rest / factor[at]
