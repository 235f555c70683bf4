"""A stream's latest observations as they came, kept for learning adjustments and explaining alarms."""

from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Flags, Floats, Ints, Scalar, Singles
from gstream_kernels.observations.narrowing import as_small_counts, fits_single_precision
from gstream_kernels.serialization import State

NEVER = 2**62
"""A count that no stream reaches."""
_NO_SINGLES, _NO_DOUBLES = np.zeros((0, 0), np.float32), np.zeros((0, 0))


class Batch(NamedTuple):
    rows: Floats
    times: Ints  # The caller's stamps.
    ticks: Ints  # What cycles follow: the wall clock in microseconds, or the observation's index.

    def cut(self, start: int, stop: int | None = None) -> "Batch":
        part = slice(start, stop)
        return Batch(self.rows[part], self.times[part], self.ticks[part])


class RingBuffer:
    """A ring that grows until it holds `keep` observations. They are numbered from 0.

    Rows are held in single precision for as long as that loses nothing, as with counts and embeddings.
    """

    def __init__(self, keep: int) -> None:
        self.keep = keep
        self.first = self.count = 0
        self._ring = Batch(np.empty((0, 0), np.float32), np.empty(0, np.int64), np.empty(0, np.int64))

    @classmethod
    def holding(cls, latest: Batch, count: int, keep: int) -> "RingBuffer":
        """A ring that has had `count` observations, of which these are the latest."""
        ring, latest = cls(keep), latest.cut(-keep)
        ring.first = ring.count = count - len(latest.times)
        if len(latest.times):
            ring.extend(latest)
        return ring

    @property
    def width(self) -> int:
        return int(self._ring.rows.shape[1])

    @property
    def ring(self) -> NDArray[np.floating[Any]]:
        """Observation `t` is in row `t % len(ring)`."""
        return self._ring.rows

    def lend(self) -> tuple[Singles, Floats, Ints, Ints]:
        """The rows, as singles or else as doubles, with their times and ticks, for a kernel to write to."""
        rows, times, ticks = self._ring
        if rows.itemsize == 4:
            return cast(Singles, rows), _NO_DOUBLES, times, ticks
        return _NO_SINGLES, rows, times, ticks

    @property
    def full_at(self) -> int:
        """The count beyond which the ring must grow."""
        return self.first + len(self._ring.times) if len(self._ring.times) < self.keep else NEVER

    def catch_up(self, rows: int) -> None:
        """A kernel has written so many more."""
        self.count += rows
        self.first = max(self.first, self.count - self.keep)

    def extend(self, batch: Batch) -> None:
        """Add at most `keep` observations. Where they are wider than those before, those were zero."""
        added, width = batch.rows.shape
        needed = min(self.keep, self.count - self.first + added)
        if needed > len(self._ring.times) or width > self.width:
            self._resize(
                self.keep if 3 * needed > self.keep else max(2 * needed, len(self._ring.times)), width
            )
        if self._ring.rows.itemsize == 4 and not fits_single_precision(batch.rows):
            self._ring = self._ring._replace(rows=self._ring.rows.astype(np.float64))
        self._write(batch, self.count)
        self.catch_up(added)

    def overwrite(self, rows: Floats) -> None:
        """Replace the rows of all the observations that are held."""
        held, self.count = self.between(self.first, self.count), self.first
        self.extend(held._replace(rows=rows))

    def widen(self, width: int, value: float) -> None:
        """Add columns, which have had this value so far."""
        old = self.width
        self._resize(len(self._ring.times), width)
        self._ring.rows[:, old:] = value

    def between(self, start: int, stop: int) -> Batch:
        """A copy, in double precision."""
        return Batch(
            self.rows(start, stop), self.times(start, stop), _part(self._ring.ticks, start, stop, np.int64)
        )

    def rows(self, start: int, stop: int) -> Floats:
        return _part(self._ring.rows, start, stop, np.float64)

    def repeated(self, start: int, stop: int) -> Flags:
        """Whether each value equals that in the row before."""
        ring = self._ring.rows
        first = (start - 1) % len(ring)
        end = first + 1 + stop - start
        rows = ring[first:end] if end <= len(ring) else self.rows(start - 1, stop)
        return cast(Flags, rows[1:] == rows[:-1])

    def column(self, column: int, start: int, stop: int) -> Floats:
        return _part(self._ring.rows[:, column], start, stop, np.float64)

    def times(self, start: int, stop: int) -> Ints:
        return _part(self._ring.times, start, stop, np.int64)

    def time(self, position: int) -> int:
        return int(self._ring.times.item(position % len(self._ring.times)))

    def _slots(self, start: int, stop: int) -> Ints:
        return np.arange(start, stop) % max(1, len(self._ring.times))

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
            np.zeros((capacity, width), self._ring.rows.dtype),
            np.zeros(capacity, np.int64),
            np.zeros(capacity, np.int64),
        )
        self._write(held, self.first)

    def state(self) -> State:
        slots = self._slots(self.first, self.count)
        rows, times, ticks = (column[slots] for column in self._ring)
        held = {"rows": as_small_counts(rows), "times": times, "ticks": ticks}
        return {"keep": self.keep, "first": self.first, "held": held}

    @classmethod
    def from_state(cls, state: State) -> "RingBuffer":
        held = Batch(**state["held"])
        count = state["first"] + len(held.times)
        return cls.holding(held._replace(rows=held.rows.astype(np.float64)), count, state["keep"])


def _part(ring: NDArray[Any], start: int, stop: int, dtype: type[Scalar]) -> NDArray[Scalar]:
    first = start % (len(ring) or 1)
    end = first + stop - start if stop > start else first
    if end <= len(ring):
        return ring[first:end].astype(dtype)
    return np.concatenate((ring[first:], ring[: end - len(ring)]), dtype=dtype)
