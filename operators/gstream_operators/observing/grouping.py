"""Sorting and grouping rows by integer columns, in a few passes. A backfill spends most of its time here."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Ints
from gstream_kernels.compiling import kernel

Indices = NDArray[np.intp]

_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Groups(NamedTuple):
    of_row: Indices
    heads: Indices
    """Each group's first row."""


def stable_order(major: NDArray[Any], minor: NDArray[Any] | None = None) -> Indices | None:
    """The order that sorts rows by one column or two, keeping ties as they are. None if they are sorted."""
    key, span = _combined(major, minor)
    return _order(key, span)


def group(major: NDArray[Any], minor: NDArray[Any], cell: NDArray[np.uint64] | None) -> Groups:
    """Rows that agree in all these columns, with the groups in order of the first two."""
    key, span = _combined(major, minor)
    order = _order(key, span)
    of_row, heads = np.empty(len(key), dtype=np.intp), np.empty(len(key), dtype=np.intp)
    count = _number_groups(
        np.arange(len(key)) if order is None else order,
        key,
        read_only(np.zeros(len(key), dtype=np.uint64) if cell is None else cell),
        of_row,
        heads,
    )
    return Groups(of_row, heads[:count])


def run_starts(key: NDArray[Any]) -> Indices:
    """The rows at which a column takes a new value."""
    is_new = np.ones(len(key), dtype=bool)
    np.not_equal(key[1:], key[:-1], out=is_new[1:])
    return np.flatnonzero(is_new)


def runs(key: NDArray[Any]) -> list[tuple[int, int, int]]:
    """Each run of one value, as the value, its first row and the row after its last."""
    starts = run_starts(key)
    edges = [*starts.tolist(), len(key)]
    return list(zip(key[starts].tolist(), edges[:-1], edges[1:], strict=True))


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """The one type in which kernels take a column, whether it came from Polars, Ray, the store or NumPy."""
    view = np.require(array, requirements=("C", "A")).view()
    view.flags.writeable = False
    return view


def _combined(major: NDArray[Any], minor: NDArray[Any] | None) -> tuple[Ints, int]:
    """One number a row that sorts as the columns do, from 0 to below the span that comes with it."""
    key, span = _from_zero(major)
    if minor is None:
        return key, span
    low, low_span = _from_zero(minor)
    key *= low_span
    key += low
    return key, span * low_span


def _from_zero(column: NDArray[Any]) -> tuple[Ints, int]:
    least, most = (int(column.min()), int(column.max())) if len(column) else (0, 0)
    if most - least >= 2**31:  # Such as times in microseconds, which are replaced by their ranks.
        distinct, ranks = np.unique(column, return_inverse=True)
        return ranks.astype(np.int64, copy=False), len(distinct)
    return np.subtract(column, least, dtype=np.int64), most - least + 1


def _order(key: Ints, span: int) -> Indices | None:
    if (key[1:] >= key[:-1]).all():
        return None
    return _counting_order(key, span) if span <= 4 * len(key) else np.argsort(key, kind="stable")


@kernel
def _counting_order(key: Ints, span: int) -> Indices:
    places = np.zeros(span + 1, dtype=np.intp)
    for value in key:
        places[value + 1] += 1
    for value in range(span):
        places[value + 1] += places[value]
    order = np.empty(len(key), dtype=np.intp)
    for row in range(len(key)):
        order[places[key[row]]] = row
        places[key[row]] += 1
    return order


@kernel
def _number_groups(
    order: Indices, key: Ints, cell: NDArray[np.uint64], of_row: Indices, heads: Indices
) -> int:
    """Within each run of one key, a small hash table finds the rows that share a cell."""
    table, count, first = np.empty(0, dtype=np.intp), 0, 0
    while first < len(order):
        stop = first + 1
        while stop < len(order) and key[order[stop]] == key[order[first]]:
            stop += 1
        bits = 1
        while 1 << bits < 2 * (stop - first):
            bits += 1
        if len(table) < 1 << bits:
            table = np.full(1 << bits, -1, dtype=np.intp)
        first_group = count  # Entries below this are of earlier runs, so the table is never cleared.
        for place in range(first, stop):
            row = order[place]
            entry = np.intp((cell[row] * _MIXER) >> np.uint64(64 - bits))
            while table[entry] >= first_group and cell[heads[table[entry]]] != cell[row]:
                entry = (entry + 1) & ((1 << bits) - 1)
            if table[entry] < first_group:
                table[entry], heads[count] = count, row
                count += 1
            of_row[row] = table[entry]
        first = stop
    return count
