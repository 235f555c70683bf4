"""A run's clock: turns a time column of any type into whole numbers on one scale."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

import polars as pl

from gstream_operators.values.dates import (
    DAY,
    DateOrder,
    order_evidence,
    parse_dates,
    parse_pattern,
    plausible,
    plausible_moments,
    told_order,
)
from gstream_operators.values.numbers import as_text, parse_numbers

ClockKind = Literal["zoned", "naive", "steps", "none"]

NANOSECONDS_IN = {"epoch-s": 10**9, "epoch-ms": 10**6, "epoch-us": 10**3, "epoch-ns": 1}
NAMED_FORMATS = (*NANOSECONDS_IN, "steps", "excel", "compact")
FIRST_EPOCH_SECOND = 10**8
"""March 1973. Smaller numbers count steps."""
_SAMPLED = 256
_EXCEL_DAY_OF_1970 = 25_569


@dataclass(frozen=True, kw_only=True)
class Clock:
    kind: ClockKind
    timezone: str | None = None
    local_zone: str | None = None
    """The zone of times that are written without an offset, if the user has named one."""
    format: str | None = None
    """A strftime pattern or one of the named formats. None reads whatever is unambiguous."""
    date_order: DateOrder | None = None

    def read(self, column: pl.Series) -> tuple[pl.Series, pl.Series]:
        """Int64 times, null where unreadable, and which of the nulls are times of the other kind of clock."""
        if self.kind == "steps":
            return whole_numbers(column), pl.repeat(False, len(column), eager=True)
        if column.dtype == pl.String and len(column) > _SAMPLED and _has_runs(column):
            is_new = column.ne_missing(column.shift()).scatter(0, True)
            times, foreign = self._read(column.filter(is_new))
            runs = is_new.cum_sum() - 1
            return times.gather(runs), foreign.gather(runs)
        return self._read(column)

    def _read(self, column: pl.Series) -> tuple[pl.Series, pl.Series]:
        times, zoned = self.parse(column)
        if self.local_zone is not None and not zoned.all():
            times = times.zip_with(zoned, localise(times, self.local_zone))
            zoned = pl.repeat(True, len(column), eager=True)
        foreign = (zoned != (self.kind == "zoned")) & times.is_not_null()
        return (times.set(foreign, None) if foreign.any() else times), foreign

    def parse(self, column: pl.Series) -> tuple[pl.Series, pl.Series]:
        """Microseconds, and whether each is UTC rather than a wall clock's."""
        if column.dtype in (pl.Datetime, pl.Date):
            zoned = getattr(column.dtype, "time_zone", None) is not None
            moments = plausible_moments(column)
            is_as_stored = getattr(column.dtype, "time_unit", None) == "us"
            return moments.to_physical() if is_as_stored else moments.dt.epoch("us"), pl.repeat(
                zoned, len(column), eager=True
            )
        if self.format is not None and self.format not in NAMED_FORMATS:
            return parse_pattern(_digits_or_text(column), self.format)
        if column.dtype.is_numeric():
            return self._parse_numbers(column)
        text = as_text(column)
        if self.format is not None or text.head(5).cast(pl.Float64, strict=False).is_not_null().any():
            first, second = self._parse_numbers, self._parse_text
        else:
            first, second = self._parse_text, self._parse_numbers
        times, zoned_rows = first(text)
        if times.null_count() > text.null_count():
            rest = (times.is_null() & text.is_not_null()).arg_true()
            rest_times, rest_zoned = second(text.gather(rest))
            times, zoned_rows = times.scatter(rest, rest_times), zoned_rows.scatter(rest, rest_zoned)
        return times, zoned_rows

    def _parse_text(self, column: pl.Series) -> tuple[pl.Series, pl.Series]:
        times, zoned = parse_dates(column, self.date_order)
        if self.date_order is None and times.null_count() > column.null_count():
            order = told_order(*order_evidence(column)[:2])
            if order is not None:
                return parse_dates(column, order)
        return times, zoned

    def _parse_numbers(self, column: pl.Series) -> tuple[pl.Series, pl.Series]:
        if self.format == "compact":
            digits = whole_numbers(column).cast(pl.String)
            padded = digits.set(~digits.str.len_bytes().is_in([8, 10, 12, 14]), None).str.pad_end(14, "0")
            return parse_pattern(padded, "%Y%m%d%H%M%S")
        numbers = pl.DataFrame({"whole": whole_numbers(column), "real": real_numbers(column)})
        whole, real = pl.col("whole"), pl.col("real")
        if self.format == "excel":
            milliseconds = ((real - _EXCEL_DAY_OF_1970) * (DAY / 1000)).round()
            times = (milliseconds * 1000).cast(pl.Int64, strict=False)
        else:
            unit = _epoch_unit(real) if self.format is None else pl.lit(NANOSECONDS_IN[self.format])
            exact = pl.when(unit == 1).then(whole // 1000).otherwise(whole * (unit // 1000))
            rounded = (real * unit / 1000).round().cast(pl.Int64, strict=False)
            times = pl.when(rounded.is_not_null()).then(pl.coalesce(exact, rounded))
        zoned = pl.repeat(self.format != "excel", len(column), eager=True)
        return plausible(numbers.select(times).to_series()), zoned

    def wall(self, times: pl.Series) -> pl.Series:
        """What a clock on the wall showed at each time."""
        shown = times.cast(pl.Datetime("us"))
        if self.timezone in (None, "UTC"):
            return shown
        return shown.dt.convert_time_zone(str(self.timezone)).dt.replace_time_zone(None)

    def format_time(self, time: int) -> str:
        if self.kind in ("steps", "none"):
            return str(time)
        moment = datetime(1970, 1, 1) + timedelta(microseconds=time)
        if self.timezone is not None:
            moment = moment.replace(tzinfo=UTC).astimezone(ZoneInfo(self.timezone))
        return moment.isoformat()


def _has_runs(text: pl.Series) -> bool:
    """Of equal times, as in a long table or one of many keys. Each run is then parsed once."""
    return 3 * int(text.head(_SAMPLED).rle_id()[-1]) < _SAMPLED


def _epoch_unit(number: pl.Expr) -> pl.Expr:
    """Nanoseconds in the one unit that puts a number between the years 1973 and 5138."""
    unit = pl.lit(None, dtype=pl.Int64)
    for nanoseconds in NANOSECONDS_IN.values():
        unit = pl.when(number >= FIRST_EPOCH_SECOND * (10**9 / nanoseconds)).then(nanoseconds).otherwise(unit)
    return unit


def real_numbers(column: pl.Series) -> pl.Series:
    if column.dtype.is_numeric():
        return column.cast(pl.Float64)
    text = as_text(column)
    return parse_numbers(text.set(text.str.contains("^[tTfF]"), None), None)


def whole_numbers(column: pl.Series) -> pl.Series:
    """Int64, null where a value is no whole number. Exact also beyond the 53 bits of a float."""
    if column.dtype.is_integer():
        return column.cast(pl.Int64, strict=False)
    if column.dtype == pl.String:
        exact = column.cast(pl.Int64, strict=False)
        if exact.null_count() == column.null_count():
            return exact
        return (
            column.str.strip_chars()
            .cast(pl.Int64, strict=False)
            .fill_null(whole_numbers(real_numbers(column)))
        )
    real = real_numbers(column)
    return real.set(real != real.floor(), None).cast(pl.Int64, strict=False)


def _digits_or_text(column: pl.Series) -> pl.Series:
    return as_text(whole_numbers(column) if column.dtype.is_numeric() else column).str.strip_chars()


def localise(wall: pl.Series, zone: str) -> pl.Series:
    """Wall-clock microseconds as UTC.

    A time that a clock change repeats is the earlier of the two. One that it skips is read on the old clock,
    so 02:30 becomes 03:30. Zone rules are looked up by the day, and by the row only on days of a change.
    """
    days = wall // DAY
    first, last = days.min(), days.max()
    if not isinstance(first, int) or not isinstance(last, int) or last - first > len(wall) // 2:
        return localise_each(wall, zone)
    midnights = pl.int_range(first, last + 2, dtype=pl.Int64, eager=True) * DAY
    offsets = localise_each(midnights, zone) - midnights
    steady = offsets.set(offsets != offsets.shift(-1), None)
    times = wall + steady.gather(days - first)
    changing = (times.is_null() & wall.is_not_null()).arg_true()
    return (
        times if changing.is_empty() else times.scatter(changing, localise_each(wall.gather(changing), zone))
    )


def localise_each(wall: pl.Series, zone: str) -> pl.Series:
    def unless_skipped(times: pl.Series) -> pl.Series:
        local = times.cast(pl.Datetime("us")).dt.replace_time_zone(
            zone, ambiguous="earliest", non_existent="null"
        )
        return local.to_physical()

    times = unless_skipped(wall)
    if times.null_count() > wall.null_count():
        times = times.fill_null(unless_skipped(wall - DAY) + DAY)
    return times
