"""Ways to fill the gaps in rows, one column at a time."""

import numpy as np

from gstream_kernels.arrays import Floats

_GOLDEN = (5**0.5 - 1) / 2


def gappy_columns(rows: Floats):
    """Each column that lacks a value, and where it has one."""
    missing = np.isnan(rows)
    for column in np.flatnonzero(missing.any(axis=0)).tolist():
        yield column, ~missing[:, column]


def stretched(rows: Floats) -> Floats:
    """Each column's values in order, each repeated about equally often to fill it. An empty one stays so."""
    filled = rows.copy()
    for column, present in gappy_columns(rows):
        if len(values := rows[present, column]):
            filled[:, column] = values[(2 * np.arange(len(rows)) + 1) * len(values) // (2 * len(rows))]
    return filled


def stretched_by_side(rows: Floats, split: int) -> Floats:
    """Each side of a split by itself. A column that one side lacks altogether shows no move: it is zero."""
    if not np.isnan(rows).any():
        return rows
    filled = np.vstack([stretched(rows[:split]), stretched(rows[split:])])
    filled[:, np.isnan(filled).any(axis=0)] = 0
    return filled


def scattered(rows: Floats) -> Floats:
    """Gaps filled from all over their own columns, so that they favour no split. An empty one is zero."""
    filled = rows.copy()
    for column, present in gappy_columns(rows):
        values, places = rows[present, column], np.flatnonzero(~present)
        donors = (places * _GOLDEN % 1 * len(values)).astype(np.intp)
        filled[places, column] = values[donors] if len(values) else 0
    return filled
