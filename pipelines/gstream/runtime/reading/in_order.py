"""A backfill of input that is in time order: read from the earliest on, and detected as it goes.

The order is shown by Parquet's statistics, or declared by --ordered. A run's first backfill takes statistics
at their word, and starts over as one of any order if a row belies them. Any other cannot start over, and so
checks them against the time column first.
"""

import asyncio
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from dataclasses import dataclass
from typing import Any

from gstream.config.settings import Settings
from gstream.runtime.observer import Observer
from gstream.runtime.reading.census import needs_census, take_census
from gstream.runtime.reading.detection import Detection
from gstream.runtime.reading.files import Fetched, FileReading, Summed
from gstream.runtime.workers import Workers
from gstream_operators.buckets.aggregate import Aggregated
from gstream_operators.buckets.declared_order import DeclaredOrder
from gstream_operators.concurrency import from_thread, map_ahead
from gstream_operators.filesystem.listing import InputFile, is_url, total_size
from gstream_operators.intake.eras import Verdicts, judge_eras
from gstream_operators.intake.intake import Intake
from gstream_operators.intake.ordered_backfill import OrderedBackfill, start_over
from gstream_operators.options.durations import DAY
from gstream_operators.records.outlying_dates import Calendar, Strays
from gstream_operators.records.row_counts import RowCounts
from gstream_operators.sources.lanes import Lane, Lanes
from gstream_operators.sources.pieces import Piece, Unread, cutting_for, expand, unread_items
from gstream_operators.sources.time_spans import DAWN, DUSK, measured_spans, opening_times, stated_spans
from gstream_operators.store.store import Store

NEEDS_COUNT = (
    "Nothing is detected until all the history is read, since --false-alarms must count its streams and rows "
    "first. With --expected-streams and --every it need not."
)
_SURVEYORS = 8


@dataclass(frozen=True)
class _Undecided:
    """A staged piece with dates that are not known to stay, and the order that it was read under."""

    piece: Piece
    calendar: Calendar
    order: DeclaredOrder | None


