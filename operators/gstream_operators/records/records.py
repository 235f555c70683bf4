"""What reading hands to the rest of the pipeline: good rows in fixed columns, and bad rows with reasons."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Final

import polars as pl

from gstream_kernels.errors import InputError

KEY: Final = "key"
"""The stream. String, or Int64 where the input holds whole numbers: casting to String gives its name."""
TIME: Final = "time"
"""Int64, as the plan's clock says. Absent where there is no clock."""
POSITION: Final = "position"
"""Int64: the line of a text file or the row of a table, from 1, or a message's offset."""
VALUES: Final = "values"
"""Array(Float64, width): the planned features, finite or else NaN for missing. No row is all NaN.

Any other set of features is such a column too, and is called by `values_column`.
"""
FEATURE: Final = "feature"
"""In a long table, the feature's name. String or Int64, like the key."""
READING: Final = "reading"
"""In a long table, the feature's value."""
LONGITUDE: Final = "longitude"
LATITUDE: Final = "latitude"
WEIGHT: Final = "weight"
LABELS: Final = ("label_0", "label_1")
"""The category, or an edge's two ends. String or Int64, like the key."""
VERBATIM: Final = "verbatim"

ONLY_STREAM: Final = "all"
"""The key of every record where no key column is named."""

SET_ASIDE_SCHEMA: Final = pl.Schema(
    {
        "source": pl.String,
        POSITION: pl.Int64,
        "reason": pl.String,
        "value": pl.String,
        KEY: pl.String,
        TIME: pl.Int64,
    }
)
"""A reason is one of a few phrases, fit to count by. The value is the start of the offending text.

The key and the time are null where they cannot be read.
"""


@dataclass(frozen=True)
class Records:
    """One piece of input, read. The frame keeps the input's order and holds no nulls."""

    source: str
    frame: pl.DataFrame
    set_aside: pl.DataFrame
    filtered: int
    """Rows that --where, --since or --until left out."""
    empty: int = 0
    """Rows in which every feature is missing."""
    bad_cells: pl.DataFrame = field(default_factory=SET_ASIDE_SCHEMA.to_frame)
    """Cells that cannot be read, and are missing from rows that are used."""
    notes: tuple[str, ...] = ()

    @property
    def read(self) -> int:
        return self.frame.height + self.filtered + self.empty + self.set_aside.height

    @cached_property
    def is_in_order(self) -> bool:
        """Of time, or without a clock of position."""
        times = self.frame[TIME if TIME in self.frame else POSITION].to_numpy()
        return bool((times[1:] >= times[:-1]).all())

    def setting_aside(self, bad: pl.Expr, reason: str, value: pl.Expr) -> "Records":
        """These records, with the rows where `bad` holds moved to those set aside."""
        rows = left_out_rows(self.frame.filter(bad), self.source, pl.lit(reason), value)
        if rows.is_empty():
            return self
        return replace(
            self, frame=self.frame.filter(~bad), set_aside=pl.concat([self.set_aside, rows]).sort(POSITION)
        )


def left_out_rows(rows: pl.DataFrame, source: str, reason: pl.Expr, value: pl.Expr) -> pl.DataFrame:
    """Rows of records, as they are set aside."""
    time = pl.col(TIME) if TIME in rows else pl.lit(None)
    described = rows.with_columns(source=pl.lit(source), reason=reason, value=value, time=time)
    return described.select(SET_ASIDE_SCHEMA.names()).cast(SET_ASIDE_SCHEMA)


def values_column(names: Sequence[str]) -> str:
    """The names go with the frame, since rows of doubtful date are stored as frames alone."""
    return f"{VALUES} {json.dumps(list(names))}"


def find_values(frame: pl.DataFrame) -> tuple[str, list[str] | None] | None:
    """The column of a wide table's features, with their names unless they are the planned ones."""
    for column in frame.columns:
        if column.startswith(VALUES):
            return column, json.loads(column.removeprefix(VALUES) or "null")
    return None


def describe_row(set_aside: pl.DataFrame) -> str:
    """The first row set aside, as `file:position: reason: 'value'`."""
    source, position, reason, value, *_ = set_aside.row(0)
    return f"{source}:{position}: {reason}" + (f": {value!r}" if value else "")


def refuse_bad_rows(set_aside: pl.DataFrame) -> None:
    """What --strict does with rows set aside."""
    if not set_aside.is_empty():
        raise InputError(f"{describe_row(set_aside)}. Without --strict, such rows are set aside.")
