"""The whole observations that a graph needs, in a stream with missing values.

A gap is filled with stand-ins. They know nothing of the other features, and little of the course that their
own would have taken. So a feature that is away for long, or whose gap may be what the graph has found, is
hidden: it is zero throughout the graph's past, until it is back for good.

All that is decided at reviews, which come at fixed positions, so batching changes nothing.
"""

import math
from collections.abc import Sequence

import numpy as np

from gstream_kernels.arrays import Flags, Floats
from gstream_kernels.changes.comparison import Comparison
from gstream_kernels.channels.baseline import Baseline
from gstream_kernels.channels.recent import Recent
from gstream_kernels.observations.gaps import latest_present
from gstream_kernels.observations.ring_buffer import NEVER, Batch
from gstream_kernels.observations.stand_ins import completed, fill
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State

REVIEW = 16
_FEWEST_VALUES = 8
_STORED = ("hidden", "suspected", "barred_until", "starts", "noted", "changed", "refill_at", "choose_at")


class Completion:
    def __init__(self, rule: Rule, recent: Recent, baselines: Sequence[Baseline]) -> None:
        self._rule, self._recent, self._baselines = rule, recent, baselines
        width = recent.shared.width
        self.hidden, self.suspected = np.zeros((2, width), bool)
        self.barred_until = np.zeros(width, np.int64)
        self.starts = np.zeros(width, np.int64)  # Each feature's latest change. Its donors follow that.
        self.noted = np.zeros(width, np.int64)  # The same, as of the next review.
        self.changed, self.refill_at = 0, NEVER
        self.choose_at = 0

    def add_features(self, width: int) -> None:
        more = (0, width - len(self.hidden))
        self.hidden = np.pad(self.hidden, more, constant_values=True)
        self.suspected, self.barred_until, self.starts, self.noted = (
            np.pad(each, more) for each in (self.suspected, self.barred_until, self.starts, self.noted)
        )

    def complete(self, batch: Batch) -> Batch:
        """The latest rows of `Recent`, which do not pass a review, as the graph is to take them."""
        stop, past = self._recent.shared.count, self._baselines[0].past
        start = stop - len(batch.times)
        if stop < self._rule.history:
            return batch._replace(rows=np.nan_to_num(batch.rows))
        if stop == self._rule.history:
            self.hidden = self._lacking(self._presence(stop), np.zeros_like(self.hidden))
            rows = self._past(past.first, stop)
            for baseline in self._baselines:
                if start:
                    baseline.past.overwrite(rows[: start - stop])
            return batch._replace(rows=rows[start - stop :])
        rows = np.where(self.hidden, 0.0, batch.rows)
        if np.isnan(rows).any():
            previous = np.zeros(rows.shape[1])
            previous[: past.width] = past.between(start - 1, start).rows[0]
            rows = np.where(np.isnan(rows), self._filled(start, stop, start - start % REVIEW, previous), rows)
        return batch._replace(rows=rows)

    def _filled(self, start: int, stop: int, donors_until: int, previous: Floats) -> Floats:
        """From `Recent`, in the form that the graph takes."""
        recent = self._recent
        first = min(start, max(0, donors_until - recent.span - recent.step + REVIEW))
        stretch = recent.stretch(max(0, min(first, start - 1)), max(stop, donors_until))
        offset = max(stop, donors_until) - len(stretch.raw)
        cycle = None if recent.shares_adjusted else stretch.seasonal
        rows = stretch.adjusted if cycle is None else stretch.raw - cycle
        previous = previous if cycle is None else previous - cycle[max(0, start - 1 - offset)]
        donors = rows[first - offset : donors_until - offset or None]
        own = slice(start - offset, stop - offset)
        filled = fill(rows[own], donors, self.starts - first, previous, start)
        if cycle is None:
            return filled
        filled = np.maximum(filled + cycle[own], self._rule.kind.least)
        return np.where(np.isnan(stretch.raw[own]), filled, stretch.raw[own])

    def _past(self, start: int, stop: int) -> Floats:
        """With all its stand-ins drawn anew. Where `Recent` does not reach, later rows are mirrored."""
        recent = self._recent
        first = max(start, recent.first)
        stretch = recent.stretch(first, stop)
        if recent.shares_adjusted or stretch.seasonal is None:
            rows = self._by_regime(stretch.adjusted, first)
        else:
            rows = self._by_regime(stretch.raw - stretch.seasonal, first) + stretch.seasonal
            rows = np.where(np.isnan(stretch.raw), np.maximum(rows, self._rule.kind.least), stretch.raw)
        return np.where(self.hidden, 0.0, np.pad(rows, ((first - start, 0), (0, 0)), "symmetric"))

    def _by_regime(self, rows: Floats, first: int) -> Floats:
        filled = completed(rows, first).copy()
        for start in np.unique(self.starts[self.starts > first]).tolist():
            for part in slice(0, start - first), slice(start - first, len(rows)):
                own = (self.starts == start) & ~np.isnan(rows[part]).all(axis=0)
                filled[part, own] = completed(rows[part], first + part.start)[:, own]
        return filled

    def note_change(self, position: int, comparison: Comparison | None) -> None:
        """Some channel has found one. Stand-ins from before it would blur it, and later echo it."""
        moved = np.ones(len(self.starts), bool)
        if comparison:
            moved[: len(comparison.shift)] = (np.abs(comparison.shift) > 1) | comparison.widened
        self.noted = np.where(moved, position, self.noted)

    def suspects(self, change: int, count: int) -> bool:
        """Whether gaps may be what the graph takes for a change. If so, their features are soon hidden."""
        first = count - self._rule.window
        rows = self._recent.adjusted.between(first, count).rows
        present, split = rows == rows, change - first
        before, after, share = (
            present[:split].mean(axis=0),
            present[split:].mean(axis=0),
            present.mean(axis=0),
        )
        error = np.sqrt(share * (1 - share) * (1 / split + 1 / (len(rows) - split)))
        uneven = (np.abs(after - before) > 3 * error) & ~self.hidden
        if uneven.any():
            self.suspected[uneven] |= _are_predictable(rows, uneven)
        return bool(self.suspected.any())

    def review(self) -> None:
        """Call it at each multiple of `REVIEW`, once every channel has come that far."""
        count, window = self._recent.shared.count, self._rule.window
        if count <= self._rule.history:
            return
        hidden = self.hidden | self.suspected
        self.barred_until[self.suspected] = count + window
        self.suspected = np.zeros_like(hidden)
        if count >= self.choose_at:
            self.choose_at = count + window // 4
            if count - max(baseline.regime for baseline in self._baselines) >= window // 4:
                hidden = self._lacking(self._presence(count), hidden) | (self.barred_until > count)
        differs, self.hidden = hidden != self.hidden, hidden
        if (moved := self.noted != self.starts).any():
            self.starts, self.changed, self.refill_at = self.noted, int(self.noted[moved].min()), count
        is_due = count >= self.refill_at
        if is_due:
            self.refill_at = 2 * count - self.changed if 2 * (count - self.changed) < window else NEVER
            is_due = not self._presence(count)[:, ~hidden].all()
        if is_due or differs.any():
            self._refill(differs | (is_due & (self.starts >= self.changed)), relearn=bool(differs.any()))

    def _refill(self, columns: Flags, relearn: bool) -> None:
        for baseline in self._baselines:
            past = baseline.past
            rows = np.zeros((past.count - past.first, len(columns)))
            rows[:, : past.width] = past.between(past.first, past.count).rows
            baseline.amend(np.where(columns, self._past(past.first, past.count), rows), relearn)

    def draw_anew(self) -> None:
        """The cycle that stand-ins follow has been found or dropped."""
        if self._recent.shared.count >= self._rule.history:
            self._refill(~self.hidden, relearn=True)

    def restated(self, baseline: Baseline) -> Floats:
        """The graph's past, now that `Recent` has been restated."""
        return self._past(baseline.past.first, baseline.past.count)

    def _presence(self, count: int) -> Flags:
        return np.asarray(~np.isnan(self._recent.raw.between(count - self._rule.window, count).rows))

    def _lacking(self, present: Flags, hidden: Flags) -> Flags:
        """The features with too few values, or too long a gap: up to now, or if hidden already, anywhere."""
        gaps = np.arange(len(present))[:, None] - latest_present(present)
        too_long = np.where(hidden, gaps.max(axis=0), gaps[-1]) >= max(len(present) // 2, REVIEW)
        return np.asarray(too_long | (present.sum(axis=0) < min(_FEWEST_VALUES, len(present) // 4)))

    def state(self) -> State:
        return {name: getattr(self, name) for name in _STORED}

    def restore(self, state: State) -> None:
        for name in _STORED:
            setattr(self, name, state[name])


def _are_predictable(rows: Floats, which: Flags) -> Flags:
    """Of some features, those that clearly follow their own last value, or another feature."""
    present = rows == rows
    medians = np.take_along_axis(np.sort(rows, axis=0), (present.sum(axis=0) // 2)[None], axis=0)
    signs, width = np.nan_to_num(np.sign(rows - medians)), rows.shape[1]
    own = (signs[1:] * signs[:-1]).sum(axis=0) / np.sqrt((present[1:] & present[:-1]).sum(axis=0) + 1)
    # Sums of signs are whole numbers, so the order of summation cannot matter.
    chosen = signs[:, which].T
    shared = np.abs(chosen @ signs) / np.sqrt(np.abs(chosen) @ np.abs(signs) + 1)
    shared[np.arange(len(chosen)), np.flatnonzero(which)] = 0
    return np.asarray((own[which] > 3) | (shared.max(axis=1) > math.sqrt(2 * math.log(width) + 8)))
