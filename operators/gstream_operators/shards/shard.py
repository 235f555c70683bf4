"""The streams of some keys, advanced together one step at a time."""

import json
from dataclasses import replace
from typing import cast

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.changes.change import Change
from gstream_kernels.distances.objects import Objects
from gstream_kernels.errors import InputError
from gstream_kernels.excerpts.excerpter import Cut, Excerpter
from gstream_kernels.express.seat import FEW_ROWS
from gstream_kernels.observations.validation import SparseRows
from gstream_kernels.online.stream import Rows, Stream
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import decode_object
from gstream_kernels.thresholds.table import Table
from gstream_operators.allocator import release_freed_memory
from gstream_operators.buckets.bucket_spec import BucketSpec
from gstream_operators.buckets.counts import Counts
from gstream_operators.buckets.grid import Bounds
from gstream_operators.buckets.grouping import run_starts, runs
from gstream_operators.buckets.partials import Partials
from gstream_operators.buckets.readings import Readings
from gstream_operators.buckets.timeline import NEVER
from gstream_operators.shards.failure import part
from gstream_operators.shards.fleet import Fleet
from gstream_operators.shards.keyed_stream import KeyedStream
from gstream_operators.shards.messages import Expiry, Finding, Reply, StreamError
from gstream_operators.shards.object_rows import as_objects
from gstream_operators.shards.tunings import Tuning, Tunings, tuned
from gstream_operators.shards.upkeep import Upkeep


