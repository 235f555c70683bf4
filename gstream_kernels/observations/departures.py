"""What is usual for each feature, and how far it then departs from that. Missing values are passed over."""

import math
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import LANES, doubles, maximum, where
from gstream_kernels.compiler.spans import span
from gstream_kernels.observations.summary import summarise

_RUN = 8
"""A departure counts by itself, or as the mean of about so many observations, whichever is the rarer."""
_SHARE = 2 / (_RUN + 1)
_LEFT_A_CONSTANT = 30.0


class Departures(NamedTuple):
    """By feature. The level and the spread are NaN for one that had no value to learn from."""

    levels: Floats
    spreads: Floats
    scores: Floats  # In standard errors.

    @classmethod
    def of(cls, usual: Floats, shown: Floats) -> "Departures":
        found = np.empty((3, usual.shape[1]))
        _departures(np.ascontiguousarray(usual), np.ascontiguousarray(shown), found)
        return cls(found[0], found[1], found[2])


@hot_kernel
def _departures(usual: Floats, shown: Floats, found: Floats) -> None:
    for j in range(0, usual.shape[1], LANES):
        at = span(j, usual.shape[1])
        count, level, spread, _, _ = summarise(usual, np.intp(0), len(usual), at)
        running = furthest = doubles(0)
        for i in range(len(shown)):
            gap = shown[i, at] - level
            gap = where(gap == gap, gap, 0)
            running = running * (1 - _SHARE) + _SHARE * gap
            furthest = maximum(maximum(abs(gap), math.sqrt(_RUN) * abs(running)), furthest)
        found[0, at], found[1, at] = level, where(count > 0, spread, np.nan)
        found[2, at] = where(spread > 0, furthest / spread, where(furthest > 0, _LEFT_A_CONSTANT, doubles(0)))
