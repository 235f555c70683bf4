"""The few directions in which features move together.

A drift that many features share can be too faint in each for its own filter, and plain in their sum.
"""

import math

import numpy as np

from gstream_kernels.adjustments.held import dot
from gstream_kernels.arrays import Floats
from gstream_kernels.compiler.columns import COLUMNS, read, write
from gstream_kernels.compiler.jit import hot_kernel, routine
from gstream_kernels.compiler.simd import splat

_FACTORS = 3
_ITERATIONS = 8


def leading_directions(rows: Floats) -> Floats:
    """Those in which centred rows vary most, as [direction, feature]. It overwrites the rows."""
    rows = np.ascontiguousarray(rows)
    directions = np.zeros((min(_FACTORS, rows.shape[1] // 2), rows.shape[1]))
    columns, scores = rows.T.copy(), np.empty((1, len(rows)))
    for index in range(len(directions)):
        direction = directions[index : index + 1]
        _power_iteration(rows, columns, direction[0], scores[0])
        if index + 1 < len(directions):
            subtract_along(rows, scores.reshape(-1, 1), direction)
            subtract_along(columns, direction.reshape(-1, 1), scores)
    return directions


def project(rows: Floats, directions: Floats) -> Floats:
    """rows @ directions.T, with the same result for a row whatever rows come with it."""
    scores = np.empty((len(rows), len(directions)))
    _project(np.ascontiguousarray(rows), directions, scores)
    return scores


@hot_kernel
def subtract_along(rows: Floats, amounts: Floats, directions: Floats) -> None:
    """rows -= amounts @ directions"""
    for at in range(0, rows.shape[1], COLUMNS):
        for t in range(len(rows)):
            total = splat(0.0)
            for index in range(len(directions)):
                total = total + splat(amounts[t, index]) * read(directions, index, at)
            write(rows, t, at, read(rows, t, at) - total)


@hot_kernel
def _project(rows: Floats, directions: Floats, scores: Floats) -> None:
    for i in range(len(rows)):
        for j in range(len(directions)):
            scores[i, j] = dot(rows[i], directions[j])


@hot_kernel
def _power_iteration(rows: Floats, columns: Floats, direction: Floats, scores: Floats) -> None:
    """`columns` is the transpose of `rows`. Leaves the leading direction, and the rows' scores along it."""
    for feature in range(len(direction)):
        direction[feature] = 1 + math.sin(feature * 12.9898)
    for _ in range(_ITERATIONS):
        _score(columns, direction, scores)
        for at in range(0, len(direction), COLUMNS):
            total = splat(0.0)
            for t in range(len(rows)):
                total = total + splat(scores[t]) * read(rows, t, at)
            write(direction, 0, at, total)
        length = math.sqrt(dot(direction, direction))
        for feature in range(len(direction)):
            direction[feature] = direction[feature] / length if length > 1e-150 else 0.0
    _score(columns, direction, scores)


@routine
def _score(columns: Floats, direction: Floats, scores: Floats) -> None:
    """`dot`, for eight rows at once."""
    whole = len(direction) & ~3
    for at in range(0, len(scores), COLUMNS):
        first = second = third = fourth = splat(0.0)
        for i in range(0, whole, 4):
            first = first + read(columns, i, at) * splat(direction[np.uintp(i)])
            second = second + read(columns, i + 1, at) * splat(direction[np.uintp(i + 1)])
            third = third + read(columns, i + 2, at) * splat(direction[np.uintp(i + 2)])
            fourth = fourth + read(columns, i + 3, at) * splat(direction[np.uintp(i + 3)])
        for i in range(whole, len(direction)):
            first = first + read(columns, i, at) * splat(direction[np.uintp(i)])
        write(scores, 0, at, (first + second) + (third + fourth))
