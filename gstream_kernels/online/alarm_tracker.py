"""Turns one channel's crossings into alarms: one for each change, opened, refined and closed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gstream_kernels.changes.change import Change
from gstream_kernels.changes.comparison import Comparison
from gstream_kernels.changes.ending import LATEST, NEW_NORMAL, RECOVERED
from gstream_kernels.channels.channel import Channel, Crossing, Layout
from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State

_HURRIED = 7
"""A hurried channel waits this many times as long between refinements."""


class Sighting(NamedTuple):
    """A state of one channel's alarm. Under a graded rule, the pager decides what becomes of it."""

    position: int  # Of the observation that brought it.
    time: int
    change: Change
    described: bool  # Whether it has been explained anew. Only then are the other two given.
    comparison: Comparison | None
    run_length: float | None


@dataclass
class _Episode:
    """An open alarm. Its change estimate is where the channel's regime starts."""

    change: Change
    detected: int  # The observation that opened it.
    earliest: int  # The change before it, which bounds its estimate.
    strength: float  # Of the best estimate so far.
    refine_at: int  # Refinements come at doubling intervals.
    reported: bool  # False while its severity is too low.


class AlarmTracker:
    def __init__(self, rule: Rule, channel: Channel) -> None:
        self.channel, self._rule = channel, rule
        self.layout: Layout = None
        self.sightings: list[Sighting] = []  # In order, until the caller takes them.
        self._comparison: Comparison | None = None  # Of the latest description.
        self._episode: _Episode | None = None

    def feed(self, batch: Batch) -> None:
        self.follow(self.channel.advance(batch))

    @property
    def closes_next(self) -> bool:
        """Whether the next observation ends its alarm."""
        return bool(self._episode) and self.channel.has_passed

    def follow(self, pauses: Iterator[bool]) -> None:
        for crossed in pauses:
            if self.closes_next:
                self.close()
            if crossed:
                self._on_crossing()

    def restate(self, past: Batch) -> None:
        self.close()
        self.channel.restate(past)

    def _on_crossing(self) -> None:
        channel = self.channel
        if self._episode and (
            channel.count >= self._episode.refine_at or not channel.pauses_at_every_crossing
        ):
            self._refine(self._episode)
        crossing = channel.crossing()
        if crossing and self._episode and self._refine(self._episode, only_if_moved=channel.is_hurried):
            crossing = channel.crossing()  # What looked like a second change may be the first.
        if crossing and channel.reconsider(crossing.change.position):
            crossing = channel.crossing()
            if self._episode:  # The old change is no longer seen as it was.
                self._episode.strength = np.inf
        if crossing:
            self.close(crossing.change.position)
            self._open(crossing)
        elif self._episode:
            self._update(**self._now("last_seen_"))

    def _open(self, crossing: Crossing) -> None:
        channel, earliest, now = self.channel, self.channel.regime, self.channel.count
        channel.begin_regime(crossing.change.position)
        change = Change(
            statistic=channel.statistic,
            value=crossing.value,
            threshold=channel.threshold,
            k=crossing.k,
            open=True,
            **self._now(""),
            **self._now("last_seen_"),
            **self._describe(earliest),
        )
        self._episode = _Episode(change, now - 1, earliest, crossing.change.strength, now + 1, reported=False)
        self._update(described=True)

    def _refine(self, episode: _Episode, only_if_moved: bool = False) -> bool:
        """Estimate the open alarm's change again. Returns whether it moved."""
        channel = self.channel
        age = channel.count - episode.detected - 1
        episode.refine_at = channel.count + age * (_HURRIED if channel.is_hurried else 1)
        if not (estimate := channel.locate(episode.earliest)):
            return False
        moved = estimate.position != channel.regime
        if moved and (estimate.position > episode.detected or estimate.strength <= episode.strength):
            return False
        episode.strength = max(episode.strength, estimate.strength)
        if moved:
            channel.move_regime(estimate.position)
        if moved or not only_if_moved:
            self._update(described=True, **self._describe(episode.earliest))
        return moved

    def _now(self, prefix: str) -> State:
        return self._moment(prefix, self.channel.count - 1)

    def _moment(self, prefix: str, position: int) -> State:
        return {f"{prefix}index": position * self._rule.thin, f"{prefix}time": self.channel.time(position)}

    def _describe(self, earliest: int) -> State:
        """The fields of an alarm that follow from its change estimate."""
        fields = self.channel.explain(earliest, self.layout)._asdict()
        self._comparison = fields.pop("comparison")
        return self._moment("change_", self.channel.regime) | fields

    def _update(self, described: bool = False, **fields: Any) -> None:
        episode = self._episode
        assert episode is not None
        change = episode.change.updated(**fields)
        if not episode.reported and change.severity >= self._rule.min_severity:
            # An alarm that grows into the chosen severity is raised by the observation that takes it there.
            change = change.updated(**self._now(""), **self._now("last_seen_"))
            episode.reported = True
        episode.change = change
        comparison, self._comparison, latest = self._comparison, None, self.channel.count - 1
        if episode.reported:
            run_length = self.channel.run_length() if described and self._rule.graded else None
            time = self.channel.time(latest)
            self.sightings.append(Sighting(latest, time, change, described, comparison, run_length))

    def close(self, next_change: int = 0) -> None:
        if episode := self._episode:
            seen, change = episode.detected + 1, episode.change
            count = self.channel.count
            latest = max(seen, next_change, min(count - LATEST, (count + seen) // 2))
            is_back = change.kind == "excursion" or self.channel.is_back(
                change, episode.earliest, seen, latest
            )
            self._update(open=False, ending=RECOVERED if is_back else NEW_NORMAL)
            self._episode = None

    def state(self) -> State:
        episode = self._episode and vars(self._episode) | {"change": self._episode.change.state()}
        return self.channel.state() | {"episode": episode}

    def restore(self, state: State) -> None:
        self.channel.restore(state)
        episode = state["episode"]
        self._episode = episode and _Episode(Change.from_state(episode.pop("change")), **episode)
