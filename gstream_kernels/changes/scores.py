"""How much each feature's level and spread moved, so that features can be ranked.

Scores are by aspect (level, then spread) and feature. About 1 is one standard deviation.
"""

import math

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.changes.change import MOST_DRIVERS
from gstream_kernels.changes.comparison import (
    AFTER,
    BEFORE,
    SHIFT,
    SPREAD_AFTER,
    SPREAD_BEFORE,
    Comparison,
    ratio,
)
from gstream_kernels.changes.onset import rank_evidence
from gstream_kernels.compiler.jit import hot_kernel, routine

_FLOOR = 0.01
"""A feature's spread is taken to be at least this share of its level, when features are ranked."""
_OFFSET = 3e7
"""A level of so many spreads is an offset, and says nothing about what is a large move."""
_LONG_TAIL = 0.25
_BORNE_OUT = 0.6
"""The share of the leading evidence that another move needs."""


def of_features(change: Comparison, levels: Floats) -> Floats:
    """A move counts against the spread, and against the feature's level.

    One that hardly varies must not outrank one that tripled.
    """
    scores = np.empty((2, len(levels)))
    _of_features(change.table, levels, change.count_after, change.clear, scores)
    return scores


def of_cells(change: Comparison) -> Floats:
    """The same for counts. They share a unit, so a rare cell is set against the busy ones."""
    scores = np.empty((2, change.table.shape[1]))
    _of_cells(change.table, change.count_before, change.count_after, scores)
    return scores


def confirm(rows: Floats, change: Comparison, lead: int, scores: Floats) -> None:
    """Lower the scores that ranks do not bear out. Wild values may have made them."""
    columns, features = np.empty(2 * MOST_DRIVERS + 1, np.int64), np.empty((2 * MOST_DRIVERS + 1, len(rows)))
    count = _gather(
        np.ascontiguousarray(rows), scores, lead, columns, np.empty(MOST_DRIVERS, np.int64), features
    )
    evidence = rank_evidence(features[:count], change.count_before, change.count_before + 1)
    _confirm(change.table, columns, evidence, scores)


@routine
def leaders(scores: Floats, top: Ints) -> int:
    """Fill `top` with the places of the highest scores, the earlier of equals first. Returns how many.

    Scores of minus infinity are passed over.
    """
    count = 0
    for j in range(len(scores)):
        if scores[j] > (scores[top[count - 1]] if count == len(top) else -np.inf):
            place = min(count, len(top) - 1)
            count = place + 1
            while place and scores[top[place - 1]] < scores[j]:
                top[place], place = top[place - 1], place - 1
            top[place] = j
    return count


@hot_kernel
def _gather(rows: Floats, scores: Floats, lead: int, columns: Ints, top: Ints, features: Floats) -> int:
    """The columns of the lead, and then of each aspect's leaders, once each. Returns how many."""
    columns[0], count = lead, 1
    for aspect in range(2):
        for place in range(leaders(scores[aspect], top)):
            known, columns[count] = 0, top[place]
            while columns[known] != top[place]:
                known += 1
            count += known == count
    for place in range(count):
        column = np.uintp(columns[place])
        for i in range(len(rows)):
            features[place, i] = rows[i, column]
    return count


@hot_kernel
def _of_features(table: Floats, levels: Floats, later: int, clear: float, scores: Floats) -> None:
    for j in range(len(levels)):
        old, new, level = table[SPREAD_BEFORE, j], table[SPREAD_AFTER, j], abs(levels[j])
        # What was constant has no spread to measure by. It counts for more the longer it stays away.
        most = 1e6 if old > 0 else min(3.0 + 2 * later, 30.0)
        floor = 0.0 if old > 0 and level > _OFFSET * old else _FLOOR * level
        move, spread, more = abs(table[AFTER, j] - table[BEFORE, j]), old, 0.0
        if level > old:  # Doubling says more than its size in spreads, if the level is far enough from zero.
            factor = ratio(abs(levels[j] + table[AFTER, j] - table[BEFORE, j]), level)
            more = 2 * abs(math.log(min(3.0, max(1 / 3, factor))))
        for aspect in range(2):
            plain, floored = min(ratio(move, spread), most), min(ratio(move, math.hypot(spread, floor)), most)
            errors = table[SHIFT + aspect, j] ** 4
            size = floored + math.log1p(min(plain, 100.0)) + more
            scores[aspect, j] = errors / (errors + clear**4) * size / 2
            move, spread, more = abs(new - old), max(new, old / 10) if new < old else old, 0.0


@hot_kernel
def _of_cells(table: Floats, earlier: int, later: int, scores: Floats) -> None:
    size = sums = 0.0
    for j in range(table.shape[1]):
        size = max(size, max(table[SPREAD_BEFORE, j], table[SPREAD_AFTER, j]))
    size, varying = size or 1.0, 0
    for j in range(table.shape[1]):
        old, new = (table[SPREAD_BEFORE, j] / size) ** 2, (table[SPREAD_AFTER, j] / size) ** 2
        scores[0, j] = within = (earlier * old + later * new) / (earlier + later)
        sums, varying = sums + within, varying + (within > 0)
    floor = _LONG_TAIL * sums / varying if varying else 1e-6
    for j in range(table.shape[1]):
        old, new = (table[SPREAD_BEFORE, j] / size) ** 2, (table[SPREAD_AFTER, j] / size) ** 2
        scores[0, j] = abs(table[AFTER, j] - table[BEFORE, j]) / size / math.sqrt(scores[0, j] + floor)
        scores[1, j] = abs(math.log((new + floor) / (old + floor))) / 2


@hot_kernel
def _confirm(table: Floats, columns: Ints, evidence: Floats, scores: Floats) -> None:
    """`evidence` is for `columns`, which begin with the lead. The others have none."""
    leading = max(evidence[0, 0, 0], evidence[1, 0, 0])
    for j in range(table.shape[1]):
        of_level = of_spread = 0.0
        for place in range(evidence.shape[1]):
            if columns[place] == j:
                of_level, of_spread = evidence[0, place, 0], evidence[1, place, 0]
        most, shift = max(of_level, of_spread), abs(table[AFTER, j] - table[BEFORE, j])
        # Bursts move the ranks to one side, yet are a change of spread. Values all far to one side are not.
        if table[SPREAD_AFTER, j] > max(2 * table[SPREAD_BEFORE, j], 1.5 * shift):
            of_level, of_spread = 0.0, most
        if of_level > _BORNE_OUT * of_spread:
            of_spread = 0.0
        if of_level < _BORNE_OUT * max(leading, most):
            scores[0, j] /= 100
        if of_spread < _BORNE_OUT * max(leading, most):
            scores[1, j] /= 100
