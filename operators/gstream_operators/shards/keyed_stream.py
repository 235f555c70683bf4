"""One key's stream: its detector, and where it stands on the timeline."""

import re
from dataclasses import dataclass, field

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.changes.change import Change
from gstream_kernels.changes.status import StreamStatus
from gstream_kernels.distances.objects import Objects
from gstream_kernels.excerpts.excerpter import Cut, Excerpter
from gstream_kernels.excerpts.nearness import Nearness, nearness
from gstream_kernels.express.seat import Seat
from gstream_kernels.online.stream import Stream
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State, pack, unpack
from gstream_kernels.silence.alarm import MOST_HISTORY, Patience
from gstream_kernels.silence.features import Attendance
from gstream_kernels.thresholds.table import Table
from gstream_operators.buckets.bucket_spec import BucketSpec
from gstream_operators.buckets.grid import Bounds
from gstream_operators.buckets.partials import Partials
from gstream_operators.options.run_files import DAMAGED
from gstream_operators.records.row_counts import counted
from gstream_operators.shards.failure import Failure, feed_until_failure
from gstream_operators.shards.messages import Report
from gstream_operators.shards.stream_excerpts import StreamExcerpts, packed
from gstream_operators.shards.stream_features import StreamFeatures
from gstream_operators.shards.tunings import Tuning, tuned
from gstream_operators.values.clock import Clock


