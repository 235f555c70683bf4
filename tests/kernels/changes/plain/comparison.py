"""Each feature before and after a split, one feature at a time."""

import math
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Flags, Floats

_FLOOR, _OFFSET, _LONG_TAIL = 0.01, 3e7, 0.25


class Comparison(NamedTuple):
    """By feature, in the units that the channels see: the user's, less any cycle."""

    before: Floats
    after: Floats
    spread_before: Floats
    spread_after: Floats
    shift: Floats  # In standard errors, with wild values drawn in.
    widening: Floats  # The same for the ratio of the spreads.
    persistence: Floats  # How many observations tell as much as one independent one.
    trend: Floats  # The move that the rows before would have made, had they gone on as they went.
    count_before: int
    count_after: int
    frozen: Flags | None = None  # As they came: the features that have held one value since before the split.

    @classmethod
    def of(cls, rows: Floats, split: int) -> "Comparison":
        found = np.array([_compare(column, split) for column in rows.T]).T.copy()
        return cls(*found, split, len(rows) - split)

    @property
    def clear(self) -> float:
        """Standard errors that no feature is likely to reach by chance."""
        return math.sqrt(2 * math.log(len(self.before)) + 6)

    @property
    def shifted(self) -> Flags:
        return np.abs(self.shift) > self.clear

    @property
    def widened(self) -> Flags:
        """Or narrowed."""
        return np.abs(self.widening) > self.clear

    def scores(self, level: Floats) -> tuple[Floats, Floats]:
        """How much each feature's level, and its spread, moved. About 1 for one standard deviation.

        A move counts against the spread, and against the feature's `level`: one that hardly varies must not
        outrank one that tripled.
        """
        old, new = self.spread_before, self.spread_after
        shift, widening = np.abs(self.after - self.before), np.abs(new - old)
        # What was constant has no spread to measure by. It counts for more the longer it stays away.
        most = np.where(old > 0, 1e6, min(3.0 + 2 * self.count_after, 30.0))
        usual = np.where(new < old, np.maximum(new, old / 10), old)
        floors = np.where((old > 0) & (np.abs(level) > _OFFSET * old), 0, _FLOOR * np.abs(level))

        def sized(move: Floats, spread: Floats, errors: Floats, more: Floats | float) -> Floats:
            plain, floored = (np.minimum(ratio(move, s), most) for s in (spread, np.hypot(spread, floors)))
            sureness = errors**4 / (errors**4 + self.clear**4)
            return np.asarray(sureness * (floored + np.log1p(np.minimum(plain, 100)) + more) / 2)

        # Doubling says more than its size in spreads, where the level is far enough from zero to mean that.
        factor = ratio(np.abs(level + self.after - self.before), np.abs(level))
        relative = 2 * np.abs(np.log(np.clip(factor, 1 / 3, 3))) * (np.abs(level) > old)
        return sized(shift, old, self.shift, relative), sized(widening, usual, self.widening, 0.0)

    def scores_of_cells(self) -> tuple[Floats, Floats]:
        """The same for counts. They share a unit, so a rare cell is set against the busy ones."""
        size = max(self.spread_before.max(), self.spread_after.max()) or 1.0
        old, new = (self.spread_before / size) ** 2, (self.spread_after / size) ** 2
        within = (self.count_before * old + self.count_after * new) / (self.count_before + self.count_after)
        floor = _LONG_TAIL * within[within > 0].mean() if within.any() else 1e-6
        of_level = np.abs(self.after - self.before) / size / np.sqrt(within + floor)
        return of_level, np.abs(np.log((new + floor) / (old + floor))) / 2


def ratio(top: Floats, bottom: Floats) -> Floats:
    """Of sizes. Nothing over nothing is 0, and anything else over nothing is merely huge."""
    return np.asarray(top / np.maximum(bottom, np.abs(top) * 1e-12 + 1e-300))


def mean_and_spread(values):
    """Equal values have exactly their own mean, and no spread."""
    moved = values - values[0]
    return values[0] + moved.mean(axis=0), moved.std(axis=0, ddof=int(len(values) > 1))


def _compare(column, split):
    values, earlier = column[column == column], int((column == column)[:split].sum())
    if not min(split, 2) <= earlier < len(values):
        level, spread = (mean_and_spread(values)[0], (values - values[0]).std()) if len(values) else (0, 0)
        return level, level, spread, spread, 0, 0, 1, 0
    count, later = len(values), len(values) - earlier
    (before, old), (after, new) = mean_and_spread(values[:earlier]), mean_and_spread(values[earlier:])
    limit = max(3, 30 / later)
    with np.errstate(over="ignore"):
        drawn = np.clip((values - before) / max(old, 1e-300), -limit, limit)
    (mean, spread), (later_mean, _) = mean_and_spread(drawn[:earlier]), mean_and_spread(drawn[earlier:])
    gaps = drawn[:earlier] - mean
    correlation = np.clip(gaps[1:] @ gaps[:-1] / (earlier * spread**2 + 1e-9) - earlier**-0.5, 0, 0.95)
    persistence = (1 + correlation) / (1 - correlation)
    share = math.sqrt(min(1, persistence / earlier) + min(1, persistence / later))
    shift, widening = (later_mean - mean) / share, 0
    if later > 1 and earlier > 1:
        first = np.abs(gaps).sum() / math.sqrt(earlier * (earlier - 1))
        second = np.abs(drawn[earlier:] - later_mean).sum() / math.sqrt(later * (later - 1))
        uneven = math.sqrt(max(0.5, spread**2 / (first**2 + 1e-9) - 1))
        least = max(0.03, 1 / later) * first + max(0.03, 1 / earlier) * second + 1e-9
        widening = math.log((second + least) / (first + least)) / (uneven * share)
    else:
        new = old
    if not old:
        most = math.sqrt(2 * np.count_nonzero(drawn[earlier:]) * math.log(count / later))
        shift, widening = np.clip(shift, -most, most), min(most, widening)
    elif not new:
        ties = np.count_nonzero(values[:earlier] == values[earlier]) + 1e-9
        widening = max(widening, -math.sqrt(2 * later * math.log(earlier / ties + 1e-9)))
    trend = (values[earlier // 2 : earlier].mean() - before) * 2 * count / earlier
    return before, after, old, new, shift, widening, persistence, trend
