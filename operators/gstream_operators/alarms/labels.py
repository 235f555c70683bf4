"""What a stream found, put in the user's own names, coordinates and times."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gstream_kernels.changes.change import Driver
from gstream_operators.alarms.alarm import Mode, StoredAlarm, When, shared_fields
from gstream_operators.buckets.bucket_spec import BucketSpec
from gstream_operators.hashing import stable_hash
from gstream_operators.records.plan import ReadPlan
from gstream_operators.shards.messages import Finding
from gstream_operators.shards.stream_excerpts import StreamExcerpts

_DESCRIPTIONS_KEPT = 64


def alarm_id(key: str, statistic: str, time: int, index: int) -> str:
    return f"{stable_hash(key, statistic, str(time), str(index)):016x}"


@dataclass(frozen=True)
class Labeller:
    plan: ReadPlan
    spec: BucketSpec
    label: Callable[[int], list[str]]
    """The category, or the two ends of the edge, that has this number."""
    _described: dict[object, tuple[list[dict[str, Any]], str]] = field(default_factory=dict, compare=False)

    def name(self, finding: Finding, key: str, mode: Mode) -> StoredAlarm:
        change = finding.change
        drivers = [self._column(driver.column, finding) for driver in change.drivers]
        for described, driver in zip(drivers, change.drivers, strict=True):
            described.update(zip(Driver._fields[1:], driver[1:], strict=True))
        named: dict[str, Any] = {
            "id": alarm_id(key, change.statistic, change.time, change.index),
            "key": key,
            "detected_at": self.when(change.time),
            "change_at": self.when(change.change_time),
            "last_seen_at": self.when(change.last_seen_time),
            "drivers": drivers,
            "mode": mode,
        }
        return StoredAlarm(**shared_fields(change, StoredAlarm) | named)

    def columns(self, finding: Finding) -> list[dict[str, Any]]:
        """Each column of the evidence, described as a driver is."""
        return self._describe(finding)[0]

    def columns_as_json(self, finding: Finding) -> str:
        return self._describe(finding)[1]

    def _describe(self, finding: Finding) -> tuple[list[dict[str, Any]], str]:
        """The alarms of a fleet mostly have the same columns."""
        if (key := (finding.digest.columns, finding.features, finding.bounds)) not in self._described:
            if len(self._described) >= _DESCRIPTIONS_KEPT:
                self._described.clear()
            numbers = np.frombuffer(finding.digest.columns, np.uint64).tolist()
            columns = [self._column(column, finding) for column in numbers]
            self._described[key] = columns, json.dumps(columns)
        return self._described[key]

    def column_name(self, column: int, excerpts: StreamExcerpts) -> str:
        return str(self._column(column, excerpts)["name"])

    def when(self, time: int) -> When:
        return self.plan.format_time(time) if self.spec.timeline.has_dates else time

    def _column(self, column: int, finding: Finding | StreamExcerpts) -> dict[str, Any]:
        if self.spec.grid:
            assert finding.bounds
            return self.spec.grid.describe(column, finding.bounds)
        if not self.spec.counts:
            return {"name": (finding.features or self.spec.features.names)[column]}
        names = self.label(column)
        if len(names) == 1:
            return {"name": f"{self.plan.request.labels[0]} {names[0]}", "category": names[0]}
        link = " -- " if self.spec.undirected else " -> "
        return {"name": link.join(names), "source": names[0], "target": names[1]}
