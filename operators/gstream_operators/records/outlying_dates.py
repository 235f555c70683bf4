"""Stray dates: a few rows that lie years from all the others.

An era is a run of days with no gap longer than --stray-days. It is stray if it has under a tenth of the rows
of the largest era, on fewer than 30 different days.
"""

import io
import json
import struct
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from gstream_operators.records.plan import ReadPlan
from gstream_operators.records.records import SET_ASIDE_SCHEMA, TIME, Records, refuse_bad_rows
from gstream_operators.values.dates import DAY, SECOND

REASON = "stray date, far from all others (see --stray-days)"

_SHARE = 10
_ENOUGH_DAYS = 30
_ENOUGH_TIMES = 20
_MANY_ROWS = 10_000
_FEWEST_WITNESSES = 100
_MOST_HELD_VALUES = 1 << 25
_ARRIVAL = "arrival"


@dataclass(frozen=True)
class Era:
    first_day: int
    last_day: int
    days: int
    rows: int

    @property
    def holds(self) -> pl.Expr:
        return pl.col(TIME).is_between(self.first_day * DAY, (self.last_day + 1) * DAY, closed="left")

    def touches(self, calendar: "Calendar") -> bool:
        return any(self.first_day <= day <= self.last_day for day in calendar.rows_by_day)

    def is_stray_beside(self, rows: int) -> bool:
        return self.rows * _SHARE < rows and self.days < _ENOUGH_DAYS


def _within(eras: Iterable[Era]) -> pl.Expr:
    return pl.any_horizontal(pl.col(TIME).is_null(), *(era.holds for era in eras))


def _applies(plan: ReadPlan) -> bool:
    return plan.clock in ("zoned", "naive") and plan.options.stray_days > 0


