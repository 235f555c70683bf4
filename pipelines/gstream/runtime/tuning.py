"""Turns the budget, the severity, the silence and the overrides into tunings, and stores each change."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gstream.config.settings import Settings
from gstream_kernels.errors import InputError
from gstream_kernels.parameters.detector_options import DetectorOptions
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.silence.alarm import LEARNT, OFF
from gstream_operators.buckets.bucket_spec import history_length
from gstream_operators.buckets.timeline import NEVER, Timeline
from gstream_operators.options.durations import Duration
from gstream_operators.records.plan import ReadPlan
from gstream_operators.shards.tunings import Era, Tuning, Tunings, matches
from gstream_operators.store.database import Database
from gstream_operators.store.store import Store

_BUDGET = ("arl", "false_alarms", "expected_streams")


def settle_tunings(
    settings: Settings,
    rule: Rule,
    timeline: Timeline,
    store: Store,
    tell: Callable[[str], None],
    spacing: float | None,
) -> tuple[Tunings, int | None]:
    """All that the run has had, and how many streams share its budget. A new one holds from the next slot."""
    database, until = store.database, store.checkpoint.until
    facts = json.loads(database.fact("rule") or "{}")
    budgets = _Budgets(store, rule, facts.get("budgets", {}), spacing)
    arl, streams = budgets.settle(settings, None)
    overrides = []
    for pattern, names, own in settings.overridden():
        fields = {"min_severity": own.detector.min_severity, "silence": _silence(own, timeline)}
        fields = {name: value for name, value in fields.items() if name in names}
        overrides.append(
            (pattern, fields | ({"arl": budgets.settle(own, pattern)[0]} if names & set(_BUDGET) else {}))
        )
        if store.streams.keys and not any(matches(key, pattern) for key in store.streams.keys):
            tell(f"No key matches the override for {pattern} yet. Keys look like {store.streams.keys[0]}.")
    usual = Tuning(arl, rule.min_severity, _silence(settings, timeline))
    era = Era(NEVER if until is None else until, usual, tuple(overrides))
    old = Tunings.from_json(stored) if (stored := database.fact("tunings")) else Tunings.of(usual)
    tunings = old.followed_by(era)
    if stored and tunings != old:
        tell("The new settings hold from the next observation on. What the streams have learnt is kept.")
    first_arl, statistics = tunings.eras[0].usual.arl, len(rule.statistics)
    facts = {
        "arl": arl,
        "false_alarms_per_observation": statistics / first_arl if isinstance(rule.threshold, str) else None,
        "statistics": statistics,
        "is_retuned": len(tunings.eras) > 1 or tunings.differ_by_key,
        "history": history_length(rule),
        "streams_in_budget": streams,
        "budgets": budgets.settled,
    }
    with store.transaction():
        database.set_fact("rule", json.dumps(facts))
        database.set_fact("tunings", tunings.to_json())
    return tunings, streams


def keep_first_tuning(database: Database, stored: Mapping[str, Any]) -> None:
    """An earlier release kept its one tuning in the settings, which are about to be replaced."""
    if (facts := json.loads(database.fact("rule") or "{}")) and not database.fact("tunings"):
        tuning = Tuning(facts["arl"], stored.get("min_severity", 0.0), OFF)
        budgets = {_name_of(stored, None): (facts["arl"], facts["streams_in_budget"])}
        database.set_fact("tunings", Tunings.of(tuning).to_json())
        database.set_fact("rule", json.dumps(facts | {"budgets": budgets}))


def pages_only(settings: Settings) -> Callable[[str], bool]:
    """Whether a key's lesser alarms are kept from the sinks that wake people."""
    own = [
        (pattern, each.delivery.notify) for pattern, names, each in settings.overridden() if "notify" in names
    ]
    choices = [*reversed(own), ("*", settings.delivery.notify)]
    return lambda key: next(notify for pattern, notify in choices if matches(key, pattern)) == "pages"


