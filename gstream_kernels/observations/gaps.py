"""Rows in which NaN stands for a missing value."""

import numpy as np

from gstream_kernels.arrays import Flags, Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel, kernel

_GOLDEN = (5**0.5 - 1) / 2


def stretched(rows: Floats) -> Floats:
    """Each column's values in order, each repeated about equally often to fill it. An empty one stays so.

    Rows without gaps are given back as they are.
    """
    return _filled(rows, in_order=True)


def stretched_by_side(rows: Floats, split: int) -> Floats:
    """Each side of a split by itself. A column that one side lacks altogether shows no move: it is zero."""
    if not np.isnan(rows).any():
        return rows
    filled = np.concatenate([stretched(rows[:split]), stretched(rows[split:])])
    filled[:, np.isnan(filled[0]) | np.isnan(filled[-1])] = 0
    return filled


def scattered(rows: Floats) -> Floats:
    """Gaps filled from all over their own columns, so that they favour no split. An empty one is zero.

    Rows without gaps are given back as they are.
    """
    return _filled(rows, in_order=False)


def _filled(rows: Floats, in_order: bool) -> Floats:
    if not (missing := np.isnan(rows)).any():
        return rows
    filled = rows.copy()
    _fill(filled, np.flatnonzero(missing.any(axis=0)), in_order, np.empty(len(rows)))
    return filled


@hot_kernel
def _fill(rows: Floats, columns: Ints, in_order: bool, values: Floats) -> None:
    for j in columns:
        count = 0
        for i in range(len(rows)):
            values[count] = rows[i, j]
            count += rows[i, j] == rows[i, j]
        for i in range(len(rows)):
            if not count:
                rows[i, j] = np.nan if in_order else 0.0
            elif in_order:
                rows[i, j] = values[int((2 * i + 1) * count / (2 * len(rows)))]
            elif rows[i, j] != rows[i, j]:
                rows[i, j] = values[int((i * _GOLDEN - int(i * _GOLDEN)) * count)]


def carried_forward(rows: Floats) -> Floats:
    """Each gap holds the value before it, if there is one."""
    return np.take_along_axis(rows, latest_present(rows == rows).clip(0), axis=0)


def latest_present(present: Flags) -> Ints:
    """For each cell, the latest row up to it in which its column has a value, or -1."""
    return np.maximum.accumulate(np.where(present, np.arange(len(present))[:, None], -1), axis=0)


@kernel
def repeats(rows: Floats, first: int, reach: int) -> Flags:
    """For the rows from `first` on: whether a value is its column's last, in the `reach` rows before it."""
    found = np.zeros((len(rows) - first, rows.shape[1]), np.bool_)
    for i in range(max(first, 1), len(rows)):
        for j in range(rows.shape[1]):
            last = i - 1
            while rows[i, j] == rows[i, j] and rows[last, j] != rows[last, j] and last > max(0, i - reach):
                last -= 1
            found[i - first, j] = rows[i, j] == rows[last, j]
    return found
