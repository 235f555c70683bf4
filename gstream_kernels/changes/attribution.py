"""Says which features moved at a split."""

import math
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats, Words
from gstream_kernels.changes.change import MOST_DRIVERS, Driver
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import LANES, doubles
from gstream_kernels.compiler.spans import span

MAX_SEVERITY = 100.0
"""The severity of a step from one constant value to another."""
MOST_COLUMNS = 1024


class Moves(NamedTuple):
    drivers: tuple[Driver, ...]
    columns: Words
    before: Floats
    after: Floats


NO_MOVES = Moves((), np.empty(0, np.uint64), np.empty(0), np.empty(0))


def moves(raw: Floats, comparable: Floats, split: int, kind: str, ids: Words | None) -> Moves:
    """The features that moved most. `comparable` is `raw` without cycles and on one scale."""
    earlier, later = split, len(raw) - split
    (old, new), (old_variance, new_variance) = _moments(comparable, split)
    new_variance = new_variance if later > 1 else old_variance
    # The floor keeps a rare cell, with next to no variance, from outranking a busy one that really moved.
    within = (earlier * old_variance + later * new_variance) / len(raw)
    floor = 0.25 * varying.sum() / len(varying) if len(varying := within[within > 0]) else 1e-6
    if kind == "location":
        scores = np.abs(new - old) / np.sqrt(within + floor)
        error = math.sqrt(1 / earlier + 1 / later)
    else:
        scores = np.abs(np.log((new_variance + floor) / (old_variance + floor))) / 2
        error = math.sqrt(0.5 / earlier + 0.5 / later)
    used = np.flatnonzero(raw.any(axis=0)) if ids is not None else np.arange(raw.shape[1])
    ranked = used[(-scores[used]).argsort(kind="stable")]
    names = np.arange(raw.shape[1], dtype=np.uint64) if ids is None else ids
    top = ranked[: max(1, np.count_nonzero(scores[ranked[:MOST_DRIVERS]] > 1.5 * error))]
    means, variances = _moments(raw, split)
    figures = np.concatenate([means, np.sqrt(variances), scores[None]]).take(top, axis=1).T.tolist()
    drivers = tuple([Driver(name, *row) for name, row in zip(names[top].tolist(), figures, strict=True)])
    kept = used if len(used) <= MOST_COLUMNS else np.sort(ranked[:MOST_COLUMNS])
    return Moves(drivers, names[kept], means[0][kept], means[1][kept])


def _moments(rows: Floats, split: int) -> Floats:
    """The means and then the variances, by side and feature."""
    found = np.empty((2, 2, rows.shape[1]))
    _find_moments(np.ascontiguousarray(rows), split, found)
    return found


@hot_kernel
def _find_moments(rows: Floats, split: int, found: Floats) -> None:
    """It rounds as NumPy does. Counts often tie, and rounding then decides the order of drivers."""
    for j in range(0, rows.shape[1], LANES):
        at = span(j, rows.shape[1])
        for side in range(2):
            start, stop = split * side, len(rows) if side else split
            sums = moved = squares = doubles(0)
            for i in range(start, stop):
                sums, moved = sums + rows[i, at], moved + (rows[i, at] - rows[start, at])
            moved /= stop - start
            for i in range(start, stop):
                gap = rows[i, at] - rows[start, at] - moved
                squares += gap * gap
            found[0, side, at], found[1, side, at] = sums / (stop - start), squares / max(1, stop - start - 1)