def check_against_clock(settings: Settings, clock: str) -> None:
    for each in settings, *(own for _, _, own in settings.overridden()):
        if (rate := each.budget.rate()) and clock == "none":
            raise InputError("--false-alarms needs --time. Without a clock, use --arl.")
        if rate:
            rate[1].on_clock(clock, "the time in --false-alarms")
        allowed, bucket = _silence(each, Timeline(clock, None, None)), each.observations.bucket
        if bucket and LEARNT < allowed < bucket.length:
            raise InputError(
                f"--silence {each.budget.silence} is shorter than a bucket ({each.observations.every}), "
                "so every empty cell would be an alarm. Give a longer one."
            )


def _silence(settings: Settings, timeline: Timeline) -> float:
    given = settings.budget.silence
    if given in (None, "auto"):  # A bucket without records counts as zeros, and so raises an alarm already.
        return OFF if settings.observations.counts and timeline.merges else LEARNT
    if given == "off":
        return OFF
    if timeline.clock == "none":
        raise InputError("--silence needs --time, the column of event times.")
    return float(Duration.parse(str(given), "--silence").on_clock(timeline.clock, "--silence"))


class _Budgets:
    """A budget's run length is worked out when it is first given, and then stays as keys come and go."""

    def __init__(self, store: Store, rule: Rule, earlier: Mapping[str, Any], spacing: float | None) -> None:
        self._store, self._rule, self._earlier, self._spacing = store, rule, earlier, spacing
        self.settled: dict[str, tuple[float, int | None]] = {}

    def settle(self, settings: Settings, pattern: str | None) -> tuple[float, int | None]:
        """The run length, and the streams that share it if it comes from a budget."""
        if settings.budget.false_alarms is None:
            return Rule.from_options(DetectorOptions(arl=settings.detector.arl)).arl, None
        if (name := _name_of(settings.keywords(), pattern)) in self._earlier:
            arl, streams = self._earlier[name]
        else:
            streams = self._streams(settings, pattern)
            arl = self._arl(settings, streams)
        self.settled[name] = arl, streams
        return arl, streams

    def _streams(self, settings: Settings, pattern: str | None) -> int:
        keys = np.array(self._store.streams.keys, object)[self._store.streams.alive_numbers()]
        count = len(keys) if pattern is None else sum(matches(key, pattern) for key in keys)
        request = ReadPlan.from_json(
            self._store.database.fact("plan") or ""
        ).request  # A format may bring keys.
        is_alone = not (request.keys or request.key_from_path)
        if not (streams := settings.budget.expected_streams or count or int(is_alone)):
            which = "" if pattern is None else f" that match {pattern}"
            raise InputError(
                f"--false-alarms needs --expected-streams when there is no history to count keys{which} in."
            )
        return streams

    def _arl(self, settings: Settings, streams: int) -> float:
        rate, checkpoint, rule = settings.budget.rate(), self._store.checkpoint, self._rule
        assert rate
        alarms, period = rate
        span = (
            0
            if checkpoint.earliest is None or checkpoint.latest is None
            else checkpoint.latest - checkpoint.earliest
        )
        if bucket := settings.observations.bucket:
            spacing = float(bucket.length)
        elif self._spacing:
            spacing = self._spacing
        elif span:
            spacing = span * self._store.streams.alive / checkpoint.tally.used
        else:
            raise InputError("--false-alarms needs --every, or files that show how often records come.")
        arl = streams * len(rule.statistics) * period.length / (spacing * rule.thin) / alarms
        if arl < 2:
            raise InputError(
                f"--false-alarms {settings.budget.false_alarms} would allow an alarm at nearly every step."
            )
        return arl


def _name_of(keywords: Mapping[str, Any], pattern: str | None) -> str:
    return json.dumps([pattern, keywords.get("false_alarms"), keywords.get("expected_streams")])
