"""What a shard tells the coordinator. Streams are named by their numbers in the run."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from gstream_kernels.arrays import Ints
from gstream_kernels.changes.change import Change, Evidence
from gstream_kernels.changes.status import StreamStatus
from gstream_kernels.errors import InputError
from gstream_operators.buckets.grid import Bounds
from gstream_operators.shards.stream_excerpts import StreamExcerpts

_TIMES_FOR_GAP = 32


class Digest(NamedTuple):
    """All that the coordinator needs of an alarm's evidence."""

    data: bytes
    columns: bytes
    """As an array of 64-bit numbers."""
    gap: int | None
    """The usual time between the stream's latest observations, in the alarm's earliest state."""


@dataclass(frozen=True)
class Finding:
    """The latest state of an alarm."""

    stream: int
    change: Change
    bounds: Bounds | None
    features: tuple[str, ...] | None = None
    """The names of the stream's columns, unless they are the planned ones."""
    first: Change | None = None
    """Its earliest state in this step, if it has been through several. Its evidence is not passed on."""

    @property
    def as_raised(self) -> "Finding":
        """Of a new alarm, the one state that does not depend on where the step ended."""
        return self if self.first is None else replace(self, change=self.first, first=None)

    @cached_property
    def digest(self) -> Digest:
        evidence, times = self.change.evidence, (self.first or self.change).evidence.value_times
        gaps = [later - time for time, later in pairwise(times[-_TIMES_FOR_GAP:].tolist()) if later > time]
        columns = evidence.columns.astype(np.uint64, copy=False).tobytes()
        return Digest(evidence.to_bytes(), columns, int(median(gaps)) if gaps else None)

    def __getstate__(self) -> dict[str, Any]:
        """The shards do the packing, side by side. Thousands of alarms may come at once, to one driver."""
        digest = self.digest
        change = replace(self.change, evidence=_PackedEvidence.of(digest.data))
        first = self.first and replace(self.first, evidence=change.evidence)
        return vars(self) | {"change": change, "first": first}


class _PackedEvidence(Evidence):
    """It turns into plain evidence if it is ever looked at."""

    @classmethod
    def of(cls, data: bytes) -> "_PackedEvidence":
        packed = cls.__new__(cls)
        vars(packed)["data"] = data
        return packed

    def to_bytes(self) -> bytes:
        return bytes(vars(self)["data"])

    def __getattr__(self, name: str) -> Any:
        if name not in Evidence.__dataclass_fields__:
            raise AttributeError(name)
        vars(self).update(vars(Evidence.from_bytes(self.to_bytes())))
        del vars(self)["data"]
        object.__setattr__(self, "__class__", Evidence)
        return getattr(self, name)


@dataclass(frozen=True)
class Report:
    """How a stream is doing."""

    stream: int
    status: StreamStatus
    bounds: Bounds | None
    trace: bytes
    failed: bool
    """If so, the first of its warnings says why."""
    features: tuple[str, ...] | None = None
    """As in a `Finding`."""
    last_seen: int | None = None
    """The time of its latest observation, where there is a clock."""
    quiet: dict[str, int] = field(default_factory=dict)
    """The features that this observation lacked, and when each last had a value."""
    promised_beyond: float = 0.0
    """False alarms promised so far, less those that the run's first tuning would have promised."""


@dataclass(frozen=True)
class Expiry:
    """A stream has ended after too long a silence. Its key may start another."""

    report: Report
    frontier: int


@dataclass
class Reply:
    events: list[Finding | Expiry] = field(default_factory=list)
    """For each stream, in the order in which they happened."""
    frontiers: dict[int, int] = field(default_factory=dict)
    """For each stream that moved and lives on, the earliest slot that it can still take."""
    reports: list[Report] = field(default_factory=list)
    excerpts: list[StreamExcerpts] = field(default_factory=list)
    snapshots: dict[int, bytes | None] = field(default_factory=dict)
    """None for a stream that has ended."""
    oldest_unsaved_step: int | None = None
    """The shard can be restored without the steps before this one. None if it needs no step at all."""
    has_snapshots_due: bool = False
    reports_due: int = 0
    has_pressing_reports: bool = False
    streams: int = 0

    @cached_property
    def moved(self) -> tuple[Ints, Ints]:
        """The streams of `frontiers`, and those. Only this form leaves the shard's process."""
        streams, frontiers = (
            np.fromiter(each, np.int64, len(each))
            for each in (self.frontiers.keys(), self.frontiers.values())
        )
        return streams, frontiers

    def __getstate__(self) -> dict[str, Any]:
        return {"moved": self.moved} | vars(self) | {"frontiers": {}}


class StreamError(InputError):
    """A detector refused its observations. The arguments are its message and the stream's number."""
