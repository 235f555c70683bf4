"""Reading a run folder, finished or live. Imports nothing heavy."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, get_args

from gstream_kernels.changes.status import StreamStatus
from gstream_operators.alarms.alarm import Mode, StoredAlarm, When
from gstream_operators.records.row_counts import RowCounts, counted
from gstream_operators.store.checkpoint import Checkpoint
from gstream_operators.store.database import Database, reading

ALARM_FIELDS = ", ".join(each.name for each in fields(StoredAlarm))
_FLAGS = [each.name for each in fields(StoredAlarm) if each.type is bool]
_SILENT = "open AND kind = 'silence' AND drivers = '[]'"
_FAILURES_NAMED = 5
_LONGEST_HEARTBEAT_SECONDS = 30.0

State = Literal["warming", "monitored", "expired", "failed"]


class Mark(NamedTuple):
    """Enough of an alarm to count, rank and group it."""

    id: str
    key: str
    change_at: When
    severity: float
    kind: str
    open: bool
    page: bool


@dataclass(frozen=True)
class StreamReport:
    key: str
    state: State
    status: StreamStatus
    """The store keeps its fields as far as `warnings`. A failed stream's first warning is the reason."""
    alarms: int
    bounds: list[float] | None
    """A grid's west, south, east and north."""
    pages: int
    features: list[str] | None = None
    """The names of the stream's columns, unless they are the planned ones."""
    last_seen: When | None = None
    """The time of its latest observation, where there is a clock."""
    quiet: dict[str, When] = field(default_factory=dict)
    """The features that this observation lacked, and when each was last seen."""
    silent: bool = False
    """Whether the whole key has a silence open."""

    def to_dict(self) -> dict[str, Any]:
        status = self.status._asdict()
        counts = {name: status[name] for name in ("observations", "monitored", "missing_history")}
        learnt = {name: status[name] for name in ("thresholds", "adjustments", "warnings")}
        return {
            "key": self.key,
            "state": self.state,
            **counts,
            "alarms": self.alarms,
            **learnt,
            "bounds": self.bounds,
            "pages": self.pages,
            "last_seen": self.last_seen,
            "features_last_seen": self.quiet,
            "silent": self.silent,
        }


@dataclass(frozen=True)
class Summary:
    state: Literal["running", "finished", "stopped"]
    mode: Mode
    rows: RowCounts
    streams_monitored: int
    streams_warming: int
    streams_expired: int
    streams_failed: int
    failures: dict[str, str]
    """The reasons of the first few of those, by key."""
    streams_adjusted: int
    streams_warned: int
    least_history_missing: int
    """Of the streams still short of history, how many observations the furthest one lacks."""
    history_needed: int | None
    observations: int
    alarms: int
    alarms_open: int
    alarms_provisional: int
    """Alarms that rest on buckets still open, which more records could withdraw."""
    arl: float | None
    expected_false_alarms: float | None
    """None where the threshold was given as a number."""
    times: dict[str, When]
    """Those that are known of: earliest, latest, watermark, cutover."""
    lag_seconds: float | None
    """In a live run, how long ago the latest record was dated."""
    unread_messages: int
    checkpoint_unix: float
    worker_restarts: int
    notices_waiting: dict[str, int]
    notes: list[str]
    pages: int
    """Of the alarms."""
    pages_open: int
    troubles: tuple[str, ...] = ()
    """What keeps a run that is alive from doing its job."""
    files_set_aside: int = 0
    file_faults: tuple[str, ...] = ()
    """What is wrong with the first few of those."""
    streams_silent: int = 0
    alarms_forgotten: int = 0
    """Those that `--keep` has removed, which the other counts leave out."""
    pages_forgotten: int = 0

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"rows": {"read": self.rows.read} | asdict(self.rows)}

    @property
    def why_not_ready(self) -> str | None:
        """None while the run is alive and keeps up with its input. The records' dates play no part."""
        if self.state != "running":
            return f"The run has {self.state}."
        if (age := time.time() - self.checkpoint_unix) > _LONGEST_HEARTBEAT_SECONDS:
            return f"The run has given no sign of life for {age:.0f} s."
        return " ".join([*self.troubles, *(self.failure_lines[:1] if self.all_failed else ())]) or None

    @property
    def history_advice(self) -> str | None:
        """What to do about the streams that are not yet monitored."""
        if not self.streams_warming:
            return None
        return (
            f"A stream is monitored once it has {self.history_needed:,} observations. "
            f"{counted(self.streams_warming, 'stream')} fell short by {self.least_history_missing:,} "
            "or more. Give more data, or start a run with a smaller --window or --history or shorter --every."
        )

    @property
    def all_failed(self) -> bool:
        others = self.streams_monitored + self.streams_warming + self.streams_expired
        return bool(self.streams_failed) and not others

    @property
    def failure_lines(self) -> list[str]:
        """Which streams have failed, why, and what to do. Empty if none has."""
        if not self.streams_failed:
            return []
        lines = [f"In stream {key}: {reason}" for key, reason in self.failures.items()]
        if more := self.streams_failed - len(lines):
            lines.append(f"`gstream status` names {more:,} more.")
        head = f"{counted(self.streams_failed, 'stream')} failed."
        if self.all_failed:
            head = "Every stream has failed, so nothing is being monitored."
        return [
            head,
            *lines,
            "Mend the metric and resume the run, or start a new one to cover what was skipped.",
        ]


