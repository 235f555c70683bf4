"""The streams of some keys, advanced together one step at a time."""

import json
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import cast

import numpy as np

from gstream_kernels.arrays import Ints
from gstream_kernels.errors import InputError
from gstream_kernels.rows import SparseRows
from gstream_kernels.rule import Rule
from gstream_kernels.snapshot import decode_object
from gstream_kernels.stream import Rows, Stream
from gstream_kernels.table import Table
from gstream_operators.allocator import release_freed_memory
from gstream_operators.detecting.messages import Expiry, Finding, Reply, StreamError
from gstream_operators.detecting.objects import as_objects
from gstream_operators.detecting.watched import Watched
from gstream_operators.observing.counts import Counts
from gstream_operators.observing.grid import Bounds
from gstream_operators.observing.grouping import run_starts, runs
from gstream_operators.observing.partials import Partials
from gstream_operators.observing.recipe import Recipe

# Streams are saved in turn, a few at each step, so that every one has been saved by the time the shard has
# been through any one of these. They bound the log, and so the time that a restart takes.
ROUND_OBSERVATIONS = 1_000_000
ROUND_BYTES = 512 * 2**20
ROUND_STEPS = 500

REPORTS_PER_REPLY = 100
SNAPSHOT_BYTES_PER_PAGE = 8 * 2**20


