"""When each of a shard's streams is saved, and when it is reported."""

from collections.abc import Callable, Collection, Iterable
from itertools import islice

from gstream_operators.shards.messages import Expiry, Finding, Reply

# Streams are saved in turn, a few at each step, so that every one has been saved by the time the shard has
# been through any one of these. They bound the log, and so the time that a restart takes.
ROUND_OBSERVATIONS = 1_000_000
ROUND_BYTES = 512 * 2**20
ROUND_STEPS = 500

REPORTS_PER_REPLY = 100
SNAPSHOT_BYTES_PER_PAGE = 8 * 2**20


class Upkeep:
    def __init__(
        self, streams: Collection[int], snapshot: Callable[[int], bytes], report: Callable[[int, Reply], None]
    ) -> None:
        """`streams` are the shard's own, which come and go. `report` adds one's report to a reply."""
        self._streams, self._snapshot, self._report = streams, snapshot, report
        self._unsaved: dict[int, int] = {}  # Since which step, oldest first.
        self._unreported: dict[int, None] = {}  # Oldest first.
        self._urgent: set[int] = set()
        self._snapshots_owed = 0.0

    def note_moved(self, streams: Collection[int], step: int) -> None:
        for stream in streams:
            self._unsaved.setdefault(stream, step)
            self._unreported[stream] = None

    def note_loaded(self, streams: Iterable[int]) -> None:
        self._unreported |= dict.fromkeys(streams)

    def note_ended(self, stream: int) -> None:
        self._unsaved.pop(stream, None)
        self._unreported.pop(stream, None)

    def note_urgent(self, stream: int) -> None:
        """It has failed or is mended, and is saved and reported in the next reply."""
        self._urgent.add(stream)

    def end_step(self, reply: Reply, observations: int, size: int, *, save: bool) -> Reply:
        """Complete the reply to a step that brought so many observations, in so many bytes."""
        if save:
            share = max(observations / ROUND_OBSERVATIONS, size / ROUND_BYTES, 1 / ROUND_STEPS)
            self._snapshots_owed += len(self._streams) * share
            for stream in [event.report.stream for event in reply.events if isinstance(event, Expiry)]:
                self._save(stream, reply)
            self._save_page(reply)
        return self._finish(reply, (event.stream for event in reply.events if isinstance(event, Finding)))

    def page(self, *, save: bool) -> Reply:
        """The next page of the reports and the snapshots that are due. If `save`, all snapshots are."""
        if save:
            self._snapshots_owed = len(self._unsaved)
        self._save_page(reply := Reply())
        return self._finish(reply)

    def _save_page(self, reply: Reply) -> None:
        # A replay under a mended metric would not fail where the run did, so the log is not left to do it.
        size = sum(self._save(stream, reply) for stream in self._urgent)
        while self._snapshots_owed >= 1 and self._unsaved and size < SNAPSHOT_BYTES_PER_PAGE:
            size += self._save(next(iter(self._unsaved)), reply)
            self._snapshots_owed -= 1
        if not self._unsaved:
            self._snapshots_owed %= 1
        reply.has_snapshots_due = self._snapshots_owed >= 1

    def _save(self, stream: int, reply: Reply) -> int:
        self._unsaved.pop(stream, None)
        data = reply.snapshots[stream] = self._snapshot(stream) if stream in self._streams else None
        return len(data or b"")

    def _finish(self, reply: Reply, alarmed: Iterable[int] = ()) -> Reply:
        due = {*alarmed, *self._urgent, *islice(self._unreported, REPORTS_PER_REPLY)}
        for stream in due & self._unreported.keys():
            del self._unreported[stream]
            self._report(stream, reply)
        self._urgent.clear()
        reply.reports_due, reply.streams = len(self._unreported), len(self._streams)
        reply.oldest_unsaved_step = next(iter(self._unsaved.values()), None)
        return reply