@dataclass(frozen=True)
class Calendar:
    """How many rows each day has."""

    rows_by_day: Mapping[int, int] = field(default_factory=dict)

    @classmethod
    def of(cls, records: Records, plan: ReadPlan) -> "Calendar":
        if not _applies(plan) or records.frame.is_empty():
            return cls()
        times = records.frame[TIME].to_numpy()
        if records.is_in_order:
            first = times[0] // DAY
            counts = np.diff(times.searchsorted(np.arange(first, times[-1] // DAY + 2) * DAY))
        else:
            first = times.min() // DAY
            counts = np.bincount(times // DAY - first)
        present = np.flatnonzero(counts)
        return cls(dict(zip((present + first).tolist(), counts[present].tolist(), strict=True)))

    def merge(self, other: "Calendar") -> "Calendar":
        merged = Counter(self.rows_by_day)
        merged.update(other.rows_by_day)
        return Calendar(merged)

    def eras(self, plan: ReadPlan) -> list[Era]:
        runs: list[list[int]] = []
        for day in sorted(self.rows_by_day):
            if not runs or day - runs[-1][-1] > plan.options.stray_days:
                runs.append([])
            runs[-1].append(day)
        return [Era(run[0], run[-1], len(run), sum(self.rows_by_day[day] for day in run)) for run in runs]

    def strays(self, plan: ReadPlan) -> "Strays":
        eras = self.eras(plan) if _applies(plan) else []
        largest = max((era.rows for era in eras), default=0)
        return Strays(tuple(era for era in eras if era.is_stray_beside(largest)))

    def without(self, eras: Iterable[Era]) -> "Calendar":
        spans = [range(era.first_day, era.last_day + 1) for era in eras]
        return Calendar(
            {day: n for day, n in self.rows_by_day.items() if not any(day in span for span in spans)}
        )

    def to_json(self) -> str:
        return json.dumps(sorted(self.rows_by_day.items()))

    @classmethod
    def from_json(cls, text: str) -> "Calendar":
        return cls(dict(json.loads(text)))


@dataclass(frozen=True)
class Strays:
    """The stray eras of a whole backfill."""

    eras: tuple[Era, ...]

    def __bool__(self) -> bool:
        return bool(self.eras)

    @property
    def rows(self) -> int:
        return sum(era.rows for era in self.eras)

    def touches(self, calendar: Calendar) -> bool:
        return any(era.touches(calendar) for era in self.eras)

    def set_aside(self, records: Records, plan: ReadPlan) -> Records:
        if not self.eras:
            return records
        shown = pl.col(TIME).map_elements(plan.format_time, return_dtype=pl.String)
        judged = records.setting_aside(_within(self.eras), REASON, shown)
        if plan.options.strict:
            refuse_bad_rows(judged.set_aside)
        return judged


class StrayGate:
    """The rule for a live feed, which cannot look ahead, and whose strays may come first.

    Rows of a new era are held until it shows 20 different times, or 10,000 rows at two, and are then judged
    against the rows that have come since its first. If it stops short of that while other rows keep coming,
    it is stray. Holding costs no alarm, since a stream needs a history before it is monitored. Today's date
    is never stray, so a feed of the present is not held at all.
    """

    def __init__(self, plan: ReadPlan, known: Calendar | None = None) -> None:
        known = known or Calendar()
        self._plan = plan
        self._accepted = known.without(known.strays(plan).eras)
        self._held: list[Records] = []
        self._arrived = 0

    def admit(self, records: Records) -> list[Records]:
        """The rows whose fate is now known, in their order of arrival."""
        if not _applies(self._plan) or records.frame.is_empty():
            return [records]
        first, self._arrived = self._arrived, self._arrived + records.frame.height
        if not self._held:
            calendar = self._accepted.merge(Calendar.of(records, self._plan))
            no_new_day = len(calendar.rows_by_day) == len(self._accepted.rows_by_day)
            if no_new_day or all(era.touches(self._accepted) for era in calendar.eras(self._plan)):
                self._accepted = calendar
                return [records]
        frame = records.frame.with_columns(pl.int_range(first, self._arrived, dtype=pl.Int64).alias(_ARRIVAL))
        if self._held and (self._held[-1].source, self._held[-1].frame.schema) == (
            records.source,
            frame.schema,
        ):
            frame = pl.concat([self._held.pop().frame, frame])
        self._held.append(_bare(records.source, frame))
        counts = replace(records, frame=records.frame.clear())
        return [
            *([counts] if counts.read or counts.bad_cells.height or counts.notes else []),
            *self._release(final=False),
        ]

    def flush(self) -> list[Records]:
        """At the end of the input: the rows still held, judged as a backfill judges them."""
        return self._release(final=True) if self._held else []

    def _release(self, final: bool) -> list[Records]:
        plan, calendar = self._plan, self._accepted
        for records in self._held:
            calendar = calendar.merge(Calendar.of(records, plan))
        new = [era for era in calendar.eras(plan) if not era.touches(self._accepted)]
        if final:
            strays, waiting = [era for era in calendar.strays(plan).eras if era in new], []
        else:
            verdicts = {era: self._is_stray(era) for era in new}
            strays = [era for era in new if verdicts[era]]
            waiting = [era for era in new if verdicts[era] is None]
        released, held = [], []
        for records in self._held:
            decided = records.frame.filter(~_within(waiting)).drop(_ARRIVAL)
            if decided.is_empty():
                held.append(records)
                continue
            released.append(Strays(tuple(strays)).set_aside(_bare(records.source, decided), plan))
            if decided.height < records.frame.height:
                held.append(_bare(records.source, records.frame.filter(_within(waiting))))
        self._accepted, self._held = calendar.without([*strays, *waiting]), held
        return released

    def _is_stray(self, era: Era) -> bool | None:
        """None while it is too early to tell."""
        if era.first_day - 1 <= time.time() // (DAY / SECOND) <= era.last_day + 1:
            return False
        rows = pl.concat(held.frame.select(TIME, _ARRIVAL).filter(era.holds) for held in self._held)
        first, last = rows[_ARRIVAL][0], rows[_ARRIVAL][-1]
        enough_times = _ENOUGH_TIMES if era.rows < _MANY_ROWS else 2
        if rows[TIME].n_unique() >= enough_times or era.rows * (self._plan.width + 4) > _MOST_HELD_VALUES:
            return era.is_stray_beside(self._arrived - first - era.rows)
        return True if self._arrived - last > max(_FEWEST_WITNESSES, _SHARE * era.rows) else None

    def to_bytes(self) -> bytes:
        frames = [held.frame.write_ipc(None, compression="lz4").getvalue() for held in self._held]
        state = {
            "accepted": self._accepted.to_json(),
            "arrived": self._arrived,
            "held": [(held.source, len(frame)) for held, frame in zip(self._held, frames, strict=True)],
        }
        header = json.dumps(state).encode()
        return b"".join([struct.pack("<I", len(header)), header, *frames])

    @classmethod
    def from_bytes(cls, plan: ReadPlan, data: bytes) -> "StrayGate":
        stored = io.BytesIO(data)
        state = json.loads(stored.read(*struct.unpack("<I", stored.read(4))))
        gate = cls(plan)
        gate._accepted, gate._arrived = Calendar.from_json(state["accepted"]), state["arrived"]
        gate._held = [_bare(source, pl.read_ipc(stored.read(size))) for source, size in state["held"]]
        return gate


def _bare(source: str, frame: pl.DataFrame) -> Records:
    return Records(source, frame, SET_ASIDE_SCHEMA.to_frame(), 0)
