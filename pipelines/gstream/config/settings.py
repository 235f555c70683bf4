"""Every setting of a run. Options, TOML keys, keywords and the reference page follow from these fields."""

import difflib
import os
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import Field, dataclass, field, fields
from datetime import date, timedelta
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args, get_origin

from gstream.config.overrides import override_text, parse_override
from gstream_kernels.errors import InputError
from gstream_kernels.parameters.detector_options import DetectorOptions, setting
from gstream_operators.options.bucket_options import BucketOptions
from gstream_operators.options.delivery_options import DeliveryOptions
from gstream_operators.options.durations import Duration
from gstream_operators.options.read_options import ReadOptions
from gstream_operators.sinks.registry import SINKS
from gstream_operators.sinks.sink import SinkOptions
from gstream_operators.sources.registry import SOURCES, SourceEntry


@dataclass(frozen=True, kw_only=True)
class BudgetOptions:
    false_alarms: str | None = setting(
        None, "A budget for all streams together, such as 1/7d, in place of --arl."
    )
    expected_streams: int | None = setting(
        None, "How many streams share that budget. Default: the keys there are when it is set."
    )
    silence: str | None = setting(
        None,
        "How long a key or a feature may go unreported, such as 15m, or off. Default: learnt from its gaps.",
    )
    override: tuple[str, ...] = field(
        default=(),
        metadata={
            "help": "Settings for some keys, as 'key = \"db-*\", arl = 1e5'. In TOML, [[override]] tables.",
            "pairs": True,
        },
    )

    def __post_init__(self) -> None:
        self.rate()
        if self.silence not in (None, "off", "auto"):
            Duration.parse(str(self.silence), "--silence")
        if self.expected_streams is not None and (self.false_alarms is None or self.expected_streams < 1):
            raise InputError("--expected-streams must be at least 1, and goes with --false-alarms.")

    def rate(self) -> tuple[float, Duration] | None:
        """So many alarms in so long."""
        if self.false_alarms is None:
            return None
        text, slash, period = self.false_alarms.partition("/")
        count = float(text) if text.strip().replace(".", "", 1).isdecimal() else 0.0
        if not (slash and count):
            raise InputError(
                f"--false-alarms {self.false_alarms!r} should be a count in a time, such as 1/7d."
            )
        try:
            return count, Duration.parse(period if period[:1].isdecimal() else f"1{period}", "--false-alarms")
        except InputError as error:
            raise InputError(str(error).replace(repr(f"1{period}"), repr(period))) from None


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    out: Path | None = setting(
        None, "The run folder, which `run` needs. If it holds a run, that run is resumed."
    )
    workers: int | Literal["auto", "per-stream"] = setting(
        "auto",
        "How many Ray actors hold the streams: auto (one a core), a number, per-stream, or 0 for no Ray.",
    )
    address: str | None = setting(None, "A Ray cluster to join. Default: a private Ray on this machine.")
    live: bool = setting(False, "Keep following the inputs once their history is done.")
    poll: float | None = setting(
        None,
        "Seconds between looks for new input. Default: 0.2 on disk, 10 or more in a store, and 1 or more in "
        "a database.",
    )
    lateness: str = setting("0", "How long a bucket waits for stragglers, such as 5m.")
    ordered: bool | None = setting(
        None,
        "Each input is in time order, give or take --lateness, so detect as it is read. --no-ordered reads "
        "all first. Default: as Parquet's statistics show.",
    )
    input_timeout: str | None = setting(
        None,
        "Tell the sinks when a live run has had no row for this long, such as 10m, or off. "
        "Default: learnt from the input's pauses, and at least a minute.",
    )
    cutover: str | None = setting(
        None, "Files own the records before this time, and a feed the rest. Default: the files' latest time."
    )
    max_keys: int = setting(100_000, "The most keys that may have a stream at once.")
    max_buckets: int = setting(
        50_000_000, "The most buckets of counts to make at once, unless there is a row for every 20."
    )
    log_format: Literal["text", "json"] = setting(
        "text", "How the command line reports on a run: for people, or as one JSON object a line."
    )

    def __post_init__(self) -> None:
        Duration.parse(self.lateness, "--lateness", may_be_zero=True)
        timeout = self.input_timeout
        if timeout not in (None, "off", "auto") and Duration.parse(str(timeout), "--input-timeout").in_steps:
            raise InputError(f"--input-timeout goes by the wall clock, so it needs a unit, as in {timeout}s.")
        if isinstance(self.workers, int) and self.workers < 0:
            raise InputError("--workers must be auto, per-stream, or a number that is not negative.")
        if self.workers == 0 and self.address is not None:
            raise InputError("--workers 0 uses no Ray, so it cannot go with --address.")
        if self.poll is not None and not 0 < self.poll <= 86_400:
            raise InputError("--poll must be above 0 and at most 86400 seconds.")
        if self.max_keys < 1 or self.max_buckets < 1:
            raise InputError("--max-keys and --max-buckets must be at least 1.")


