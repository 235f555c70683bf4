"""The silences of a run's keys, judged step by step. Its state is saved now and then, as a stream's is."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.changes.change import Change
from gstream_kernels.changes.ending import RECOVERED
from gstream_kernels.serialization import pack, unpack
from gstream_kernels.silence.alarm import MOST_HISTORY, OFF, SHARE, Patience, silence_alarm
from gstream_kernels.silence.keys import CAME_BACK, FELL_SILENT, Event, Pulse, Roll, Terms
from gstream_operators.buckets.bucket_spec import BucketSpec
from gstream_operators.buckets.partials import Partials
from gstream_operators.options.run_files import DAMAGED
from gstream_operators.shards.messages import Finding
from gstream_operators.shards.tunings import Era, Tunings
from gstream_operators.store.backlog import Step
from gstream_operators.store.store import Store

_STEPS_PER_SAVE = 100
_LEAST_ROWS_PER_SAVE, _ROWS_PER_KEY = 200_000, 100


class RollCall:
    def __init__(self, store: Store, spec: BucketSpec, tunings: Tunings) -> None:
        """Goes on from the last commit."""
        self._store, self._timeline, self._tunings = store, spec.timeline, tunings
        bucket = spec.timeline.bucket
        self._slot_length = bucket.length if bucket else 1
        self._terms = Terms(
            bucketed=bucket is not None,
            slot_moments=float(self._slot_length * spec.timeline.has_dates),
            history=min(spec.history, MOST_HISTORY),
            expire=2**62 if spec.expire is None else spec.expire,
        )
        self._roll, self._pulse = Roll.of(0), Pulse.none()
        self._open: dict[int, Change] = {}
        self._limits: dict[int, Floats] = {}  # By the era's first slot.
        self._unsaved_rows = 0
        self.oldest_unsaved_step: int | None = None
        saved_step = self._load()
        for number, step in store.backlog.logged(after=saved_step):
            self.take(number, step)

    def take(self, number: int, step: Step) -> list[Finding]:
        """The silences that this step opens and closes, in order."""
        if self._timeline.clock == "none":
            return []
        self.oldest_unsaved_step = self.oldest_unsaved_step or number
        self._unsaved_rows += len(step.partials or ())
        self._roll = self._roll.with_room_for(len(self._store.streams.keys))
        heard = step.partials and Partials(step.partials.stream, step.partials.slot)
        return [
            self._finding(event, era)
            for era, rows, until in self._tunings.spans(heard, step.until)
            if rows or until == step.until
            for event in self._call(rows, until, self._limits_in(era))
        ]

    def _call(self, rows: Partials | None, until: int, limits: Floats) -> list[Event]:
        order = np.argsort(rows.slot, kind="stable") if rows else np.zeros(0, np.int64)
        keys, slots = (rows.stream[order], rows.slot[order]) if rows else (order, order)
        keys, events = keys.astype(np.int32), []
        # A key that lags behind the others is learnt from, and is not judged by a past that it was not in.
        if old := int(slots.searchsorted(self._pulse.slots[-1])) if len(self._pulse.slots) else 0:
            unjudged = np.column_stack([limits[:, 0], np.full(len(limits), OFF)])
            events += self._hear(Pulse.none(), keys[:old], slots[:old], int(slots[0]), unjudged)[0]
        if len(self._pulse.slots):
            self._roll.note_lags(keys, np.maximum(0, self._pulse.slots[-1] - slots))
        new, self._pulse = self._hear(self._pulse, keys[old:], slots[old:], until, limits)
        return events + new

    def _hear(
        self, pulse: Pulse, keys: NDArray[np.int32], slots: Ints, until: int, limits: Floats
    ) -> tuple[list[Event], Pulse]:
        begins = np.diff(slots, prepend=slots[:1] - 1) > 0
        times = self._timeline.starts(slots[begins]) if len(slots) else slots
        clock = self._timeline.wall_clock(times) if len(slots) else None
        first_new = len(pulse.slots)
        pulse = pulse.followed_by(slots[begins], (times if clock is None else clock).astype(np.float64))
        beats = first_new - 1 + np.cumsum(begins)
        return self._roll.call(keys, beats, pulse, first_new, until, limits, self._terms), pulse.remembered()

    def _limits_in(self, era: Era) -> Floats:
        keys, limits = self._store.streams.keys, self._limits.get(era.since, np.zeros((0, 2)))
        if len(limits) < len(keys):
            tunings = map(era.of, keys[len(limits) :])
            more = [(SHARE / tuning.arl, tuning.silence / self._slot_length) for tuning in tunings]
            limits = self._limits[era.since] = np.vstack([limits, more])
        return limits

    def _finding(self, event: Event, era: Era) -> Finding:
        start, time = self._timeline.start, self._timeline.start(event.slot)
        if event.what != FELL_SILENT:
            ending = RECOVERED if event.what == CAME_BACK else "expired"
            return Finding(
                event.key,
                replace(self._open.pop(event.key), open=False, ending=ending, last_seen_time=time),
                None,
            )
        tuning = era.of(self._store.streams.keys[event.key])
        missed = min(event.slot, event.last + max(1, round(event.usual)))
        change = self._open[event.key] = silence_alarm(
            index=event.reports,
            time=time,
            last=start(event.last),
            missed=(event.reports, start(missed)),
            allowed=event.allowed * self._slot_length,
            usual=event.usual * self._slot_length,
            patience=Patience(tuning.arl, tuning.silence),
            dated=self._timeline.has_dates,
        )
        return Finding(event.key, change, None)

    @property
    def is_due(self) -> bool:
        """Whether the log has been kept for it long enough."""
        steps = self._store.checkpoint.step - (self.oldest_unsaved_step or self._store.checkpoint.step)
        most_rows = max(_LEAST_ROWS_PER_SAVE, _ROWS_PER_KEY * len(self._store.streams.keys))
        return steps >= _STEPS_PER_SAVE or self._unsaved_rows >= most_rows

    def save(self) -> None:
        """In a transaction, with every step that it has taken logged."""
        if self.oldest_unsaved_step is not None:
            state = {
                "step": self._store.checkpoint.step,
                "roll": self._roll,
                "pulse": self._pulse,
                "open": [(key, change.state()) for key, change in self._open.items()],
            }
            self._store.database.execute("INSERT OR REPLACE INTO roll_call VALUES (1, ?)", (pack(state),))
            self.oldest_unsaved_step, self._unsaved_rows = None, 0

    def _load(self) -> int:
        if not (data := self._store.database.value("SELECT data FROM roll_call")):
            return 0
        state = unpack(data, "The record of the keys' gaps", "roll call", if_damaged=DAMAGED)
        self._roll, self._pulse = Roll(*state["roll"]), Pulse(*state["pulse"])
        self._open = {key: Change.from_state(change) for key, change in state["open"]}
        return int(state["step"])
