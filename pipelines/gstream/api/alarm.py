"""`Alarm`: what `Detector` returns and `watch` yields."""

from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass, field, fields, replace
from datetime import date
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gstream.api.plots import plot_alarm
from gstream_kernels.changes.change import Change, Evidence
from gstream_operators.alarms.alarm import Mode, StoredAlarm, shared_fields


class Driver(NamedTuple):
    """
    A feature that moved.

    Its fields are read as attributes or by name. From a `Detector` it is a tuple. From `watch` it is a dict
    that JSON can hold, without `column`, and with the place of a cell, the category or the ends of an edge.

    Attributes
    ----------
    name : str
        The feature's name, or else its position.
    column : int
        Its position in the flattened observation.
    before, after : float
        What was expected at that time, and its mean since the change or during an excursion, in the data's
        units.
    spread_before, spread_after : float
        Its standard deviation on each side.
    score : float
        How far it moved, against its usual variation.

    Examples
    --------
    >>> rows = np.random.default_rng(1).normal(size=(400, 5))
    >>> rows[300:, 2] += 9
    >>> driver = gstream.Detector().update_many(rows)[0].drivers[0]
    >>> driver.name, driver["name"], driver.after > driver.before
    ('2', '2', True)
    """

    name: str
    column: int
    before: float
    after: float
    spread_before: float
    spread_after: float
    score: float

    def __getitem__(self, at: Any) -> Any:
        return self._asdict()[at] if isinstance(at, str) else tuple.__getitem__(self, at)

    def get(self, name: str, default: Any = None) -> Any:
        """
        Read a field by its name, as from a dict.

        Parameters
        ----------
        name : str
            The field.
        default : object, optional
            What to return if there is no such field.

        Returns
        -------
        object
            Its value, or `default`.

        Examples
        --------
        >>> driver = gstream.Driver("load", 0, 1.0, 3.0, 0.5, 0.5, 4.0)
        >>> driver.get("after"), driver.get("lon")
        (3.0, None)
        """
        return self._asdict().get(name, default)


@dataclass(frozen=True)
class Alarm:
    """
    A change, as it looked when it was first detected.

    Positions count a stream's observations from 0. `Detector` gives times back as it was given them, and
    `watch` gives ISO 8601 text or step numbers. Without times, they are positions.

    Attributes
    ----------
    index : int
        The observation that raised the alarm.
    change_index : int
        The first observation after the change.
    detected_at, change_at : object
        The times of those two.
    statistic : str
        The statistic that crossed its threshold: the graph's, or "feature", "novelty" or "waveform".
    value, threshold : float
        Both, at detection.
    k : int
        The graph that had the larger value. 0 in the other channels.
    kind : str
        "location", "spread", "stuck", "drift", "excursion" (it came back), "shape" (of a waveform) or
        "silence".
    severity : float
        1 is a shift of one standard deviation in every feature, or a doubled or halved spread.
    drivers : list of Driver
        The features that moved most, largest first.
    evidence : Evidence
        The window around the change.
    surprise : float or None
        How many observations of this stream it takes, on average, to see something this large. None where
        alarms are not graded.
    page : bool
        Whether it is worth waking someone: `surprise` reaches `arl`, or alarms are not graded.
    remark : str
        Further sentences about it, such as that a cycle is not yet known. Often empty.
    id : str
        The same whenever the same data is replayed.
    key : str
        The stream. From a `Detector`, "all".
    last_seen_at : object
        The time of the last observation above the threshold so far.
    mode : str
        "backfill" or "live". From a `Detector`, "live".
    open : bool
        Whether the estimate of the change could still move. From a `Detector`, True.
    incident : str or None
        Shared by the pages of a run that belong together. None for a lesser alarm, and from a `Detector`.
    muted, acknowledged : bool
        Whether a mute kept it from the sinks, and whether someone has acknowledged it.
    ending : str or None
        How it ended, such as "recovered" or "new-normal". None while it is open.
    description, moves : str
        One plain sentence followed by the remark, and the part that says what the leading drivers did.

    Examples
    --------
    >>> rows = np.random.default_rng(1).normal(size=(400, 20))
    >>> rows[300:] += 2
    >>> (alarm,) = gstream.Detector().update_many(rows)
    >>> alarm.change_index, alarm.kind
    (300, 'location')
    """

    index: int
    change_index: int
    detected_at: Any
    change_at: Any
    statistic: str
    value: float
    threshold: float
    k: int
    kind: str
    severity: float
    drivers: list[Driver] = field(hash=False)
    evidence: Evidence = field(compare=False)
    surprise: float | None = None
    page: bool = True
    remark: str = ""

    key: ClassVar[str] = "all"
    mode: ClassVar[Mode] = "live"
    open: ClassVar[bool] = True
    incident: ClassVar[str | None] = None
    muted: ClassVar[bool] = False
    ending: ClassVar[str | None] = None
    acknowledged: ClassVar[bool] = False

    @property
    def id(self) -> str:
        return f"{self.statistic}-{self.index}"

    @property
    def last_seen_at(self) -> Any:
        return self.detected_at

    @property
    def description(self) -> str:
        return self._record().description

    @property
    def moves(self) -> str:
        return self._record().moves

    def to_dict(self) -> dict[str, Any]:
        """
        Give the alarm in the form of `gstream alarms --format jsonl`.

        Returns
        -------
        dict
            Plain values, which JSON can hold.

        Examples
        --------
        >>> rows = np.random.default_rng(1).normal(size=(400, 20))
        >>> rows[300:] += 2
        >>> gstream.Detector().update_many(rows)[0].to_dict()["change_at"]
        300
        """
        return self._record().to_dict()

    def plot(self, names: Sequence[str] | None = None, shape: tuple[int, int] | None = None) -> Any:
        """
        Draw the statistic, the window's distances and what moved.

        It needs matplotlib, which the `plot` extra installs.

        Parameters
        ----------
        names : sequence of str, optional
            Other names for the features, by position.
        shape : tuple of int, optional
            An observation's rows and columns, to draw the features as maps.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.

        Examples
        --------
        >>> images = np.random.default_rng(1).normal(size=(400, 4, 5))
        >>> images[300:, :2] += 3
        >>> figure = gstream.Detector().update_many(images)[0].plot(shape=(4, 5))
        """
        return plot_alarm(self, names, shape)

    def _record(self) -> StoredAlarm:
        values = shared_fields(self, StoredAlarm)
        values |= {name: value.isoformat() for name, value in values.items() if isinstance(value, date)}
        values["drivers"] = [driver._asdict() for driver in self.drivers]
        return StoredAlarm(**values)

    def __repr__(self) -> str:
        led_by = f", led by {', '.join(driver.name for driver in self.drivers[:3])}" if self.drivers else ""
        what = f"{self.kind} changed" if self.kind in ("location", "spread", "shape") else self.kind
        return (
            f"<Alarm: {what} at {self.change_at}, detected at {self.detected_at}; "
            f"{self.statistic} {self.value:.2f} above {self.threshold:.2f}, "
            f"severity {self.severity:.2f}{led_by}{'' if self.page else '; not a page'}>"
        )


