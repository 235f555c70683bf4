"""When each of a shard's streams is saved, and when it is reported."""

import time
from collections.abc import Callable, Collection, Iterable
from itertools import islice

from gstream_operators.shards.messages import Expiry, Finding, Reply

# Streams are saved in turn, so that every one has been saved by the end of a round. A longer round writes
# fewer snapshots, and leaves a restart more of the log to go through again: half a round, on the whole.
ROUND_STEPS = 1000
ROUND_OBSERVATIONS = (1_000_000, 5_000_000)
"""The fewest and the most of a shard. Between the two, each of its streams has `ROUND_STEPS`."""
SHORTEST_ROUND = 250
"""Observations of each stream. Loading its snapshot takes as long as going through so many."""
OBSERVATION_BYTES = 512
"""A larger one counts for more, which bounds the size of the log."""

MOST_SNAPSHOTS_PUT_OFF, _SHARE_PUT_OFF = 16, 1 / 256
"""A call and a commit cost as much as a few snapshots, so a large shard waits until it owes some."""
SNAPSHOT_BYTES_PER_PAGE = 8 * 2**20
REPORTS_PER_STEP = 16
REPORTS_PER_PAGE = 50
REPORTS_PER_SECOND = 40
REPORTS_AT_ONCE = 1000
QUIET_SECONDS = 2.0
_QUIET_GAPS, _GAPS_REMEMBERED = 3, 10


class Upkeep:
    def __init__(
        self, streams: Collection[int], snapshot: Callable[[int], bytes], report: Callable[[int, Reply], None]
    ) -> None:
        """`streams` are the shard's own, which come and go. `report` adds one's report to a reply."""
        self._streams, self._snapshot, self._report = streams, snapshot, report
        self._unsaved: dict[int, int] = {}  # Since which step, oldest first.
        self._unreported: dict[int, None] = {}  # Oldest first.
        self._pressing: dict[int, None] = {}  # Of those, the ones with an alarm, or with no report so far.
        self._known: set[int] = set()
        self._urgent: set[int] = set()
        self._snapshots_owed = 0.0

    def note_moved(self, streams: Collection[int], step: int) -> None:
        moved = dict.fromkeys(streams)
        self._unreported |= moved
        if unsaved := moved.keys() - self._unsaved.keys():
            self._unsaved |= dict.fromkeys(sorted(unsaved), step)
            self._pressing |= dict.fromkeys(sorted(unsaved - self._known))
            self._known |= unsaved

    def note_loaded(self, streams: Collection[int]) -> None:
        self._unreported |= dict.fromkeys(streams)
        self._known.update(streams)

    def note_ended(self, stream: int) -> None:
        for table in (self._unsaved, self._unreported, self._pressing):
            table.pop(stream, None)
        self._known.discard(stream)

    def note_urgent(self, stream: int) -> None:
        """It has failed or is mended, and is saved and reported in the next reply.

        A replay under a mended metric would not fail where the run did, so the log is not left to do it.
        """
        self._urgent.add(stream)

    def end_step(self, reply: Reply, observations: int, size: int, *, save: bool) -> Reply:
        """Complete the reply to a step that brought so many observations, in so many bytes.

        Its alarms are waited for, so it has few reports, and only the snapshots that cannot wait.
        """
        if save:
            streams, (fewest, most) = len(self._streams), ROUND_OBSERVATIONS
            length = max(fewest, min(streams * ROUND_STEPS, most), streams * SHORTEST_ROUND)
            share = max(max(observations, size / OBSERVATION_BYTES) / length, 1 / ROUND_STEPS)
            self._snapshots_owed += streams * share
            ended = {event.report.stream for event in reply.events if isinstance(event, Expiry)}
            self._save_all(ended | self._urgent, reply)
        alarmed = [event.stream for event in reply.events if isinstance(event, Finding)]
        first = dict.fromkeys(stream for stream in alarmed if stream in self._unreported)
        self._pressing |= first
        due = self._unreported if len(self._streams) <= REPORTS_PER_STEP else first
        return self._finish(reply, islice(due, REPORTS_PER_STEP))

    def page(self, reports: int, *, save: bool) -> Reply:
        """Some of the snapshots that are due, and if `save` all are. Pressing reports, or else so many."""
        if save:
            self._snapshots_owed = len(self._unsaved)
        size = self._save_all(self._urgent, reply := Reply())
        while self._snapshots_owed >= 1 and self._unsaved and size < SNAPSHOT_BYTES_PER_PAGE:
            size += self._save_all([next(iter(self._unsaved))], reply)
            self._snapshots_owed -= 1
        if self._pressing:
            return self._finish(reply, islice(self._pressing, REPORTS_PER_PAGE))
        return self._finish(reply, islice(self._unreported, reports))

    def _save_all(self, streams: Iterable[int], reply: Reply) -> int:
        size = 0
        for stream in streams:
            self._unsaved.pop(stream, None)
            data = reply.snapshots[stream] = self._snapshot(stream) if stream in self._streams else None
            size += len(data or b"")
        return size

    def _finish(self, reply: Reply, due: Iterable[int]) -> Reply:
        for stream in sorted({*due, *self._urgent} & self._unreported.keys()):
            del self._unreported[stream]
            self._pressing.pop(stream, None)
            self._report(stream, reply)
        self._urgent.clear()
        if not self._unsaved:
            self._snapshots_owed %= 1
        put_off = min(MOST_SNAPSHOTS_PUT_OFF, len(self._streams) * _SHARE_PUT_OFF)
        reply.has_snapshots_due = self._snapshots_owed >= max(1, put_off)
        reply.has_pressing_reports = bool(self._pressing)
        reply.reports_due, reply.streams = len(self._unreported), len(self._streams)
        reply.oldest_unsaved_step = next(iter(self._unsaved.values()), None)
        return reply


class ReportPace:
    """How many reports a run may ask its shards for, beyond those that press.

    One costs as much as dozens of observations. So a small fleet's are always fresh, and a large one's are
    renewed in turn, at a rate that does not grow with it. All catch up in an unusual pause of the input.
    """

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self._allowed, self._counted_at = float(REPORTS_AT_ONCE), now()
        self._idle_since = now()
        self._longest_gap = self._gap_ended = 0.0

    def note_step_begun(self) -> None:
        now = self._now()
        is_old = now - self._gap_ended > _GAPS_REMEMBERED * self._longest_gap
        if is_old or now - self._idle_since > self._longest_gap:
            self._longest_gap, self._gap_ended = now - self._idle_since, now

    def note_step_ended(self) -> None:
        self._idle_since = self._now()

    def allowed(self) -> int:
        now = self._now()
        earned, self._counted_at = (now - self._counted_at) * REPORTS_PER_SECOND, now
        self._allowed = min(REPORTS_AT_ONCE, self._allowed + earned)
        is_quiet = now - self._idle_since > max(QUIET_SECONDS, _QUIET_GAPS * self._longest_gap)
        return REPORTS_AT_ONCE if is_quiet else int(self._allowed)

    def spend(self, reports: int) -> None:
        self._allowed = max(0.0, self._allowed - reports)
