"""How far event time has come, judged so that neither a fast clock nor a quiet key decides it."""

import time
from collections import deque
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Ints
from gstream_operators.buckets.timeline import NEVER, Timeline
from gstream_operators.options.durations import SECOND

QUIET_SECONDS = 5.0
QUIET_ROWS = 50
PARTITION_GRACE_SECONDS = 2.0
LEAST_SILENCE_SECONDS = 60.0


class Watermark:
    """The latest time on which the keys agree, unless a partition holds it back. It never goes back."""

    def __init__(
        self,
        timeline: Timeline,
        lateness: int,
        *,
        keyed: bool,
        reached: int | None = None,
        agreed: int | None = None,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self.time = NEVER if reached is None else reached
        self.unseen_seconds = 0.0
        """How long a row may be there before it is heard. Quiet and silence must last that much longer."""
        self._agreed = NEVER if agreed is None else agreed
        self._timeline = timeline
        self.lateness = lateness
        self._keyed = keyed
        self._now = now
        self._started = self._last_heard = now()
        self._rows = 0
        # By stream: its latest time, and when it was last heard, in rows of all streams and in seconds.
        self._keys = np.zeros(0, dtype=[("latest", np.int64), ("row", np.int64), ("second", np.float64)])
        self._partitions: dict[str, int] = {}
        self._behind: dict[str, bool] = {}
        self._trail: deque[tuple[float, int]] = deque()

    @property
    def reach(self) -> int:
        """How far behind the watermark a row can be, and still be on time."""
        return self.lateness + (self._timeline.bucket.length if self._timeline.bucket else 0)

    def hear(
        self,
        streams: NDArray[np.int32],
        latest: Ints,
        rows_after: Ints,
        rows: int,
        partition: str | None = None,
    ) -> None:
        """Take in a piece of `rows` rows, given each stream's latest time and the rows after its last."""
        if not rows:
            return
        if (missing := int(streams.max()) + 1 - len(self._keys)) > 0:
            self._keys = np.append(self._keys, np.full(missing, np.array((NEVER, 0, 0), self._keys.dtype)))
        self._rows += rows
        self._last_heard = self._now()
        self._keys["latest"][streams] = np.maximum(self._keys["latest"][streams], latest)
        self._keys["row"][streams] = self._rows - rows_after
        self._keys["second"][streams] = self._last_heard
        if partition is not None:
            self._partitions[partition] = max(self._partitions.get(partition, NEVER), _consensus(latest))

    def expect(self, behind: Mapping[str, bool]) -> None:
        """Take in which partitions there are, and which of them have unread messages."""
        if any(self._behind.values()):  # An outage is no silence, and its rows may yet be on their way.
            self._last_heard = self._now()
        self._behind = dict(behind)

    def agreed(self, *, all_read: bool = False) -> int:
        """The latest time on which the keys agree. It is stored, so that a restart need not wait for rows.

        Unless all input has been read, a key is given a few seconds before it counts as quiet.
        """
        self._agreed = self.agreed_for_now(all_read=all_read)
        return self._agreed

    def agreed_for_now(self, *, all_read: bool) -> int:
        """The same, without holding the watermark to it."""
        keys = self._keys[self._keys["latest"] > NEVER]
        recently = self._now() + (1 if all_read else -QUIET_SECONDS - self.unseen_seconds)
        # At first a lone key waits, since others may yet show that its clock is fast.
        if len(keys) > (self._keyed and self._started > recently):
            talking = (keys["second"] > recently) | (self._rows - keys["row"] < max(QUIET_ROWS, len(keys)))
            return max(self._agreed, _consensus(keys["latest"]), _consensus(keys["latest"][talking]))
        return self._agreed

    def advance(self, *, all_read: bool) -> None:
        agreed = self.agreed(all_read=all_read)
        self.time = max(self.time, agreed if all_read else self._held_by_partitions(agreed))

    def first_open_slot(self) -> int:
        """The watermark has closed the slots before this one."""
        return NEVER if self.time == NEVER else self.first_slot_open_at(self.time)

    def first_slot_open_at(self, time: int) -> int:
        # Unless rows merge, one at the watermark need not wait: later rows of that time simply follow it.
        return self._timeline.slot(time - self.lateness) + (not self._timeline.merges)

    def listen(self) -> None:
        """Count silence from now."""
        self._started = self._last_heard = self._now()

    def first_slot_open_in_silence(self, latest: int) -> int:
        """The input's silence has closed the slots before this one. `latest` is the latest record's time."""
        timeline, silence = self._timeline, self._now() - self._last_heard - self.unseen_seconds
        wait = (self.lateness + (timeline.bucket.length if timeline.bucket else 0)) * timeline.has_dates
        if silence < max(LEAST_SILENCE_SECONDS, wait / SECOND) or any(self._behind.values()):
            return NEVER
        if self.time == NEVER or not timeline.has_dates or not timeline.bucket:
            return timeline.slot(latest) + 1
        # Event time is taken to have passed as fast as real time, so a fast key's rows wait their turn.
        presumed = timeline.slot(self.time + int(silence * SECOND) - self.lateness)
        return min(timeline.slot(latest) + 1, max(timeline.slot(self.time) + 1, presumed))

    def _held_by_partitions(self, agreed: int) -> int:
        """No partition with unread messages is passed, and one without only after a moment's grace."""
        if len(self._behind) < 2 and not any(self._behind.values()):
            return agreed
        now = self._now()
        self._trail.append((now, agreed))
        while len(self._trail) > 1 and self._trail[1][0] <= now - PARTITION_GRACE_SECONDS:
            self._trail.popleft()
        then, agreed_then = self._trail[0]
        graced = agreed_then if then <= now - PARTITION_GRACE_SECONDS else NEVER
        limits = [
            max(self._partitions.get(name, NEVER), NEVER if behind else graced)
            for name, behind in self._behind.items()
        ]
        return min(agreed, *limits)


def _consensus(latest: Ints) -> int:
    """The latest of the keys' times, once the leading tenth, and at least the leader of two, is left out."""
    place = max(0, len(latest) - 1 - max(1, len(latest) // 10))
    return int(np.partition(latest, place)[place])
