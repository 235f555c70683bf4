"""A stream's latest observations as they came, kept for learning adjustments and explaining alarms."""

from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.snapshot import State


class Batch(NamedTuple):
    rows: Floats
    times: Ints  # The caller's stamps.
    ticks: Ints  # What cycles follow: the wall clock in microseconds, or the observation's index.

    def cut(self, start: int, stop: int | None = None) -> "Batch":
        part = slice(start, stop)
        return Batch(self.rows[part], self.times[part], self.ticks[part])


class Past:
    """A ring that grows until it holds `keep` observations. They are numbered from 0."""

    def __init__(self, keep: int) -> None:
        self.keep = keep
        self.first = self.count = 0
        self._ring = Batch(np.empty((0, 0)), np.empty(0, np.int64), np.empty(0, np.int64))

    @property
    def width(self) -> int:
        return int(self._ring.rows.shape[1])

    def extend(self, batch: Batch) -> None:
        """Add at most `keep` observations. Where they are wider than those before, those were zero."""
        added, width = batch.rows.shape
        needed = min(self.keep, self.count - self.first + added)
        if needed > len(self._ring.times) or width > self.width:
            self._resize(min(self.keep, max(needed * 3 // 2, 16, len(self._ring.times))), width)
        self._write(batch, self.count)
        self.count += added
        self.first = max(self.first, self.count - self.keep)

    def between(self, start: int, stop: int) -> Batch:
        slots = np.arange(start, stop) % max(1, len(self._ring.times))
        return Batch(self._ring.rows[slots], self._ring.times[slots], self._ring.ticks[slots])

    def time(self, position: int) -> int:
        return int(self._ring.times[position % len(self._ring.times)])

    def _write(self, batch: Batch, position: int) -> None:
        rows, times, ticks = self._ring
        start = position % len(times)
        stop = start + len(batch.times)
        if stop > len(times):
            self._write(batch.cut(len(times) - start), 0)
            batch, stop = batch.cut(0, len(times) - start), len(times)
        rows[start:stop, : batch.rows.shape[1]], times[start:stop], ticks[start:stop] = batch

    def _resize(self, capacity: int, width: int) -> None:
        held = self.between(self.first, self.count)
        self._ring = Batch(
            np.zeros((capacity, width)), np.zeros(capacity, np.int64), np.zeros(capacity, np.int64)
        )
        self._write(held, self.first)

    def state(self) -> State:
        return {
            "keep": self.keep,
            "first": self.first,
            "held": self.between(self.first, self.count)._asdict(),
        }

    @classmethod
    def from_state(cls, state: State) -> "Past":
        past = cls(state["keep"])
        past.first = past.count = state["first"]
        if len(state["held"]["times"]):
            past.extend(Batch(**state["held"]))
        return past
