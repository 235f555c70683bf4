"""One stream's detector: observations in, changes out. How they are cut into batches changes nothing."""

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.change import Change, StreamStatus, Trace
from gstream_kernels.columns import Columns
from gstream_kernels.errors import InputError
from gstream_kernels.options import DetectorOptions
from gstream_kernels.past import Batch
from gstream_kernels.recorder import PEAK, THRESHOLD, stride_after
from gstream_kernels.rows import SparseRows, check_values, check_width
from gstream_kernels.rule import Rule
from gstream_kernels.simulation import summarise
from gstream_kernels.snapshot import State, pack, unpack
from gstream_kernels.table import Table
from gstream_kernels.watch import Watch


class Stream:
    def __init__(self, rule: Rule, table: Table | None = None) -> None:
        self.rule, self.table = rule, table
        self.observations = 0
        self._columns: Columns | None = None
        # Each statistic learns for itself, so that its alarms do not depend on which others are in use.
        self._watches = [Watch(rule, statistic, table) for statistic in rule.statistics]

    def feed(
        self, rows: Floats | SparseRows, times: Ints | None = None, clock: Ints | None = None
    ) -> list[Change]:
        """The latest state of each alarm that these rows open, refine or close. See `events`."""
        events = self.events(rows, times, clock)
        return (
            list({(change.statistic, change.index): change for change in events}.values())
            if events
            else events
        )

    def events(
        self, rows: Floats | SparseRows, times: Ints | None = None, clock: Ints | None = None
    ) -> list[Change]:
        """Every state that these rows take an alarm through, in order. Rows that are refused change nothing.

        `times` are stamps to hand back; `clock` is the local wall-clock time in microseconds, for cycles.
        """
        count = len(rows.starts) - 1 if isinstance(rows, SparseRows) else len(rows)
        if not count:
            return []
        self._check(rows)
        indices = np.arange(self.observations, self.observations + count)
        times = indices if times is None else np.array(times, np.int64)
        ticks = indices if clock is None or self.rule.periods else clock
        if not self.observations:
            self._columns = Columns() if isinstance(rows, SparseRows) else None
            for watch in self._watches:
                watch.learner.clocked, watch.learner.counts = clock is not None, self._columns is not None
        if isinstance(rows, SparseRows):
            assert self._columns is not None
            done = 0
            for dense in self._columns.densify(rows):
                self._take(Batch(dense, times[done : done + len(dense)], ticks[done : done + len(dense)]))
                done += len(dense)
        else:
            self._take(Batch(np.require(rows, np.float64, "CAW"), times, ticks))
        events: list[Change] = []
        for watch in self._watches:
            events += watch.events
            watch.events.clear()
        if len(self._watches) > 1:
            events.sort(key=lambda change: change.index)
        return events

    def _check(self, rows: Floats | SparseRows) -> None:
        past = self._watches[0].learner.past
        if isinstance(rows, SparseRows):
            check_values(rows.values[rows.starts[0] : rows.starts[-1]].reshape(1, -1), self.observations)
            return
        if not self.observations:
            check_width(rows.shape[1], past.keep)
        elif rows.shape[1] != past.width:
            raise InputError(
                f"Observation {self.observations} has {rows.shape[1]} values, and those before it had {past.width}."
            )
        check_values(rows, self.observations)

    def _take(self, batch: Batch) -> None:
        first = -self.observations % self.rule.thin
        self.observations += len(batch.times)
        if self.rule.thin > 1:
            batch = Batch(*(np.ascontiguousarray(part) for part in batch.cut(first, None, self.rule.thin)))
        for watch in self._watches:
            if self._columns:
                watch.ids = self._columns.ids
            watch.feed(batch)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._watches[0].learner.warnings

    def status(self) -> StreamStatus:
        first = self._watches[0]
        learners = {watch.statistic: watch.learner for watch in self._watches}
        view = first.learner.view
        return StreamStatus(
            observations=self.observations,
            monitored=first.monitored,
            missing_history=max(0, (self.rule.history - 1) * self.rule.thin + 1 - self.observations),
            thresholds={name: learner.threshold for name, learner in learners.items() if learner.view},
            adjustments=view.adjustment.descriptions if view and view.adjustment else (),
            warnings=self.warnings,
        )

    def trace(self) -> Trace:
        count = self._watches[0].monitored
        stride = stride_after(count)
        bins = -(-count // stride)
        levels = np.array([watch.recorder.levels[:, :bins] for watch in self._watches])
        times = self._watches[0].recorder.times[:bins].copy()
        return Trace(list(self.rule.statistics), stride, times, levels[:, PEAK], levels[:, THRESHOLD])

    def state(self) -> State:
        return {
            "observations": self.observations,
            "ids": self._columns and self._columns.ids,
            "watches": [watch.state() for watch in self._watches],
        }

    @classmethod
    def from_state(cls, rule: Rule, table: Table | None, state: State) -> "Stream":
        stream = cls(rule, table)
        stream.observations = state["observations"]
        stream._columns = None if state["ids"] is None else Columns(state["ids"])
        for watch, stored in zip(stream._watches, state["watches"], strict=True):
            watch.restore(stored)
        return stream

    def to_bytes(self) -> bytes:
        return pack(self.state())

    @classmethod
    def from_bytes(cls, rule: Rule, table: Table | None, data: bytes) -> "Stream":
        """The stream goes on exactly as it would have, given the rule and table that it had."""
        return cls.from_state(rule, table, unpack(data, "This stream's stored state"))

    def copy(self) -> "Stream":
        return Stream.from_bytes(self.rule, self.table, self.to_bytes())


def warm_up() -> None:
    """Compile or load the kernels, by running a small stream that has a cycle, dependence and a change."""
    steps = np.arange(90)
    waves = np.sin(steps[:, None] / 5 + np.arange(4)) + 3 * (steps[:, None] % 2) + 30 * (steps[:, None] >= 70)
    options = DetectorOptions(window=30, k=3, history=60, period=(2,), threshold=3.0)
    stream = Stream(Rule.from_options(options))
    stream.feed(np.round(20 * waves + 30))
    summarise(stream._watches[0]._scanner)
