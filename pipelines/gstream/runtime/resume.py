"""Opening a run folder: what it remembers, and which settings a later run must not change."""

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from datetime import UTC, datetime, timedelta
from typing import Any

from gstream.config.settings import BudgetOptions, Settings, checked, declared, option_name, updated
from gstream.config.user_metric import names_function
from gstream.runtime.run_rule import detector_options, draft_rule
from gstream.runtime.tuning import check_against_clock, keep_first_tuning
from gstream_kernels.errors import InputError
from gstream_kernels.parameters.detector_options import DetectorOptions
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_operators.options.durations import Duration
from gstream_operators.options.run_files import DATABASE
from gstream_operators.records.plan import ReadPlan
from gstream_operators.sources.registry import is_feed
from gstream_operators.store.checkpoint import Checkpoint
from gstream_operators.store.database import Database, writing
from gstream_operators.store.store import Store

_READING_THAT_MEANS = ("time_format", "date_order", "null_values", "missing", "stray_days")
_MAY_CHANGE = {"features", "max_features", "arl", "min_severity"} | {
    each.name for each in fields(BudgetOptions)
}
FIXED = (
    frozenset(
        [each.name for group, each in declared() if group.name in ("observations", "detector")]
        + list(_READING_THAT_MEANS)
    )
    - _MAY_CHANGE
)
"""Changing one of these would change what the stored state means."""
REMEMBERED = (
    FIXED
    | _MAY_CHANGE
    | {"notify", "keep", "lateness", "ordered", "max_keys", "max_buckets", "query", "input_timeout"}
    | {each.name for group, each in declared() if group.name == "reading"}
)
"""Nothing here can hold a secret."""


@contextmanager
def open_run(
    inputs: Sequence[Any], keywords: Mapping[str, Any], *, durable: bool
) -> Iterator[tuple[Sequence[Any], Settings, Store]]:
    """A new run or the one that is there, with its inputs and settings, for this process alone to write."""
    keywords = checked(keywords)
    if (folder := keywords.get("out")) is None:
        raise InputError("Give --out, the folder in which the run keeps its state and its alarms.")
    if not (folder / DATABASE).exists():  # So that a slip leaves no folder behind.
        draft_rule(Settings.from_keywords(keywords))
        _require(inputs)
    with writing(folder, durable=durable) as database:
        names = _require(inputs or json.loads(database.fact("inputs") or "[]"))
        settings = _settings(database, keywords, inputs_given=bool(inputs))
        database.set_fact("inputs", _rememberable(names))
        store = Store(folder, database, is_durable=durable)
        store.checkpoint.claim()
        store.save()
        try:
            yield names, settings, store
        finally:
            with suppress(sqlite3.Error):
                store.release()


def _require(inputs: Sequence[Any]) -> Sequence[Any]:
    if not inputs:
        raise InputError(
            "Give an input: a file, a glob, a folder, - for standard input, or a URL such as "
            "kafka://HOST:PORT/TOPIC, prometheus://HOST:PORT or postgresql://HOST/DATABASE."
        )
    return inputs


def _rememberable(inputs: Sequence[Any]) -> str | None:
    """The inputs, if all are names. A URL with a password or a query may hold a secret."""
    names = [os.fspath(each) for each in inputs if isinstance(each, str | os.PathLike)]
    if len(names) < len(inputs) or any("://" in name and {"@", "?"} & set(name) for name in names):
        return None
    return json.dumps(
        [
            name if is_feed(name) or "://" in name else os.path.abspath(os.path.expanduser(name))
            for name in names
        ]
    )


def _settings(database: Database, keywords: dict[str, Any], *, inputs_given: bool) -> Settings:
    """The settings for this run, now stored. A setting that is not given keeps its stored value."""
    stored = json.loads(database.fact("settings") or "{}")
    has_data = Checkpoint.load(database).pieces > 0
    inherited = stored if has_data or not inputs_given else {}
    if (ago := _ago(keywords.get("since"))) is not None:  # It counts back from the first run.
        keywords = keywords | {"since": inherited.get("since", ago)}
    if names_function(inherited.get("metric")) and "metric" not in keywords:
        raise InputError(f"Give --metric {stored['metric']} again: gstream runs no code on a folder's word.")
    try:
        settings = Settings.from_keywords(updated(inherited, keywords))
    except InputError as error:
        if not has_data:
            raise
        raise InputError(
            f"{error} The run in {keywords['out']} keeps its own settings; another --out starts a new one."
        ) from None
    changed = _changes(Settings.from_keywords(stored), settings) if stored else []
    if changed and has_data:
        raise InputError(
            f"The run in {settings.run.out} cannot be resumed with other settings: {'; '.join(changed)}. "
            "Leave that out to resume the run, or give another --out to start a new one."
        )
    remembered = _remembered(settings)
    if plan := has_data and database.fact("plan"):  # Before they are stored, or a slip would be remembered.
        check_against_clock(settings, ReadPlan.from_json(plan).clock)
    with database.transaction():
        if not has_data and remembered != stored:
            database.empty()
        elif stored:
            keep_first_tuning(database, stored)
        database.set_fact("settings", json.dumps(remembered))
    return settings


def _ago(since: str | None) -> str | None:
    """The time that a length such as 14d stands for."""
    with suppress(InputError):
        if not (length := Duration.parse(since or "", "--since")).in_steps:
            return (datetime.now(UTC) - timedelta(microseconds=length.length)).isoformat(timespec="seconds")
    return None


def _remembered(settings: Settings) -> dict[str, Any]:
    values = {name: value for name, value in settings.keywords().items() if name in REMEMBERED}
    rule = draft_rule(settings)
    if not settings.detector.waveform:  # Spelt out, so that a release with other defaults keeps them.
        values["channels"] = rule.channels
    return {name: _storable(value) for name, value in values.items() if value not in (None, ())}


def _storable(value: Any) -> Any:
    if callable(value):
        return Rule.from_options(DetectorOptions(metric=value)).metric_name
    return list(value) if isinstance(value, tuple) else value


def _changes(old: Settings, new: Settings) -> list[str]:
    before, after = (each.keywords() | vars(detector_options(each)) for each in (old, new))
    if _have_one_rule(old, new):
        after |= vars(detector_options(old)) | {"metric": after["metric"]}
    return [
        f"{option_name(name)} was {_shown(before[name])} and is now {_shown(after[name])}"
        for name in before
        if name in FIXED and _meaning(name, before[name]) != _meaning(name, after[name])
    ]


def _have_one_rule(old: Settings, new: Settings) -> bool:
    """Spelling out a default changes nothing. The metrics are left out, to be compared by name alone."""
    try:
        first, second = (
            Rule.from_options(replace(detector_options(each), metric=None, arl=None, min_severity=0.0))
            for each in (old, new)
        )
    except InputError:  # What is asked for does not go with what the run has.
        return False
    return first == second


def _meaning(name: str, value: Any) -> Any:
    if name == "channels":
        return set(value)
    return Duration.parse(value, name) if name in ("every", "expire") and value else _storable(value)


def _shown(value: Any) -> str:
    if value in (None, ()):
        return "not set"
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(_storable(value))
