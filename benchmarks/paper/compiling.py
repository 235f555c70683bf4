"""Compiles the generators and baselines. Unlike gstream's kernels, they may add their terms in any order."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    freedoms = {"reassoc", "contract", "arcp", "nsz"}
    return cast(F, numba.njit(function, cache=True, error_model="numpy", fastmath=freedoms))