class SettingGroup(NamedTuple):
    name: str
    title: str
    classes: tuple[Any, ...]
    """Dataclasses whose fields are the settings."""


_SINK_CLASSES = tuple(entry.options_class() for entry in SINKS)
_SOURCE_CLASSES = {entry: kind for entry in SOURCES if (kind := entry.options_class())}
_SOURCE_TITLES = {
    kind: ", ".join(entry.title for entry in _SOURCE_CLASSES if _SOURCE_CLASSES[entry] is kind)
    for kind in _SOURCE_CLASSES.values()
}
_GROUPS = (
    SettingGroup("observations", "Streams and observations", (BucketOptions,)),
    SettingGroup("detector", "Detector", (DetectorOptions,)),
    SettingGroup("budget", "False alarms", (BudgetOptions,)),
    SettingGroup("run", "Running", (RunOptions,)),
    SettingGroup("delivery", "Delivery", (*_SINK_CLASSES, DeliveryOptions)),
    SettingGroup("reading", "Reading", (ReadOptions,)),
    *(SettingGroup(title.lower(), title, (kind,)) for kind, title in _SOURCE_TITLES.items()),
)


@dataclass(frozen=True)
class Settings:
    observations: BucketOptions
    detector: DetectorOptions
    budget: BudgetOptions
    run: RunOptions
    sinks: tuple[SinkOptions, ...]
    """The options of each registered kind of sink, whether or not they turn it on."""
    delivery: DeliveryOptions
    reading: ReadOptions
    sources: Mapping[SourceEntry, object]
    """The options of each registered kind of source that has any."""

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Settings":
        given = checked(keywords)

        def filled(kind: Any) -> Any:
            return kind(**{each.name: given[each.name] for each in fields(kind) if each.name in given})

        return cls(
            observations=filled(BucketOptions),
            detector=filled(DetectorOptions),
            budget=filled(BudgetOptions),
            run=filled(RunOptions),
            sinks=tuple(map(filled, _SINK_CLASSES)),
            delivery=filled(DeliveryOptions),
            reading=filled(ReadOptions),
            sources={entry: filled(kind) for entry, kind in _SOURCE_CLASSES.items()},
        )

    def overridden(self) -> Iterator[tuple[str, set[str], "Settings"]]:
        """For each override: its pattern of keys, the names that it sets, and the settings with those."""
        for pattern, keywords in map(parse_override, self.budget.override):
            usual = self.keywords() | ({"expected_streams": None} if "false_alarms" in keywords else {})
            try:
                settings = Settings.from_keywords(updated(usual, keywords) | {"override": ()})
            except InputError as error:
                raise InputError(f"In the override for {pattern}: {error}") from None
            yield pattern, set(keywords), settings

    def keywords(self) -> dict[str, Any]:
        parts: list[Any] = [self.observations, self.detector, self.budget, self.run, *self.sinks]
        parts += [self.delivery, self.reading, *self.sources.values()]
        return {each.name: getattr(part, each.name) for part in parts for each in fields(part)}


