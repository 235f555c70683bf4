"""A piece's columns read as names and numbers, with a note of each cell that cannot be."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gstream_operators.formats.piece import VALUE_SHOWN
from gstream_operators.options.read_options import Missing
from gstream_operators.records.plan import ReadPlan
from gstream_operators.values.key_names import to_names
from gstream_operators.values.limits import MAX_MAGNITUDE, MAX_NAME_BYTES
from gstream_operators.values.numbers import (
    Mark,
    ambiguous_number,
    as_text,
    decimal_mark,
    is_missing,
    plain_numbers,
    to_numbers,
)
from gstream_operators.values.units import converted, split_units
from gstream_operators.values.words import switch_values

Floats = NDArray[np.float64]

TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)
_WHOLE = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32)
TOO_LARGE = "infinite or too large a value"


class Cells:
    def __init__(self, columns: dict[str, pl.Series], new: list[str], plan: ReadPlan) -> None:
        """`new` names the columns that the plan does not know."""
        self.columns, self._new, self._plan = columns, new, plan
        self.faults: list[pl.DataFrame] = []

    def fault(
        self,
        bad: pl.Series,
        name: str,
        reason: str | Callable[[pl.Series], pl.Series],
        *,
        is_cell: bool = False,
    ) -> None:
        """Note the bad rows of a column. A function finds each one's reason from its value.

        With `is_cell`, a row loses only this cell, unless it has no other.
        """
        if not bad.any():
            return
        rows = bad.arg_true()
        values = self.columns[name].gather(rows)
        shown = values.clear(len(rows)) if values.dtype.is_nested() else values
        self.faults.append(
            pl.select(
                row=rows,
                reason=pl.lit(reason if isinstance(reason, str) else reason(values)) + pl.lit(f" in {name}"),
                value=as_text(shown).str.head(VALUE_SHOWN),
                is_cell=pl.lit(is_cell),
            )
        )

    def missing(self, column: pl.Series) -> pl.Series:
        return is_missing(column, self._plan.missing_words)

    def names(self, name: str) -> pl.Series:
        names = to_names(contiguous(self.columns[name]))
        if names.has_nulls():
            too_long = f"more than {MAX_NAME_BYTES} bytes"
            self.fault(
                names.is_null(),
                name,
                lambda values: either_of(
                    as_text(values).str.len_bytes() > MAX_NAME_BYTES, too_long, "missing value"
                ),
            )
        return names

    @cached_property
    def mark(self) -> Mark | None:
        """The decimal mark that this piece's numbers show, or else the run's."""
        request = self._plan.request
        names = [*(name for name, _ in self._plan.feature_columns), *request.long[-1:]]
        names += [*(request.coordinates or ()), *filter(None, [request.weight])]
        shown = decimal_mark(self.columns[name] for name in names if name in self.columns)
        return shown or self._plan.decimal

    def to_numbers(self, column: pl.Series) -> pl.Series:
        mark = self._plan.options.decimal
        if mark is None and column.dtype == pl.String:
            plain = plain_numbers(column, self.mark)
            if plain.null_count() == column.null_count():
                return plain
            mark = decimal_mark([column]) or self.mark
        return to_numbers(column, mark)

    def measurements(self, name: str) -> pl.Series:
        """Numbers, with or without a unit, and switches. What is written in any other way is null."""
        column, plan = self.columns[name], self._plan
        if not (plan.reads_words and column.dtype in TEXT_TYPES):
            return self.to_numbers(column)
        is_open = name in self._open_columns
        units, has_switches = self._units.get(name), is_open or name in plan.switches
        if not (units or has_switches):
            return self.to_numbers(column)
        text = as_text(column)
        numbers = plain_numbers(text, plan.options.decimal or self.mark)
        if numbers.null_count() == text.null_count():
            return numbers
        rest = (numbers.is_null() & text.is_not_null()).arg_true()
        written = (text := text.gather(rest)).unique()
        found = to_numbers(written, plan.options.decimal or self.mark)
        if has_switches:
            found = found.fill_null(switch_values(written))
        if units or is_open:
            bare, own = split_units(written)
            found = found.fill_null(converted(self.to_numbers(bare), own, units or (), takes_others=is_open))
        return numbers.scatter(rest, text.replace_strict(written, found, return_dtype=pl.Float64))

    @cached_property
    def _units(self) -> dict[str, tuple[str, ...]]:
        return dict(self._plan.units)

    @cached_property
    def _open_columns(self) -> set[str]:
        """Those of which the first rows cannot tell what they hold."""
        return {*self._new, *self._plan.request.long[-1:]}

    def numbers(self, name: str, if_missing: Missing = "set-aside") -> pl.Series:
        return self.numbers_and_extremes(name, if_missing)[0]

    def numbers_and_extremes(
        self, name: str, if_missing: Missing = "set-aside"
    ) -> tuple[pl.Series, "Extremes"]:
        """Null where a value is skipped. The extremes are from before any is skipped or taken as zero."""
        column, skips = self.columns[name], if_missing == "skip"
        numbers = contiguous(self.measurements(name)).rechunk()
        if self._plan.options.null_values:
            numbers = numbers.set(self.missing(column), None)
        values = numbers.to_numpy()
        if (extremes := Extremes.of(values)).are_usable:
            return numbers, extremes
        if skips and numbers.null_count() == column.null_count() and Extremes.of_present(values).are_usable:
            return numbers, extremes
        unusable = ~(numbers.abs() <= MAX_MAGNITUDE).fill_null(False)
        rows = unusable.arg_true()
        missing = unusable.clone().scatter(rows, self.missing(column.gather(rows)))
        if if_missing == "set-aside":
            self.fault(missing, name, "missing value")
        bad, is_number = unusable & ~missing, numbers.is_not_null()
        self.fault(bad & is_number, name, TOO_LARGE, is_cell=skips)
        in_doubt = column.dtype == pl.String and ambiguous_number(column.filter(bad), ",")
        reason = "unreadable number (give --decimal)" if in_doubt else "unreadable number"
        self.fault(bad & ~is_number, name, reason, is_cell=skips)
        if if_missing == "zero":
            return numbers.set(missing, 0.0), extremes
        return numbers.set(unusable, None) if skips else numbers, extremes


class Extremes(NamedTuple):
    """They clear most columns in two quick passes. Both are NaN if any value is, and then clear nothing."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "Extremes":
        return cls(float(values.min(initial=np.inf)), float(values.max(initial=-np.inf)))

    @classmethod
    def of_present(cls, values: Floats) -> "Extremes":
        """Of the values other than NaN."""
        low, high = (
            np.fmin.reduce(values, None, initial=np.inf),
            np.fmax.reduce(values, None, initial=-np.inf),
        )
        return cls(float(low), float(high))

    @property
    def are_usable(self) -> bool:
        return self._within(MAX_MAGNITUDE)

    def on_one_side(self, most: float) -> bool:
        """Of zero, and within a limit."""
        return self._within(most) and (self.low > 0 or self.high < 0)

    def _within(self, most: float) -> bool:
        return self.low >= -most and self.high <= most


def contiguous(column: pl.Series) -> pl.Series:
    """Numbers in one chunk, and whole ones in 64 bits if they had several. Other columns as they are.

    Polars' `rechunk` takes fresh pages for a large column, where NumPy reuses those that were freed.
    """
    if column.n_chunks() == 1 or column.has_nulls() or column.dtype not in (*_WHOLE, pl.Float64):
        return column
    chunks = [chunk.to_numpy() for chunk in column.get_chunks()]
    return pl.Series(column.name, np.concatenate(chunks, dtype=np.int64 if column.dtype in _WHOLE else None))


def either_of(test: pl.Series, if_so: str, otherwise: str) -> pl.Series:
    return pl.select(pl.when(test).then(pl.lit(if_so)).otherwise(pl.lit(otherwise))).to_series()
