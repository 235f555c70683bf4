"""An alarm as users meet it: in the store, the terminal, exports and notifications."""

from dataclasses import dataclass, field, fields
from datetime import datetime
from functools import cache
from typing import Any, Literal

Mode = Literal["backfill", "live"]
When = str | int
"""ISO 8601, a step number, or the observation's position in its stream where there is no clock."""

KINDS = ("location", "spread", "stuck", "drift", "excursion", "shape", "silence")
ENDINGS = {
    "recovered": "back to normal",
    "new-normal": "not back to normal: the new state is now taken as normal",
    "superseded": "grown: a page for the same change follows",
    "expired": "no longer watched: the stream has expired",
    "failed": "no longer watched: the stream has failed",
    "withdrawn": "withdrawn: the rest of its bucket did not bear it out",
}
"""How an alarm can end, and what that is in words."""

_ASPECTS = {"location": " in level", "spread": " in spread", "shape": " in shape"}
_DRIVERS_NAMED = 3
_STUCK_DIGITS = 6
_USUAL_SPREADS = 3


@dataclass(frozen=True)
class StoredAlarm:
    """Its fields are the columns of the store and of exports, and the JSON of notices.

    A field that `Change` has under the same name is copied from there.
    """

    id: str
    key: str
    detected_at: When
    change_at: When
    last_seen_at: When
    statistic: str
    value: float
    threshold: float
    kind: str
    severity: float
    drivers: list[dict[str, Any]] = field(hash=False)
    """Largest first. Each has a name, and its mean and spread before and after."""
    mode: Mode
    open: bool
    surprise: float | None = None
    """Observations of this stream between changes as large. None where the rule does not grade alarms."""
    page: bool = True
    remark: str = ""
    incident: str | None = None
    """Shared by the pages that belong together. None for a lesser alarm."""
    muted: bool = False
    ending: str | None = None
    """One of `ENDINGS`. None while it is open, or where that was not recorded."""
    acknowledged: bool = False

    @property
    def description(self) -> str:
        """One plain sentence, and then the remark."""
        opening = f"{self.key} {happened(self.kind, self.change_at, in_part=bool(self.drivers))}"
        sentence = f"{opening}: {self.moves}." if self.drivers else f"{opening}."
        return f"{sentence} {self.remark}" if self.remark else sentence

    @property
    def moves(self) -> str:
        """What the leading drivers did."""
        named = self.drivers[:_DRIVERS_NAMED]
        if self.kind == "stuck":  # A lesser driver that still varies is not stuck.
            named = named[:1] + [driver for driver in named[1:] if not driver["spread_after"]]
        return "; ".join(move(driver, self.kind) for driver in named)

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in COLUMNS} | {"drivers": list(map(dict, self.drivers))}


_FIELDS = [each.name for each in fields(StoredAlarm)]
COLUMNS = (*_FIELDS[: _FIELDS.index("surprise")], "description", *_FIELDS[_FIELDS.index("surprise") :])
"""Of exports and notices. New ones go last, since a reader of CSV may count them."""


def happened(kind: str, when: When, *, in_part: bool) -> str:
    """What follows the key in a description. `in_part` if features are named after it."""
    verb = f"changed{_ASPECTS.get(kind, '')}"
    if kind == "silence":
        verb = "went partly silent" if in_part else "went silent"
    return f"{verb} {'on' if isinstance(when, str) else 'at'} {short_time(when)}"


def move(driver: dict[str, Any], kind: str) -> str:
    name = driver["name"]
    if kind == "silence":
        return f"{name} stopped reporting"
    level = _step(driver["before"], driver["after"])
    match kind:
        case "spread":
            return f"the spread of {name} {_step(driver['spread_before'], driver['spread_after'])}"
        case "stuck":
            return f"{name} is stuck at {_rounded(driver['after'], _STUCK_DIGITS)}{_unusual_level(driver)}"
        case "drift":
            return f"{name} is drifting: it {level}"
        case "excursion":
            return f"{name} {level} and came back"
        case "shape":
            return f"{name} has another shape, rhythm or spectrum"
    return f"{name} {level}"


def _unusual_level(driver: dict[str, Any]) -> str:
    """Where a stuck feature came from, if it stopped outside its usual values."""
    before, after = driver["before"], driver["after"]
    if abs(after - before) <= _USUAL_SPREADS * driver["spread_before"]:
        return ""
    return f", {'up' if after > before else 'down'} from {_told_apart(before, after)[0]}"


def _step(before: float, after: float) -> str:
    old, new = _told_apart(before, after)
    return f"{'rose' if after > before else 'fell'} from {old} to {new}"


def shared_fields(source: object, record: type) -> dict[str, Any]:
    """The values that `source` has for a dataclass's fields."""
    return {name: getattr(source, name) for name in _names_in(record) if hasattr(source, name)}


@cache
def _names_in(record: type) -> tuple[str, ...]:
    return tuple(each.name for each in fields(record))


def instant(when: When) -> Any:
    """For comparing times, which as text are out of order where the clocks go back."""
    return datetime.fromisoformat(when) if isinstance(when, str) else when


def short_time(when: When) -> str:
    """A time for people: a midnight is just its date."""
    if not isinstance(when, str):
        return str(when)
    date, _, rest = when.partition("T")
    midnight = rest.startswith("00:00:00") and not rest.startswith("00:00:00.")
    return date if midnight or not rest else f"{date} {rest}"


def _told_apart(before: float, after: float) -> tuple[str, str]:
    """Both numbers, with just enough digits to differ."""
    for digits in range(3, 16):
        old, new = _rounded(before, digits), _rounded(after, digits)
        if old != new or before == after:
            break
    return old, new


def _rounded(number: float, digits: int) -> str:
    return f"{float(f'{number:.{digits}g}'):,.15g}"
