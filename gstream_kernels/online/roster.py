"""Which of the caller's columns and rows a stream's channels are given, where values may be missing.

A column exists from its first value on, and a row without any value is passed over. So the channels number
both in their own way, and alarms are put back into the caller's numbers.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gstream_kernels.arrays import Flags, Ints
from gstream_kernels.changes.change import Change
from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State

_REACH = 1024
"""Positions, beyond two windows, by which an open alarm's change may lie back."""


class Roster:
    def __init__(self, rule: Rule, width: int, count: int) -> None:
        """The channels have had `count` complete rows of this width."""
        self._rule = rule
        self.width = width  # Of the caller's widest row.
        self.columns = np.arange(width)  # The caller's, for each of the channels'.
        self._count = count
        # The positions that follow empty rows, and how many of those there had then been in all.
        self._resumed, self._passed = np.zeros((2, 1), np.int64)
        self._empty = 0

    def admit(self, batch: Batch) -> Iterator[Batch]:
        """The rows as the channels take them, in consecutive batches of one width each."""
        self._forget()
        rows = batch.rows
        self.width = max(self.width, rows.shape[1])
        if rows.shape[1] < self.width:
            rows = np.pad(rows, ((0, 0), (0, self.width - rows.shape[1])), constant_values=np.nan)
        present = rows == rows
        taken = np.asarray(present.any(axis=1))
        if "waveform" in self._rule.channels:  # Once a signal has begun, an empty row keeps its phase.
            taken = np.logical_or.accumulate(taken) | bool(self._count)
        self._number(np.flatnonzero(taken), len(rows))
        if not taken.all():
            rows, present = rows[taken], present[taken]
            batch = Batch(rows, batch.times[taken], batch.ticks[taken])
        start = 0
        for stop, new in [*self._arrivals(present), (len(rows), self.columns[:0])]:
            if stop > start:
                yield batch.cut(start, stop)._replace(rows=rows[start:stop].take(self.columns, axis=1))
            self.columns, start = np.concatenate([self.columns, new]), stop

    def _arrivals(self, present: Flags) -> list[tuple[int, Ints]]:
        """Each row in which columns have their first value, and those columns."""
        if len(self.columns) == self.width:
            return []
        is_new = np.asarray(present.any(axis=0))
        is_new[self.columns] = False
        if not len(new := np.flatnonzero(is_new)):
            return []
        firsts = present[:, new].argmax(axis=0)
        return [(int(row), new[firsts == row]) for row in np.unique(firsts)]

    def _number(self, taken: Ints, total: int) -> None:
        if len(taken) < total or self._empty > self._passed[-1]:
            passed = self._empty + taken - np.arange(len(taken))
            resumes = np.flatnonzero(np.diff(passed, prepend=self._passed[-1]))
            self._resumed = np.append(self._resumed, self._count + resumes)
            self._passed = np.append(self._passed, passed[resumes])
        self._empty += total - len(taken)
        self._count += len(taken)

    def _forget(self) -> None:
        if len(self._resumed) > 1:
            oldest = self._count - 2 * self._rule.window - _REACH
            first = max(0, int(self._resumed.searchsorted(oldest, "right")) - 1)
            self._resumed, self._passed = self._resumed[first:], self._passed[first:]

    @property
    def passed_over(self) -> int:
        """The caller's rows that the empty ones stand for."""
        return self._empty * self._rule.thin

    @property
    def is_plain(self) -> bool:
        """Whether a complete row now needs nothing but its columns put in order."""
        return len(self.columns) == self.width and self._empty == self._passed[-1]

    def catch_up(self, rows: int) -> None:
        """So many complete rows have gone to the channels directly."""
        self._count += rows

    def index(self, index: int) -> int:
        """The caller's index for one of the channels' latest."""
        at = max(0, int(self._resumed.searchsorted(index // self._rule.thin, "right")) - 1)
        return index + int(self._passed[at]) * self._rule.thin

    def position(self, index: int) -> int:
        """The channels' position of one of the caller's latest rows."""
        kept = index // self._rule.thin
        at = max(0, int((self._resumed + self._passed).searchsorted(kept, "right")) - 1)
        return kept - int(self._passed[at])

    def translate(self, change: Change) -> Change:
        evidence = change.evidence
        columns = self.columns[evidence.columns]
        order = np.argsort(columns)
        return replace(
            change,
            index=self.index(change.index),
            change_index=self.index(change.change_index),
            last_seen_index=self.index(change.last_seen_index),
            drivers=tuple(each._replace(column=int(self.columns[each.column])) for each in change.drivers),
            evidence=replace(
                evidence,
                columns=columns[order].astype(np.uint64),
                before=evidence.before[order],
                after=evidence.after[order],
            ),
        )

    def state(self) -> State:
        self._forget()
        return {name.lstrip("_"): value for name, value in vars(self).items() if name != "_rule"}

    @classmethod
    def from_state(cls, rule: Rule, state: State) -> "Roster":
        roster = cls(rule, state["width"], state["count"])
        roster.columns, roster._empty = state["columns"], state["empty"]
        roster._resumed, roster._passed = state["resumed"], state["passed"]
        return roster
