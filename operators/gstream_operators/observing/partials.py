"""Partial sums of buckets, in columns. This is what is stored, shipped to shards, and merged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gstream_operators.observing.exact import Floats, exact_sums, exact_terms
from gstream_operators.packing import pack, unpack

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Partials:
    """Rows to be added up by stream, slot and cell. A single record is a partial sum too."""

    stream: NDArray[np.int32]
    slot: NDArray[np.int64]
    values: Floats
    """A row of features, or one count."""
    cell: NDArray[np.uint64] | None = None
    """For counts: the category, edge or grid cell. On a grid whose bounds are not yet known, the point."""
    records: NDArray[np.int64] | None = None
    """For features in buckets: how many records the row stands for."""

    def __len__(self) -> int:
        return len(self.slot)

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        return {name: column for name, column in vars(self).items() if column is not None}

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self.columns.values())

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Partials":
        return Partials(**{name: column[rows] for name, column in self.columns.items()})

    @staticmethod
    def join(parts: Sequence["Partials"]) -> "Partials":
        if len(parts) == 1:
            return parts[0]
        return Partials(
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].columns}
        )

    def sorted_by(self, *keys: NDArray[Any]) -> "Partials":
        """In order of these columns. Rows that tie keep their order."""
        order = _stable_order(keys)
        return self if order is None else self[order]

    def condensed(self) -> "Partials":
        """The same true sums in fewer rows."""
        rows, starts = self._grouped()
        if len(rows) < 2 * len(starts) or not len(rows):
            return rows
        first, *rest = exact_terms(rows.values, starts)
        heads = rows._heads(starts, first)
        no_records = None if heads.records is None else np.zeros_like(heads.records)
        corrections = [
            replace(heads, values=term, records=no_records)[np.flatnonzero(term.any(axis=1))] for term in rest
        ]
        return Partials.join([heads, *corrections])

    def totals(self) -> "Partials":
        """One row for each stream, slot and cell, in that order: counts summed, or features averaged."""
        rows, starts = self._grouped()
        totals = rows._heads(starts, exact_sums(rows.values, starts))
        if totals.records is None:
            return totals
        return replace(totals, values=totals.values / totals.records[:, np.newaxis])

    def to_bytes(self) -> bytes:
        return pack({}, self.columns)

    @staticmethod
    def from_bytes(data: bytes) -> "Partials":
        return Partials(**unpack(data)[1])

    def _grouped(self) -> tuple["Partials", Indices]:
        rows = self.sorted_by(*self._group_keys())
        return rows, run_starts(*rows._group_keys())

    def _group_keys(self) -> list[NDArray[Any]]:
        return [self.stream, self.slot] if self.cell is None else [self.stream, self.slot, self.cell]

    def _heads(self, starts: Indices, values: Floats) -> "Partials":
        cell = None if self.cell is None else self.cell[starts]
        records = None if self.records is None else np.add.reduceat(self.records, starts)
        return Partials(self.stream[starts], self.slot[starts], values, cell, records)


def run_starts(*keys: NDArray[Any]) -> Indices:
    """The rows at which any of these columns takes a new value."""
    new = np.zeros(len(keys[0]), dtype=bool)
    new[:1] = True
    for key in keys:
        new[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(new)


def runs(key: NDArray[Any]) -> list[tuple[int, int, int]]:
    """Each run of one value, as the value, its first row and the row after its last."""
    starts = run_starts(key)
    edges = [*starts.tolist(), len(key)]
    return list(zip(key[starts].tolist(), edges[:-1], edges[1:], strict=True))


def _stable_order(keys: Sequence[NDArray[Any]]) -> Indices | None:
    """The order that sorts rows by these integer columns, or None if they are sorted already."""
    count = len(keys[0])
    if count < 2:
        return None
    # Sorting one number that holds the keys and the row is several times faster than sorting indirectly.
    row_bits = count.bit_length()
    packed, bits = np.zeros(count, dtype=np.int64), row_bits
    for key in keys:
        least = key.min()
        width = (int(key.max()) - int(least)).bit_length()
        if bits + width > 63:
            distinct, ranks = np.unique(key, return_inverse=True)
            width = len(distinct).bit_length()
        else:
            ranks = (key - least).astype(np.int64, copy=False)
        bits += width
        if bits > 63:
            return np.lexsort(keys[::-1])
        packed <<= width
        packed |= ranks
    if (packed[1:] >= packed[:-1]).all():
        return None
    packed <<= row_bits
    packed |= np.arange(count)
    packed.sort()
    packed &= (1 << row_bits) - 1
    return packed
