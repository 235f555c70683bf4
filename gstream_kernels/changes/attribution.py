"""Says which features moved at a split."""

import math
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats, Words
from gstream_kernels.changes.change import Driver

MAX_SEVERITY = 100.0
"""The severity of a step from one constant value to another."""
MOST_DRIVERS = 10
MOST_COLUMNS = 1024


class Moves(NamedTuple):
    drivers: tuple[Driver, ...]
    columns: Words
    before: Floats
    after: Floats


NO_MOVES = Moves((), np.empty(0, np.uint64), np.empty(0), np.empty(0))


def moves(raw: Floats, comparable: Floats, split: int, kind: str, ids: Words | None) -> Moves:
    """The features that moved most. `comparable` is `raw` without cycles and on one scale."""
    old, new = comparable[:split], comparable[split:]
    old_variance = _variance(old)
    new_variance = _variance(new) if len(new) > 1 else old_variance
    # The floor keeps a rare cell, with next to no variance, from outranking a busy one that really moved.
    within = (len(old) * old_variance + len(new) * new_variance) / len(raw)
    floor = 0.25 * within[within > 0].mean() if within.any() else 1e-6
    if kind == "location":
        scores = np.abs(new.mean(axis=0) - old.mean(axis=0)) / np.sqrt(within + floor)
        error = math.sqrt(1 / len(old) + 1 / len(new))
    else:
        scores = np.abs(np.log((new_variance + floor) / (old_variance + floor))) / 2
        error = math.sqrt(0.5 / len(old) + 0.5 / len(new))
    used = np.flatnonzero(raw.any(axis=0)) if ids is not None else np.arange(raw.shape[1])
    ranked = used[np.argsort(-scores[used], kind="stable")]
    names = np.arange(raw.shape[1], dtype=np.uint64) if ids is None else ids
    top = [
        column
        for place, column in enumerate(ranked[:MOST_DRIVERS])
        if not place or scores[column] > 1.5 * error
    ]
    sides = raw[:split], raw[split:]
    before, after = (side.mean(axis=0) for side in sides)
    spreads = [np.sqrt(_variance(side[:, top])) for side in sides]
    figures = np.column_stack([before[top], after[top], *spreads, scores[top]]).tolist()
    drivers = tuple(Driver(int(names[column]), *row) for column, row in zip(top, figures, strict=True))
    kept = np.sort(ranked[:MOST_COLUMNS])
    return Moves(drivers, names[kept], before[kept], after[kept])


def _variance(rows: Floats) -> Floats:
    return np.asarray((rows - rows[0]).var(axis=0, ddof=1 if len(rows) > 1 else 0))