_SHARED_WITH_CHANGE = tuple({each.name for each in fields(Alarm)} & {each.name for each in fields(Change)})


def alarm_of(change: Change, detected_at: Any, change_at: Any, name_of: Callable[[int], str]) -> Alarm:
    """A field that `Change` has under the same name is copied from there."""
    drivers = [Driver(name_of(moved.column), *moved) for moved in change.drivers]
    named = {"detected_at": detected_at, "change_at": change_at, "drivers": drivers}
    return Alarm(**{name: getattr(change, name) for name in _SHARED_WITH_CHANGE} | named)


class _DriverDict(dict[str, Any]):
    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"This driver has no {name!r}.")
        return self[name]


@dataclass(frozen=True)
class _RecordWithSource(StoredAlarm):
    """`replace` hands an `InitVar` on, while `asdict`, `repr` and equality pass it over."""

    _source: InitVar[tuple[Change, list[str]] | None] = None  # The change, and its evidence's column names.

    def __post_init__(self, source: tuple[Change, list[str]] | None) -> None:
        object.__setattr__(self, "_source", source)


class _RecordOrder:
    """Polars names a dataclass's columns in the order of its type hints, which starts at the last base."""

    __annotations__ = StoredAlarm.__annotations__


class WatchedAlarm(_RecordWithSource, Alarm, _RecordOrder):  # type: ignore[misc]
    """An `Alarm` whose dataclass fields are the run's record, so that `asdict` and `vars` of it are JSON.

    That is why it is a class of its own: those of a `Detector`'s alarm hold the evidence, which is arrays.
    """

    __slots__ = ("_source",)
    id = last_seen_at = ""  # Fields here, which the properties of `Alarm` would refuse to set.

    @classmethod
    def of(cls, record: StoredAlarm, change: Change, columns: list[dict[str, Any]]) -> "WatchedAlarm":
        values: dict[str, Any] = vars(record) | {"drivers": list(map(_DriverDict, record.drivers))}
        return cls(**values, _source=(change, [column["name"] for column in columns]))

    def __getattr__(self, name: str) -> Any:
        if name not in Alarm.__dataclass_fields__ or not self._source:
            raise AttributeError(f"This alarm has no {name!r}.")
        return getattr(self._source[0], name)

    def plot(self, names: Sequence[str] | None = None, shape: tuple[int, int] | None = None) -> Any:
        change, own_names = self._source
        name_of = dict(zip(change.evidence.columns.tolist(), own_names, strict=True))
        if names is None and shape is None:  # The columns of categories and edges are hashes: line them up.
            change, names = _lined_up(change), own_names
            name_of = dict(enumerate(names))
        return alarm_of(change, self.detected_at, self.change_at, name_of.__getitem__).plot(names, shape)


def _lined_up(change: Change) -> Change:
    places = {column: place for place, column in enumerate(change.evidence.columns.tolist())}
    return replace(
        change,
        drivers=tuple(driver._replace(column=places[driver.column]) for driver in change.drivers),
        evidence=replace(change.evidence, columns=np.arange(len(places), dtype=np.uint64)),
    )