class Shard:
    """A step brings every partial sum of the slots before `until` that has not come before."""

    def begin(self, recipe: Recipe, rule: Rule, table: Table | None) -> Reply:
        self._recipe, self._rule, self._table = recipe, rule, table
        self._streams: dict[int, Watched] = {}
        self._unsaved: dict[int, int] = {}  # Since which step, oldest first.
        self._unreported: dict[int, None] = {}  # Oldest first.
        self._snapshots_owed = 0.0
        self._observations = 0
        return Reply()

    def new_stream(self, number: int) -> Stream:
        return Stream(self._rule, self._table)

    def step(self, number: int, partials: Partials | None, until: int, save: bool) -> Reply:
        """Feed the streams. If `save`, the reply has the first page of the snapshots whose turn it is."""
        self._observations = 0
        reply = self._advance(number, partials, until)
        if save:
            self._snapshots_owed += len(self._streams) * max(
                self._observations / ROUND_OBSERVATIONS,
                (partials.nbytes if partials else 0) / ROUND_BYTES,
                1 / ROUND_STEPS,
            )
            for stream in [event.report.stream for event in reply.events if isinstance(event, Expiry)]:
                self._save(stream, reply)
            self._save_page(reply)
        alarmed = (event.stream for event in reply.events if isinstance(event, Finding))
        return self._finish(reply, alarmed)

    def flush(self, save: bool) -> Reply:
        """The next page of the reports and the snapshots that are due. If `save`, all snapshots are."""
        if save:
            self._snapshots_owed = len(self._unsaved)
        self._save_page(reply := Reply())
        return self._finish(reply)

    def rest(self) -> Reply:
        release_freed_memory()
        return Reply()

    def load(self, snapshots: dict[int, bytes]) -> Reply:
        for stream, data in snapshots.items():
            self._streams[stream] = Watched.from_bytes(self._rule, self._table, data)
            self._unreported[stream] = None
        return Reply(frontiers={stream: self._streams[stream].frontier for stream in snapshots})

    def replay(self, first_number: int, partials: Partials | None, until: int) -> Reply:
        """Take logged steps again, several as one. What they found is in the store already."""
        return Reply(frontiers=self._advance(first_number, partials, until).frontiers)

    def _advance(self, number: int, partials: Partials | None, until: int) -> Reply:
        reply = Reply()
        rest = partials.sorted_by(partials.stream, partials.slot) if partials else None
        while True:
            rows, rest = self._split_at_silences(rest) if rest else (None, None)
            self._feed(rows, until, reply)
            self._expire(until, reply)
            if not rest:
                break
        for stream in reply.frontiers:
            self._unsaved.setdefault(stream, number)
            self._unreported[stream] = None
        return reply

    def _split_at_silences(self, rows: Partials) -> tuple[Partials, Partials | None]:
        """The rows that continue each stream, and those that come after it has expired."""
        if self._recipe.expire is None:
            return rows, None
        starts = run_starts(rows.stream)
        previous = np.roll(rows.slot, 1)
        previous[starts] = [
            self._streams[stream].last_record if stream in self._streams else slot
            for stream, slot in zip(rows.stream[starts].tolist(), rows.slot[starts].tolist(), strict=True)
        ]
        silence = rows.slot - previous > self._recipe.expire
        if not silence.any():
            return rows, None
        silences = np.cumsum(silence)
        later = silences > np.repeat((silences - silence)[starts], np.diff(starts, append=len(rows)))
        return rows[~later], rows[later]

    def _feed(self, rows: Partials | None, until: int, reply: Reply) -> None:
        recipe = self._recipe
        if rows:
            self._note_records(rows, reply)
        if recipe.fits_bounds:
            rows = self._place_on_grids(rows, until, reply)
        if rows and recipe.bucketed:
            rows = rows.totals()
        if recipe.fills_gaps:
            self._feed_every_bucket(rows, until, reply)
        elif rows:
            self._feed_each_row(rows, reply)

    def _note_records(self, rows: Partials, reply: Reply) -> None:
        for stream, first, stop in runs(rows.stream):
            last = int(rows.slot[stop - 1])
            if (watched := self._streams.get(stream)) is None:
                slot, detector = int(rows.slot[first]), self.new_stream(stream)
                watched = self._streams[stream] = Watched(detector, slot, last, slot, self._recipe.bounds)
            watched.last_record = last
            if not self._recipe.fills_gaps:
                reply.frontiers[stream] = watched.frontier = last + self._recipe.bucketed

    def _place_on_grids(self, rows: Partials | None, until: int, reply: Reply) -> Partials | None:
        """Turn points into cells. A stream keeps its points until its history has decided its bounds."""
        recipe, ready = self._recipe, []
        if rows:
            placeable = np.ones(len(rows), dtype=bool)
            for stream, first, stop in runs(rows.stream):
                if (watched := self._streams[stream]).bounds is None:
                    watched.points.append(rows[np.arange(first, stop)])  # A copy, so that `rows` can go.
                    placeable[first:stop] = False
            ready.append(rows if placeable.all() else rows[placeable])
        for stream, watched in self._streams.items():
            if watched.bounds is None:
                if recipe.bucketed:
                    reply.frontiers[stream] = watched.frontier = max(
                        watched.frontier, self._end(watched, until)
                    )
                if watched.observations_held(recipe) >= recipe.history:
                    ready.append(watched.fit_bounds(recipe))
        if not ready or not (points := Partials.join(ready)):
            return None
        assert recipe.grid
        assert points.counts
        firsts, counts = run_starts(points.stream), points.counts
        bounds = [self._streams[stream].bounds for stream in points.stream[firsts].tolist()]
        cells = recipe.grid.cells(counts.cells, cast(list[Bounds], bounds), counts.starts[firsts])
        return replace(points, counts=replace(counts, cells=cells))

    def _feed_each_row(self, rows: Partials, reply: Reply) -> None:
        timeline = self._recipe.timeline
        times = None if timeline.clock == "none" else timeline.starts(rows.slot)
        clock = None if times is None else timeline.wall_clock(times)
        for stream, first, stop in runs(rows.stream):
            part = slice(first, stop)
            observations: Rows
            if rows.objects is not None:
                observations = [decode_object(json.loads(text)) for text in rows.objects[part]]
            elif rows.counts:
                observations = rows.counts[part].as_sparse_rows()
            else:
                assert rows.values is not None
                observations = rows.values[part].astype(np.float64)
            self._detect(stream, observations, _part(times, part), _part(clock, part), reply)
        self._observations += len(rows)

    def _feed_every_bucket(self, rows: Partials | None, until: int, reply: Reply) -> None:
        """Counts in buckets: every stream moves up to `until`, with zeros where it had no records."""
        rows = rows or _NO_COUNTS
        assert rows.counts
        parts = {stream: slice(first, stop) for stream, first, stop in runs(rows.stream)}
        stamps: dict[tuple[int, int], tuple[Ints, Ints, Ints | None]] = {}
        timeline = self._recipe.timeline
        for stream, watched in self._streams.items():
            first, end = watched.frontier, self._end(watched, until)
            if end <= first or watched.points:
                continue
            if (first, end) not in stamps:  # Most streams share one span.
                edges = np.arange(first, end + 1)
                times = timeline.starts(edges[:-1])
                stamps[first, end] = edges, times, timeline.wall_clock(times)
            edges, times, clock = stamps[first, end]
            part = parts.get(stream, slice(0))
            observations = rows.counts[part].regrouped(rows.slot[part].searchsorted(edges)).as_sparse_rows()
            self._detect(stream, observations, times, clock, reply)
            reply.frontiers[stream] = watched.frontier = end
            self._observations += end - first

    def _detect(self, stream: int, rows: Rows, times: Ints | None, clock: Ints | None, reply: Reply) -> None:
        watched = self._streams[stream]
        if self._recipe.metric.pairwise and isinstance(rows, np.ndarray | SparseRows):
            rows = as_objects(rows, self._recipe)
        try:
            changes = watched.detector.feed(rows, times, clock)
        except InputError as error:
            raise StreamError(str(error), stream) from None
        for change in changes:
            reply.events.append(Finding(stream, change, watched.bounds))

    def _end(self, watched: Watched, until: int) -> int:
        expire = self._recipe.expire
        return until if expire is None else min(until, watched.last_record + expire + 1)

    def _expire(self, until: int, reply: Reply) -> None:
        if self._recipe.expire is None:
            return
        oldest_alive = until - self._recipe.expire
        for stream in [number for number, each in self._streams.items() if each.last_record < oldest_alive]:
            watched = self._streams.pop(stream)
            reply.events.append(Expiry(watched.report(stream, self._recipe), self._end(watched, until)))
            for table in (reply.frontiers, self._unsaved, self._unreported):
                table.pop(stream, None)

    def _save_page(self, reply: Reply) -> None:
        size = 0
        while self._snapshots_owed >= 1 and self._unsaved and size < SNAPSHOT_BYTES_PER_PAGE:
            size += self._save(next(iter(self._unsaved)), reply)
            self._snapshots_owed -= 1
        if not self._unsaved:
            self._snapshots_owed %= 1
        reply.has_snapshots_due = self._snapshots_owed >= 1

    def _save(self, stream: int, reply: Reply) -> int:
        self._unsaved.pop(stream, None)
        watched = self._streams.get(stream)
        data = reply.snapshots[stream] = watched.to_bytes() if watched else None
        return len(data or b"")

    def _finish(self, reply: Reply, urgent: Iterable[int] = ()) -> Reply:
        for stream in {*urgent, *islice(self._unreported, REPORTS_PER_REPLY)} & self._unreported.keys():
            del self._unreported[stream]
            reply.reports.append(self._streams[stream].report(stream, self._recipe))
        reply.reports_due, reply.streams = len(self._unreported), len(self._streams)
        reply.oldest_unsaved_step = next(iter(self._unsaved.values()), None)
        return reply


_NO_COUNTS = Partials(
    np.zeros(0, np.int32),
    np.zeros(0, np.int64),
    counts=Counts(np.zeros(1, np.intp), np.zeros(0, np.uint8), np.zeros(0, np.uint8)),
)


def _part(stamps: Ints | None, part: slice) -> Ints | None:
    return None if stamps is None else stamps[part]
