"""One run from start to end. Read this file first: it calls on every other part of the wiring in turn."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

from gstream.config.settings import RunOptions, Settings
from gstream.ray_cluster.session import ray_session
from gstream.runtime.coordinator import Coordinator
from gstream.runtime.health import Health
from gstream.runtime.input_stop import InputStop
from gstream.runtime.observer import Notes, Observer, Stop, StoppedError
from gstream.runtime.reading.detection import Detection
from gstream.runtime.reading.file_watch import POLL_SECONDS
from gstream.runtime.reading.inputs import Inputs, Reading
from gstream.runtime.resume import open_run
from gstream.runtime.run_rule import RunRule, draft_rule
from gstream.runtime.shard_pool import ShardPool
from gstream.runtime.tuning import pages_only
from gstream.runtime.workers import Workers
from gstream_kernels.errors import InputError
from gstream_kernels.online.warm_up import warm_up_for
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.silence import warm_up as silence
from gstream_operators.alarms.labels import Labeller
from gstream_operators.concurrency import in_background, together
from gstream_operators.intake.ordered_backfill import StartOver
from gstream_operators.shards.shard import Shard
from gstream_operators.sinks.dispatcher import Dispatcher
from gstream_operators.sinks.exporter import Metrics, serve_metrics
from gstream_operators.store.outbox import StoredOutbox
from gstream_operators.store.run_view import RunView, Summary, summarize
from gstream_operators.store.store import Store

HEARTBEAT_SECONDS = 2.0
DELIVERY_SECONDS = 10.0
"""How long a run that has ended waits for its sinks. What is left goes out with the next run."""
WINDING_UP_SECONDS = 20.0
"""How long a live run that is asked to stop may take to finish what it has read."""


async def run(
    inputs: Sequence[Any],
    keywords: Mapping[str, Any],
    observer: Observer,
    stop: Stop,
    *,
    durable: bool = True,
    shard: Shard | None = None,
) -> Summary:
    """`durable` is false for a folder that nobody will resume, which then gets no final snapshots.

    A `shard` takes the usual one's place in a run without Ray.
    """
    with suppress(StartOver):  # It happens once at most: the second backfill trusts no order.
        return await _run(inputs, keywords, observer, stop, durable, shard)
    return await _run(inputs, keywords, observer, stop, durable, shard)


async def _run(
    inputs: Sequence[Any],
    keywords: Mapping[str, Any],
    observer: Observer,
    stop: Stop,
    durable: bool,
    shard: Shard | None,
) -> Summary:
    with open_run(inputs, keywords, durable=durable) as (inputs, settings, store):
        sources = Inputs(inputs, settings, store, observer)
        delivery = Dispatcher(
            settings.sinks,
            StoredOutbox(store.database),
            store.folder.resolve().name,
            observer.warn,
            notify_backfill=settings.delivery.notify_backfill,
            pages_only=pages_only(settings),
        )
        input_stop = InputStop(settings, store, delivery, observer.warn)
        with serve_metrics(settings.delivery.metrics, partial(_metrics, store)) as url:
            if url:
                observer.warn(f"Metrics are at {url}")
            await together(
                _perform(settings, store, sources, delivery, observer, stop, shard),
                sources.feeds.pump(),
                delivery.run(),
                _mind_the_clock(store, sources.health, input_stop, observer, stop),
            )
        store.release()
        return summarize(store.database)


async def _perform(
    settings: Settings,
    store: Store,
    sources: Inputs,
    delivery: Dispatcher,
    observer: Observer,
    stop: Stop,
    shard: Shard | None,
) -> None:
    notes, draft = Notes(store.checkpoint, observer), draft_rule(settings)
    reading = await sources.settle(draft, notes.add)
    for note in (*reading.plan.notes, *draft.notes):
        notes.add(note)
    # Here and first, so that the actors find the kernels cached.
    compiled = in_background(partial(_compile, draft))
    with _workers(settings.run, observer, stop, shard) as workers:
        await workers.ready()
        pool = ShardPool(workers, store, observer.warn)
        labeller = Labeller(reading.plan, reading.spec, store.receipts.label)
        coordinator = Coordinator(store, pool, labeller, delivery, observer)
        run_rule = RunRule(settings, store, observer, stop, notes)

        is_calibrated = False

        async def calibrate() -> None:
            nonlocal is_calibrated
            if not is_calibrated:
                timeline, is_calibrated = reading.spec.timeline, True
                coordinator.begin(
                    *await run_rule.settle(timeline, detection.spacing, compiled, workers.map_jobs)
                )

        async def detect(until: int, progress: Callable[[int, int], None] | None = None) -> None:
            await calibrate()
            run_rule.check_budget()
            await coordinator.advance(until, progress)

        # Actors take seconds to start, so they do that during the reading. One each must wait for the count.
        place = None if settings.run.workers == "per-stream" else pool.place
        detection = Detection(store, detect, partial(coordinator.flush, save=True), place)
        if store.checkpoint.step > 0:
            await calibrate()
            await coordinator.restore()
        await reading.read_history(workers, detection)
        await detect(reading.end_of_history(), partial(observer.progress, "Detecting"))

        if settings.run.live:
            await _follow(store, reading, coordinator, run_rule, observer, stop)
        is_complete = not (settings.run.live and stop.requested)
        if not is_complete:
            coordinator.hurry(WINDING_UP_SECONDS / 4)
        # A live run that is told to stop should not first write every stream. Its log serves as well.
        await coordinator.flush(save=store.is_durable and is_complete)
        await coordinator.evaluate_open_buckets(announce=is_complete)
        store.checkpoint.finished = is_complete
        store.save()
    await delivery.drain(DELIVERY_SECONDS)
    if is_complete:
        reading.intake.refuse_bad_input()
        if (summary := summarize(store.database)).all_failed:
            raise InputError("\n".join(summary.failure_lines))


def _compile(rule: Rule) -> None:
    warm_up_for(rule)
    silence.warm_up()


async def _follow(
    store: Store,
    reading: Reading,
    coordinator: Coordinator,
    run_rule: RunRule,
    observer: Observer,
    stop: Stop,
) -> None:
    if store.checkpoint.mode != "live":  # So that a restart need not learn the history again.
        await coordinator.flush(save=store.is_durable)
    await coordinator.rest()
    store.checkpoint.mode, stop.is_following = "live", True
    store.save()
    observer.following(summarize(store.database))
    reading.intake.watermark.listen()
    while not (stop.requested or reading.ended):
        await reading.admit_arrivals(wait=0 if coordinator.has_reports_due else POLL_SECONDS)
        run_rule.check_budget()
        step = store.checkpoint.step
        await coordinator.advance(reading.first_open_slot(following=True))
        reading.intake.merge_open_buckets()
        if step == store.checkpoint.step and coordinator.has_reports_due:
            await coordinator.refresh()
    await reading.close()
    await coordinator.advance(reading.first_open_slot())


@contextmanager
def _workers(options: RunOptions, observer: Observer, stop: Stop, shard: Shard | None) -> Iterator[Workers]:
    if options.workers == 0:
        with closing(Workers(shard)) as workers:
            yield workers
        return
    observer.progress("Starting Ray", 0, None)
    with ray_session(options.address):
        from gstream.runtime.placement import Placement
        from gstream.runtime.ray_workers import RayWorkers

        placement = Placement(observer.warn, stop)
        with closing(RayWorkers(options.workers, placement, joined=options.address is not None)) as workers:
            observer.progress("Starting Ray", 1, 1)
            yield workers


async def _mind_the_clock(
    store: Store, health: Health, input_stop: InputStop, observer: Observer, stop: Stop
) -> None:
    """Stop a backfill when asked to, or a live run that takes too long over it, and keep the status fresh."""
    next_summary, next_check, failed, give_up_at = 0.0, 0.0, 0, math.inf
    while not stop.requested or (stop.is_following and time.monotonic() < give_up_at):
        if stop.requested:
            give_up_at = min(give_up_at, time.monotonic() + WINDING_UP_SECONDS)
        await asyncio.sleep(0.05)
        if time.monotonic() > next_check:
            health.check()
            input_stop.check(is_following=stop.is_following)
            next_check = time.monotonic() + 1.0
        if time.time() - store.checkpoint.saved_unix > HEARTBEAT_SECONDS:
            store.save()
        if stop.is_following and (now := time.monotonic()) > next_summary:
            observer.following(summary := summarize(store.database))
            if summary.streams_failed > failed:
                observer.warn(" ".join(summary.failure_lines))
            failed = summary.streams_failed
            next_summary = now + max(1.0, 200 * (time.monotonic() - now))
    raise StoppedError


def _metrics(store: Store) -> Metrics:
    with RunView(store.folder) as view:  # A connection of its own: this is the server's thread.
        now = view.summary()
    return Metrics(
        live=now.mode == "live",
        rows_read=now.rows.read,
        rows_late=now.rows.late,
        rows_set_aside=now.rows.bad,
        files_set_aside=now.files_set_aside,
        observations=now.observations,
        streams_monitored=now.streams_monitored,
        streams_warming=now.streams_warming,
        streams_expired=now.streams_expired,
        streams_failed=now.streams_failed,
        alarms=now.alarms + now.alarms_forgotten,
        alarms_open=now.alarms_open,
        pages=now.pages + now.pages_forgotten,
        worker_restarts=now.worker_restarts,
        lag_seconds=now.lag_seconds,
        checkpoint_time=now.checkpoint_unix,
        notices_waiting=now.notices_waiting,
        why_not_ready=now.why_not_ready,
    )
