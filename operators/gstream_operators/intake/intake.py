"""Taking pieces of input into the run: each in one transaction, with the position of its source.

A backfill stages all its pieces first and adopts them together, because a stray date shows only against
the dates of all files. One in time order adopts them as it goes, when `eras.py` allows. Live input is
admitted piece by piece.
"""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import reduce
from typing import NamedTuple

import polars as pl

from gstream_kernels.errors import InputError
from gstream_operators.allocator import keep_freed_memory
from gstream_operators.buckets.aggregate import LATE, Aggregated, Gate, aggregate
from gstream_operators.buckets.bucket_spec import BucketSpec
from gstream_operators.buckets.coding import Keys
from gstream_operators.buckets.declared_order import DeclaredOrder
from gstream_operators.buckets.timeline import NEVER
from gstream_operators.buckets.watermark import Watermark
from gstream_operators.formats.arrow import TableSlice
from gstream_operators.formats.csv_block import SECOND_TABLE
from gstream_operators.intake.cutover import Cutover
from gstream_operators.intake.ordered_backfill import OrderedBackfill
from gstream_operators.intake.rewrites import Rewrites, can_be_rewritten, ending_of
from gstream_operators.options.durations import SECOND
from gstream_operators.records.outlying_dates import Calendar, StrayGate, Strays
from gstream_operators.records.parse import read
from gstream_operators.records.plan import ReadPlan
from gstream_operators.records.records import KEY, TIME, Records, describe_row
from gstream_operators.sources.pieces import Bookmark, Piece
from gstream_operators.store.receipts import Receipt
from gstream_operators.store.store import Store

OVER_THE_CAP = "a new key beyond --max-keys"
_BUCKETS_PER_ROW = 20
_FEWEST_ROWS_TO_JUDGE = 20
_MOST_NOTES = 50


class PieceRead(NamedTuple):
    aggregated: Aggregated
    calendar: Calendar
    ending: bytes | None


@dataclass(frozen=True)
class Reader:
    """All that it takes to read a backfill's pieces, on any node."""

    plan: ReadPlan
    spec: BucketSpec
    gate: Gate
    reach: int
    strays: Strays | None = None

    def __call__(self, piece: Piece) -> PieceRead:
        keep_freed_memory()
        records = read(piece, self.plan)
        frame = records.frame
        keys = Keys.of(frame[KEY], frame[TIME].to_numpy()) if TIME in frame else None
        return self.sum_up(records, self.ending(piece, records, keys), keys)

    def ending(self, piece: Piece, records: Records, keys: Keys | None = None) -> bytes | None:
        if not (piece.bookmark and can_be_rewritten(piece)):
            return None
        is_followed = isinstance(piece.content, TableSlice) and piece.bookmark.stamp is None
        return ending_of(records, self.reach, keys, is_followed=is_followed)

    def sum_up(self, records: Records, ending: bytes | None, keys: Keys | None = None) -> PieceRead:
        calendar = Calendar.of(records, self.plan)
        if self.strays:
            records = self.strays.set_aside(records, self.plan)
        return PieceRead(
            aggregate(records, self.plan, self.spec, self.gate, split_tail=True, known=keys), calendar, ending
        )


@dataclass(frozen=True)
class Limits:
    keys: int
    buckets: int


