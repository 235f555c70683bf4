"""The paper's multivariate data."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.signal import lfilter

from gstream_kernels.arrays import Floats

Family = Literal["gaussian", "lognormal", "t5", "independent t5"]


@dataclass(frozen=True)
class Vectors:
    family: Family
    dimension: int
    correlation: float = 0.0  # Between coordinates i and j it is this to the power |i - j|.
    shift: float = 0.0  # The length of the mean, which is equal in every coordinate.
    spread: float = 1.0  # Multiplies the standard deviations of the first `share` of the coordinates.
    share: float = 0.2

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        rows = random.standard_normal((count, self.dimension))
        if self.correlation:
            rows[:, 1:] *= np.sqrt(1 - self.correlation**2)
            rows = lfilter([1.0], [1.0, -self.correlation], rows, axis=1)
        if self.family in ("t5", "independent t5"):
            rows /= np.sqrt(random.chisquare(5, (count, 1) if self.family == "t5" else rows.shape) / 5)
        if self.spread != 1:
            rows[:, : round(self.share * self.dimension)] *= self.spread
        if self.shift:
            rows += self.shift / np.sqrt(self.dimension)
        return np.exp(rows, out=rows) if self.family == "lognormal" else rows
