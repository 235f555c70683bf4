"""Gives each id of a sparse stream a column, so that its rows can be held densely."""

from collections.abc import Iterator

import numpy as np

from gstream_kernels.arrays import Floats, Ints, Words
from gstream_kernels.rows import SparseRows
from gstream_kernels.snapshot import State

_BATCH_VALUES = 1 << 20
# Rows are too sparse for columns when there are this many, and this many times the entries in a row.
_MOST_SPARSE_COLUMNS = 4096
_SPARSENESS = 8


class Columns:
    """Columns are in order of first appearance, and by id within a row.

    So a stream's columns, and the width of each of its rows, follow from its own past alone: not from the
    order of the records, nor from how its rows were cut into batches.
    """

    def __init__(self, ids: Words | None = None, rows: int = 0, entries: int = 0) -> None:
        self._rows, self._entries = rows, entries  # So far.
        self._set(np.empty(0, np.uint64) if ids is None else ids)

    def _set(self, ids: Words) -> None:
        self.ids = ids
        self._order = np.argsort(ids)
        self._sorted = ids[self._order]

    def densify(self, rows: SparseRows, may_stop: bool) -> Iterator[Floats]:
        """The rows in consecutive batches, each of one width, up to the first that makes them too sparse."""
        count = len(rows.starts) - 1
        entries = slice(rows.starts[0], rows.starts[-1])
        ids, values = rows.ids[entries].astype(np.uint64, copy=False), rows.values[entries]
        starts = rows.starts - rows.starts[0]
        row_of = np.repeat(np.arange(count), np.diff(starts))
        known = np.full(count, len(self.ids))
        places = np.searchsorted(self._sorted, ids)
        fresh = self._sorted.take(places, mode="clip") != ids if len(self.ids) else np.ones(len(ids), bool)
        if fresh.any():
            new_ids, first = np.unique(ids[fresh], return_index=True)
            first_rows = row_of[fresh][first]
            known += np.cumsum(np.bincount(first_rows, minlength=count))
            self._set(np.concatenate([self.ids, new_ids[np.argsort(first_rows, kind="stable")]]))
            places = np.searchsorted(self._sorted, ids)
        columns, widths = self._order[places], _widths(known)
        mean_entries = (self._entries + starts[1:]) / (self._rows + np.arange(1, count + 1))
        too_sparse = may_stop & (known > _MOST_SPARSE_COLUMNS) & (known > _SPARSENESS * mean_entries)
        self._rows, self._entries = self._rows + count, self._entries + len(ids)
        count = int(too_sparse.argmax()) if too_sparse.any() else count
        done = 0
        while done < count:
            width = int(widths[done])
            stop = min(
                count, int(np.searchsorted(widths, width, "right")), done + max(1, _BATCH_VALUES // width)
            )
            dense = np.zeros((stop - done, width))
            part = slice(starts[done], starts[stop])
            dense[row_of[part] - done, columns[part]] = values[part]
            yield dense
            done = stop

    def sparsify(self, dense: Floats) -> SparseRows:
        rows, columns = np.nonzero(dense)
        starts = np.searchsorted(rows, np.arange(len(dense) + 1))
        return SparseRows(starts, self.ids[columns], dense[rows, columns])

    def state(self) -> State:
        return {"ids": self.ids, "rows": self._rows, "entries": self._entries}


_STEPS = np.unique(np.ceil(1.25 ** np.arange(100)).astype(np.int64)) * 8


def _widths(columns: Ints) -> Ints:
    """Width grows in steps of a quarter, so that a trickle of new ids does not copy the window each time."""
    return np.asarray(_STEPS[np.searchsorted(_STEPS, columns)])
