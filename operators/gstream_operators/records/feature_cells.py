"""A piece's features: the columns of a wide table, or the readings of a long one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gstream_operators.formats.piece import Rows
from gstream_operators.options.read_options import Missing
from gstream_operators.records import new_columns, records
from gstream_operators.records.cells import TEXT_TYPES, TOO_LARGE, Cells, Extremes, Floats
from gstream_operators.records.plain_columns import plain_columns
from gstream_operators.records.plan import Features, ReadPlan, names_of
from gstream_operators.records.row_counts import LEFT_OUT
from gstream_operators.values.array_columns import as_singles, to_matrix
from gstream_operators.values.column_lookup import ColumnLookup
from gstream_operators.values.key_names import join_keys
from gstream_operators.values.limits import MAX_MAGNITUDE
from gstream_operators.values.numbers import (
    as_text,
)
from gstream_operators.values.words import IN_STATE, could_be_states, folded, state_name, switch_values


class FeatureCells:
    def __init__(self, cells: Cells, source: str, rows: Rows, new: list[str], plan: ReadPlan) -> None:
        self._cells, self._source, self._rows, self._new, self._plan = cells, source, rows, new, plan
        self._height = len(rows.positions)
        self.chosen: pl.Series | None = None
        """The rows of a long table that --features asks for."""
        self.as_written: dict[str, pl.Series] = {}
        """Columns that have been changed to be read as features."""
        self.empty: pl.Series | None = None
        """The rows in which every feature is missing, where that is no fault."""
        self.notes: list[str] = []

    def read(self) -> dict[str, pl.Series]:
        if long := self._plan.request.long:
            names = self._feature_names(long[:-1])
            if self._plan.features:
                self.chosen = names.is_in(self._plan.feature_names)
            return dict(zip((records.FEATURE, records.READING), self._readings(names, long[-1]), strict=True))
        return self._features() if self._plan.features else {}

    def _readings(self, names: pl.Series, name: str) -> tuple[pl.Series, pl.Series]:
        """Of a long table. A word is a state, and a feature of its own, unless its name has had numbers."""
        column = self._cells.columns[name]
        if self._plan.skips_missing and column.dtype in TEXT_TYPES:
            rows = as_text(column).str.contains(r"^\s*\p{L}").fill_null(False).arg_true()
            rows = rows.filter(~self._cells.missing(column.gather(rows)))
            words, own = folded(column.gather(rows)), names.gather(rows).cast(pl.String)
            is_number = words.cast(pl.Float64, strict=False).is_not_null()
            is_stray = own.is_in(self._plan.measured).fill_null(False) & ~is_number
            is_state = could_be_states(words) & switch_values(words).is_null() & ~is_number & ~is_stray
            if is_state.any() or is_stray.any():
                strays, states = rows.filter(is_stray), rows.filter(is_state)
                everywhere = pl.repeat(False, self._height, eager=True)
                self._cells.fault(everywhere.scatter(strays, True), name, "unreadable number", is_cell=True)
                names = (
                    names.cast(pl.String).clone().scatter(states, (own + IN_STATE + words).filter(is_state))
                )
                self.as_written[name] = column
                self._cells.columns[name] = as_text(column).clone().scatter(states, "1").scatter(strays, None)
        numbers = self._cells.numbers(name, self._plan.options.missing)
        if self._plan.skips_missing and (empty := numbers.is_nan().fill_null(True)).any():
            self.empty = empty
        return names, numbers

    def _feature_names(self, columns: Sequence[str]) -> pl.Series:
        """A long table's names. Those of --features are spelt as there, whatever their case here."""
        names = join_keys([self._cells.names(name) for name in columns])
        if not self._plan.features:
            return names
        names = names.cast(pl.String)
        written = ColumnLookup(names.unique().drop_nulls())
        chosen = {own: name for name in self._plan.feature_names if (own := written.find(name)) is not None}
        return names if all(own == name for own, name in chosen.items()) else names.replace(chosen)

    def _features(self) -> dict[str, pl.Series]:
        """One column, with the planned features that this piece has and then its new ones."""
        plan = self._plan
        for status, states in plan.states:
            if status in self._cells.columns:
                words, missing = (
                    folded(self._cells.columns[status]),
                    self._cells.missing(self._cells.columns[status]),
                )
                for state in states:
                    self._cells.columns[state_name(status, state)] = (
                        (words == state).cast(pl.UInt8).set(missing, None)
                    )
        present = tuple(each for each in plan.features if each[0] in self._cells.columns)
        parts, new = self._planned_features(present), self._new_features()
        if not (present or new):
            if self._rows.names is not None:
                self._rows.select([plan.feature_columns[0][0]], self._source)  # Raises.
            self.empty = pl.repeat(True, self._height, eager=True)
            return {records.VALUES: pl.Series(np.zeros((self._height, 1)))}
        parts += new.values()
        matrix = np.ascontiguousarray(parts[0] if len(parts) == 1 else np.hstack(parts))
        if plan.skips_missing and (suspects := np.flatnonzero(np.isnan(matrix[:, 0]))).size:
            empty = np.zeros(self._height, np.bool_)
            empty[suspects] = np.isnan(matrix)[suspects].all(axis=1)
            self.empty = pl.Series(empty) if empty.any() else None
        is_as_planned = not new and present == plan.planned
        name = records.VALUES if is_as_planned else records.values_column([*names_of(present), *new])
        return {name: pl.Series(matrix)}

    def _is_usable(self, matrix: NDArray[Any]) -> bool:
        return Extremes.of(matrix).are_usable or (
            self._plan.skips_missing and Extremes.of_present(matrix).are_usable
        )

    def _planned_features(self, present: Features) -> list[NDArray[Any]]:
        """What is all in single precision stays so: to widen and narrow it is most of the reading."""
        plan = self._plan
        if (
            present
            and not plan.options.null_values
            and all(not shape and self._cells.columns[name].dtype.is_numeric() for name, shape in present)
        ):
            frame = pl.DataFrame({name: self._cells.columns[name] for name, _ in present})
            is_single = all(dtype == pl.Float32 for dtype in frame.dtypes)
            if self._is_usable(
                matrix := (frame if is_single else frame.cast(pl.Float64)).to_numpy(order="c")
            ):
                return [matrix]
        if len(present) == 1 and present[0][1]:
            singles = as_singles(self._cells.columns[present[0][0]], present[0][1])
            if singles is not None and self._is_usable(singles):
                return [singles]
        missing = plan.options.missing
        scalars = {name: self._cells.columns[name] for name, shape in present if not shape}
        plain = plain_columns(scalars, plan.options.decimal or self._cells.mark, plan)
        return [
            plain[name]
            if name in plain
            else self._array(name, shape, missing)
            if shape
            else self._cells.numbers(name, missing).to_numpy()[:, None]
            for name, shape in present
        ]

    def _new_features(self) -> dict[str, Floats]:
        features = {}
        for name in filter(self._cells.columns.__contains__, self._new):
            column = self._cells.columns[name]
            self._cells.columns[name] = new_columns.candidates(column, typed=self._rows.typed)
            if new_columns.measures_nothing(name):
                self.notes.append(f"{LEFT_OUT}: {name} (a later column, named as an id or a row number).")
            elif self._cells.measurements(name).is_not_nan().any():
                features[name] = self._cells.numbers(name, "skip").to_numpy()[:, None]
            elif not self._cells.missing(column).all():
                self.notes.append(f"{LEFT_OUT}: {name} (a later column, where it holds no number).")
        return features

    def _array(self, name: str, shape: tuple[int, ...], if_missing: Missing) -> Floats:
        matrix, misshapen = to_matrix(self._cells.columns[name], shape)
        if Extremes.of(matrix).are_usable:
            return matrix
        skips, too_large = if_missing == "skip", np.abs(matrix) > MAX_MAGNITUDE
        self._cells.fault(
            pl.Series(misshapen), name, f"not a list of {math.prod(shape)} numbers", is_cell=skips
        )
        if if_missing == "set-aside":
            self._cells.fault(pl.Series(values=np.isnan(matrix).sum(axis=1) > 0), name, "missing value")
        self._cells.fault(pl.Series(values=too_large.sum(axis=1) > 0), name, TOO_LARGE, is_cell=skips)
        if if_missing == "zero":
            return np.where(np.isnan(matrix), 0.0, matrix)
        return np.where(too_large, np.nan, matrix) if skips else matrix
