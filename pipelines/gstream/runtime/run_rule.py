"""The rule that every stream of a run follows, and its threshold table. Both are settled once and stored."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from gstream.config.settings import Settings
from gstream.config.user_metric import find_function, names_function
from gstream.runtime.observer import Notes, Observer, Stop, StoppedError
from gstream.runtime.tuning import settle_tunings
from gstream.threshold_tables.lookup import load_table
from gstream_kernels.errors import InputError
from gstream_kernels.parameters.detector_options import DetectorOptions
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.thresholds.table import Table
from gstream_operators.buckets.timeline import Timeline
from gstream_operators.concurrency import in_background
from gstream_operators.options.durations import DAY
from gstream_operators.shards.tunings import Tunings, tuned
from gstream_operators.store.store import Store

WINDOW_FOR_DAYS = 50

_COMPILING = "Compiling (first run only)"
_QUICK_START_SECONDS = 3


def detector_options(settings: Settings) -> DetectorOptions:
    """The detector's options, with the defaults that follow from the kind of observation."""
    options, bucket = settings.detector, settings.observations.bucket
    if options.window is None and bucket and not bucket.in_steps and bucket.length >= DAY:
        options = replace(options, window=WINDOW_FOR_DAYS)
    if options.metric is None:
        options = replace(options, metric="manhattan" if settings.observations.counts else "euclidean")
    return options


def draft_rule(settings: Settings) -> Rule:
    """The rule, checked, but for a run length that may yet follow from the budget."""
    options, observations = detector_options(settings), settings.observations
    if names_function(options.metric):
        options = replace(options, metric=find_function(str(options.metric)))
    if options.waveform and observations.counts:
        raise InputError("--waveform takes the samples of a signal as --features. It cannot go with counts.")
    rule = Rule.from_options(options)
    if rule.kind.takes_missing:  # --missing decides, as rows are read, whether any gap gets this far.
        rule = rule.skipping_missing()
    if observations.objects and not rule.kind.pairwise:
        raise InputError("--objects needs --metric edit, or a distance of your own as module:function.")
    if rule.kind.compares_text and not (observations.objects or len(observations.features) == 1):
        raise InputError(f"--metric {rule.metric_name} compares text. Name its column with --objects.")
    is_set = settings.detector.arl is not None or not isinstance(rule.threshold, str)
    if settings.budget.false_alarms is not None and is_set:
        raise InputError(
            "--false-alarms sets the threshold, so it cannot go with --arl or a --threshold number."
        )
    for _, _, overridden in settings.overridden():
        draft_rule(overridden)
    return rule


class RunRule:
    def __init__(
        self, settings: Settings, store: Store, observer: Observer, stop: Stop, notes: Notes
    ) -> None:
        self._settings, self._store = settings, store
        self._observer, self._stop, self._notes = observer, stop, notes
        self._streams_in_budget: int | None = None

    async def settle(
        self,
        timeline: Timeline,
        spacing: float | None,
        compiled: asyncio.Future[None],
        map_jobs: Callable[..., Iterable[Any]] | None,
    ) -> tuple[Tunings, Rule, Table | None]:
        """Call once the first run's files have shown how many streams share the budget.

        `spacing` is the time between a key's rows, if not all the rows that tell it are in the store.
        """
        rule, database = draft_rule(self._settings), self._store.database
        if self._store.checkpoint.keeps_ungraded_rule:
            rule = rule.ungraded()
        tunings, self._streams_in_budget = settle_tunings(
            self._settings, rule, timeline, self._store, self._observer.warn, spacing
        )
        rule = tuned(rule, tunings.eras[-1].usual)
        if not (await asyncio.wait([compiled], timeout=_QUICK_START_SECONDS))[0]:
            self._observer.progress(_COMPILING, 0, None)
            await compiled
            self._observer.progress(_COMPILING, 1, 1)
        await compiled
        if stored := database.fact("table"):  # So that a gstream with other tables resumes the run unchanged.
            return tunings, rule, Table.from_json(stored)
        table = await in_background(
            partial(load_table, rule, map_jobs=map_jobs, progress=self._table_progress)
        )
        database.set_fact("table", table.to_json() if table else None)
        return tunings, rule, table

    def check_budget(self) -> None:
        if self._streams_in_budget and self._store.streams.alive > self._streams_in_budget:
            self._notes.add(
                f"There are now more streams than the {self._streams_in_budget:,} that share "
                "--false-alarms, so false alarms will exceed the budget in proportion. "
                "Resume with --expected-streams to share it among more."
            )

    def _table_progress(self, done: int, total: int) -> None:
        if self._stop.requested:
            raise StoppedError
        self._observer.progress("Building a threshold table (once)", done, total)