class Intake:
    def __init__(
        self,
        store: Store,
        plan: ReadPlan,
        spec: BucketSpec,
        watermark: Watermark,
        limits: Limits,
        note: Callable[[str], None],
    ) -> None:
        self.watermark = watermark
        self.cutover = Cutover(store.checkpoint, store.backlog, plan)
        self.rewrites = Rewrites(store.endings)
        self._store, self._checkpoint = store, store.checkpoint
        self._plan, self._spec, self._limits, self._note = plan, spec, limits, note
        stored = store.database.fact("calendar")
        self.calendar = Calendar.from_json(stored) if stored else Calendar()
        self._stray_gate: StrayGate | None = None
        self._notes: set[str] = set()

    def reader(self, strays: Strays | None = None, order: DeclaredOrder | None = None) -> Reader:
        gate = replace(self._store.streams.gate(before=self._checkpoint.cutover), order=order)
        return Reader(self._plan, self._spec, gate, self.watermark.reach, strays)

    def stage(
        self, number: int, piece: Piece, read: PieceRead, *, is_reusable: bool, is_rewrite: bool
    ) -> None:
        aggregated, calendar, ending = read
        if self._store.streams.beyond_cap(aggregated.keys, self._limits.keys):
            raise InputError(
                f"The input has more than {self._limits.keys:,} keys. Check that --key names the right "
                "column. If it does, raise --max-keys."
            )
        with self._store.transaction():
            self._discard(range(number, number + 1))
            receipt = self._keep(number, aggregated)
            self._store.receipts.stage(number, piece.bookmark, receipt, calendar, reusable=is_reusable)
            self._keep_ending(number, piece, ending, is_rewrite)

    def unstage_from(self, number: int) -> None:
        with self._store.transaction():
            self._discard(range(number, sys.maxsize))

    def strays(self) -> tuple[Strays, set[int]]:
        """The stray dates among all that is staged, and the pieces that hold any."""
        receipts = self._store.receipts
        calendars = (calendar for _, calendar in receipts.staged_calendars())
        strays = reduce(Calendar.merge, calendars, self.calendar).strays(self._plan)
        return strays, {piece for piece, part in receipts.staged_calendars() if strays.touches(part)}

    def adopt(self, *, all_read: bool) -> None:
        """Make what is staged part of the run, unless it shows that the settings cannot be meant."""
        with self._store.transaction():
            self.take_staged()
            self.end_files(all_read=all_read)

    def take_staged(self) -> None:
        """Call inside a transaction."""
        receipts, versions = self._store.receipts, {}
        for bookmark, receipt in receipts.staged():
            self._checkpoint.pieces += 1
            self._count(receipt, None)
            receipts.mark(bookmark)
            if bookmark is not None:
                versions[bookmark.path] = bookmark.id
        for path, version in versions.items():
            self.rewrites.tidy(path, version)
        self._remember(calendar for _, calendar in receipts.staged_calendars())
        receipts.clear_staged()

    def end_files(self, *, all_read: bool) -> None:
        """Call in the transaction that takes the last of them."""
        OrderedBackfill.forget(self._store.database)
        self.refuse_nonsense(all_read=all_read)
        self.advance(all_read=True)

    def admit(self, records: Records, bookmark: Bookmark | None, is_feed: Callable[[str], bool]) -> None:
        """Call inside a transaction. Rows of doubtful date may be held back, and come with later ones."""
        for part in self._gate().admit(records):
            self._admit(part, is_feed(part.source))
        self._store.receipts.mark(bookmark)
        self._store.database.set_fact("held", self._gate().to_bytes())
        self._checkpoint.agreed = self.watermark.agreed()

    def admit_file(
        self, piece: Piece, records: Records, ending: bytes | None, is_feed: Callable[[str], bool]
    ) -> None:
        """Call inside a transaction."""
        new = self.rewrites.without_repeats(sys.maxsize, piece, records)
        self.admit(new, piece.bookmark, is_feed)
        self._keep_ending(-1, piece, ending, new is not records)
        if piece.bookmark is not None:
            self.rewrites.tidy(piece.bookmark.path, piece.bookmark.id)

    def end_input(self, is_feed: Callable[[str], bool]) -> None:
        """Judge the rows that were held back, and stop waiting for keys and partitions."""
        with self._store.transaction():
            if self._store.database.fact("held") is not None:
                for part in self._gate().flush():
                    self._admit(part, is_feed(part.source))
                self._store.database.set_fact("held", None)
            self.advance(all_read=True)

    def advance(self, *, all_read: bool) -> None:
        self.watermark.advance(all_read=all_read)
        if self.watermark.time != NEVER:
            self._checkpoint.watermark = self.watermark.time
            self._show("watermark", self.watermark.time)
        self._show("cutover", self._checkpoint.cutover)
        cutover = self._checkpoint.cutover
        has_passed = cutover is not None and (all_read or self.watermark.time > cutover)
        if has_passed and (warning := self.cutover.gap_warning()):
            self._note(warning)

    def first_open_slot(self, *, following: bool, feed_may_come: bool) -> int:
        """The slots before this one can go to the shards."""
        checkpoint = self._checkpoint
        if self._plan.clock == "none":
            return checkpoint.pieces
        slot = self.watermark.first_open_slot()
        if following and checkpoint.latest is not None:
            slot = max(slot, self.watermark.first_slot_open_in_silence(checkpoint.latest))
        tail_time = self.cutover.tail_time
        if feed_may_come and tail_time is not None and self.watermark.time <= tail_time:
            slot = min(slot, self._spec.timeline.slot(tail_time))
        return slot

    def merge_open_buckets(self) -> None:
        if self._store.backlog.is_fragmented:
            with self._store.transaction():
                self._store.backlog.merge(condense=self._spec.condenses, spare_tail=self.cutover.tail_time)

    def refuse_bad_input(self) -> None:
        tally = self._checkpoint.tally
        spared = tally.set_aside.get(SECOND_TABLE, 0) * (tally.used >= _FEWEST_ROWS_TO_JUDGE)
        if tally.bad - spared > tally.used + tally.late + tally.overlap + tally.empty * bool(tally.used):
            reason = max(tally.set_aside, key=tally.set_aside.__getitem__)
            example = pl.DataFrame([self._store.receipts.example(reason)], orient="row")
            raise InputError(
                f"Most rows cannot be used ({tally.bad:,} of {tally.read - tally.filtered:,}). "
                f"The first with the commonest fault is {describe_row(example)}."
            )

    def refuse_nonsense(self, *, all_read: bool) -> None:
        self.refuse_bad_input()
        checkpoint, tally = self._checkpoint, self._checkpoint.tally
        if all_read and not tally.used:
            filters = "--features, " * bool(self._plan.request.long) + "--where, --since and --until"
            raise InputError(
                f"No row is left to use: {tally.describe()}. Check {filters}."
                if tally.filtered
                else f"No row has a value: {tally.describe()}."
                if tally.empty
                else "The input is empty: it has no rows."
            )
        if checkpoint.latest is not None:
            self.refuse_too_many_buckets(self._spec.timeline.slot(checkpoint.latest) + 1)

    def refuse_too_many_buckets(self, until: int) -> None:
        """Call before the slots up to `until` are filled with zeros."""
        checkpoint, tally = self._checkpoint, self._checkpoint.tally
        if self._spec.fills_gaps and checkpoint.earliest is not None and checkpoint.latest is not None:
            timeline = self._spec.timeline
            first = timeline.slot(checkpoint.earliest) if checkpoint.until is None else checkpoint.until
            if buckets := self.excess_buckets(until - first, tally.used):
                dates = " to ".join(map(self._plan.format_time, (checkpoint.earliest, checkpoint.latest)))
                raise InputError(
                    f"--every would make {buckets:,} buckets from {tally.used:,} rows, dated {dates}. Give a "
                    "longer --every, narrow the dates with --since and --until, or raise --max-buckets."
                )

    def excess_buckets(self, slots: int, rows: int) -> int:
        """The buckets that so many slots make, if they are too many for the rows, and otherwise 0."""
        buckets = slots * self._store.streams.alive * self._spec.fills_gaps
        return buckets if buckets > max(self._limits.buckets, _BUCKETS_PER_ROW * rows) else 0

    def _admit(self, records: Records, is_feed: bool) -> None:
        checkpoint, streams = self._checkpoint, self._store.streams
        if is_feed and self._plan.clock != "none":
            self.cutover.note_feed(records)
        gate = streams.gate(since=checkpoint.cutover) if is_feed else streams.gate(before=checkpoint.cutover)
        aggregated = aggregate(records, self._plan, self._spec, gate, split_tail=False)
        if refused := streams.beyond_cap(aggregated.keys, self._limits.keys):
            self._note(
                f"There are {self._limits.keys:,} keys. Until some expire, new keys' rows are set aside."
            )
            key = pl.col(KEY).cast(pl.String)
            records = records.setting_aside(key.is_in(refused), OVER_THE_CAP, key)
            aggregated = aggregate(records, self._plan, self._spec, gate, split_tail=False)
        if checkpoint.mode == "live":  # Whose summary may be months away.
            for reason in [*aggregated.tally.set_aside, *[LATE] * bool(aggregated.tally.late)]:
                self._note(f"Some rows are left out ({reason}). `gstream left-out` lists them.")
        receipt = self._keep(checkpoint.pieces, aggregated)
        checkpoint.pieces += 1
        self._count(receipt, records.source if is_feed else None)
        self._remember([Calendar.of(records, self._plan)])

    def _discard(self, pieces: range) -> None:
        if self._store.receipts.discard(pieces):
            self._store.backlog.discard(pieces)
            self._store.endings.discard(pieces)

    def _keep_ending(self, number: int, piece: Piece, ending: bytes | None, is_rewrite: bool) -> None:
        self.rewrites.keep(number, piece, ending, is_rewrite=is_rewrite)
        if is_rewrite:
            self._note("Some files were rewritten in place. Their rows that had been read are passed over.")

    def _keep(self, number: int, aggregated: Aggregated) -> Receipt:
        if not self._store.streams.keys and self._misses_the_grid(aggregated):
            self._note(
                "All of the first rows lie outside --bounds. Check that it gives west, south, east and north "
                "with their signs, and that --grid names the longitude first."
            )
        for note in aggregated.notes:
            if note in self._notes or len(self._notes) < _MOST_NOTES:
                self._notes.add(note)
                self._note(note)
        streams = self._store.streams.register(aggregated.keys)
        partials = replace(aggregated.partials, stream=streams[aggregated.partials.stream])
        if self._plan.clock == "none":  # Pieces then take the place of times.
            partials = replace(partials, slot=partials.slot + number)
        self._store.backlog.add(number, partials)
        if tail := aggregated.tail:
            self._store.backlog.add(
                number, replace(tail, stream=streams[tail.stream]), int(aggregated.latest.max())
            )
        self._store.receipts.keep(number, aggregated)
        return Receipt(
            aggregated.tally,
            aggregated.earliest,
            aggregated.tail_rows,
            streams,
            aggregated.latest,
            aggregated.rows_after,
        )

    def _misses_the_grid(self, aggregated: Aggregated) -> bool:
        grid, counts = self._spec.grid, aggregated.partials.counts
        if not (grid and counts and self._spec.bounds):
            return False
        is_telling = aggregated.tally.used - aggregated.tail_rows >= _FEWEST_ROWS_TO_JUDGE
        return is_telling and bool((counts.cells == grid.outside).all())

    def _count(self, receipt: Receipt, feed: str | None) -> None:
        checkpoint = self._checkpoint
        checkpoint.tally += receipt.tally
        if receipt.earliest is None or self._plan.clock == "none":
            return
        self.watermark.hear(receipt.streams, receipt.latest, receipt.rows_after, receipt.tally.used, feed)
        latest = int(receipt.latest.max())
        if feed is None:
            self.cutover.note_file(latest, receipt.tail_rows)
        if checkpoint.earliest is None or receipt.earliest < checkpoint.earliest:
            checkpoint.earliest = receipt.earliest
            self._show("earliest", receipt.earliest)
        if checkpoint.latest is None or latest > checkpoint.latest:
            checkpoint.latest, checkpoint.latest_unix = latest, _unix_time(latest, self._plan.clock)
            self._show("latest", latest)

    def _show(self, name: str, time: int | None) -> None:
        if time is not None:
            dated = self._spec.timeline.has_dates
            self._checkpoint.shown_times[name] = self._plan.format_time(time) if dated else time

    def _remember(self, calendars: Iterable[Calendar]) -> None:
        self.calendar = reduce(Calendar.merge, calendars, self.calendar)
        self._store.database.set_fact("calendar", self.calendar.to_json())

    def _gate(self) -> StrayGate:
        if self._stray_gate is None:
            held = self._store.database.fact("held")
            self._stray_gate = (
                StrayGate.from_bytes(self._plan, held) if held else StrayGate(self._plan, self.calendar)
            )
        return self._stray_gate


def _unix_time(time: int, clock: str) -> float | None:
    """Times without a zone are taken to be on this machine's clock."""
    if clock == "steps":
        return None
    offset = datetime.now().astimezone().utcoffset() if clock == "naive" else None
    return time / SECOND - (offset or timedelta()).total_seconds()
