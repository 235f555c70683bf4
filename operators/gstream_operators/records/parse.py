"""Turns a piece into records: every row is used, filtered out, or set aside with its reason."""

import polars as pl

from gstream_kernels.errors import InputError
from gstream_operators.formats.piece import Piece, Rows
from gstream_operators.records import new_columns, records
from gstream_operators.records.cells import Cells, contiguous, either_of
from gstream_operators.records.feature_cells import FeatureCells
from gstream_operators.records.plan import ReadPlan
from gstream_operators.records.records import SET_ASIDE_SCHEMA, Records, left_out_rows, refuse_bad_rows
from gstream_operators.values import where
from gstream_operators.values.dates import order_evidence
from gstream_operators.values.key_names import join_keys, to_names
from gstream_operators.values.numbers import (
    as_text,
    to_numbers,
)
from gstream_operators.values.split_times import time_column

_FEWEST_CONTRADICTIONS = 10
_MOST_NOTES = 10


def read(piece: Piece, plan: ReadPlan) -> Records:
    result = _Reading(piece.source, *new_columns.load(piece.read_as(plan.request), plan), plan).records()
    if plan.options.strict:
        refuse_bad_rows(pl.concat([result.set_aside, result.bad_cells]).sort(records.POSITION))
    return result


class _Reading:
    """One piece's columns on their way to the canonical ones. A row keeps the first fault found in it."""

    def __init__(self, source: str, rows: Rows, new: list[str], plan: ReadPlan) -> None:
        self._source = source
        self._rows = rows
        self._plan = plan
        self._height = len(rows.positions)
        columns = rows.select([*plan.wanted, *new], source, {*plan.optional_columns, *new})
        self._cells = Cells(columns, new, plan)
        self._features = FeatureCells(self._cells, source, rows, new, plan)

    def records(self) -> Records:
        request, zero = self._plan.request, self._plan.options.missing == "zero"
        columns = {records.POSITION: self._rows.positions}
        if request.time is not None:
            self._cells.columns[request.time] = time_column(
                self._cells.columns, request, self._plan.options.time_format
            )
            columns[records.TIME] = contiguous(self._times(request.time))
        if request.keys:
            columns[records.KEY] = join_keys([self._cells.names(name) for name in request.keys])
        else:
            columns[records.KEY] = pl.repeat(records.ONLY_STREAM, self._height, eager=True)
        columns |= {
            label: self._cells.names(name)
            for label, name in zip(records.LABELS, request.labels, strict=False)
        }
        if request.coordinates is not None:
            columns[records.LONGITUDE], columns[records.LATITUDE] = self._coordinates(*request.coordinates)
        if request.weight is not None:
            columns[records.WEIGHT] = self._cells.numbers(request.weight, "zero" if zero else "set-aside")
        columns |= self._features.read()
        if request.verbatim is not None:
            columns[records.VERBATIM] = column = self._cells.columns[request.verbatim]
            self._cells.fault(column.is_null(), request.verbatim, "missing value")
        return self._sort_out(pl.DataFrame(columns), self._selected(columns))

    def _sort_out(self, frame: pl.DataFrame, selected: pl.Series | None) -> Records:
        """A row that a filter rejects is not bad. One that it cannot judge is bad if it has a fault."""
        set_aside = pl.DataFrame(
            [(self._source, *row, None, None) for row in self._rows.broken],
            schema=SET_ASIDE_SCHEMA,
            orient="row",
        )
        keep = None if selected is None else selected.fill_null(False)
        bad, empty, bad_cells = 0, 0, set_aside.clear()
        if self._cells.faults:
            faults = pl.concat(self._cells.faults)
            if selected is not None:
                faults = faults.filter(selected.gather(faults["row"]).fill_null(True))
            costs_row = ~faults["is_cell"]
            if self._features.empty is not None:
                costs_row |= self._features.empty.gather(faults["row"])
            rows = faults.filter(costs_row).unique("row", keep="first")
            keep = (pl.repeat(True, self._height, eager=True) if keep is None else keep).scatter(
                rows["row"], False
            )
            set_aside, bad = (
                pl.concat([set_aside, self._located(rows, frame)]).sort(records.POSITION),
                rows.height,
            )
            cells = self._located(faults.filter(keep.gather(faults["row"])), frame)
            bad_cells = cells.sort(records.POSITION, maintain_order=True)
        if self._features.empty is not None:
            empty = int((self._features.empty if keep is None else self._features.empty & keep).sum())
            keep = ~self._features.empty if keep is None else keep & ~self._features.empty
        used = (frame if keep is None else frame.filter(keep)).rechunk()  # Or each `to_numpy` would copy.
        filtered = self._height - used.height - bad - empty
        return Records(
            self._source,
            used,
            set_aside,
            filtered,
            empty,
            bad_cells,
            (*self._rows.notes, *self._features.notes)[:_MOST_NOTES],
        )

    def _located(self, faults: pl.DataFrame, frame: pl.DataFrame) -> pl.DataFrame:
        rows = frame.select(name for name in (records.POSITION, records.KEY, records.TIME) if name in frame)
        return left_out_rows(
            rows[faults["row"]], self._source, pl.lit(faults["reason"]), pl.lit(faults["value"])
        )

    def _selected(self, read: dict[str, pl.Series]) -> pl.Series | None:
        tests, times = [], read.get(records.TIME)
        if self._features.chosen is not None:
            tests.append(self._features.chosen)
        if times is not None:
            since, until = self._plan.span
            tests += [] if since is None else [times >= since]
            tests += [] if until is None else [times < until]
        if (condition := self._plan.request.where) is not None:
            columns = {name: self._for_sql(name, kind, times) for name, kind in self._plan.conditions}
            truth = where.evaluate(condition, columns, self._height)
            for name, column in columns.items():
                if column.null_count() > self._cells.columns[name].null_count():
                    unreadable = column.is_null() & ~self._cells.missing(self._cells.columns[name])
                    self._cells.fault(unreadable & truth.is_null(), name, "unreadable value")
            tests.append(truth)
        return pl.select(pl.all_horizontal(tests)).to_series() if tests else None

    def _for_sql(self, name: str, kind: where.ValueKind, times: pl.Series | None) -> pl.Series:
        column, clock = self._features.as_written.get(name, self._cells.columns[name]), self._plan.times
        if kind == "number":
            # Text gives floats, so a division must not round where a file holds integers.
            exact = column.dtype.is_integer() and "/" not in str(self._plan.request.where)
            return column if exact else self._cells.to_numbers(column).fill_nan(None)
        if kind == "truth":
            return to_numbers(column, ".") != 0
        if kind == "time":
            if times is not None and name == self._plan.request.time:
                return clock.wall(times)
            parsed, zoned = clock.parse(column)
            return clock.wall(parsed).zip_with(zoned, parsed.cast(pl.Datetime("us")))
        if column.dtype.is_nested() or column.dtype in (pl.Time, pl.Duration):
            return column
        return to_names(column).cast(pl.String).fill_null(as_text(column))

    def _times(self, name: str) -> pl.Series:
        column, clock = self._cells.columns[name], self._plan.times
        times, foreign = clock.read(column)
        if self._plan.options.null_values:
            times = times.set(self._cells.missing(column), None)
        if not times.has_nulls():
            return times
        lacking = "an offset" if clock.kind == "naive" else "no offset"
        self._cells.fault(foreign, name, f"a time with {lacking} among the others (give --timezone)")
        if column.dtype == pl.String and clock.format is None:
            self._check_date_order(name, times)
        self._cells.fault(
            times.is_null(),
            name,
            lambda values: either_of(self._cells.missing(values), "missing time", "unreadable time"),
        )
        return times

    def _check_date_order(self, name: str, times: pl.Series) -> None:
        order = self._plan.times.date_order
        day_first, month_first, either = order_evidence(self._cells.columns[name])
        against, agreeing = (month_first, day_first) if order == "dmy" else (day_first, month_first)
        if order is None:
            self._cells.fault(either & times.is_null(), name, "day and month in doubt (give --date-order)")
        elif order != "ymd" and against >= max(_FEWEST_CONTRADICTIONS, agreeing):
            first, second = ("day", "month") if order == "dmy" else ("month", "day")
            raise InputError(
                f"{self._source} has dates in {name!r} that put the {second} first, but this run reads the "
                f"{first} first. Correct --date-order, or write all the files' dates one way."
            )

    def _coordinates(self, longitude: str, latitude: str) -> tuple[pl.Series, pl.Series]:
        east, longitudes = self._cells.numbers_and_extremes(longitude)
        north, latitudes = self._cells.numbers_and_extremes(latitude)
        if longitudes.on_one_side(180) and latitudes.on_one_side(90):
            return east, north
        x, y = east.to_numpy(), north.to_numpy()
        self._cells.fault(
            pl.Series((x < -180) | (x > 180) | ((x == 0) & (y == 0))), longitude, "impossible position"
        )
        self._cells.fault(pl.Series((y < -90) | (y > 90)), latitude, "impossible position")
        return east, north
