"""Compiling the loops of this package, which call nothing in other files, so numba's own cache serves."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    try:
        return cast(F, numba.njit(function, nogil=True, error_model="numpy", cache=True))
    except RuntimeError:  # No folder is writable.
        return cast(F, numba.njit(function, nogil=True, error_model="numpy"))