class RunView:
    """Everything read through one view comes from the same commit. Open another to see later ones."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._database = self._stack.enter_context(reading(self.folder))
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def summary(self) -> Summary:
        return summarize(self._database)

    def settings(self) -> dict[str, Any]:
        """The run's settings that have a value, by their keywords."""
        settings: dict[str, Any] = json.loads(self._database.fact("settings") or "{}")
        return settings

    def plan(self) -> str | None:
        """For `ReadPlan.from_json`, whose `format_time` reads the times in traces and evidence."""
        plan: str | None = self._database.fact("plan")
        return plan

    def alarms(self, key: str | None = None, *, since: int | None = None) -> Iterator[StoredAlarm]:
        """In order of detection. `since` is on the run's clock."""
        given = {"stream = (SELECT stream FROM streams WHERE key = ?)": key, "detected >= ?": since}
        terms = {term: value for term, value in given.items() if value is not None}
        return select_alarms(self._database, "alarms", " AND ".join(terms) or "1", *terms.values())

    def alarm(self, alarm_id: str) -> StoredAlarm | None:
        return next(select_alarms(self._database, "alarms", "id = ?", alarm_id), None)

    def marks(self) -> list[Mark]:
        """Every alarm in order of detection, far quicker than in full."""
        query = f"SELECT {', '.join(Mark._fields)} FROM alarms ORDER BY detected, key, statistic, id"
        return list(map(Mark._make, self._database.execute(query)))

    def streams(self, key: str | None = None) -> Iterator[StreamReport]:
        condition, parameters = ("1", ()) if key is None else ("key = ?", (key,))
        rows = self._database.execute(
            "SELECT key, state, observations, monitored, missing_history, "
            "(SELECT count(*) FROM alarms WHERE alarms.stream = reports.stream), "
            "(SELECT count(*) FROM alarms WHERE alarms.stream = reports.stream AND page), details, "
            f"EXISTS (SELECT 1 FROM alarms WHERE alarms.stream = reports.stream AND {_SILENT}) "
            f"FROM reports JOIN streams USING (stream) WHERE {condition} ORDER BY key",
            parameters,
        )
        for name, state, observations, monitored, missing, alarms, pages, stored, silent in rows:
            details = json.loads(stored)
            remarks = tuple(details["adjustments"]), tuple(details["warnings"])
            status = StreamStatus(observations, monitored, missing, details["thresholds"], *remarks)
            yield StreamReport(
                name,
                state,
                status,
                alarms,
                details["bounds"],
                pages,
                details.get("features"),
                details.get("last_seen"),
                details.get("quiet", {}),
                bool(silent),
            )

    def trace(self, key: str) -> bytes | None:
        """For `Trace.from_bytes`."""
        query = "SELECT data FROM traces JOIN streams USING (stream) WHERE key = ?"
        data: bytes | None = self._database.value(query, key)
        return data

    def evidence(self, alarm_id: str) -> tuple[bytes, list[dict[str, Any]]] | None:
        """For `Evidence.from_bytes`, with each of its columns described as a driver is."""
        query = "SELECT data, columns FROM evidence WHERE id = ? ORDER BY provisional DESC"
        row = self._database.execute(query, (alarm_id,)).fetchone()
        return None if row is None else (row[0], json.loads(row[1]))

    def left_out(self) -> Iterator[dict[str, Any]]:
        """The bad and the late rows, in the order of reading, and then the files that are set aside."""
        names = ("source", "position", "reason", "value", "key", "time")
        rows = self._database.execute(f"SELECT {', '.join(names)} FROM left_out ORDER BY piece, rowid")
        yield from (dict(zip(names, row, strict=True)) for row in rows)
        for name, reason in self._database.execute("SELECT name, reason FROM bad_files ORDER BY name"):
            yield dict.fromkeys(names) | {"source": name, "reason": "file set aside", "value": reason}