def updated(keywords: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A run length and a budget say the same thing, so a new one of either replaces both."""
    replaced = (
        {"false_alarms", "expected_streams"}
        if "arl" in changes
        else {"arl"}
        if "false_alarms" in changes
        else set()
    )
    return {name: value for name, value in keywords.items() if name not in replaced} | dict(changes)


def declared() -> Iterator[tuple[SettingGroup, Field[Any]]]:
    """Each setting, after its group. It has a `help` in its metadata."""
    return ((group, each) for group in _GROUPS for kind in group.classes for each in fields(kind))


def option_name(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def help_text(each: Field[Any]) -> str:
    text: str = each.metadata["help"]
    if each.default in (None, (), False):
        return text
    return f"{text} Default: {','.join(each.default) if isinstance(each.default, tuple) else each.default}."


def takes_list(each: Field[Any]) -> bool:
    return get_origin(each.type) is tuple


def takes_pairs(keyword: str) -> bool:
    """Whether it is a list of NAME=VALUE, which commas do not divide and which TOML may give as a table."""
    return any(each.name == keyword and each.metadata.get("pairs") for _, each in declared())


def read_config(path: Path) -> dict[str, Any]:
    """A TOML file's settings as keywords, with `inputs` among them. Tables only group their settings."""
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    keywords: dict[str, Any] = {"override": []}  # So that one that is taken out of the file ends.
    for name, value in document.items():
        entries = value if isinstance(value, dict) and not takes_pairs(name) else {name: value}
        keywords |= {key.replace("-", "_"): entry for key, entry in entries.items()}
    return keywords


def checked(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords with their values in the declared types. None counts as not given."""
    known = {each.name: each for _, each in declared()}
    for name in keywords.keys() - known.keys():
        near = difflib.get_close_matches(name, known, n=1)
        raise InputError(f"There is no setting {name!r}." + (f" Did you mean {near[0]!r}?" if near else ""))
    return {name: _typed(known[name], value) for name, value in keywords.items() if value is not None}


def _typed(each: Field[Any], value: Any) -> Any:
    from pydantic import TypeAdapter, ValidationError  # Too slow to import for --help.

    declared_type: Any = each.type
    kinds = get_args(declared_type) or (declared_type,)
    value = value.tolist() if hasattr(value, "tolist") else value
    if each.name == "override":
        tables = [value] if isinstance(value, str | Mapping) else _as_list(value)
        value = [override_text(table) if isinstance(table, Mapping) else table for table in tables]
    elif each.name in ("silence", "input_timeout") and value is False:
        value = "off"
    elif takes_list(each):
        value = [value] if isinstance(value, str) and each.metadata.get("pairs") else _as_list(value)
    elif str in kinds and float in kinds:
        value = _number_if_possible(value)
    elif str in kinds:
        value = _as_text(value)
    try:
        return TypeAdapter(declared_type).validate_python(value)
    except ValidationError as error:
        wanted = [
            problem["msg"].removeprefix("Input should be ").split(", unable")[0] for problem in error.errors()
        ]
        raise InputError(
            f"{option_name(each.name)} should be {' or '.join(dict.fromkeys(wanted))}."
        ) from None


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [value] if "=" in value else [item.strip() for item in value.split(",")]
    if isinstance(value, Mapping):
        return [
            f"{name}={str(item).lower() if isinstance(item, bool) else item}" for name, item in _leaves(value)
        ]
    return list(value) if isinstance(value, list | tuple) else [value]


def _leaves(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """TOML reads `a.b = 1` as a table in a table."""
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{inner}", leaf) for inner, leaf in _leaves(value))
        else:
            yield name, value


def _number_if_possible(value: Any) -> Any:
    try:
        return float(value)
    except (TypeError, ValueError):
        return value


def _as_text(value: Any) -> Any:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{value // timedelta(microseconds=1)}us"
    if isinstance(value, list | tuple) and all(isinstance(side, int) for side in value):
        return "x".join(map(str, value))
    if isinstance(value, os.PathLike) or (isinstance(value, int) and not isinstance(value, bool)):
        return str(value)
    return value
