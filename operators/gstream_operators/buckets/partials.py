"""Partial sums of buckets, in columns. This is what is stored, shipped to shards, and merged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.serialization import pack, unpack, view_of_packed
from gstream_operators.buckets.counts import Counts, narrowest, starts_of
from gstream_operators.buckets.exact_sum import exact_sums, exact_terms
from gstream_operators.buckets.grouping import Groups, Indices, sorting, stable_order
from gstream_operators.buckets.readings import Readings
from gstream_operators.options.run_files import DAMAGED

Entries = TypeVar("Entries", Counts, Readings)


@dataclass(frozen=True)
class Partials:
    """Rows to be added up by stream and slot. A single record is a partial sum too.

    A row holds values, readings, counts or an object.
    """

    stream: NDArray[np.int32]
    slot: NDArray[np.int64]
    values: NDArray[np.floating[Any]] | None = None
    """All the planned features and no others, in single precision where that loses nothing."""
    records: NDArray[np.int64] | None = None
    """For features in buckets: how many records the row stands for."""
    counts: Counts | None = None
    objects: NDArray[np.object_] | None = None
    """As JSON. These are never added up."""
    readings: Readings | None = None
    """Any other set of features."""

    def __len__(self) -> int:
        return len(self.slot)

    @property
    def _columns(self) -> dict[str, Any]:
        return {name: column for name, column in vars(self).items() if column is not None}

    @property
    def nbytes(self) -> int:
        text = 0 if self.objects is None else sum(map(len, self.objects))
        return text + sum(int(column.nbytes) for column in self._columns.values())

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Partials":
        chosen = np.flatnonzero(rows) if isinstance(rows, np.ndarray) and rows.dtype == bool else rows
        return Partials(**{name: _rows_of(column, chosen) for name, column in self._columns.items()})

    @staticmethod
    def join(parts: Sequence["Partials"]) -> "Partials":
        if len(parts) == 1:
            return parts[0]
        if any(part.readings for part in parts):
            parts = [part.as_readings() for part in parts]
        return Partials(
            **{name: _joined([getattr(part, name) for part in parts]) for name in parts[0]._columns}
        )

    def as_readings(self) -> "Partials":
        if self.values is None:
            return self
        return Partials(self.stream, self.slot, readings=Readings.of_matrix(self.values, self.records))

    def sorted_by(self, major: NDArray[Any], minor: NDArray[Any] | None = None) -> "Partials":
        """In order of one column or two. Rows that tie keep their order."""
        order = stable_order(major, minor)
        return self if order is None else self[order]

    def condensed(self) -> "Partials":
        """The same true sums in less room, in order of slot."""
        if self.counts:
            stream, slot, counts = self._by_bucket(self.counts, self.slot, self.stream)
            return Partials(stream, slot, counts=counts.condensed().narrowed())
        if self.readings:
            stream, slot, readings = self._by_bucket(self.readings, self.slot, self.stream)
            return Partials(stream, slot, readings=readings.condensed())
        assert self.values is not None
        groups = sorting(self.slot, self.stream).groups()
        if len(self) < 2 * len(groups.heads):  # Their errors would take as many rows.
            return self.sorted_by(self.slot)
        first, *rest = exact_terms(self.values, groups)
        heads = self._heads(groups, first)
        no_records = np.zeros(len(heads), dtype=np.int64)
        errors = [
            replace(heads, values=term, records=no_records)[np.flatnonzero(term.any(axis=1))] for term in rest
        ]
        rows = Partials.join([heads, *errors])
        return rows.sorted_by(rows.slot)

    def totals(self) -> "Partials":
        """One row for each stream and slot, in that order: counts summed, or features averaged."""
        if self.counts:
            stream, slot, counts = self._by_bucket(self.counts, self.stream, self.slot)
            return Partials(stream, slot, counts=counts.totals())
        if self.readings:
            stream, slot, readings = self._by_bucket(self.readings, self.stream, self.slot)
            return Partials(stream, slot, readings=readings.means())
        assert self.values is not None
        groups = sorting(self.stream, self.slot).groups()
        totals = self._heads(groups, sums := exact_sums(self.values, groups))
        assert totals.records is not None
        sums /= totals.records[:, np.newaxis]
        return totals

    def arrays(self) -> dict[str, Any]:
        """The columns as plain arrays, from which `from_arrays` makes these rows again."""
        arrays = self._columns
        if counts := arrays.pop("counts", None):
            arrays |= {
                "sizes": narrowest(np.diff(counts.starts)),
                "cells": counts.cells,
                "weights": counts.weights,
            }
        return arrays | {"readings": self.readings.state()} if self.readings else arrays

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Partials":
        if "readings" in arrays:
            return Partials(
                arrays["stream"], arrays["slot"], readings=Readings.from_state(arrays["readings"])
            )
        if "cells" not in arrays:
            return Partials(**arrays)
        counts = Counts(starts_of(arrays["sizes"]), arrays["cells"], arrays["weights"])
        return Partials(arrays["stream"], arrays["slot"], counts=counts)

    def to_bytes(self) -> bytes:
        arrays = self.arrays()
        return pack(arrays if self.objects is None else arrays | {"objects": self.objects.tolist()})

    @staticmethod
    def from_bytes(data: bytes, *, is_fresh: bool = False) -> "Partials":
        """The arrays are read-only views of `data`. If `to_bytes` has just made it, it needs no check."""
        if is_fresh:
            arrays = view_of_packed(data)
        else:
            arrays = unpack(data, "A block of partial sums", "partials", copy=False, if_damaged=DAMAGED)
        if "objects" in arrays:
            arrays["objects"] = np.array(arrays["objects"], dtype=object)
        return Partials.from_arrays(arrays)

    def _by_bucket(
        self, entries: Entries, major: NDArray[Any], minor: NDArray[Any]
    ) -> tuple[NDArray[Any], NDArray[Any], Entries]:
        """The streams, slots and entries of one row for each bucket."""
        buckets = sorting(major, minor)
        entries = entries if buckets.order is None else entries[buckets.order]
        heads = buckets.heads()
        return self.stream[heads], self.slot[heads], entries.regrouped(buckets.edges)

    def _heads(self, groups: Groups, values: NDArray[np.float64]) -> "Partials":
        records = np.bincount(groups.of_row, self.records).astype(np.int64)
        return Partials(self.stream[groups.heads], self.slot[groups.heads], values, records)


def _rows_of(column: NDArray[Any] | Counts | Readings, rows: slice | Indices) -> Any:
    if isinstance(rows, slice) or not isinstance(column, np.ndarray):
        return column[rows]
    return column.take(rows, axis=0)  # Several times faster than indexing, on two dimensions.


def _joined(columns: list[Any]) -> Any:
    return np.concatenate(columns) if isinstance(columns[0], np.ndarray) else columns[0].join(columns)