def select_alarms(
    database: Database, table: str, condition: str, *parameters: object
) -> Iterator[StoredAlarm]:
    cursor = database.execute(
        f"SELECT {ALARM_FIELDS} FROM {table} WHERE {condition} ORDER BY detected, key, statistic, id",
        parameters,
    )
    for values in cursor:
        row = dict(zip(ALARM_FIELDS.split(", "), values, strict=True))
        row["drivers"] = json.loads(row["drivers"])
        row.update((name, bool(row[name])) for name in _FLAGS)
        yield StoredAlarm(**row)


def _promised_beyond(database: Database, rule: dict[str, Any]) -> float:
    """The stored rate is that of the run's first tuning. Streams under any other say what they add."""
    if not rule.get("is_retuned"):
        return 0.0
    beyond = database.value("SELECT total(json_extract(details, '$.promised_beyond')) FROM reports")
    return float(beyond * rule["statistics"])


def _totals(database: Database, table: str, *expressions: str) -> list[int]:
    return [
        int(each or 0)
        for each in database.execute(f"SELECT {', '.join(expressions)} FROM {table}").fetchone()
    ]


def summarize(database: Database) -> Summary:
    checkpoint = Checkpoint.load(database)
    rule = json.loads(database.fact("rule") or "{}")
    forgotten = json.loads(database.fact("forgotten") or "{}")
    # Each table is gone through once: a live run does this every second.
    *counts, adjusted, warned, observations, monitored, least_missing = _totals(
        database,
        "reports",
        *(f"sum(state = '{state}')" for state in get_args(State)),
        *(f"sum({column})" for column in ("adjusted", "warned", "observations", "monitored")),
        "min(missing_history) FILTER (WHERE state = 'warming')",
    )
    states = dict(zip(get_args(State), counts, strict=True))
    alarms, alarms_open, pages, pages_open, silent = _totals(
        database, "alarms", "count(*)", "sum(open)", "sum(page)", "sum(page AND open)", f"sum({_SILENT})"
    )
    failed = database.execute(
        "SELECT key, details FROM reports JOIN streams USING (stream) WHERE state = 'failed' "
        "ORDER BY key LIMIT ?",
        (_FAILURES_NAMED if states["failed"] else 0,),
    ).fetchall()
    running, rate = checkpoint.is_running, rule.get("false_alarms_per_observation")
    lagging = running and checkpoint.mode == "live" and checkpoint.latest_unix
    return Summary(
        state="running" if running else "finished" if checkpoint.finished else "stopped",
        mode=checkpoint.mode,
        rows=checkpoint.tally,
        streams_monitored=states["monitored"],
        streams_warming=states["warming"],
        streams_expired=states["expired"],
        streams_failed=states["failed"],
        failures={key: json.loads(details)["warnings"][0] for key, details in failed},
        streams_adjusted=adjusted,
        streams_warned=warned,
        least_history_missing=least_missing,
        history_needed=rule.get("history"),
        observations=observations,
        alarms=alarms,
        alarms_open=alarms_open,
        alarms_provisional=alarms - database.value("SELECT count(*) FROM alarm_states WHERE NOT provisional"),
        arl=rule.get("arl"),
        expected_false_alarms=None if rate is None else rate * monitored + _promised_beyond(database, rule),
        times=checkpoint.shown_times,
        lag_seconds=time.time() - lagging if lagging else None,
        unread_messages=checkpoint.unread_messages,
        checkpoint_unix=checkpoint.saved_unix,
        worker_restarts=checkpoint.worker_restarts,
        notices_waiting=dict(database.execute("SELECT sink, count(*) FROM outbox GROUP BY sink")),
        notes=checkpoint.notes,
        pages=pages,
        pages_open=pages_open,
        troubles=tuple(checkpoint.troubles) if running else (),
        streams_silent=silent,
        alarms_forgotten=forgotten.get("alarms", 0),
        pages_forgotten=forgotten.get("pages", 0),
        files_set_aside=database.value("SELECT count(*) FROM bad_files"),
        file_faults=tuple(
            row[0] for row in database.execute(f"SELECT reason FROM bad_files LIMIT {_FAILURES_NAMED}")
        ),
    )
