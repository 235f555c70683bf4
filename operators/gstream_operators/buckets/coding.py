"""Numbers for the distinct values of a column, from 0, in order of first appearance.

Keys are mostly small numbers, which index a table directly. Polars' `group_by`, with the join that takes its
numbers back to the rows, needs over ten times the processor time for those, and twice as much for text.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gstream_kernels.arrays import Ints, SmallInts
from gstream_kernels.compiler.jit import kernel
from gstream_kernels.observations.read_only import read_only
from gstream_operators.buckets.grouping import Indices

_LEAST_TABLE = 1 << 16


class Coding(NamedTuple):
    codes: SmallInts
    """For each row."""
    firsts: Indices
    """For each code, its first row."""


def coding(*columns: pl.Series) -> Coding:
    """Of the rows of one column or two, each of whole numbers or of text."""
    first, *others = (_coding(_as_numbers(column)) for column in columns)
    for other in others:
        first = _coding(first.codes.astype(np.int64) * len(other.firsts) + other.codes)
    return first


class Keys(NamedTuple):
    """A piece's keys, numbered, with each one's last row and latest time."""

    coding: Coding
    last_rows: Ints
    latest: Ints

    @classmethod
    def of(cls, keys: pl.Series, times: Ints) -> "Keys":
        found = coding(keys)
        return cls(found, *last_and_latest(found, times))


def last_and_latest(found: Coding, times: Ints) -> tuple[Ints, Ints]:
    """For each code, its last row and its latest time."""
    last, latest = np.empty(len(found.firsts), dtype=np.int64), times[found.firsts]
    _note_last_and_latest(found.codes, read_only(times), last, latest)
    return last, latest


def _as_numbers(column: pl.Series) -> Ints:
    if column.dtype == pl.String:
        column = column.cast(pl.Categorical(pl.Categories.random())).to_physical()
    return column.cast(pl.Int64).to_numpy()


def _coding(values: Ints) -> Coding:
    least, most = (int(values.min()), int(values.max())) if len(values) else (0, 0)
    if most - least > max(_LEAST_TABLE, 4 * len(values)):
        distinct = pl.Series(values).unique()
        numbers = pl.int_range(len(distinct), eager=True)
        return _coding(pl.Series(values).replace_strict(distinct, numbers).to_numpy())
    codes, table = np.empty(len(values), dtype=np.int32), np.full(most - least + 1, -1, dtype=np.int32)
    firsts = np.empty(min(len(values), len(table)), dtype=np.intp)
    return Coding(codes, firsts[: _look_up(read_only(values), least, table, codes, firsts)])


@kernel
def _look_up(values: Ints, least: int, table: SmallInts, codes: SmallInts, firsts: Indices) -> int:
    count = 0
    for row in range(len(values)):
        place = np.uintp(values[row] - least)
        if table[place] < 0:
            table[place], firsts[count] = count, row
            count += 1
        codes[row] = table[place]
    return count


@kernel
def _note_last_and_latest(codes: NDArray[np.int32], times: Ints, last: Ints, latest: Ints) -> None:
    for row in range(len(codes)):
        code = np.uintp(codes[row])
        last[code], latest[code] = row, max(latest[code], times[row])
