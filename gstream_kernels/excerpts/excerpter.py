"""Feeds a stream a block at a time, and cuts excerpts between the blocks, before their rows are gone.

A stream holds two blocks. Blocks end at fixed positions, so what is cut there does not depend on batching.
Those positions differ from stream to stream, so that a fleet does not cut all its blocks in one step.
"""

from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Ints
from gstream_kernels.changes.change import Change
from gstream_kernels.changes.trace import BINS
from gstream_kernels.excerpts.cutting import cut
from gstream_kernels.excerpts.excerpt import Excerpt
from gstream_kernels.observations.validation import SparseRows
from gstream_kernels.online.parts import Parts
from gstream_kernels.online.stream import Rows, Stream
from gstream_kernels.serialization import State

MOST_DRIVERS = 5
MOST_BLOCKS_OF_A_STREAM = 64
"""No more are kept, so a batch that is longer has only its last ones cut."""

_SHORTEST_KEPT = 40
"""Blocks shorter than this would cost more to cut than to monitor, and show little."""
_FEWEST_USUAL = 16
_AFTER_DETECTION = 4
_STAGGER = 37


class AlarmName(NamedTuple):
    """With the key, it makes an alarm's id."""

    statistic: str
    time: int
    index: int  # type: ignore[assignment]


class Cut(NamedTuple):
    excerpt: Excerpt
    alarm: AlarmName | None = None
    block: int | None = None
    """Its number, if it is a whole block. With neither this nor an alarm, it is the stream's latest."""


@dataclass
class _Recent:
    """An alarm whose change the stream still holds. These are positions."""

    change: int
    detected: int
    usual_from: int
    back: int | None  # Where an excursion ended.
    columns: list[int]
    before: list[tuple[float, float]]  # Each column's mean and spread, as the alarm gives them.
    is_cut: bool = False


