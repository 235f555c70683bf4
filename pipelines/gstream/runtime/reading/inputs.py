"""A run's inputs, read into its intake: all the files at once, and then whatever arrives."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from gstream.config.settings import Settings
from gstream.runtime.health import Health
from gstream.runtime.observer import Observer
from gstream.runtime.reading.census import needs_census
from gstream.runtime.reading.detection import Detection
from gstream.runtime.reading.feed_queue import Arrivals, FeedQueue
from gstream.runtime.reading.file_watch import POLL_SECONDS, DiskWatch, StoreWatch, is_path
from gstream.runtime.reading.files import FileReading
from gstream.runtime.reading.in_order import NEEDS_COUNT, InOrder
from gstream.runtime.reading.planning import first_plan, stored_plan
from gstream.runtime.tuning import check_against_clock
from gstream.runtime.workers import Workers
from gstream_kernels.errors import InputError
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_operators.buckets.bucket_spec import BucketSpec
from gstream_operators.buckets.declared_order import ADVICE
from gstream_operators.buckets.watermark import QUIET_SECONDS, Watermark
from gstream_operators.filesystem.listing import is_url
from gstream_operators.intake.intake import Intake, Limits
from gstream_operators.options.durations import Duration
from gstream_operators.records.parse import read
from gstream_operators.records.plan import ReadPlan
from gstream_operators.sources.pieces import Piece
from gstream_operators.sources.registry import is_feed, is_from_feed
from gstream_operators.store.store import Store
from gstream_operators.values.read_errors import NoRows, NotEnoughData, StoreAwayError

_MOST_ARRIVALS_TO_SETTLE = 10_000


class Inputs:
    """The inputs, before it is known how to read them."""

    def __init__(self, inputs: Sequence[Any], settings: Settings, store: Store, observer: Observer) -> None:
        self.settings, self.store, self.observer = settings, store, observer
        self.files = [each for each in inputs if not is_feed(each)]
        """Frames and arrays too."""
        self.health = Health(store.checkpoint, observer.warn)
        self.feeds = FeedQueue(
            [each for each in inputs if is_feed(each)], settings, store.checkpoint, self.health, observer.warn
        )
        self.has_feed = len(self.files) < len(inputs)
        run, urls = settings.run, list(filter(is_url, self.files))
        self.disk = DiskWatch([each for each in self.files if not is_url(each)], run.poll)
        self.objects = StoreWatch(
            urls, run.poll, self.health, live=run.live, has_answered=store.checkpoint.pieces > 0
        )

    @property
    def ended(self) -> bool:
        """A live run follows its files for as long as a feed lasts, or without a feed for ever."""
        return self.feeds.ended and (
            self.has_feed or not (self.settings.run.live and any(map(is_path, self.files)))
        )

    async def settle(self, rule: Rule, note: Callable[[str], None]) -> "Reading":
        settings, checkpoint = self.settings, self.store.checkpoint
        if not settings.run.live:
            checkpoint.mode = "backfill"
        if checkpoint.pieces:
            plan = stored_plan(self.files, settings, rule, self.store)
        else:
            plan = await self._plan_from_first_rows(rule)
            self.store.database.set_fact("plan", plan.to_json())
        spec = BucketSpec.of(settings.observations, plan, rule)
        lateness = Duration.parse(settings.run.lateness, "--lateness", may_be_zero=True).on_clock(
            plan.clock, "--lateness"
        )
        check_against_clock(settings, plan.clock)
        watermark = Watermark(
            spec.timeline,
            lateness,
            keyed=bool(plan.request.keys) or plan.request.key_from_path,
            reached=checkpoint.watermark,
            agreed=checkpoint.agreed,
        )
        limits = Limits(settings.run.max_keys, settings.run.max_buckets)
        intake = Intake(self.store, plan, spec, watermark, limits, note)
        if settings.run.cutover is not None:
            if not self.has_feed and checkpoint.cutover is None:
                raise InputError("--cutover divides records between files and a feed, and no feed is given.")
            intake.cutover.set_cutover(settings.run.cutover)
        return Reading(self, plan, spec, intake, note)

    async def _plan_from_first_rows(self, rule: Rule) -> ReadPlan:
        settings = self.settings
        arrivals: Arrivals = []
        while True:
            samples = [*self.files, *_pieces_of(arrivals)]
            # Once a run has waited for its first files, nobody is watching it, and they may be foreign.
            is_patient = self.store.checkpoint.mode == "live" and not (
                self.has_feed or settings.reading.strict
            )
            plan = await self.objects.persist(
                partial(asyncio.to_thread, _try_to_settle, samples, settings, rule, is_patient)
            )
            if isinstance(plan, ReadPlan):
                self.health.report("the first rows", None)
                self.feeds.put_back(arrivals)
                return plan
            if self.ended or len(arrivals) > _MOST_ARRIVALS_TO_SETTLE:
                raise plan
            if settings.run.live and not isinstance(plan, NoRows):
                self.health.report("the first rows", f"Nothing is being monitored yet. {plan}")
            next_look = time.monotonic() + self.objects.pause if self.files else math.inf
            while True:
                self._go_live_if_without_history(arrivals)
                arrivals += (new := await self.feeds.take(POLL_SECONDS))
                if time.monotonic() >= next_look or self.ended or _pieces_of(new):
                    break

    def _go_live_if_without_history(self, arrivals: Arrivals) -> None:
        """Then what comes from now on is news."""
        has_history = self.feeds.has_history_left or any(a.is_history and a.pieces for _, a in arrivals)
        if self.settings.run.live and self.store.checkpoint.mode != "live" and not has_history:
            self.store.checkpoint.mode = "live"
            self.store.save()
            self.observer.progress("Waiting for the first records", 0, None)


class Reading:
    def __init__(
        self, sources: Inputs, plan: ReadPlan, spec: BucketSpec, intake: Intake, note: Callable[[str], None]
    ) -> None:
        self.plan, self.spec, self.intake, self._note = plan, spec, intake, note
        self._late_at_first = sources.store.checkpoint.tally.late
        self._sources, self._store, self._observer = sources, sources.store, sources.observer
        self._live = sources.settings.run.live
        self._health, self._objects = sources.health, sources.objects
        self._files = FileReading(self._store, intake, plan, self._health, self._observer, live=self._live)
        self._news_from: int | None = None
        self._unread = sources.feeds.unread_at_first()
        self._expect_unread()

    @property
    def ended(self) -> bool:
        return self._sources.ended

    def first_open_slot(self, *, following: bool = False) -> int:
        feed_may_come = self._sources.has_feed or not self._live
        slot = self.intake.first_open_slot(following=following, feed_may_come=feed_may_come)
        self.intake.refuse_too_many_buckets(slot)
        return slot

    def end_of_history(self) -> int:
        """The slots before this one are the backfill."""
        slot = self.first_open_slot()
        return slot if self._news_from is None else min(slot, self._news_from)

    async def read_history(self, workers: Workers, detection: Detection) -> None:
        """Take in the files as they are now, and each feed's history. Unless the run is live, that is all.

        What is known to be in time order is detected on the way.
        """
        checkpoint, intake, has_feed = self._store.checkpoint, self.intake, self._sources.has_feed
        meets_feed = has_feed and checkpoint.pieces and checkpoint.cutover is checkpoint.feed_earliest is None
        if checkpoint.mode == "live" and not meets_feed:
            intake.unstage_from(checkpoint.pieces)  # The run was live when it stopped, and simply follows on.
        else:
            if not await self._objects.persist(partial(self._read_in_order, workers, detection)):
                await self._read_in_any_order(workers, detection)
            self._sources.disk.forget_frames()
        if has_feed:
            intake.cutover.default_cutover()
        if not self._live:
            while not self.ended:
                await self._admit(await self._sources.feeds.take(POLL_SECONDS))
                self._observer.progress("Reading the feed", checkpoint.tally.read, None)
                await self._detect_feed(detection)
            intake.end_input(is_from_feed)
            intake.refuse_nonsense(all_read=True)
        else:
            await self._read_retained(detection)

    async def admit_arrivals(self, wait: float) -> None:
        """Take in what the feeds have brought, and what is new in the files if it is time to look."""
        await self._admit(await self._sources.feeds.take(wait))
        await self._look_at_files(is_last=False)
        self.intake.advance(all_read=False)
        self._health.note_caught_up()

    async def close(self) -> None:
        """Take in all that was written, or read from a feed, before now."""
        has_ended = self.ended
        await self._admit(await self._sources.feeds.close())
        await self._look_at_files(is_last=True)
        if has_ended:
            self.intake.end_input(is_from_feed)

    async def _read_in_order(self, workers: Workers, detection: Detection) -> bool:
        sources = self._sources
        parts = self._store, self.intake, self._files, workers, detection, self._observer
        return await InOrder(sources.settings, *parts, has_feed=sources.has_feed).read(sources.files)

    async def _read_in_any_order(self, workers: Workers, detection: Detection) -> None:
        stage = partial(self._files.stage, self._sources.files, workers)
        await self._objects.persist(partial(stage, None, set(), detection.place))
        strays, touched = self.intake.strays()
        if touched:
            await self._objects.persist(partial(stage, strays, touched, None))
        self.intake.adopt(all_read=not (self._live or self._sources.has_feed))

    async def _detect_feed(self, detection: Detection) -> None:
        """Under --ordered a feed's history is detected as a live feed is, up to its watermark."""
        settings, checkpoint = self._sources.settings, self._store.checkpoint
        if not settings.run.ordered:
            return
        if not checkpoint.step and needs_census(settings, self.plan):
            self._note(NEEDS_COUNT)
            return
        if checkpoint.tally.late > self._late_at_first:
            self._note(ADVICE)
        self.intake.advance(all_read=False)
        if detection.is_due(until := self.first_open_slot(), 1.0):
            detection.start(until)
            await detection.finish()

    async def _read_retained(self, detection: Detection) -> None:
        """Take in what the feeds of a live run already hold, and then news until the watermark has passed it.

        The watermark cannot simply be set there: a partition's next message may be older than another's last.
        """
        feeds, checkpoint, watermark = self._sources.feeds, self._store.checkpoint, self.intake.watermark
        while feeds.has_history_left:
            await self._admit(history := await feeds.take_history(POLL_SECONDS))
            if _pieces_of(history):
                self._observer.progress("Reading the feed", checkpoint.tally.read, None)
                await self._detect_feed(detection)
        # By the checkpoint, since a run that was stopped may have read it all.
        has_read_a_feed = checkpoint.feed_earliest is not None and checkpoint.offsets
        if checkpoint.mode == "live" or checkpoint.latest is None or not has_read_a_feed:
            return
        target, since = checkpoint.latest, time.monotonic()
        self._news_from = watermark.first_slot_open_at(target)
        while watermark.time < target and not feeds.ended:
            await self._admit(await feeds.take(POLL_SECONDS))
            self.intake.advance(all_read=False)
            if time.monotonic() - since > QUIET_SECONDS:  # The keys have come as far as they will for now.
                target = min(target, watermark.agreed())

    async def _look_at_files(self, *, is_last: bool) -> None:
        await self._sources.disk.look(partial(self._files.admit, remote=False), is_last=is_last)
        await self._objects.look(partial(self._files.admit, remote=True), is_last=is_last)
        if not self._sources.has_feed:  # Or the files hold only what came before it.
            self.intake.watermark.unseen_seconds = self._objects.unseen_seconds
            self.intake.watermark.expect({"the object store": self._objects.is_away})

    async def _admit(self, arrivals: Arrivals) -> None:
        if not arrivals:
            return
        batches = await asyncio.to_thread(
            lambda: [[read(piece, self.plan) for piece in arrival.pieces] for _, arrival in arrivals]
        )
        checkpoint = self._store.checkpoint
        with self._store.transaction():
            for (source, arrival), batch in zip(arrivals, batches, strict=True):
                before = checkpoint.tally
                for records in batch:
                    self.intake.admit(records, None, is_from_feed)
                if self._live:
                    self._health.judge_rows(source.address, before)
                self._unread[source.address] = arrival.unread
                if source.replayable:
                    position = {**checkpoint.offsets.get(source.id, {}), **arrival.position}
                    checkpoint.offsets[source.id] = {k: v for k, v in position.items() if v is not None}
            self._expect_unread()

    def _expect_unread(self) -> None:
        unread = {name: count for partitions in self._unread.values() for name, count in partitions.items()}
        self._store.checkpoint.unread_messages = sum(unread.values())
        self.intake.watermark.expect({name: count > 0 for name, count in unread.items()})


def _pieces_of(arrivals: Arrivals) -> list[Piece]:
    return [piece for _, arrival in arrivals for piece in arrival.pieces]


def _try_to_settle(
    samples: Sequence[Any], settings: Settings, rule: Rule, is_patient: bool
) -> ReadPlan | InputError:
    try:
        return first_plan(samples, settings, rule)
    except InputError as error:
        if isinstance(error, NotEnoughData) or (is_patient and not isinstance(error, StoreAwayError)):
            return error
        raise
