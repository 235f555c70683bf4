"""What a channel is: one statistic over one stream. The tracker alone makes alarms of its crossings.

Positions count the observations that the channel has been given, from 0. A channel must give the same answers
however its observations are cut into batches, and after any `state` and `restore`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

from gstream_kernels.changes.change import Change, Driver, Evidence
from gstream_kernels.changes.comparison import Comparison
from gstream_kernels.changes.trace import TraceRecorder
from gstream_kernels.distances.sparse import SparseWindow
from gstream_kernels.observations.column_index import ColumnIndex
from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.serialization import State

Layout = ColumnIndex | SparseWindow | None
"""What knows the ids of a stream of counts."""

QUIET, LOOK, BEGINS = range(3)
"""What a row calls for: nothing, a look, or a look at an episode that it begins."""


class ChangePoint(NamedTuple):
    position: int  # Of the first observation after the change.
    strength: float  # A later estimate replaces this one only if it is stronger.


class Crossing(NamedTuple):
    value: float
    k: int
    change: ChangePoint


class Explanation(NamedTuple):
    kind: str
    severity: float
    drivers: tuple[Driver, ...]
    evidence: Evidence
    remark: str = ""
    comparison: Comparison | None = None  # Tells the pager whether this is part of a known fault.


class Channel(Protocol):
    statistic: str
    """Its name in alarms, and so part of their ids."""
    recorder: TraceRecorder
    pauses_at_every_crossing: bool
    """If not, it pauses only for a new change and when the latest is worth another look."""

    @property
    def count(self) -> int:
        """Observations taken in."""

    @property
    def threshold(self) -> float: ...

    @property
    def regime(self) -> int:
        """The position of the latest change."""

    @property
    def has_passed(self) -> bool:
        """Whether the latest change no longer shows in the statistic, which closes its alarm."""

    @property
    def is_hurried(self) -> bool:
        """Whether its changes come so often that each is described less often."""

    def advance(self, batch: Batch) -> Iterator[bool]:
        """Take in rows, learning from those of the history. Pauses at each crossing, and after the last row.

        It also pauses at the row with which a change has passed.
        Yields whether the latest row is a crossing. The other methods are called in these pauses.
        """

    def restate(self, past: Batch) -> None:
        """A cycle has been found or dropped, and these are the latest rows as they now stand. Learn again."""

    def run_length(self) -> float | None:
        """Unchanged observations between values as high as the latest change's. None if that is unknown."""

    def crossing(self) -> Crossing | None:
        """A new change, if the observations since the latest one show it by themselves."""

    def reconsider(self, change: int) -> bool:
        """Learn again from what came before a suspected change. Returns whether anything is now seen anew."""

    def locate(self, earliest: int) -> ChangePoint | None:
        """Where the latest change now seems to lie, from `earliest` on."""

    def begin_regime(self, position: int) -> None:
        """An alarm has opened for a change here."""

    def move_regime(self, position: int) -> None:
        """The latest change is here, and not where it was thought to be."""

    def explain(self, earliest: int, layout: Layout) -> Explanation:
        """The latest change, set against the observations from `earliest` on."""

    def is_back(self, change: Change, earliest: int, seen: int, latest: int) -> bool:
        """Whether the rows from `latest` on are as before the latest change, which showed before `seen`."""

    def time(self, position: int) -> int:
        """The caller's stamp for the latest observation, or for the latest change."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


class Lender(Protocol):
    """A channel that `express/step.py` can advance. A stream with any other takes its rows by `advance`."""

    def lend(self) -> tuple[Any, ...] | None:
        """Its part of a `Loan`, which holds until it next pauses. None if the step cannot serve it now."""

    @property
    def attend_at(self) -> int:
        """The count at which it next pauses, whatever its values."""

    def catch_up(self, rows: int) -> None:
        """The step has taken so many more."""

    def resume(self, value: float, heed: int) -> Iterator[bool]:
        """Go on as `advance` would have after the latest row."""