class Excerpter:
    __slots__ = ("_alarms", "_block", "_lead")

    def __init__(self, number: int = 0) -> None:
        """The stream's number decides where its blocks end."""
        self._alarms: dict[AlarmName, _Recent] = {}
        self._block, self._lead = 0, number * _STAGGER

    def feed(
        self, stream: Stream, rows: Rows, times: Ints | None, clock: Ints | None, cuts: list[Cut] | None
    ) -> list[Change]:
        """As `Stream.events`. Each completed block, and each alarm's last excerpt, joins any `cuts`."""
        if stream.rule.kind.pairwise:
            return stream.events(rows, times, clock)
        block, thin = self._block_of(stream), stream.rule.thin
        count = len(rows.starts) - 1 if isinstance(rows, SparseRows) else len(rows)
        done, states = 0, []
        while done < count:
            first, taken = stream.observations, stream.taken
            room = block - 1 - (taken + self._lead) % block
            part = slice(done, min(count, done + -first % thin + room * thin + 1))
            if part.stop - done == count:
                changes = stream.events(rows, times, clock)
            else:
                some = rows.select(part) if isinstance(rows, SparseRows) else rows[part]
                changes = stream.events(
                    some, *(each if each is None else each[part] for each in (times, clock))
                )
            for change in changes:
                states.append(change)
                self._note(stream, change, first)
            done = part.stop
            if stream.taken > taken and (stream.taken + self._lead) % block == 0:
                is_recent = count - done <= MOST_BLOCKS_OF_A_STREAM * block * thin
                self._end_block(stream.parts, cuts, is_recent)
        return states

    def look(self, stream: Stream) -> list[Change]:
        """As `Stream.look`."""
        changes = stream.look()
        for change in changes:
            self._note(stream, change, stream.observations - 1)
        return changes

    def block_ends_at(self, stream: Stream) -> int:
        """The count of observations taken which must be reached through `feed`."""
        block, taken = self._block_of(stream), stream.taken
        return taken + block - (taken + self._lead) % block

    def latest(self, stream: Stream) -> list[Cut]:
        """The latest observations, and each alarm whose excerpt is still growing."""
        if not stream.taken:
            return []
        parts, block = stream.parts, self._block_of(stream)
        shown = block if block >= _SHORTEST_KEPT else 2 * block
        growing = [name for name, alarm in self._alarms.items() if not alarm.is_cut]
        return [Cut(self._cut_latest(parts, shown)), *self._cut_alarms(parts, growing)]

    def _block_of(self, stream: Stream) -> int:
        """Half of what a stream under this rule is sure to hold."""
        if not self._block:
            rule, recent = stream.rule, stream.parts.recent
            held = rule.window
            if rule.kind.follows_differences:
                held = recent.span + recent.step if rule.graded else (1 + rule.adjust) * rule.window
            self._block = min(BINS, held // 2)
        return self._block

    @property
    def _reach(self) -> int:
        """How far an alarm's excerpt goes to each side of the change."""
        return 2 * self._block // 3

    def _keeps_blocks(self, parts: Parts) -> bool:
        return self._block >= _SHORTEST_KEPT and "waveform" not in parts.rule.channels

    def _oldest(self, parts: Parts) -> int:
        held_from = parts.recent.first if parts.has_values else 0
        return max(parts.past.first, held_from, parts.past.count - 2 * self._block)

    def _note(self, stream: Stream, change: Change, first: int) -> None:
        name = AlarmName(change.statistic, change.time, change.index)
        known = self._alarms.get(name)
        if change.evidence.count_before and (known or change.index >= first):
            at, evidence = stream.position(change.change_index), change.evidence
            self._alarms[name] = _Recent(
                at,
                stream.position(change.index),
                at - evidence.count_before,
                at + evidence.count_after if change.kind == "excursion" else None,
                [driver.column for driver in change.drivers[:MOST_DRIVERS]],
                [(driver.before, driver.spread_before) for driver in change.drivers[:MOST_DRIVERS]],
                bool(known and known.is_cut),
            )

    def _end_block(self, parts: Parts, cuts: list[Cut] | None, is_recent: bool) -> None:
        block, count = self._block, parts.past.count
        due = [
            name
            for name, alarm in self._alarms.items()
            if not alarm.is_cut and count >= alarm.change + self._reach
        ]
        if cuts is not None:
            if is_recent and self._keeps_blocks(parts):
                cuts.append(Cut(self._cut_latest(parts, block), block=(count - 1) // block))
            cuts += self._cut_alarms(parts, due)
        for name in due:
            self._alarms[name].is_cut = True
        self._alarms = {name: each for name, each in self._alarms.items() if each.change >= count - 2 * block}

    def _cut_latest(self, parts: Parts, length: int) -> Excerpt:
        """What is usual comes from the block before, since its latest lasting change, or from the history."""
        first, count = self._oldest(parts), parts.past.count
        start = max(first, count - length)
        stop = max(start, min(count, first + min(self._block, parts.rule.history)))
        changes = [each for alarm in self._alarms.values() for each in (alarm.change, alarm.back) if each]
        edges = sorted({first, stop, *(change for change in changes if first < change < stop)})
        regimes = map(range, edges[-2::-1], edges[:0:-1])  # The latest first.
        away = [range(alarm.change, alarm.back) for alarm in self._alarms.values() if alarm.back]
        settled = (each for each in regimes if not any(each.start in excursion for excursion in away))
        usual = next((each for each in settled if len(each) >= _FEWEST_USUAL), range(first, stop))
        return cut(parts, range(start, count), usual)

    def _cut_alarms(self, parts: Parts, names: list[AlarmName]) -> list[Cut]:
        """What is usual comes from the observations that the alarm's own figures are set against."""
        cuts, first = [], self._oldest(parts)
        for name in names:
            alarm = self._alarms[name]
            start = max(first, alarm.change - self._reach)
            stop = min(parts.past.count, max(alarm.change + self._reach, alarm.detected + _AFTER_DETECTION))
            usual = range(max(first, alarm.usual_from), alarm.change)
            if not (parts.has_values and alarm.columns and (shown := range(start, stop))):
                continue
            if len(usual) >= min(_FEWEST_USUAL, alarm.change - alarm.usual_from):
                cuts.append(Cut(cut(parts, shown, usual, alarm.columns), alarm=name))
            elif not self._keeps_blocks(parts):  # Those would show more of a change that was found so late.
                cuts.append(Cut(_against(alarm, cut(parts, shown, shown, alarm.columns)), alarm=name))
        return cuts

    def state(self) -> State:
        return {
            "lead": self._lead,
            "alarms": [(name, astuple(alarm)) for name, alarm in self._alarms.items()],
        }

    @classmethod
    def from_state(cls, state: State | None) -> "Excerpter":
        """A snapshot from before there were excerpts has none."""
        excerpter = cls()
        if state:
            excerpter._lead = state["lead"]
            excerpter._alarms = {AlarmName(*name): _Recent(*alarm) for name, alarm in state["alarms"]}
        return excerpter


def _against(alarm: _Recent, excerpt: Excerpt) -> Excerpt:
    """What came before the change is no longer held, so the alarm's own figures stand for it."""
    before = dict(zip(alarm.columns, alarm.before, strict=True))
    figures = np.array([before.get(column, (np.nan, np.nan)) for column in excerpt.columns]).reshape(-1, 2)
    return replace(excerpt, levels=figures[:, 0], spreads=figures[:, 1], cycle=None, noise=None)