class InOrder:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        intake: Intake,
        files: FileReading,
        workers: Workers,
        detection: Detection,
        observer: Observer,
        *,
        has_feed: bool,
    ) -> None:
        self._settings, self._store, self._intake, self._files = settings, store, intake, files
        self._workers, self._detection, self._observer, self._has_feed = (
            workers,
            detection,
            observer,
            has_feed,
        )
        reader = intake.reader()
        self._plan, self._timeline = reader.plan, reader.spec.timeline
        self._cutting = cutting_for(self._plan, settings.run.live)
        self._is_declared = settings.run.ordered is True
        self._is_trusted = settings.run.ordered is not False
        self._failed: set[InputFile] = set()
        self._calendar, self._strays = intake.calendar, Strays(())
        self._places: dict[int, int] = {}  # Of each staged piece, its input's.
        self._undecided: dict[int, _Undecided] = {}
        self._stray_days: set[int] = set()
        self._tally, self._earliest, self._latest = RowCounts(), DUSK, DAWN

    async def read(self, inputs: Sequence[Any]) -> bool:
        """Take in all the inputs, unless nothing shows them to be in order. False then, with none taken."""
        stored = OrderedBackfill.load(self._store.database)
        if stored.has_started_over if stored else not self._is_trusted:
            return False
        if self._plan.clock == "none" and not (stored or self._is_declared):
            return False
        items = await asyncio.to_thread(expand, inputs)
        has_frames, pieces = (
            not all(isinstance(each, InputFile) for each in items),
            self._store.checkpoint.pieces,
        )
        places = len(items) * (self._plan.clock != "none")
        self._state = stored or OrderedBackfill(not pieces, self._is_declared, has_frames, pieces, places)
        if stored and (stored.has_frames or stored.is_declared > self._is_declared):
            await self._start_over(None, items)  # A frame has no bookmark, and rows may have been left out.
        if has_frames and not (stored or self._can_start_over(items)):
            return False
        bookmarks = dict(self._store.receipts.bookmarks)
        unread = await asyncio.to_thread(unread_items, items, self._cutting, bookmarks)
        self._lanes = await asyncio.to_thread(self._survey, unread, self._can_start_over(items))
        self._is_trusted &= self._is_declared or self._lanes.show_order
        self._is_trusted = self._is_trusted and await self._settle_budget(unread)
        if not (stored or self._is_declared or self._is_trusted):
            return False
        known = self._lanes.rows
        self._all_rows = None if known is None else known + sum(self._calendar.rows_by_day.values())
        self._items, self._stray_days = items, set(self._state.stray_days)
        try:
            await self._read_lanes(await asyncio.to_thread(total_size, inputs))
        except asyncio.CancelledError:
            await self._detection.cancel()
            raise
        finally:
            await self._detection.finish()
        self._adopt(is_last=True)
        self._files.note_all_read()
        return True

    def _survey(self, unread: list[Unread], can_start_over: bool) -> Lanes:
        plan, marks = self._plan, self._state.marks

        def declared(each: Unread) -> Lane:
            if each.after is not None and each.after.id in marks:
                return Lane(each, opening=(marks[each.after.id], marks[each.after.id] + 1))
            return (
                Lane(each, opening=opening_times(each, self._cutting, plan))
                if len(unread) > 1
                else Lane(each)
            )

        def measured(lane: Lane) -> Lane:
            return Lane(lane.unread, measured_spans(lane.file, list(lane.spans), plan)) if lane.file else lane

        if plan.clock == "none" or not self._is_trusted:
            return Lanes(list(map(Lane, unread)))
        with ThreadPoolExecutor(_SURVEYORS, thread_name_prefix="gstream-survey") as threads:
            if self._is_declared:
                return Lanes(list(threads.map(declared, unread)))
            lanes = Lanes(list(threads.map(lambda each: Lane(each, stated_spans(each, plan)), unread)))
            return (
                lanes
                if can_start_over or not lanes.show_order
                else Lanes(list(threads.map(measured, lanes.all)))
            )

    async def _settle_budget(self, unread: list[Unread]) -> bool:
        """Whether the thresholds can be set now as they would be after all the reading."""
        store, state = self._store, self._state
        self._detection.spacing = state.spacing
        if state.is_counted or store.checkpoint.step or not needs_census(self._settings, self._plan):
            return True
        if not (self._has_feed or store.checkpoint.pieces):
            census = await take_census(
                unread, self._cutting, self._intake, self._files, self._workers, self._observer
            )
            if census and not store.streams.beyond_cap(census.keys, self._settings.run.max_keys):
                with store.transaction():
                    store.streams.register(census.keys)
                state.is_counted, state.spacing = True, census.spacing
                self._detection.spacing = census.spacing
                return True
        if self._is_declared and not self._has_feed:
            self._observer.warn(NEEDS_COUNT)
        return False

    async def _read_lanes(self, total: int) -> None:
        async def fetch(cut: tuple[Lane, Piece]) -> Fetched:
            reader = self._intake.reader(self._strays, self._order(cut[0]))
            return await self._files.fetch(self._workers, reader, cut[1])

        self._intake.unstage_from(self._store.checkpoint.pieces)
        self._number = max(self._store.checkpoint.pieces, self._state.first_piece + self._state.inputs)
        done = detected = 0
        cuts = from_thread(self._lanes.pieces(self._cutting))
        async with aclosing(map_ahead(fetch, cuts, self._workers.readers)) as results:
            async for (lane, piece), fetched in results:
                await self._stage(lane, piece, fetched)
                self._detection.place()
                self._observer.progress("Reading", done := done + piece.size, total or None)
                if await self._decide_eras() and await self._detect(
                    (done - detected) / total if total else 1
                ):
                    detected = done
        await self._decide_eras()
        if done or self._places:
            self._observer.progress("Reading", 1, 1)

    def _order(self, lane: Lane) -> DeclaredOrder | None:
        if not self._is_declared or self._plan.clock == "none":
            return None
        days = self._plan.options.stray_days * self._timeline.has_dates
        return DeclaredOrder(lane.mark, self._intake.watermark.lateness, days * DAY or None)

    async def _stage(self, lane: Lane, piece: Piece, fetched: Fetched) -> None:
        number, order, timeline = self._number, self._order(lane), self._timeline
        summed = await self._summed(number, piece, order, fetched)
        earliest = summed.read.aggregated.earliest
        if order and earliest is not None and timeline.slot(earliest) < order.first_slot(timeline, earliest):
            summed = await self._summed(number, piece, order)  # It was read before its file had come so far.
        if self._comes_too_late(summed.read.aggregated):
            await self._start_over(
                f"{piece.source} has rows from before those that have been evaluated.", self._items
            )
            summed = await self._summed(number, piece, order)  # Now that the streams stand still.
        found = summed.read.aggregated
        if found.earliest is not None:
            self._is_trusted &= self._is_declared or found.earliest >= lane.mark
            self._earliest, self._latest = (
                min(self._earliest, found.earliest),
                max(self._latest, int(found.latest.max())),
            )
        self._files.keep(number, summed, is_reusable=False)
        lane.note_taken(piece, found.mark)
        self._number, self._places[number] = number + 1, lane.unread.place
        self._tally, self._calendar = self._tally + found.tally, self._calendar.merge(summed.read.calendar)
        self._undecided[number] = _Undecided(summed.piece, summed.read.calendar, order)

    async def _summed(
        self, number: int, piece: Piece, order: DeclaredOrder | None, fetched: Fetched | None = None
    ) -> Summed:
        reader = self._intake.reader(self._strays, order)
        fetched = fetched or await self._files.fetch(self._workers, reader, piece)
        return await self._files.sum_up(number, piece, fetched, reader, self._failed)

    def _comes_too_late(self, found: Aggregated) -> bool:
        if self._state.reached is None or self._plan.clock == "none":
            return False
        if self._state.is_first and found.tally.late > found.out_of_order:
            return True
        return found.earliest is not None and self._timeline.slot(found.earliest) < self._state.reached

    async def _decide_eras(self) -> bool:
        """Set aside the staged rows whose dates are now known to be stray. True if none is left in doubt."""
        state = self._state
        may_guess = self._is_declared or (state.is_first and not self._has_feed)
        verdicts: Verdicts = judge_eras(
            self._calendar, self._plan, self._lanes, self._all_rows, may_guess=may_guess
        )
        if state.is_first and verdicts.is_overturned(self._intake.calendar, self._stray_days):
            await self._start_over(
                "The later rows show other dates to be stray than the first did.", self._items
            )
        self._strays = verdicts.strays
        if verdicts.kept and not verdicts.doubtful:
            self._earliest = max(self._earliest, verdicts.kept.eras[0].first_day * DAY)
        for number, each in list(self._undecided.items()):
            if verdicts.doubtful.touches(each.calendar):
                continue
            del self._undecided[number]
            if self._strays.touches(each.calendar):
                self._files.keep(
                    number, await self._summed(number, each.piece, each.order), is_reusable=False
                )
                self._stray_days |= (
                    each.calendar.rows_by_day.keys()
                    - each.calendar.without(self._strays.eras).rows_by_day.keys()
                )
        return not self._undecided

    async def _detect(self, share_read: float) -> bool:
        """Adopt what is staged, unless the run may yet be refused. True if it was time for another round."""
        if not self._is_trusted or self._lanes.bound == DUSK or self._tally.bad >= self._tally.used:
            return False
        if self._makes_too_many_buckets():
            return False
        self._adopt(is_last=False)
        state, until = self._state, self._first_open_slot()
        if until is None or not self._detection.is_due(until, share_read):
            return False
        await self._detection.finish()
        if not self._detection.is_due(until, share_read):
            return False
        state.reached = until if state.reached is None else max(state.reached, until)
        with self._store.transaction():
            state.save(self._store.database)
        self._detection.start(until)
        return True

    def _first_open_slot(self) -> int | None:
        """Never later than it would be if all the unread rows turned out to be of no use."""
        if self._plan.clock == "none":
            return self._number
        time = min(self._lanes.bound, self._intake.watermark.agreed_for_now(all_read=True))
        return None if time <= DAWN else self._timeline.slot(time - self._intake.watermark.lateness)

    def _makes_too_many_buckets(self) -> bool:
        """Then the run is best left as it is, to be refused once all is read."""
        if self._earliest > self._latest:
            return False
        last = min(self._latest, self._lanes.bound) if self._lanes.rows is None else self._lanes.last_start
        slots = self._timeline.slot(max(last, self._earliest)) - self._timeline.slot(self._earliest)
        return bool(self._intake.excess_buckets(slots, self._lanes.rows or self._tally.used))

    def _adopt(self, *, is_last: bool) -> None:
        store, state, checkpoint = self._store, self._state, self._store.checkpoint
        with store.transaction():
            store.backlog.renumber(
                {
                    number: state.first_piece + place
                    for number, place in self._places.items()
                    if place < state.inputs
                }
            )
            self._intake.take_staged()
            checkpoint.pieces = self._number if self._places else checkpoint.pieces
            self._places.clear()
            if is_last:
                self._intake.end_files(all_read=not (self._settings.run.live or self._has_feed))
                return
            state.stray_days = sorted(self._stray_days)
            state.marks = {
                lane.unread.after.id: lane.mark
                for lane in (self._lanes.all if self._is_declared else ())
                if lane.unread.after and DAWN < lane.mark < DUSK
            }
            state.save(store.database)

    def _can_start_over(self, items: Sequence[Any]) -> bool:
        """Whether all that the run has read is there to be read again."""
        listed = {each.identity for each in items if isinstance(each, InputFile)}
        paths = (bookmark.path for bookmark in self._store.receipts.bookmarks.values())
        are_there = all(path in listed and (is_url(path) or os.path.exists(path)) for path in paths)
        return self._state.is_first and are_there and not self._has_feed

    async def _start_over(self, reason: str | None, items: Sequence[Any]) -> None:
        """Returns, with the streams standing still, only if it cannot be done."""
        await self._detection.finish()
        if self._can_start_over(items):
            if reason:
                self._observer.warn(
                    f"{reason} So the backfill starts over, and reads all the input first. Alarms that it "
                    "does not find again are withdrawn."
                )
            raise start_over(self._store)