@dataclass(slots=True)
class KeyedStream:
    detector: Stream
    tuning: Tuning
    first_slot: int
    last_record: int
    """The slot of the latest record."""
    frontier: int
    """The earliest slot that the stream can still take."""
    bounds: Bounds | None
    excerpter: Excerpter
    points: list[Partials] = field(default_factory=list)
    """A grid's records, while the history that decides its bounds is incomplete."""
    failure: Failure | None = None
    skipped: int = 0
    """Observations that came while the stream had failed, with the one at which it did."""
    features: StreamFeatures = field(default_factory=StreamFeatures)
    attendance: Attendance = field(default_factory=Attendance)
    promised_before: float = 0.0
    """False alarms that earlier tunings promised, beyond what the present one would have."""

    def tune(self, tuning: Tuning) -> None:
        if tuning[:2] != self.tuning[:2]:
            self.promised_before += self.detector.status().monitored * (1 / self.tuning.arl - 1 / tuning.arl)
            self.detector = self.detector.retuned(tuned(self.detector.rule, tuning))
        self.tuning = tuning

    def place_in_fleet(self) -> tuple[Seat, int] | None:
        """Its seat, and the most observations that it may have when it next comes through its excerpter."""
        if self.attendance.alarms or not (seat := self.detector.seat()):
            return None
        return seat, self.excerpter.block_ends_at(self.detector) - 1

    def catch_up(self, spec: BucketSpec) -> None:
        """Tell attendance of the rows that the fleet gave the detector, which all were whole."""
        attendance = self.attendance
        behind = self.detector.observations - attendance.count
        if behind and (attendance.tables or attendance.row is not None):
            needed = behind if attendance.tables else 1
            attendance.count += behind - needed
            rows, times, _ = self.detector.latest(needed)
            self.silences(rows, times, spec.timeline.wall_clock(times), spec)

    def silences(
        self, rows: Floats, times: Ints | None, clock: Ints | None, spec: BucketSpec
    ) -> list[Change]:
        """Of single features, while the stream goes on."""
        features, bucket = self.features, spec.timeline.bucket
        return self.attendance.take(
            rows,
            np.arange(len(rows)) + self.attendance.count if times is None else times,
            clock,
            Patience(self.tuning.arl, self.tuning.silence),
            min(spec.history, MOST_HISTORY),
            bucket=bucket.length if bucket else 0,
            ignored=np.isin(features.names, list(features.dropped)) if features.dropped else None,
        )

    def feed_objects(self, objects: Objects, times: Ints | None, clock: Ints | None) -> list[Change]:
        """Feed a detector that has the user's own metric. Once that has failed, only count what comes."""
        before, changes = self.detector.observations, list[Change]()
        if not self.failure:
            if times is None:  # Positions in the stream count what it has skipped.
                times = np.arange(len(objects)) + before + self.skipped
            changes, self.failure = feed_until_failure(self.detector, objects, times, clock)
        if self.failure:
            self.skipped += len(objects) - (self.detector.observations - before)
        return changes

    def observations_held(self, spec: BucketSpec) -> int:
        if not self.points:
            return 0
        return self.frontier - self.first_slot if spec.bucketed else sum(map(len, self.points))

    def fit_bounds(self, spec: BucketSpec) -> Partials:
        """Settle the grid's bounds from the history, and hand back the records that waited for them."""
        assert spec.grid
        waited = Partials.join(self.points)
        in_history = waited.slot < self.first_slot + spec.history
        points = waited[in_history if spec.bucketed else slice(spec.history)].counts
        assert points
        self.bounds = spec.grid.fit(points.cells)
        self.points = []
        if spec.bucketed:
            self.frontier = self.first_slot  # The detector has yet to see any of these buckets.
        return waited

    def report(self, number: int, spec: BucketSpec, first_arl: float) -> Report:
        status, held = self.detector.status(), self.observations_held(spec)
        status = status._replace(
            observations=status.observations + held,
            missing_history=status.missing_history - held,
            warnings=(*self._failure_warning(), *self.features.warnings(), *_dated(status, spec)),
        )
        trace = self.detector.trace().to_bytes()
        return Report(
            number,
            status,
            self.bounds,
            trace,
            bool(self.failure),
            self.own_features(spec),
            last_seen=None if spec.timeline.clock == "none" else spec.timeline.start(self.last_record),
            quiet={self.features.names[column]: time for column, time in self.attendance.quiet().items()},
            promised_beyond=self.promised_before + status.monitored * (1 / self.tuning.arl - 1 / first_arl),
        )

    def own_features(self, spec: BucketSpec) -> tuple[str, ...] | None:
        """The names of the stream's columns, unless they are the planned ones."""
        return None if self.features.names is spec.features.names else self.features.names

    def excerpts(
        self, number: int, spec: BucketSpec, cuts: list[Cut], near: Nearness | None = None
    ) -> StreamExcerpts:
        dropped = {self.features.names.index(name) for name in self.features.dropped}
        return StreamExcerpts(number, packed(cuts, dropped), self.bounds, self.own_features(spec), near)

    def latest_excerpts(self, number: int, spec: BucketSpec) -> StreamExcerpts:
        near = None if self.failure else nearness(self.detector.parts)
        return self.excerpts(number, spec, self.excerpter.latest(self.detector), near)

    def _failure_warning(self) -> list[str]:
        skipped = counted(self.skipped, "observation")
        if self.failure:
            return [f"{self.failure.reason} The stream has failed, and skipped {skipped}."]
        return [f"It skipped {skipped} while its metric failed."] if self.skipped else []

    def to_bytes(self, spec: BucketSpec) -> bytes:
        self.catch_up(spec)
        slots = (self.first_slot, self.last_record, self.frontier)
        points = Partials.join(self.points).arrays() if self.points else None
        state: State = {
            "slots": slots,
            "bounds": self.bounds,
            "excerpter": self.excerpter.state(),
            "stream": self.detector.state(),
            "points": points,
            "tuning": self.tuning,
            "promised_before": self.promised_before,
            "attendance": self.attendance.state(),
            "features": self.features.state(spec.features),
        }
        if self.skipped:  # Only a stream that has ever failed has these.
            state |= {"failure": self.failure and self.failure.state(), "skipped": self.skipped}
        return pack(state)

    @classmethod
    def from_bytes(
        cls, spec: BucketSpec, rule: Rule, table: Table | None, first: Tuning, data: bytes
    ) -> "KeyedStream":
        state = unpack(data, "A stream's snapshot", "keyed stream", if_damaged=DAMAGED)
        first_slot, last_record, frontier = state["slots"]
        tuning = Tuning(*state.get("tuning", first))
        if "attendance" in state:
            attendance = Attendance.from_state(state["attendance"])
        else:  # Only the count matters: such a stream has no gaps.
            attendance = Attendance(state["stream"]["observations"])
        return cls(
            Stream.from_state(tuned(rule, tuning), table, state["stream"]),
            tuning,
            first_slot,
            last_record,
            frontier,
            state["bounds"] and tuple(state["bounds"]),
            Excerpter.from_state(state.get("excerpter")),
            [Partials.from_arrays(state["points"])] if state["points"] else [],
            Failure.from_state(state["failure"]) if state.get("failure") else None,
            state.get("skipped", 0),
            StreamFeatures.from_state(state.get("features"), spec.features),
            attendance,
            state.get("promised_before", 0.0),
        )


def _dated(status: StreamStatus, spec: BucketSpec) -> tuple[str, ...]:
    """The detector's warnings, with a date for the change in its history, where it knows only a position."""
    if not (status.history and spec.timeline.has_dates):
        return status.warnings
    when = Clock(kind="naive", timezone=spec.timeline.timezone).format_time(status.history.split)
    return tuple(re.sub(r"(?<=holds a change, at )observation \d+", when, each) for each in status.warnings)
