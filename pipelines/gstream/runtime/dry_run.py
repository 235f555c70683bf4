"""`gstream check`: a run in a temporary folder, whose streams stop at the end of their history."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gstream.config.settings import Settings, declared
from gstream.runtime.run_rule import draft_rule
from gstream_kernels.arrays import Ints
from gstream_kernels.changes.change import Change
from gstream_kernels.changes.status import StreamStatus
from gstream_kernels.distances.objects import ObjectWindow
from gstream_kernels.observations.validation import SparseRows
from gstream_kernels.online.stream import Rows, Stream
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_operators.alarms.alarm import When
from gstream_operators.buckets.bucket_spec import BucketSpec, history_length
from gstream_operators.options.durations import DAY
from gstream_operators.records.plan import ReadPlan
from gstream_operators.shards.keyed_stream import KeyedStream
from gstream_operators.shards.shard import Shard
from gstream_operators.store.database import reading
from gstream_operators.store.run_view import RunView, StreamReport, Summary

_FARTHEST_FORECAST = 100 * 365 * DAY


@dataclass(frozen=True)
class HistoryScan:
    holds_change: bool
    split_at: When
    """The first observation after the last change or, without one, after the likeliest split."""
    p_value: float | None
    """None where dependence makes it meaningless."""


@dataclass(frozen=True)
class StreamCheck:
    report: StreamReport
    monitored_from: When | None
    """The first observation after the history. None if that is unknown, or a century away."""
    is_forecast: bool
    """Whether that time assumes that observations keep their pace."""
    history: HistoryScan | None
    thin: int | None
    """The --thin at which the adjusted history would look independent, if it does not now."""
    tied_share: float | None


@dataclass(frozen=True)
class Check:
    settings: Settings
    plan: ReadPlan
    rule: Rule
    summary: Summary
    streams: list[StreamCheck]

    @property
    def features(self) -> tuple[str, ...]:
        """The planned ones, and those that any stream has met."""
        met = (name for stream in self.streams for name in stream.report.features or ())
        return tuple(dict.fromkeys([*self.plan.feature_names, *met]))


def check(inputs: Sequence[Any], keywords: Mapping[str, Any], run: Callable[..., Summary]) -> Check:
    """Takes a run's keywords. Those about its folder, placement and sinks are checked, and not used.

    `run` performs a run: it takes the inputs, the keywords, and the options of `pipeline.run`.
    """
    settings = Settings.from_keywords(keywords)
    rule, shard = draft_rule(settings), _HistoryShard()
    sinks = {each.name: None for group, each in declared() if group.name == "delivery"}
    with tempfile.TemporaryDirectory(prefix="gstream-check-", ignore_cleanup_errors=True) as temporary:
        folder = Path(temporary) / "gstream"
        own = {"out": folder, "workers": 0, "address": None, "live": False}
        summary = run(inputs, {**keywords, **sinks, **own}, durable=False, shard=shard)
        with reading(folder) as database:
            numbers = dict(database.execute("SELECT key, stream FROM streams"))
        with RunView(folder) as view:
            plan, reports = ReadPlan.from_json(view.plan() or ""), list(view.streams())
    return Check(
        settings, plan, rule, summary, [shard.check(numbers[each.key], each, plan) for each in reports]
    )


class _HistoryStream(Stream):
    """Learns from its history, and only counts what follows. A metric of the user's is tried on it all."""

    passed_over = 0
    monitored_from: int | None = None
    _trial: ObjectWindow | None = None

    def events(self, rows: Rows, times: Ints | None = None, clock: Ints | None = None) -> list[Change]:
        count = len(rows.starts) - 1 if isinstance(rows, SparseRows) else len(rows)
        if callable(self.rule.metric) and not isinstance(rows, SparseRows):
            self._trial = self._trial or ObjectWindow(self.rule.metric, self.rule.window)
            first, thin = -self.observations % self.rule.thin, self.rule.thin
            if first < count:
                self._trial.take(rows[first::thin], self.observations + first, thin)
        room = max(0, min(count, history_length(self.rule) - self.observations))
        if room:
            head = slice(room)
            super().events(
                rows.select(head) if isinstance(rows, SparseRows) else rows[head],
                None if times is None else times[head],
                None if clock is None else clock[head],
            )
        if count > room and not self.passed_over:
            self.monitored_from = self.observations if times is None else int(times[room])
        self.passed_over += count - room
        self._observations += count - room
        return []

    def seat(self) -> None:
        return None

    def status(self) -> StreamStatus:
        return super().status()._replace(monitored=self.passed_over // self.rule.thin)


class _HistoryShard(Shard):
    def __init__(self) -> None:
        self._latest: dict[int, _HistoryStream] = {}  # Those that have expired too.

    def new_stream(self, number: int) -> Stream:
        stream = self._latest[number] = _HistoryStream(self._rule, self._table)
        return stream

    def check(self, number: int, report: StreamReport, plan: ReadPlan) -> StreamCheck:
        def when(time: int) -> When:
            return plan.format_time(time) if self._spec.timeline.has_dates else time

        stream = self._latest[number]
        status, start, is_forecast = stream.status(), stream.monitored_from, False
        if start is None and (keyed := self._streams.get(number)) and not keyed.failure:
            start, is_forecast = _end_of_warm_up(keyed, self._spec)
        found, is_tested = status.history, "graph" in self._rule.channels and not status.missing_history
        return StreamCheck(
            report=report,
            monitored_from=None if start is None else when(start),
            is_forecast=is_forecast,
            history=found and HistoryScan(found.holds_change, when(found.split), found.p_value),
            thin=status.thinning * self._rule.thin if status.thinning > 1 else None,
            tied_share=status.duplicated_share if is_tested else None,
        )


def _end_of_warm_up(keyed: KeyedStream, spec: BucketSpec) -> tuple[int | None, bool]:
    """The time of the first observation after the history, and whether it is only a forecast."""
    timeline = spec.timeline
    if timeline.clock == "none":
        return spec.history, False
    slots = spec.history
    if not spec.fills_gaps:
        seen = keyed.detector.observations + keyed.observations_held(spec)
        if seen < 2:
            return None, False
        slots = -(-(keyed.last_record - keyed.first_slot) * spec.history // (seen - 1))
    if slots * (timeline.bucket.length if timeline.bucket else 1) > _FARTHEST_FORECAST:
        return None, False
    return timeline.start(keyed.first_slot + slots), not spec.fills_gaps
