"""Partial sums of buckets, in columns. This is what is stored, shipped to shards, and merged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats
from gstream_operators.observing.exact import exact_sums, exact_terms
from gstream_operators.observing.grouping import Groups, group, stable_order
from gstream_operators.packing import pack, unpack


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
    objects: NDArray[np.object_] | None = None
    """In place of values: each row's own object, as JSON. These are never added up."""

    def __len__(self) -> int:
        return len(self.slot)

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        return {name: column for name, column in vars(self).items() if column is not None}

    @property
    def nbytes(self) -> int:
        text = 0 if self.objects is None else sum(map(len, self.objects))
        return text + sum(column.nbytes for column in self.columns.values())

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Partials":
        return Partials(**{name: _rows_of(column, rows) for name, column in self.columns.items()})

    @staticmethod
    def join(parts: Sequence["Partials"]) -> "Partials":
        if len(parts) == 1:
            return parts[0]
        return Partials(
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].columns}
        )

    def sorted_by(self, major: NDArray[Any], minor: NDArray[Any] | None = None) -> "Partials":
        """In order of one column or two. Rows that tie keep their order."""
        order = stable_order(major, minor)
        return self if order is None else self[order]

    def condensed(self) -> "Partials":
        """The same true sums in fewer rows, in order of slot."""
        groups = group(self.slot, self.stream, self.cell)
        if self.cell is None and len(self) < 2 * len(groups.heads):  # Their errors would take as many rows.
            return self.sorted_by(self.slot)
        first, *rest = exact_terms(self.values, groups)
        heads = self._heads(groups, first)
        no_records = None if heads.records is None else np.zeros_like(heads.records)
        errors = [
            replace(heads, values=term, records=no_records)[np.flatnonzero(term.any(axis=1))] for term in rest
        ]
        rows = Partials.join([heads, *errors])
        return rows.sorted_by(rows.slot)

    def totals(self) -> "Partials":
        """One row for each stream, slot and cell, by stream and slot: counts summed, or features averaged."""
        groups = group(self.stream, self.slot, self.cell)
        totals = self._heads(groups, exact_sums(self.values, groups))
        if totals.records is not None:
            np.divide(totals.values, totals.records[:, np.newaxis], out=totals.values)
        return totals

    def to_bytes(self) -> bytes:
        columns = self.columns
        return pack({"objects": columns.pop("objects").tolist()} if "objects" in columns else {}, columns)

    @staticmethod
    def from_bytes(data: bytes) -> "Partials":
        texts, columns = unpack(data)
        return Partials(**columns, **{name: np.array(items, dtype=object) for name, items in texts.items()})

    def _heads(self, groups: Groups, values: Floats) -> "Partials":
        heads = groups.heads
        cell = None if self.cell is None else self.cell[heads]
        records = None if self.records is None else np.bincount(groups.of_row, self.records).astype(np.int64)
        return Partials(self.stream[heads], self.slot[heads], values, cell, records)


def _rows_of(column: NDArray[Any], rows: slice | NDArray[Any]) -> NDArray[Any]:
    if isinstance(rows, slice) or rows.dtype == bool:
        return column[rows]
    return column.take(rows, axis=0)  # Several times faster than indexing, on two dimensions.
