"""Moving every stream forward, one step at a time, and committing each step with what it found."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain

from gstream.runtime.observer import Observer
from gstream.runtime.shard_pool import ShardPool
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.thresholds.table import Table
from gstream_operators.alarms.alarm import StoredAlarm
from gstream_operators.alarms.labels import Labeller
from gstream_operators.allocator import collection_paused, release_freed_memory
from gstream_operators.buckets.timeline import NEVER
from gstream_operators.concurrency import together
from gstream_operators.excerpts.excerpt_log import ExcerptLog
from gstream_operators.shards.messages import Expiry, Finding, Reply
from gstream_operators.shards.tunings import Tunings
from gstream_operators.shards.upkeep import REPORTS_PER_PAGE, ReportPace
from gstream_operators.silence.roll_call import RollCall
from gstream_operators.sinks.dispatcher import Dispatcher
from gstream_operators.store.alarm_log import AlarmLog
from gstream_operators.store.backlog import Step
from gstream_operators.store.on_call.expected_states import unless_expected
from gstream_operators.store.on_call.verdicts import take_up_verdicts
from gstream_operators.store.store import Store

STEP_OBSERVATIONS = 50_000
LEAST_STEP_PER_STREAM = 32
"""However many streams there are, so that a call to a detector has enough to do."""


class Coordinator:
    def __init__(
        self, store: Store, pool: ShardPool, labeller: Labeller, delivery: Dispatcher, observer: Observer
    ) -> None:
        self._store, self._pool, self._labeller = store, pool, labeller
        self._delivery, self._observer = delivery, observer
        self._alarms = AlarmLog(store.database, labeller, delivery)
        self._excerpts = ExcerptLog(store.database, labeller, store.streams.keys)
        store.streams.when = labeller.when
        self._oldest_unsaved: dict[int, int] = {}  # By shard.
        self._reports_due: dict[int, int] = {}  # By shard.
        self._pressing: set[int] = set()
        self._pace, self._reports_until = ReportPace(), math.inf

    @property
    def has_reports_due(self) -> bool:
        """Whether `refresh` has enough to do."""
        due = sum(self._reports_due.values())
        return bool(self._pressing) or 0 < min(due, REPORTS_PER_PAGE) <= self._pace.allowed()

    def begin(self, tunings: Tunings, rule: Rule, table: Table | None) -> None:
        self._pool.begin(self._labeller.spec, tunings, rule, table)
        self._roll_call = RollCall(self._store, self._labeller.spec, tunings)

    async def restore(self) -> None:
        """Bring the shards to where the last run stopped, which tells which rows are late from now on."""
        self._pool.place()
        replies = await self._pool.call(dict.fromkeys(self._pool.shards, ("resume",)))
        with self._store.transaction():
            self._keep(replies)

    async def advance(self, target: int, progress: Callable[[int, int], None] | None = None) -> None:
        """Evaluate and commit everything before a slot."""
        steps: asyncio.Queue[Step | None] = asyncio.Queue(maxsize=1)
        checkpoint = self._store.checkpoint

        async def prepare(until: int | None) -> None:
            """Reads the next step's rows while the shards work on this one's."""
            while step := self._next_step(until, target):
                until = step.until
                await steps.put(step)
                await steps.join()  # Or a third step would wait in memory.
                await asyncio.sleep(0)
            await steps.put(None)

        async def perform() -> None:
            while step := await steps.get():
                steps.task_done()
                if checkpoint.until is not None and step.until < checkpoint.until:
                    await self.flush(save=True)  # A new key with a long past. The log must never go back.
                self._pace.note_step_begun()
                await self._commit(step, replies := await self._ask(step, save=True))
                self._pace.note_step_ended()
                await self._catch_up(replies)
                if progress and first is not None and first < step.until:
                    progress(step.until - first, target - first)

        if checkpoint.until is not None:
            target = max(target, checkpoint.until)
        first = self._store.backlog.first_slot
        if progress and first is not None and first < target:
            progress(0, target - first)
        self._pool.place()
        await together(perform(), prepare(checkpoint.until))

    async def flush(self, *, save: bool) -> None:
        """Store every report that is due and, if `save`, every stream that has changed."""
        while shards := self._reports_due.keys() | (self._oldest_unsaved.keys() if save else set()):
            await self._flush(dict.fromkeys(shards, REPORTS_PER_PAGE), save=save)
        if save and self._roll_call.oldest_unsaved_step is not None:
            with self._store.transaction():
                self._roll_call.save()
                self._keep({})
        self._store.blobs.tidy(now=True)

    async def refresh(self) -> None:
        """Store some of the reports that are due."""
        await self._flush(self._shares_of_reports(), save=False)

    def hurry(self, seconds: float) -> None:
        """The run is about to stop. Reports that are still due after so long are left to the next one."""
        self._reports_until = time.monotonic() + seconds

    async def rest(self) -> None:
        """Have every process give back the memory that a backfill or a restore has left it with."""
        await self._pool.call(dict.fromkeys(self._pool.shards, ("rest",)))
        release_freed_memory()
        self._pace = ReportPace()  # Their pauses say nothing of the input's.

    async def evaluate_open_buckets(self, *, announce: bool) -> None:
        """Store what the open buckets show so far. This spends the shards: it must be a run's last act."""
        store, found = self._store, []
        until, last = store.checkpoint.until, store.backlog.last_slot
        while last is not None and (step := self._next_step(until, max(last + 1, until or last + 1))):
            replies = await self._ask(step, save=False)
            self._pool.unlogged.append((step.until, partial(store.backlog.rows_of, step.parts)))
            found += self._keep_provisional(replies)
            until = step.until
        while self._reports_due:
            calls = dict.fromkeys(self._reports_due, ("flush", REPORTS_PER_PAGE, False))
            self._keep_provisional(await self._pool.call(calls))
        with store.transaction():
            new = self._alarms.replace_provisional(found, announce=announce)
            self._alarms.forget_old(store.checkpoint.until)
            store.checkpoint.provisional_until = until if found else None
        await self._tell(new)

    def _next_step(self, reached: int | None, target: int) -> Step | None:
        backlog, streams = self._store.backlog, self._store.streams.alive
        first = backlog.first_slot
        has_rows = first is not None and first < target
        if not has_rows and (reached is None or reached >= target):
            return None
        observations = max(STEP_OBSERVATIONS, LEAST_STEP_PER_STREAM * streams)
        if self._labeller.spec.fills_gaps:
            start = first if reached is None else reached
            assert start is not None
            limits = [backlog.step_limit(None), start + observations // streams if streams else None]
        else:
            limits = [backlog.step_limit(observations)]
        return backlog.take(min(limit for limit in (target, *limits) if limit is not None))

    async def _ask(self, step: Step, *, save: bool) -> dict[int, Reply]:
        number, parts = self._store.checkpoint.step + 1, self._pool.split(step.partials)
        shards = self._pool.shards | parts.keys()
        return await self._pool.call(
            {shard: ("step", number, parts.get(shard), step.until, save) for shard in shards}
        )

    async def _commit(self, step: Step, replies: dict[int, Reply]) -> None:
        store, checkpoint, new = self._store, self._store.checkpoint, []
        with collection_paused(), store.transaction():
            take_up_verdicts(store.database, NEVER if checkpoint.until is None else checkpoint.until)
            checkpoint.step += 1
            checkpoint.until = step.until
            store.backlog.log(checkpoint.step, step)
            silences = self._roll_call.take(checkpoint.step, step)
            if self._roll_call.is_due:
                self._roll_call.save()
            for event in chain(silences, *(reply.events for reply in replies.values())):
                if isinstance(event, Expiry):
                    store.streams.end(event)
                    self._alarms.close_all(event.report.stream, "expired")
                elif self._alarms.settle(*(named := self._name(event))):
                    new.append(named)
            if checkpoint.provisional_until is not None and step.until >= checkpoint.provisional_until:
                self._alarms.replace_provisional([], announce=False)
                checkpoint.provisional_until = None
            self._keep(replies)
            new = self._alarms.conclude(new, step.until)
        await self._tell(sorted(new, key=lambda named: (named[1].change.time, named[0].key)))

    async def _catch_up(self, replies: dict[int, Reply]) -> None:
        """Once a step's alarms are out: the snapshots that it has made due, and the next reports."""
        owing = {shard: 0 for shard, reply in replies.items() if reply.has_snapshots_due}
        if owing or self.has_reports_due:
            owing |= self._shares_of_reports()
        while owing:
            replies = await self._flush(owing, save=False)
            owing = {shard: 0 for shard, reply in replies.items() if reply.has_snapshots_due}

    def _shares_of_reports(self) -> dict[int, int]:
        """How many to ask each shard for. Those with the most due come first."""
        shares, left = dict.fromkeys(self._pressing, 0), self._pace.allowed()
        for shard in sorted(self._reports_due, key=self._reports_due.__getitem__, reverse=True):
            if left and shard not in shares:
                shares[shard] = min(left, REPORTS_PER_PAGE, self._reports_due[shard])
                left -= shares[shard]
        self._pace.spend(sum(shares.values()))
        return shares

    async def _flush(self, reports: dict[int, int], *, save: bool) -> dict[int, Reply]:
        replies = await self._pool.call({shard: ("flush", count, save) for shard, count in reports.items()})
        with self._store.transaction():
            self._keep(replies)
        return replies

    def _keep(self, replies: dict[int, Reply]) -> None:
        step = self._store.checkpoint.step
        for shard, reply in replies.items():
            self._store.streams.store(step, reply)
            self._excerpts.keep(reply.excerpts)
            for report in reply.reports:
                if report.failed:
                    self._alarms.close_all(report.stream, "failed")
                    self._alarms.conclude()
            self._note_reports_due(shard, reply)
            self._oldest_unsaved.pop(shard, None)
            if reply.oldest_unsaved_step is not None:
                self._oldest_unsaved[shard] = reply.oldest_unsaved_step
            if any(isinstance(event, Expiry) for event in reply.events) and not reply.streams:
                self._pool.retire(shard)
        self._store.backlog.trim(
            min([*self._oldest_unsaved.values(), self._roll_call.oldest_unsaved_step or step + 1])
        )

    def _keep_provisional(self, replies: dict[int, Reply]) -> list[tuple[StoredAlarm, Finding]]:
        """Store the reports, which the next run replaces, and hand back the findings."""
        events = [event for reply in replies.values() for event in reply.events]
        with self._store.transaction():
            ended = [event.report for event in events if isinstance(event, Expiry)]
            self._store.streams.store_reports(ended, expired=True)
            for shard, reply in replies.items():
                self._store.streams.store_reports(reply.reports)
                self._excerpts.keep(reply.excerpts, provisional=True)
                self._note_reports_due(shard, reply)
        return [self._name(event) for event in events if isinstance(event, Finding)]

    def _note_reports_due(self, shard: int, reply: Reply) -> None:
        self._reports_due.pop(shard, None)
        if reply.reports_due and time.monotonic() < self._reports_until:
            self._reports_due[shard] = reply.reports_due
        (self._pressing.add if reply.has_pressing_reports else self._pressing.discard)(shard)

    def _name(self, finding: Finding) -> tuple[StoredAlarm, Finding]:
        key = self._store.streams.keys[finding.stream]
        alarm = self._labeller.name(finding, key, self._store.checkpoint.mode)
        raised = self._labeller.name(finding.as_raised, key, alarm.mode) if finding.first else alarm
        return unless_expected(self._store.database, alarm, raised), finding

    async def _tell(self, new: Iterable[tuple[StoredAlarm, Finding]]) -> None:
        self._delivery.wake()
        for alarm, finding in new:
            await self._observer.alarm(alarm, finding.change, partial(self._labeller.columns, finding))
