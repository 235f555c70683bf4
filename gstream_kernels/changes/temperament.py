"""What a stream's history says about how far thresholds for independent, continuous data will serve it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel

DOUBT = 30.0
"""Where features wander, thresholds are right only roughly. They are set for this much longer a run."""
_FEW = 2
_BLOCK, _MOST_ROWS, _MOST_FEATURES = 20, 1000, 256


def doubt_of_cycles(arl: float) -> float:
    """A fitted cycle's errors lengthen the far tails. Thresholds are set for this much longer a run."""
    return min(2.0, max(1.0, 1 + math.log10(arl / 50_000)))


class Temperament(NamedTuple):
    wandering: float = 0.0
    """By how much the means of blocks of ranks vary more than those of independent values could."""
    ties: float = 0.0
    """The chance that two values of a feature are equal."""
    few: bool = False
    """Whether so few features vary that the graph dilutes none of them."""
    cyclic: bool = False
    """Whether a cycle is being removed."""

    @classmethod
    def of(cls, history: Floats) -> "Temperament":
        block = min(_BLOCK, len(history) // 5)
        rows = history[-_MOST_ROWS:, :: -(-history.shape[1] // _MOST_FEATURES)]
        columns = rows.T.copy()
        columns = columns[columns.max(axis=1) > columns.min(axis=1), len(rows) % block :]
        if not columns.size:
            return cls(ties=1.0)
        (width, count), ranks = columns.shape, np.empty(columns.shape, np.int16)
        columns = np.ascontiguousarray(columns)
        equal = _rank(columns, columns.argsort(axis=1), ranks)
        # A feature that is mostly one value shows little, and correlated ones show much the same.
        total, own, squares, between = _moments(ranks, block)
        total += 1e-9
        squares = max(own, squares - (total**2 - own) / count)
        ratio, features = between / total, total**2 / (squares + 1e-18)
        chance = 1 + 3 * math.sqrt(2 / (count // block - 1) / features)
        return cls(max(0.0, ratio - chance), equal / columns.size / (count - 1), width <= _FEW)

    @property
    def doubts_features(self) -> bool:
        """A feature by itself cannot tell a faint drift from a fault, as the graph's adjustments can."""
        return self.wandering > 0 or self.few


@hot_kernel
def _rank(columns: Floats, orders: Ints, ranks: NDArray[np.int16]) -> int:
    """Each value's lesser ones less its greater ones. Returns the ordered pairs of equal values."""
    count, equal = columns.shape[1], 0
    for feature in range(len(columns)):
        values, order, start = columns[feature], orders[feature], 0
        for stop in range(1, count + 1):
            if stop == count or values[np.uintp(order[stop])] != values[np.uintp(order[stop - 1])]:
                for place in range(start, stop):
                    ranks[feature, np.uintp(order[np.uintp(place)])] = start + stop - count
                equal, start = equal + (stop - start) * (stop - start - 1), stop
    return equal


@hot_kernel
def _moments(ranks: NDArray[np.int16], block: int) -> tuple[float, float, float, float]:
    """The sum of the variances, of their squares, of all squared covariances, and of what blocks imply."""
    count = ranks.shape[1]
    total = own = squares = between = 0.0
    for feature in range(len(ranks)):
        for other in range(feature + 1):
            product = np.int32(0)  # It cannot pass the cube of the rows.
            for t in range(count):
                product = np.int32(product + np.int32(ranks[feature, t]) * np.int32(ranks[other, t]))
            covariance = float(product) / count
            squares += (1 + (other < feature)) * covariance * covariance
        total, own = total + covariance, own + covariance * covariance
        for start in range(0, count, block):
            inside = 0
            for t in range(start, start + block):
                inside += int(ranks[feature, np.uintp(t)])
            between += inside * inside / (count - block)
    return total, own, squares, between
