"""The `graph` channel: one of Chu and Chen's statistics on the window's kNN graphs.

While a change is still in the window it keeps the statistic high. A crossing is then a new change only if
the observations since the last one, taken by themselves, cross the threshold too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gstream_kernels.adjustments.held import UNADJUSTED
from gstream_kernels.changes.account import Stretch
from gstream_kernels.changes.change import Change
from gstream_kernels.changes.ending import came_back, stretch_came_back
from gstream_kernels.changes.trace import TraceRecorder
from gstream_kernels.channels.adjusted_window import prepared
from gstream_kernels.channels.baseline import Baseline
from gstream_kernels.channels.channel import LOOK, ChangePoint, Crossing, Explanation, Layout
from gstream_kernels.channels.completion import Completion
from gstream_kernels.channels.evidence import describe
from gstream_kernels.channels.pace import Pace
from gstream_kernels.channels.recent import Recent
from gstream_kernels.distances.pairwise import PairwiseStore
from gstream_kernels.knn.scanner import CHUNK, Scanner
from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.parameters.stopping_rule import STATISTICS, Rule
from gstream_kernels.serialization import State
from gstream_kernels.thresholds.table import Table

_MANY_DUPLICATES = 0.5
_OTHER_TIE_BREAKS = (1, 2)


def knn_channels(rule: Rule, table: Table | None, recent: Recent) -> list["KnnChannel"]:
    """Each statistic learns for itself, so that its alarms do not depend on which others are in use."""
    return [KnnChannel(rule, statistic, table, recent) for statistic in rule.statistics]


class KnnChannel:
    pauses_at_every_crossing = True

    def __init__(self, rule: Rule, statistic: str, table: Table | None, recent: Recent) -> None:
        self.statistic, self._rule, self._recent = statistic, rule, recent
        self.baseline = Baseline(rule, statistic, table)
        self.recorder = TraceRecorder.empty()
        self.pace = Pace(rule.window)  # An ungraded rule notes no change, and so looks at every crossing.
        self._row = STATISTICS.index(statistic)
        self._limits = np.full(len(STATISTICS), np.nan)
        self._limits[self._row] = np.inf
        self.completion: Completion | None = None  # From the first missing value on.

    @property
    def count(self) -> int:
        return self.baseline.past.count

    @property
    def threshold(self) -> float:
        return self.baseline.threshold

    @property
    def regime(self) -> int:
        return self.baseline.regime

    @property
    def has_passed(self) -> bool:
        return self.count - self.regime > self._rule.max_lag

    @property
    def is_hurried(self) -> bool:
        return self.pace.is_hurried

    @property
    def scanner(self) -> Scanner:
        assert self.baseline.view is not None
        return self.baseline.view.scanner

    def advance(self, batch: Batch) -> Iterator[bool]:
        baseline, past = self.baseline, self.baseline.past
        start, count = past.count, len(batch.times)
        while (done := past.count - start) < count:
            size = min(count - done, CHUNK, past.keep, baseline.due - past.count)
            part = batch if size == count else batch.cut(done, done + size)
            if baseline.view is None:
                past.extend(part)
            else:
                yield from self._scan(part)
            if past.count == baseline.due:
                baseline.learn()

    def _scan(self, batch: Batch) -> Iterator[bool]:
        """Take in rows until they run out, the view is replaced or learning is due."""
        baseline, past, view = self.baseline, self.baseline.past, self.baseline.view
        assert view is not None
        distances = view.measure(batch)
        done, count, has_looked = 0, len(distances), True
        while done < count and baseline.view is view and past.count < baseline.due:
            stop, threshold = self.attend_at, baseline.threshold
            if has_looked and self.has_passed and past.count <= self.regime + self._rule.window:
                stop = past.count + 1  # A change may be placed beyond the longest lag.
            rests = past.count + 1 < self.pace.look_at
            if rests:
                stop = min(stop, self.pace.look_at)
            self._limits[self._row] = np.inf if rests else threshold
            peaks = view.scanner.advance(distances[done : done + stop - past.count], self._limits)
            taken = batch if len(peaks) == count else batch.cut(done, done + len(peaks))
            value = self.recorder.add(
                past.count - self._rule.history, peaks, self._row, threshold, taken.times
            )
            past.extend(taken)
            done += len(peaks)
            has_looked = value > threshold and past.count >= self.pace.look_at
            yield from self._pause(has_looked)

    def _pause(self, crossed: bool) -> Iterator[bool]:
        yield crossed
        if crossed:
            self.pace.note_look(self.count)

    @property
    def attend_at(self) -> int:
        passes_at = self.regime + self._rule.max_lag + 1
        return self.baseline.due if self.has_passed else min(self.baseline.due, passes_at)

    def lend(self) -> tuple[Any, ...] | None:
        view = self.baseline.view
        if not view or isinstance(view.store, PairwiseStore):
            return None
        if (adjustment := view.adjustment) and (adjustment.total or adjustment.has_cycles):
            return None
        return (
            adjustment.features.held() if adjustment else UNADJUSTED,
            view.store.lend(),
            *view.scanner.lend(),
            self._limits,
            self._row,
            float(self.threshold),
            self.pace.look_at,
            tuple(self.recorder),
        )

    def catch_up(self, rows: int) -> None:
        self.scanner.position += rows

    def resume(self, value: float, heed: int) -> Iterator[bool]:
        yield from self._pause(heed == LOOK)
        if self.count == self.baseline.due:
            self.baseline.learn()

    def restate(self, past: Batch) -> None:
        self.pace = Pace(self._rule.window)
        self.baseline.restate(self.completion.restated(self.baseline) if self.completion else past.rows)

    def run_length(self) -> float | None:
        (value,) = self.recorder.latest(self.count - self._rule.history, 1)
        return self.baseline.run_length(float(value))

    def crossing(self) -> Crossing | None:
        scanner, start, threshold = self.scanner, self._sound_from(self.regime), self.threshold
        if not ((found := scanner.survey(start, self.statistic, threshold)) and found.lag):
            return None
        # Among many duplicates the graph is mostly chance. A real change survives other throws of the dice.
        if self._rule.needs_table and scanner.duplicated_share() > _MANY_DUPLICATES:
            throws = (scanner.survey(start, self.statistic, np.inf, other) for other in _OTHER_TIE_BREAKS)
            if not all(throw and throw.peak > threshold for throw in throws):
                return None
        change = ChangePoint(self.count - found.lag, found.strength)
        if self.completion and self.completion.suspects(change.position, self.count):
            return None
        return Crossing(found.peak, self._rule.scales[found.graph].k, change)

    def reconsider(self, change: int) -> bool:
        return self.pace.may_relearn(self.count) and self.baseline.reconsider(change)

    def locate(self, earliest: int) -> ChangePoint | None:
        found = self.scanner.survey(self._sound_from(earliest), self.statistic)
        return found and ChangePoint(self.count - found.lag, found.strength)

    def begin_regime(self, position: int) -> None:
        self.baseline.begin_regime(position)
        if self._rule.graded:
            self.pace.note_change(self.count)

    def move_regime(self, position: int) -> None:
        self.baseline.move_regime(position)

    def explain(self, earliest: int, layout: Layout) -> Explanation:
        values = self.recorder.latest(self.count - self._rule.history, self._rule.window)
        return describe(self._rule, self.baseline, self._recent, layout, earliest, values)

    def is_back(self, change: Change, earliest: int, seen: int, latest: int) -> bool:
        rule, baseline = self._rule, self.baseline
        start = max(earliest, self.count - rule.window)
        marks = self.regime - start, seen - start, latest - start
        if not baseline.kind.follows_differences:
            distances = self.scanner.distances()[start - self.count :, start - self.count :].astype(
                np.float64
            )
            return came_back(np.sqrt(distances) if rule.kind.squared else distances, *marks)
        if rule.graded and not rule.kind.transform:
            stretch = self._recent.stretch(start, self.count)
        else:
            batch = prepared(baseline.past.between(start, self.count), rule.kind)
            adjustment = baseline.view and baseline.view.adjustment
            rows = adjustment.features.comparable(batch) if adjustment else batch.rows
            stretch = Stretch(rows, rows, None)
        is_back = stretch_came_back(stretch, change, *marks)
        return change.last_seen_index // rule.thin < latest if is_back is None else is_back

    def time(self, position: int) -> int:
        return self.baseline.past.time(position)

    def _sound_from(self, position: int) -> int:
        assert self.baseline.view is not None
        return max(position, self.baseline.view.sound)

    def state(self) -> State:
        return {
            "learner": self.baseline.state(),
            "recorder": self.recorder._asdict(),
            "pace": self.pace.state(),
        }

    def restore(self, state: State) -> None:
        self.baseline.restore(state["learner"])
        self.recorder = TraceRecorder(**state["recorder"])
        self.pace = Pace(self._rule.window, **state["pace"])
