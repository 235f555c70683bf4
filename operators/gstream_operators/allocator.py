"""Hints about memory that has been freed. Those to glibc do nothing with another C library."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np


@cache
def keep_freed_memory() -> None:
    """glibc keeps for reuse twice the largest block, up to 32 MB, that it has seen freed.

    Without this it would hand back each piece's arrays, and faulting them in again takes a third of the time.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def release_freed_memory() -> None:
    """After a burst of work, whose leftovers would otherwise be held for as long as the process lives."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def collection_paused() -> Iterator[None]:
    """For a moment that makes very many objects and no cycles. Python would walk its whole heap for them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
