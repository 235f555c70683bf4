"""One stream's detector: observations in, changes out. How they are cut into batches changes nothing."""

from typing import Any

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.changes.change import Change, Trace
from gstream_kernels.changes.status import StreamStatus
from gstream_kernels.distances.objects import Objects, ObjectWindow
from gstream_kernels.distances.sparse import SparseWindow, split_rows
from gstream_kernels.errors import InputError
from gstream_kernels.express.lending import SAME_NUMBERING
from gstream_kernels.express.seat import FEW_ROWS, Seat, take
from gstream_kernels.knn.scanner import CHUNK
from gstream_kernels.observations.column_index import ColumnIndex
from gstream_kernels.observations.ring_buffer import NEVER, Batch
from gstream_kernels.observations.validation import SparseRows, check_values, check_width, wrong_width
from gstream_kernels.online.channel_set import ChannelSet
from gstream_kernels.online.parts import Parts
from gstream_kernels.online.roster import Roster
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State, decode_object, encode_object, pack, unpack
from gstream_kernels.thresholds.table import Table

Rows = Floats | SparseRows | Objects
"""Dense rows, sparse rows, or, under edit distance or the user's own, a sequence of any objects."""


class Stream:
    def __init__(self, rule: Rule, table: Table | None = None) -> None:
        self.rule, self.table = rule, table
        self._observations = 0
        self._seat: Seat | None = None  # Once rows have come a few at a time.
        # Dense rows go straight to the channels. Others pass through one of these.
        self._columns: ColumnIndex | None = None
        self._sparse: SparseWindow | None = None
        self._objects = ObjectWindow(rule.metric, rule.window) if rule.kind.pairwise else None
        self._roster: Roster | None = None  # From the first missing value on.
        self._channels = ChannelSet(rule, table)

    @property
    def observations(self) -> int:
        self._catch_up()
        return self._observations

    def _catch_up(self) -> None:
        """The compiled step leaves the counts behind, until someone asks."""
        if self._seat and (rows := self._seat.newly_taken()):
            self._observations += rows
            self._channels.catch_up(rows)
            if self._roster:
                self._roster.catch_up(rows)

    def feed(self, rows: Rows, times: Ints | None = None, clock: Ints | None = None) -> list[Change]:
        """The latest state of each alarm that these rows open, refine or close. See `events`."""
        events = self.events(rows, times, clock)
        return (
            list({(change.statistic, change.index): change for change in events}.values())
            if events
            else events
        )

    def events(self, rows: Rows, times: Ints | None = None, clock: Ints | None = None) -> list[Change]:
        """Every state that these rows take an alarm through, in order. If rows are refused, none is taken.

        `times` are stamps to hand back; `clock` is the local wall-clock time in microseconds, for cycles.
        """
        count = len(rows.starts) - 1 if isinstance(rows, SparseRows) else len(rows)
        if not count:
            return []
        if not self.observations:
            self._channels.begin(clock is not None, isinstance(rows, SparseRows))
        if count <= FEW_ROWS and isinstance(rows, np.ndarray) and self._channels.may_lend:
            rows = self._checked(rows, slice(None))
            done = self._take_by_step(rows, times, clock) if rows.shape[1] == self.width else 0
            if done == count:
                return self._events()
            count -= done
            rows, times, clock = (
                rows[done:],
                *(each if each is None else each[done:] for each in (times, clock)),
            )
        if self._seat:
            self._seat.recall()
        indices = np.arange(self.observations, self.observations + count)
        times = indices if times is None else np.array(times, np.int64)
        ticks = indices if clock is None or self.rule.periods else clock
        kept = slice(-self.observations % self.rule.thin, None, self.rule.thin)
        if self.rule.thin > 1:
            times, ticks = times[kept].copy(), ticks[kept].copy()

        if isinstance(rows, SparseRows):
            self._take_sparse(rows, kept, times, ticks)
        elif self._objects:
            if len(times):
                self._channels.take(
                    Batch(self._objects.take(rows[kept], int(indices[kept][0]), self.rule.thin), times, ticks)
                )
        else:
            self._take_dense(Batch(self._checked(rows, kept), times, ticks))
        self._observations += count
        return self._events()

    def _events(self) -> list[Change]:
        events = self._channels.events()
        return [self._roster.translate(change) for change in events] if self._roster else events

    def _take_by_step(self, rows: Floats, times: Ints | None, clock: Ints | None) -> int:
        """Returns how many the compiled step could take."""
        done = 0
        while done < len(rows) and (seat := self.seat()):
            job = np.array([[seat.address, done, len(rows), NEVER]])
            take(self.rule, job, rows, times, clock)
            done = job.item(1)
            if not seat.is_waiting:
                break
            self._look(seat)
        return done

    def seat(self) -> Seat | None:
        """Its place in the compiled step, if that can take its next rows. Call `look` when it is waiting."""
        if self._seat and self._seat.is_lent:
            return self._seat
        roster = self._roster
        if not self._channels.may_lend or (roster and not (roster.is_plain and self._is_latest_complete())):
            return None
        if not (
            loan := self._channels.loan((roster.passed_over, roster.columns) if roster else SAME_NUMBERING)
        ):
            return None
        if self._seat:
            self._seat.lend(*loan)
        else:
            self._seat = Seat(*loan)
        return self._seat

    def _is_latest_complete(self) -> bool:
        """The compiled step tells a repeated value by the row before alone."""
        return not np.isnan(self.latest(1).rows).any()

    def latest(self, count: int) -> Batch:
        """Of those that the channels have taken, in the caller's columns. No column may be new."""
        stop = self.taken
        batch = self._channels.parts.recent.raw.between(stop - count, stop)
        return batch._replace(rows=batch.rows[:, self._roster.columns.argsort()]) if self._roster else batch

    def look(self) -> list[Change]:
        """As `events`, for the row at which the compiled step has stopped."""
        assert self._seat is not None
        self._look(self._seat)
        return self._events()

    def _look(self, seat: Seat) -> None:
        self._catch_up()
        seat.recall()
        self._channels.resume(seat.outcomes.tolist())

    def _take_dense(self, batch: Batch) -> None:
        if not self._roster:
            self._channels.take(batch)
            return
        for part in self._roster.admit(batch):
            self._channels.take_with_gaps(part)

    def _checked(self, given: Any, kept: slice) -> Floats:
        rows: Floats = np.asarray(given, np.float64)
        past, skips, width = self._channels.past, self.rule.skips_missing, self.width
        if not self.observations or (skips and rows.shape[1] > width):
            check_width(rows.shape[1], past.keep)
        elif rows.shape[1] != width and not skips:
            raise wrong_width(self.observations, rows.shape[1], width)
        is_complete = check_values(rows, self.observations, self.rule.kind, skips)
        if not self._roster and not (is_complete and (rows.shape[1] == width or not self.observations)):
            self._roster = Roster(self.rule, width, past.count)
        flags = rows.flags
        return rows if self.rule.thin == 1 and flags.c_contiguous and flags.writeable else rows[kept].copy()

    def _take_sparse(self, rows: SparseRows, kept: slice, times: Ints, ticks: Ints) -> None:
        """Ids get columns while they are few. A stream that outgrows them goes on with sparse rows."""
        if self._objects:
            raise InputError(
                f"Counts cannot be compared by {self.rule.metric_name}. Choose a named metric of vectors."
            )
        rows.check(self.observations, self.rule.kind)
        if self.rule.thin > 1:
            rows = rows.select(kept)
        done = 0
        if not self._sparse:
            self._columns = self._columns or ColumnIndex()
            for dense in self._columns.densify(rows, may_stop=self._channels.can_turn_pairwise):
                self._share_layout()
                self._channels.take(
                    Batch(dense, times[done : done + len(dense)], ticks[done : done + len(dense)])
                )
                done += len(dense)
            if done < len(times):
                self._turn_sparse(self._columns)
        for start in range(done, len(times), CHUNK):
            assert self._sparse is not None
            part = slice(start, start + CHUNK)
            self._channels.take(
                Batch(self._sparse.take(split_rows(rows.select(part))), times[part], ticks[part])
            )

    def _turn_sparse(self, columns: ColumnIndex) -> None:
        past = self._channels.past
        first = max(0, past.count - self.rule.window)
        self._sparse, self._columns = SparseWindow(self.rule.kind, self.rule.window, first), None
        lagged = self._sparse.take(split_rows(columns.sparsify(past.between(first, past.count).rows)))
        self._share_layout()
        self._channels.turn_pairwise(lagged)

    def _share_layout(self) -> None:
        self._channels.share_layout(self._sparse or self._columns)

    @property
    def width(self) -> int:
        """Of the widest row so far."""
        return self._roster.width if self._roster else self._channels.past.width

    @property
    def features(self) -> Ints | None:
        """The caller's column for each of the channels'. None while they have always been the same."""
        return self._roster.columns if self._roster else None

    @property
    def taken(self) -> int:
        """The observations that the channels have had: neither thinned out nor empty."""
        self._catch_up()
        return self._channels.past.count

    def position(self, index: int) -> int:
        """Where one of the latest observations stands among those taken."""
        return self._roster.position(index) if self._roster else index // self.rule.thin

    @property
    def parts(self) -> Parts:
        self._catch_up()
        ids = self._columns.ids if self._columns else self.features
        return self._channels.parts._replace(has_values=not (self._sparse or self._objects), ids=ids)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._channels.warnings

    def status(self) -> StreamStatus:
        passed_over = self._roster.passed_over if self._roster else 0
        status = self._channels.status(self.observations - passed_over)
        return status._replace(observations=self.observations)

    def trace(self) -> Trace:
        self._catch_up()
        return self._channels.trace()

    def state(self) -> State:
        return {
            "observations": self.observations,
            "columns": self._columns and self._columns.state(),
            "sparse": self._sparse and self._sparse.state(),
            "objects": self._objects and encode_object(self._objects.held),
            "roster": self._roster and self._roster.state(),
        } | self._channels.state()

    @classmethod
    def from_state(cls, rule: Rule, table: Table | None, state: State) -> "Stream":
        stream = cls(rule, table)
        stream._observations = state["observations"]
        stream._columns = state["columns"] and ColumnIndex(**state["columns"])
        stream._sparse = state["sparse"] and SparseWindow.from_state(rule.kind, rule.window, state["sparse"])
        stream._roster = state["roster"] and Roster.from_state(rule, state["roster"])
        if stream._objects:
            stream._objects.held = decode_object(state["objects"])
        stream._share_layout()
        stream._channels.restore(state)
        return stream

    def to_bytes(self) -> bytes:
        return pack(self.state())

    @classmethod
    def from_bytes(cls, rule: Rule, table: Table | None, data: bytes) -> "Stream":
        """The stream goes on exactly as it would have, given the rule and table that it had."""
        return cls.from_state(rule, table, unpack(data, "This stream's stored state", "stream"))

    def retuned(self, rule: Rule) -> "Stream":
        """With all that it has learnt, under a rule that differs in `arl` or `min_severity` alone."""
        stream = Stream.from_bytes(rule, self.table, self.to_bytes())
        if rule.arl != self.rule.arl:
            stream._channels.aim_again()
        return stream

    def __getstate__(self) -> State:
        self._catch_up()
        return vars(self) | {"_seat": None}

    def copy(self) -> "Stream":
        return Stream.from_bytes(self.rule, self.table, self.to_bytes())
