"""What the `feature` and `novelty` channels share: once a change is found, it is followed and explained."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.changes import onset
from gstream_kernels.changes.account import Lead
from gstream_kernels.changes.change import Change
from gstream_kernels.changes.ending import stretch_came_back
from gstream_kernels.changes.trace import BINS, TraceRecorder
from gstream_kernels.channels.channel import QUIET, ChangePoint, Crossing, Explanation, Layout
from gstream_kernels.channels.evidence import Marks, describe_recent
from gstream_kernels.channels.recent import Recent
from gstream_kernels.observations.gaps import carried_forward
from gstream_kernels.observations.ring_buffer import NEVER, Batch
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State

MOST_SPAN = 256
"""Observations in which a change is sought and explained."""
_FIRST_LOOK = 4
_RELOCATED = 16
"""A change estimate may move by this much, for this long."""


class Found(NamedTuple):
    change: ChangePoint
    value: float
    lead: int  # The feature that shows it most.
    aspect: str | None  # Location, spread or stuck, if the channel knows that `lead` has changed so.
    detected: int  # The count at which it was found.
    out_of_step: bool = False  # Whether `lead` is ordinary by itself, and odd only beside the others.


class Follower(ABC):
    """A channel whose value is the logarithm of a run length. It learns its history in one go, at the end."""

    statistic: str
    pauses_at_every_crossing = is_hurried = False

    def __init__(self, rule: Rule, recent: Recent) -> None:
        self._rule, self._recent = rule, recent
        self._span = min(recent.span, MOST_SPAN)
        self.threshold = math.log(rule.arl)
        self.recorder = TraceRecorder.empty()
        self.count = self.regime = 0
        self._found: Found | None = None  # Until its alarm opens.
        self._followed: Found | None = None
        self._look_at = 0  # The count at which to look at it again.
        self._back_at: int | None = None

    @abstractmethod
    def _learn(self) -> None:
        """Start afresh from all that `Recent` holds."""

    @abstractmethod
    def _take(self, rows: Floats, values: Floats) -> tuple[int, int]:
        """Take in rows, and fill in their values, until one needs a look. Returns how many, and its heed."""

    @abstractmethod
    def _look(self, value: float, heed: int) -> Found | None:
        """The new change that the latest row shows, if it does."""

    @property
    def has_passed(self) -> bool:
        return self._followed is None

    def run_length(self) -> float | None:
        return math.exp(min(self._followed.value, 700.0)) if self._followed else None

    def advance(self, batch: Batch) -> Iterator[bool]:
        history, start = self._rule.history, self.count
        if start < history:
            self.count += len(batch.times)
            if self.count == history:
                self._learn()
            return
        values = np.empty((len(batch.times), 1, 1))
        while (done := self.count - start) < len(values):
            stop = min(len(values), self.attend_at - start)
            taken, heed = self._take(batch.rows[done:stop], values[done:stop, 0, 0])
            part = slice(done, done + taken)
            value = self.recorder.add(
                self.count - history, values[part], 0, self.threshold, batch.times[part]
            )
            self.count += taken
            yield from self.resume(value, heed)

    def resume(self, value: float, heed: int) -> Iterator[bool]:
        self._found = None if heed == QUIET else self._look(value, heed)
        if self._found and self._followed and self._is_return(self._found, self._followed):
            self._back_at, self._found, self._look_at = self._found.change.position, None, self.count
        if self._found:
            yield True
        elif self._followed and self.count == self._look_at:
            yield from self._follow(self._followed)

    @property
    def attend_at(self) -> int:
        return self._look_at if self._followed else NEVER

    def catch_up(self, rows: int) -> None:
        self.count += rows

    def _is_return(self, found: Found, followed: Found) -> bool:
        """Whether the new change only undoes the one that is being followed."""
        first, back = max(0, self.count - self._span), found.change.position
        if found.lead != followed.lead or followed.aspect != "location" or not first + 2 < self.regime < back:
            return False
        values = self._recent.adjusted.between(max(first, 2 * self.regime - back - 16), self.count).rows[
            :, found.lead
        ]
        values = carried_forward(values[:, None])[:, 0]
        parts = np.split(values, [self.regime - self.count, back - self.count])
        if np.isnan(parts[0][-1]):
            return False
        before, during, after = map(np.nanmean, parts)
        return bool(abs(after - before) < abs(during - before) / 3)

    def _follow(self, followed: Found) -> Iterator[bool]:
        yield True
        last = self._last_look(followed)
        if self._back_at is not None or self.count >= last:
            self._followed, self.regime = None, self._back_at or self.regime
            yield False
        self._look_at = min(last, self.count + max(_FIRST_LOOK, self.count - followed.detected))

    def _last_look(self, followed: Found) -> int:
        """Enough of the span is then still left to tell what came before."""
        return max(
            self.regime + min(self._rule.max_lag, self._span * 2 // 3), followed.detected + _FIRST_LOOK
        )

    def restate(self, past: Batch) -> None:
        self._followed = None
        if self.count >= self._rule.history:
            self._learn()

    def crossing(self) -> Crossing | None:
        return self._found and Crossing(self._found.value, 0, self._found.change)

    def reconsider(self, change: int) -> bool:
        return False

    def locate(self, earliest: int) -> ChangePoint | None:
        followed = self._followed
        if not followed or self._found:  # The latest rows belong to another change.
            return None
        if followed.aspect == "stuck" or followed.out_of_step or self.count - followed.detected > _RELOCATED:
            return ChangePoint(self.regime, 0.0)
        around = (
            max(self.regime - _RELOCATED, earliest + 1),
            min(self.regime + _RELOCATED, followed.detected - 1),
        )
        return self._locate(followed.lead, followed.aspect, earliest, *around)

    def _locate(self, lead: int, aspect: str | None, earliest: int, low: int, high: int) -> ChangePoint:
        """The best position from `low` to `high`, by the rows from `earliest` on."""
        start, evidence = self._evidence(lead, aspect, earliest)
        rows = self._recent.adjusted.rows(start, self.count)
        within = slice(
            min(high, max(low, start + 1, self.count - self._span * 4 // 5)) - start, high + 1 - start
        )
        split, strength = onset.best_split(rows, evidence, within, only_plausible=bool(aspect))
        return ChangePoint(start + split, strength)

    def _evidence(self, lead: int, aspect: str | None, earliest: int) -> tuple[int, Floats]:
        """The first row that may be read, and what one feature says for each split from there."""
        start = min(max(earliest, self.count - self._span, 0), self.count - 2)
        if not aspect:
            return start, np.zeros(self.count - start)
        values = self._recent.adjusted.column(lead, start, self.count)
        return start, onset.feature_evidence(values, aspect == "spread")

    def begin_regime(self, position: int) -> None:
        self._followed, self._found, self._back_at = self._found, None, None
        self.regime, self._look_at = position, self.count + _FIRST_LOOK

    def move_regime(self, position: int) -> None:
        self.regime = position

    def explain(self, earliest: int, layout: Layout) -> Explanation:
        followed, first = self._followed, max(0, self.count - self._span)
        assert followed is not None
        start = earliest if first < earliest < self.regime - 2 else first
        values = self.recorder.latest(self.count - self._rule.history, min(BINS, self._span))
        lead = (
            Lead(followed.lead, followed.aspect == "stuck", followed.out_of_step)
            if followed.aspect or followed.out_of_step
            else None
        )
        seen = followed.detected if followed.aspect in (None, "location") else self.count
        explanation, self._back_at = describe_recent(
            self._recent,
            Marks(first, start, self.regime, seen, self._back_at, self.count),
            lead,
            layout,
            values,
        )
        if followed.out_of_step and explanation.drivers and explanation.drivers[0].score < 1:
            return explanation._replace(remark="It is out of step with the features that it usually follows.")
        return explanation

    def is_back(self, change: Change, earliest: int, seen: int, latest: int) -> bool:
        if self._back_at is not None:
            return True
        start = max(0, earliest, self.count - self._span)
        stretch = self._recent.stretch(start, self.count)
        is_back = stretch_came_back(stretch, change, self.regime - start, seen - start, latest - start)
        if is_back is None:
            values = self.recorder.latest(self.count - self._rule.history, min(BINS, self.count - latest))
            return bool(values.max() < self.threshold)
        return is_back

    def time(self, position: int) -> int:
        return self._recent.adjusted.time(position)

    def state(self) -> State:
        return {
            "count": self.count,
            "regime": self.regime,
            "followed": self._followed,
            "look_at": self._look_at,
            # Only the first channel's times are ever read.
            "levels": self.recorder.levels,
            "times": self.recorder.times if self._rule.channels[0] == self.statistic else None,
        }

    def restore(self, state: State) -> None:
        self.count, self.regime, self._look_at = state["count"], state["regime"], state["look_at"]
        if followed := state["followed"]:
            self._followed = Found(ChangePoint(*followed[0]), *followed[1:])
        self.recorder = TraceRecorder(
            state["levels"], self.recorder.times if state["times"] is None else state["times"]
        )
