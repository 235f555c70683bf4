"""How an alarm ends: whether the stream is back where it was before the change."""

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.changes.account import Stretch
from gstream_kernels.changes.change import Change
from gstream_kernels.changes.comparison import (
    AFTER,
    BEFORE,
    SHIFT,
    SPREAD_AFTER,
    SPREAD_BEFORE,
    WIDENING,
    Comparison,
    ratio,
)
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import LANES, doubles, square_root, total, where
from gstream_kernels.compiler.spans import inside, span
from gstream_kernels.observations.gaps import stretched

RECOVERED, NEW_NORMAL, SUPERSEDED = "recovered", "new-normal", "superseded"
LATEST = 12
"""The fewest observations that show where a stream is now."""
_MOST_FEATURES = 16
_MOST_OF_MOVE = 1 / 3


def stretch_came_back(stretch: Stretch, alarm: Change, change: int, seen: int, latest: int) -> bool | None:
    """The move showed from `change` until `seen`. The rows from `latest` on are judged by what made it.

    None if no feature shows it by itself.
    """
    if not 0 < change < seen <= latest < len(stretch.raw):
        return False
    if alarm.kind == "stuck":
        values = stretch.raw[latest:, alarm.drivers[0].column]
        return bool((values[values == values] != alarm.drivers[0].after).any())
    return features_came_back(stretch.adjusted, change, seen, latest)


def features_came_back(rows: Floats, change: int, seen: int, latest: int) -> bool | None:
    """The same for any move but a stuck feature's, by the features that show it most."""
    if np.isnan(rows[latest]).any():
        rows = rows[:, ~np.isnan(rows[latest:]).all(axis=0)]
    if not rows.size:
        return False
    move = Comparison.of(rows[:seen], change)
    sureness = np.abs(move.table[SHIFT : WIDENING + 1]).max(axis=0)
    leading = (-sureness).argsort(kind="stable")[:_MOST_FEATURES]
    if (most := sureness[leading[0]]) < move.clear:
        return None
    leading = leading[sureness[leading] >= most / 2]
    rows = rows.take(leading, axis=1)
    rows = np.concatenate([stretched(part) for part in (rows[:change], rows[change:seen], rows[latest:])])
    edges, sums = np.array([0, change, seen, len(rows)]), np.zeros((3, 3))
    _sum_distances(rows, move.table, leading, edges, np.empty((len(leading), len(rows))), sums)
    return _is_nearer_before((sums + sums.T).tolist(), (change, seen - change, len(rows) - seen))


def came_back(distances: Floats, change: int, seen: int, latest: int) -> bool:
    """The same from the distances among the observations."""
    if not 0 < change < seen <= latest < len(distances):
        return False
    parts = slice(change), slice(change, seen), slice(latest, None)
    sums = [[float(distances[first, second].sum()) for second in parts] for first in parts]
    return _is_nearer_before(sums, (change, seen - change, len(distances) - latest))


def _is_nearer_before(sums: list[list[float]], counts: tuple[int, int, int]) -> bool:
    """By Székely's energy distance. `sums` are of the distances between each two parts of the rows."""
    before, during, now = range(3)

    def within(part: int) -> float:
        if (count := counts[part]) > 1:
            return sums[part][part] / (count * (count - 1))
        return 0.0 if part == before else within(before)

    def energy(first: int, second: int) -> float:
        return 2 * sums[first][second] / (counts[first] * counts[second]) - within(first) - within(second)

    away, chance = energy(now, before), 2 * within(before) * (1 / counts[before] + 1 / counts[now])
    return away <= energy(now, during) and away <= _MOST_OF_MOVE * energy(before, during) + chance


@hot_kernel
def _sum_distances(
    rows: Floats, move: Floats, features: Ints, edges: Ints, points: Floats, sums: Floats
) -> None:
    """Between the parts that `edges` bound, each pair of rows once. `rows` hold these features of a move."""
    for j in range(len(features)):
        own = features[j]
        size = abs(move[AFTER, own] - move[BEFORE, own]) / 10 + move[SPREAD_AFTER, own] / 10
        for i in range(len(rows)):
            point = ratio(rows[i, j] - move[BEFORE, own], max(move[SPREAD_BEFORE, own], size))
            points[j, i] = point if point == point else 0.0
    for later in range(3):
        for start in range(edges[later], edges[later + 1], LANES):
            at = span(start, edges[later + 1])
            for part in range(later + 1):
                added = doubles(0)
                for i in range(edges[part], min(edges[part + 1], start + LANES)):
                    squares = doubles(0)
                    for j in range(len(features)):
                        gaps = points[j, at] - points[j, i]
                        squares += gaps * gaps
                    added += square_root(squares) * (1.0 if i < start else 0.5)
                sums[part, later] += total(where(inside(at), added, 0))
