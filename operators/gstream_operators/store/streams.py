"""The run's keys, and for each one its stream's snapshot and latest report."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gstream_kernels.arrays import Ints
from gstream_operators.buckets.aggregate import Gate
from gstream_operators.buckets.timeline import NEVER
from gstream_operators.shards.messages import Expiry, Reply, Report
from gstream_operators.store.backlog import LEAST_FILE_BYTES
from gstream_operators.store.blobs import SNAPSHOT, Blobs
from gstream_operators.store.database import Database

FEWEST_KEYS_FOR_FILES = 500
_PAGE_BYTES = 16 * 2**20
_UNKNOWN = -1
_FAILURE = "failure of stream "
"""With its number, names the fact that keeps the failure of a stream that has since expired."""


class Streams:
    """A key is given a number when it is first seen, and keeps it."""

    def __init__(self, database: Database, blobs: Blobs) -> None:
        self._database, self._blobs = database, blobs
        self.when: Callable[[int], str | int] = int
        """A time as users read it."""
        rows = database.execute("SELECT key, ended_at FROM streams ORDER BY stream").fetchall()
        self.keys: list[str] = [key for key, _ in rows]
        self._numbers = {key: number for number, key in enumerate(self.keys)}
        self._last_keys: list[str] = []
        self._last_numbers = np.zeros(0, np.int32)
        self._key_series = pl.Series(dtype=pl.String)
        self._frontiers = np.array([NEVER if end is None else end for _, end in rows], dtype=np.int64)
        self._alive = np.array([end is None for _, end in rows], dtype=bool)
        self._ended = {number for number, (_, end) in enumerate(rows) if end is not None}
        failures = database.execute("SELECT name, value FROM facts WHERE name LIKE ?", (f"{_FAILURE}%",))
        self._past_failures = {int(name.removeprefix(_FAILURE)): warning for name, warning in failures}

    @property
    def alive(self) -> int:
        """How many keys have a stream, or records that will start one."""
        return int(np.count_nonzero(self._alive))

    def alive_numbers(self) -> NDArray[np.intp]:
        return np.flatnonzero(self._alive)

    def beyond_cap(self, keys: Sequence[str], cap: int) -> list[str]:
        """Those of these keys for which there is no room."""
        room = max(0, cap - self.alive)
        if len(keys) <= room:
            return []
        numbers = self._look_up(keys)
        needs_room = ~np.append(self._alive, False)[numbers]
        return [keys[place] for place in np.flatnonzero(needs_room)[room:].tolist()]

    def register(self, keys: Sequence[str]) -> NDArray[np.int32]:
        numbers = self._look_up(keys)
        if len(places := np.flatnonzero(numbers == _UNKNOWN)):
            new = [keys[place] for place in places.tolist()]
            numbered = list(enumerate(new, start=len(self.keys)))
            self._database.executemany("INSERT INTO streams (stream, key) VALUES (?, ?)", numbered)
            self._numbers.update((key, number) for number, key in numbered)
            numbers[places] = np.arange(len(self.keys), len(self.keys) + len(new))
            self.keys += new
            self._frontiers = np.append(self._frontiers, np.full(len(new), NEVER))
            self._alive = np.append(self._alive, np.ones(len(new), dtype=bool))
        self._alive[numbers] = True
        return numbers.copy()

    def _look_up(self, keys: Sequence[str]) -> NDArray[np.int32]:
        """A fleet's ticks mostly list the same keys in the same order, which is far quicker to see."""
        if keys != self._last_keys:
            numbers = map(self._numbers.get, keys, repeat(_UNKNOWN))
            self._last_keys, self._last_numbers = list(keys), np.fromiter(numbers, np.int32, len(keys))
        return self._last_numbers

    def gate(self, *, since: int | None = None, before: int | None = None) -> Gate:
        if len(self._key_series) != len(self.keys):
            self._key_series = pl.Series(self.keys, dtype=pl.String)
        return Gate(self._key_series, self._frontiers, since, before)

    def move(self, reply: Reply) -> None:
        numbers, frontiers = reply.moved
        self._frontiers[numbers], self._alive[numbers] = frontiers, True

    def end(self, expiry: Expiry) -> None:
        report = expiry.report
        self.store_reports([report], expired=True)
        self._database.execute(
            "UPDATE streams SET ended_at = ?, past_observations = past_observations + ?, "
            "past_monitored = past_monitored + ? WHERE stream = ?",
            (expiry.frontier, report.status.observations, report.status.monitored, report.stream),
        )
        if report.failed:
            warning = f"An earlier stream of this key failed, and then expired: {report.status.warnings[0]}"
            self._past_failures[report.stream] = warning
            self._database.set_fact(f"{_FAILURE}{report.stream}", warning)
        self._frontiers[report.stream] = expiry.frontier
        self._alive[report.stream] = False
        self._ended.add(report.stream)

    def store(self, step: int, reply: Reply) -> None:
        self.move(reply)
        for stream in self._ended.intersection(reply.moved[0].tolist()) if self._ended else ():
            self._database.execute("UPDATE streams SET ended_at = NULL WHERE stream = ?", (stream,))
            self._ended.remove(stream)
        self.store_reports(reply.reports)
        for stream, data in reply.snapshots.items():
            self._database.execute("UPDATE streams SET saved_step = ? WHERE stream = ?", (step, stream))
            if data is None:
                self._blobs.delete(SNAPSHOT, stream)
            else:
                in_file = len(self.keys) >= FEWEST_KEYS_FOR_FILES or len(data) >= LEAST_FILE_BYTES
                self._blobs.put(SNAPSHOT, stream, data, in_file=in_file)

    def store_reports(self, reports: Iterable[Report], *, expired: bool = False) -> None:
        for report in reports:
            status = report.status
            if earlier := self._past_failures.get(report.stream):
                status = status._replace(warnings=(*status.warnings, earlier))
            state = "expired" if expired else "warming" if status.missing_history > 0 else "monitored"
            details = {name: getattr(status, name) for name in ("thresholds", "adjustments", "warnings")}
            own = {} if report.features is None else {"features": report.features}
            seen = {
                "last_seen": None if report.last_seen is None else self.when(report.last_seen),
                "quiet": {name: self.when(time) for name, time in report.quiet.items()},
            }
            promised = {"promised_beyond": report.promised_beyond} if report.promised_beyond else {}
            self._database.execute(
                "INSERT OR REPLACE INTO reports "
                "SELECT stream, ?, past_observations + ?, past_monitored + ?, ?, ?, ?, ? "
                "FROM streams WHERE stream = ?",
                (
                    "failed" if report.failed else state,
                    status.observations,
                    status.monitored,
                    status.missing_history,
                    bool(status.warnings),
                    bool(status.adjustments),
                    json.dumps(details | {"bounds": report.bounds} | own | seen | promised),
                    report.stream,
                ),
            )
            self._database.execute(
                "INSERT OR REPLACE INTO traces VALUES (?, ?)", (report.stream, report.trace)
            )

    def saved_steps(self) -> Ints:
        """For each stream, the last step that its snapshot covers."""
        rows = self._database.execute("SELECT saved_step FROM streams ORDER BY stream")
        return np.array([step for (step,) in rows], dtype=np.int64)

    def snapshots(self, streams: Iterable[int]) -> Iterator[dict[int, bytes]]:
        """The snapshots of those of these streams that have one, a page at a time."""
        page, size = {}, 0
        for stream in streams:
            if data := self._blobs.get(SNAPSHOT, stream):
                page[stream] = data
                size += len(data)
            if size >= _PAGE_BYTES:
                yield page
                page, size = {}, 0
        if page:
            yield page
