"""Hints to glibc about memory that has been freed. With another C library they do nothing."""

import ctypes
from contextlib import suppress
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