class Shard:
    """A step brings every partial sum of the slots before `until` that has not come before."""

    def begin(self, spec: BucketSpec, tunings: Tunings, rule: Rule, table: Table | None) -> Reply:
        self._tunings, self._era, self._first = tunings, tunings.eras[0], tunings.eras[0].usual
        self._keys: dict[int, str] = {}  # Only where tunings differ by key.
        self._tuned: dict[int, Tuning] = {}  # In the present era.
        self._reached = NEVER
        self._spec, self._rule, self._table = spec, rule, table
        self._streams: dict[int, KeyedStream] = {}
        self._fleet = Fleet(rule)
        self._upkeep = Upkeep(self._streams, self._snapshot, self._report)
        self._observations, self._is_replaying = 0, False
        return Reply()

    def introduce(self, keys: dict[int, str]) -> Reply:
        self._keys |= keys
        return Reply()

    def new_stream(self, number: int) -> Stream:
        return Stream(tuned(self._rule, self._tuning(number)), self._table)

    def _tuning(self, stream: int) -> Tuning:
        if not self._era.overrides:
            return self._era.usual
        if stream not in self._tuned:
            self._tuned[stream] = self._era.of(self._keys[stream])
        return self._tuned[stream]

    def step(self, number: int, partials: Partials | None, until: int, save: bool) -> Reply:
        """Feed the streams. If `save`, the step is logged, and brings the next snapshots nearer."""
        self._observations, self._is_replaying = 0, False
        reply = self._advance(number, partials, until)
        return self._upkeep.end_step(reply, self._observations, partials.nbytes if partials else 0, save=save)

    def flush(self, reports: int, save: bool) -> Reply:
        return self._upkeep.page(reports, save=save)

    def resume(self) -> Reply:
        """A run starts again, perhaps with a mended metric. Failed streams that it can measure go on."""
        for stream, keyed in self._streams.items():
            if keyed.failure and keyed.failure.is_mended(keyed.detector):
                keyed.failure = None
                self._upkeep.note_urgent(stream)
        return self.flush(0, save=False)

    def rest(self) -> Reply:
        release_freed_memory()
        return Reply()

    def load(self, snapshots: dict[int, bytes]) -> Reply:
        for stream, data in snapshots.items():
            self._fleet.dismiss(stream)
            self._streams[stream] = KeyedStream.from_bytes(
                self._spec, self._rule, self._table, self._first, data
            )
        self._upkeep.note_loaded(snapshots)
        return Reply(frontiers={stream: self._streams[stream].frontier for stream in snapshots})

    def replay(self, first_number: int, partials: Partials | None, until: int) -> Reply:
        """Take logged steps again, several as one. What they found is in the store already."""
        self._is_replaying = True
        return Reply(frontiers=self._advance(first_number, partials, until).frontiers)

    def _advance(self, number: int, partials: Partials | None, until: int) -> Reply:
        reply = Reply()
        for era, rows, stop in self._tunings.spans(partials, until):
            if rows or stop == until or stop > self._reached:
                if era is not self._era:
                    self._era, self._tuned, self._fleet = era, {}, Fleet(self._rule)
                self._advance_in_era(rows, stop, reply)
        self._reached = until
        self._upkeep.note_moved(reply.frontiers, number)
        return reply

    def _advance_in_era(self, partials: Partials | None, until: int, reply: Reply) -> None:
        rest = partials.sorted_by(partials.stream, partials.slot) if partials else None
        while True:
            rows, rest = self._split_at_silences(rest) if rest else (None, None)
            self._feed(rows, until, reply)
            self._expire(until, reply)
            if not rest:
                break

    def _split_at_silences(self, rows: Partials) -> tuple[Partials, Partials | None]:
        """The rows that continue each stream, and those that come after it has expired."""
        if self._spec.expire is None:
            return rows, None
        starts = run_starts(rows.stream)
        previous = np.roll(rows.slot, 1)
        previous[starts] = [
            self._streams[stream].last_record if stream in self._streams else slot
            for stream, slot in zip(rows.stream[starts].tolist(), rows.slot[starts].tolist(), strict=True)
        ]
        silence = rows.slot - previous > self._spec.expire
        if not silence.any():
            return rows, None
        silences = np.cumsum(silence)
        later = silences > np.repeat((silences - silence)[starts], np.diff(starts, append=len(rows)))
        return rows[~later], rows[later]

    def _feed(self, rows: Partials | None, until: int, reply: Reply) -> None:
        spec = self._spec
        if rows:
            self._note_records(rows, reply)
        if spec.fits_bounds:
            rows = self._place_on_grids(rows, until, reply)
        if rows and rows.readings and rows.readings.times is not None:
            rows = self._with_rates(rows)
        if rows and spec.bucketed:
            rows = rows.totals()
        if spec.fills_gaps:
            self._feed_every_bucket(rows, until, reply)
        elif rows:
            self._feed_each_row(rows, reply)

    def _with_rates(self, rows: Partials) -> Partials:
        """Less the rows that then have no value, such as a counter's first."""
        assert rows.readings
        spec = self._spec
        parts = [
            self._streams[stream].features.as_rates(
                rows.readings[first:stop], spec.features, in_buckets=spec.bucketed
            )
            for stream, first, stop in runs(rows.stream)
        ]
        readings = Readings.join(parts)
        return replace(rows, readings=readings)[np.diff(readings.starts) > 0]

    def _note_records(self, rows: Partials, reply: Reply) -> None:
        spec, firsts = self._spec, run_starts(rows.stream)
        streams, lasts = (
            rows.stream[firsts].tolist(),
            rows.slot[np.append(firsts[1:], len(rows)) - 1].tolist(),
        )
        moves_now, beyond = not spec.fills_gaps, int(spec.bucketed)
        for stream, first, last in zip(streams, rows.slot[firsts].tolist(), lasts, strict=True):
            if (keyed := self._streams.get(stream)) is None:
                detector, tuning = self.new_stream(stream), self._tuning(stream)
                keyed = self._streams[stream] = KeyedStream(
                    detector, tuning, first, last, first, spec.bounds, Excerpter(stream)
                )
            keyed.last_record = last
            if moves_now:
                reply.frontiers[stream] = keyed.frontier = last + beyond

    def _place_on_grids(self, rows: Partials | None, until: int, reply: Reply) -> Partials | None:
        """Turn points into cells. A stream keeps its points until its history has decided its bounds."""
        spec, ready = self._spec, []
        if rows:
            placeable = np.ones(len(rows), dtype=bool)
            for stream, first, stop in runs(rows.stream):
                if (keyed := self._streams[stream]).bounds is None:
                    keyed.points.append(rows[np.arange(first, stop)])  # A copy, so that `rows` can go.
                    placeable[first:stop] = False
            ready.append(rows if placeable.all() else rows[placeable])
        for stream, keyed in self._streams.items():
            if keyed.bounds is None:
                if spec.bucketed:
                    reply.frontiers[stream] = keyed.frontier = max(keyed.frontier, self._end(keyed, until))
                if keyed.observations_held(spec) >= spec.history:
                    ready.append(keyed.fit_bounds(spec))
        if not ready or not (points := Partials.join(ready)):
            return None
        assert spec.grid
        assert points.counts
        firsts, counts = run_starts(points.stream), points.counts
        bounds = [self._streams[stream].bounds for stream in points.stream[firsts].tolist()]
        cells = spec.grid.cells(counts.cells, cast(list[Bounds], bounds), counts.starts[firsts])
        return replace(points, counts=replace(counts, cells=cells))

    def _feed_each_row(self, rows: Partials, reply: Reply) -> None:
        timeline = self._spec.timeline
        times = None if timeline.clock == "none" else timeline.starts(rows.slot)
        clock = None if times is None else timeline.wall_clock(times)
        for stream, waits, first, stop in self._fleet.advance(rows, times, clock):
            keyed, own = self._streams[stream], slice(first, stop)
            looked = keyed.excerpter.look(keyed.detector) if waits else []
            stamps = part(times, own), part(clock, own)
            if rows.objects is not None:
                objects = [decode_object(json.loads(text)) for text in rows.objects[own]]
                self._detect(stream, objects, *stamps, reply)
            elif rows.counts:
                self._detect(stream, rows.counts[own].as_sparse_rows(), *stamps, reply)
            elif rows.values is not None and keyed.features.takes_as_they_are(self._spec.features):
                if first < stop:
                    looked += self._changes(stream, rows.values[own].astype(np.float64), *stamps, reply)
                self._tell(stream, looked, reply)
                if stop - first <= FEW_ROWS and (place := keyed.place_in_fleet()):
                    self._fleet.enrol(stream, *place)
            else:
                self._fleet.dismiss(stream)
                self._feed_readings(stream, rows[own], *stamps, reply)
        self._observations += len(rows)

    def _feed_readings(
        self, stream: int, rows: Partials, times: Ints | None, clock: Ints | None, reply: Reply
    ) -> None:
        """One stream's rows, each with any features. It gains a column at each feature's first value."""
        keyed, readings = self._streams[stream], rows.as_readings().readings
        assert readings
        for which, values in keyed.features.observations(readings, rows.slot, self._spec.features):
            self._detect(stream, values, part(times, which), part(clock, which), reply)

    def _feed_every_bucket(self, rows: Partials | None, until: int, reply: Reply) -> None:
        """Counts in buckets: every stream moves up to `until`, with zeros where it had no records."""
        rows = rows or _NO_COUNTS
        assert rows.counts
        parts = {stream: slice(first, stop) for stream, first, stop in runs(rows.stream)}
        stamps: dict[tuple[int, int], tuple[Ints, Ints, Ints | None]] = {}
        timeline = self._spec.timeline
        for stream, keyed in self._streams.items():
            first, end = keyed.frontier, self._end(keyed, until)
            if end <= first or keyed.points:
                continue
            if (first, end) not in stamps:  # Most streams share one span.
                edges = np.arange(first, end + 1)
                times = timeline.starts(edges[:-1])
                stamps[first, end] = edges, times, timeline.wall_clock(times)
            edges, times, clock = stamps[first, end]
            own = parts.get(stream, slice(0))
            observations = rows.counts[own].regrouped(rows.slot[own].searchsorted(edges)).as_sparse_rows()
            self._detect(stream, observations, times, clock, reply)
            reply.frontiers[stream] = keyed.frontier = end
            self._observations += end - first

    def _detect(self, stream: int, rows: Rows, times: Ints | None, clock: Ints | None, reply: Reply) -> None:
        self._tell(stream, self._changes(stream, rows, times, clock, reply), reply)

    def _changes(
        self, stream: int, rows: Rows, times: Ints | None, clock: Ints | None, reply: Reply
    ) -> list[Change]:
        keyed = self._streams[stream]
        keyed.catch_up(self._spec)
        keyed.tune(self._tuning(stream))
        has_features = isinstance(rows, np.ndarray) and self._spec.metric.takes_missing
        if self._spec.metric.pairwise and isinstance(rows, np.ndarray | SparseRows):
            rows = as_objects(rows, self._spec)
        had_failed = bool(keyed.failure)
        cuts: list[Cut] | None = None if self._is_replaying else []
        try:
            if callable(self._rule.metric):
                changes = keyed.feed_objects(cast(Objects, rows), times, clock)
            else:
                changes = keyed.excerpter.feed(keyed.detector, rows, times, clock, cuts)
        except InputError as error:
            raise StreamError(str(error), stream) from None
        if cuts:
            reply.excerpts.append(keyed.excerpts(stream, self._spec, cuts))
        if keyed.failure and not had_failed:
            self._upkeep.note_urgent(stream)
        if has_features:
            changes += keyed.silences(cast(Floats, rows), times, clock, self._spec)
        return changes

    def _tell(self, stream: int, changes: list[Change], reply: Reply) -> None:
        keyed = self._streams[stream]
        states: dict[tuple[str, int], list[Change]] = {}
        for change in changes:
            states.setdefault((change.statistic, change.index), []).append(change)
        for each in states.values():
            first = each[0] if len(each) > 1 else None
            reply.events.append(
                Finding(stream, each[-1], keyed.bounds, keyed.own_features(self._spec), first)
            )

    def _end(self, keyed: KeyedStream, until: int) -> int:
        expire = self._spec.expire
        return until if expire is None else min(until, keyed.last_record + expire + 1)

    def _expire(self, until: int, reply: Reply) -> None:
        if self._spec.expire is None:
            return
        oldest_alive = until - self._spec.expire
        for stream in [number for number, each in self._streams.items() if each.last_record < oldest_alive]:
            keyed = self._streams.pop(stream)
            self._fleet.dismiss(stream)
            reply.excerpts.append(keyed.latest_excerpts(stream, self._spec))
            reply.events.append(
                Expiry(keyed.report(stream, self._spec, self._first.arl), self._end(keyed, until))
            )
            reply.frontiers.pop(stream, None)
            self._upkeep.note_ended(stream)

    def _snapshot(self, stream: int) -> bytes:
        return self._streams[stream].to_bytes(self._spec)

    def _report(self, stream: int, reply: Reply) -> None:
        reply.reports.append(self._streams[stream].report(stream, self._spec, self._first.arl))
        reply.excerpts.append(self._streams[stream].latest_excerpts(stream, self._spec))


_NO_COUNTS = Partials(
    np.zeros(0, np.int32),
    np.zeros(0, np.int64),
    counts=Counts(np.zeros(1, np.intp), np.zeros(0, np.uint8), np.zeros(0, np.uint8)),
)
