"""A stream's place in the compiled step: the row in which its arrays are written down."""

import functools
import itertools
import threading
from typing import Any

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.loans import lender, words_in
from gstream_kernels.express.layout import (
    EMPTY,
    EMPTY_SCRATCH,
    POSITION,
    READY,
    RECALLED,
    STATUS,
    WAITING,
    new_scratch,
    plain,
)
from gstream_kernels.express.step import step
from gstream_kernels.parameters.stopping_rule import Rule

FEW_ROWS = 24
"""For more of one stream's rows, the channels' own batches are faster."""

_NO_STAMPS = np.zeros(0, np.int64)
_LOANS = itertools.count(1)
_LOAN_WORDS, _SCRATCH_WORDS = words_in(EMPTY), words_in(EMPTY_SCRATCH)
_lend_loan, _lend_scratch = lender(EMPTY), lender(EMPTY_SCRATCH)


class Seat:
    """Its address is good for as long as it lives. The step passes it over unless it is ready."""

    __slots__ = ("_header", "_lent", "_noted", "_row", "address", "outcomes")

    def __init__(self, parts: tuple[Any, ...], count: int, attend_at: int) -> None:
        self._header, self._row = np.zeros_like(EMPTY.header), np.zeros(_LOAN_WORDS, np.int64)
        self.outcomes, self.address = np.zeros_like(EMPTY.outcomes), self._row.ctypes.data
        self.lend(parts, count, attend_at)

    def lend(self, parts: tuple[Any, ...], count: int, attend_at: int) -> None:
        """`parts` are the fields of a `Loan` from its shape on, of a stream that has taken `count` rows."""
        self._lent, self._noted = (self._header, self.outcomes, *parts), count
        _write_loan(self.address, self._lent)
        self.outcomes[:] = 0
        self._header[:] = READY, count, attend_at, next(_LOANS)

    def recall(self) -> None:
        """Call it before the stream changes in any other way."""
        self._header[STATUS], self._lent = RECALLED, ()

    @property
    def is_lent(self) -> bool:
        return bool(self._lent)

    @property
    def is_waiting(self) -> bool:
        return bool(self._header.item(STATUS) == WAITING)

    def newly_taken(self) -> int:
        """Rows that the step has taken since the last call."""
        noted, self._noted = self._noted, self._header.item(POSITION)
        return self._noted - noted

    def __reduce__(self) -> Any:
        raise TypeError("A seat holds addresses, which mean nothing in a copy.")


def take(rule: Rule, jobs: Ints, rows: Floats, times: Ints | None, clock: Ints | None) -> None:
    """Advance streams that share this rule's window and graphs. `step` says what `jobs` are."""
    *_, scratch = held = _scratch(threading.get_ident(), rule.window, len(rule.scales), rows.shape[1])
    step(jobs, rows, _stamps(times), _stamps(clock), scratch)
    del held  # Another thread may have pushed it out of the cache.


def _stamps(stamps: Ints | None) -> Ints:
    return _NO_STAMPS if stamps is None else np.array(stamps, np.int64)


@functools.lru_cache(maxsize=32)
def _scratch(thread: int, window: int, graphs: int, width: int) -> tuple[Any, Ints, int]:
    scratch, row = plain(new_scratch(window, graphs, width)), np.zeros(_SCRATCH_WORDS, np.int64)
    _write_scratch(row.ctypes.data, scratch)
    return scratch, row, row.ctypes.data


@hot_kernel
def _write_loan(address: int, loan: tuple[Any, ...]) -> None:
    _lend_loan(address, loan)


@hot_kernel
def _write_scratch(address: int, scratch: tuple[Any, ...]) -> None:
    _lend_scratch(address, scratch)
