"""What a Parquet file says of itself: where its row groups end, and a column's extremes in each."""

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from gstream_operators.filesystem.listing import InputFile
from gstream_operators.filesystem.polars_private import parquet_footer
from gstream_operators.values.read_errors import FileFault

_NUMBERS = {"Int32": "i4", "Int64": "i8", "Float": "f4", "Double": "f8"}
_UNITS: dict[str, Any] = {"Milliseconds": "ms", "Microseconds": "us", "Nanoseconds": "ns"}


class Extremes(NamedTuple):
    """A row for each part of a file. Null where nothing is stated."""

    ends: list[int]
    """The row after each part's last."""
    least: pl.Series
    most: pl.Series


def group_ends(source: InputFile) -> list[int]:
    """The row after each row group's last. Empty if that cannot be told."""
    if not source.remote:
        with FileFault():
            return _ends(parquet_footer(source.path, []))
    return []


def stated_extremes(source: InputFile, table: pl.LazyFrame, column: str) -> Extremes:
    """Of numbers, dates or text, without reading the column. Raises if they cannot be had."""
    if source.remote:
        return _by_pruning(table, column)
    footer, dtype = parquet_footer(source.path, [column]), table.collect_schema()[column]
    stored = footer["schema_descr"]["fields"][0]["PrimitiveType"]
    statistics = [group["columns"][0]["statistics"] or {} for group in footer["row_groups"]]
    least, most = (
        _decoded([each.get(end) for each in statistics], stored, dtype) for end in ("min_value", "max_value")
    )
    return Extremes(_ends(footer), least, most)


def _ends(footer: dict[str, Any]) -> list[int]:
    return list(accumulate(group["num_rows"] for group in footer["row_groups"]))


def _decoded(values: list[list[int] | None], stored: dict[str, Any], dtype: pl.DataType) -> pl.Series:
    if dtype == pl.String:
        return pl.Series(
            [(value and bytes(value).decode(errors="replace")) or None for value in values], dtype=dtype
        )
    code = _NUMBERS[stored["physical_type"]]
    code = "<" + (code.replace("i", "u") if dtype.is_unsigned_integer() else code)
    numbers = pl.Series([np.frombuffer(bytes(value), code).item() if value else None for value in values])
    if isinstance(dtype, pl.Datetime):
        unit = _UNITS[stored["logical_type"]["Timestamp"]["unit"]]
        return numbers.cast(pl.Datetime(unit, dtype.time_zone))
    if not (dtype.is_integer() or dtype.is_float() or (dtype == pl.Date and code == "<i4")):
        raise TypeError(f"Statistics of {dtype} are not understood.")
    return numbers.cast(dtype)


def _by_pruning(table: pl.LazyFrame, column: str) -> Extremes:
    """Polars shows no object's footer, but fetches only the row groups whose statistics a filter allows."""
    values, rows = table.select(value=pl.nth(table.collect_schema().names().index(column))), pl.len()
    count, value = values.select(rows).collect().item(), pl.col("value")
    edges = pl.concat([values.head(1).collect(), values.slice(count - 1, 1).collect()])["value"]
    if edges.has_nulls():
        raise ValueError("The first or the last row has no value.")
    low, high = (pl.lit(end, edges.dtype) for end in (edges.min(), edges.max()))
    beyond = (
        values.filter((value < low) | (value > high)).select(least=value.min(), most=value.max()).collect()
    )
    found = pl.concat([edges, beyond["least"], beyond["most"]]).drop_nulls().sort()
    return Extremes([count], found.head(1), found.tail(1))
