"""What a shard tells the coordinator. Streams are named by their numbers in the run."""

from dataclasses import dataclass, field, replace

from gstream_kernels.changes.change import Change
from gstream_kernels.changes.status import StreamStatus
from gstream_kernels.errors import InputError
from gstream_operators.buckets.grid import Bounds
from gstream_operators.shards.stream_excerpts import StreamExcerpts


@dataclass(frozen=True)
class Finding:
    """The latest state of an alarm."""

    stream: int
    change: Change
    bounds: Bounds | None
    features: tuple[str, ...] | None = None
    """The names of the stream's columns, unless they are the planned ones."""
    first: Change | None = None
    """Its earliest state in this step, if it has been through several."""

    @property
    def as_raised(self) -> "Finding":
        """Of a new alarm, the one state that does not depend on where the step ended."""
        return self if self.first is None else replace(self, change=self.first, first=None)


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


class StreamError(InputError):
    """A detector refused its observations. The arguments are its message and the stream's number."""
