"""Turns each value into a normal score, by its rank among the feature's latest values.

Ranks of independent values have one distribution whatever the feature's own, so one threshold serves all. A
rank stands for an interval of the normal distribution, which ties widen: the score is that interval's mean.
"""

from statistics import NormalDist

import numpy as np

from gstream_kernels.arrays import Singles, SmallInts
from gstream_kernels.channels.feature.ranks import BELOW, PRESENT, are_untied
from gstream_kernels.compiler.jit import inline, routine
from gstream_kernels.compiler.simd import LANES, chosen, lowest_bit
from gstream_kernels.compiler.spans import inside, span

MOST_RANKED = 200
_CELLS = 2048
_QUANTILES = np.array([NormalDist().inv_cdf(cell / _CELLS) for cell in range(1, _CELLS)])
_DENSITIES = np.exp(-(_QUANTILES**2) / 2) / np.sqrt(2 * np.pi)
# Less the normal distribution's first two partial moments, by probability.
_MOMENTS = np.pad(np.column_stack([_DENSITIES, _QUANTILES * _DENSITIES]), ((1, 2), (0, 0)))


def _usual_scores() -> Singles:
    """The score and the square of each rank among `MOST_RANKED` others, without ties."""
    size = MOST_RANKED + 1
    ends = [
        np.interp(np.arange(size + 1) / size * _CELLS, np.arange(len(_MOMENTS)), each) for each in _MOMENTS.T
    ]
    return np.ascontiguousarray(np.array([0, 1]) - size * np.diff(ends).T, np.float32)


_USUAL = _usual_scores()


@routine
def score_row(tallies: SmallInts, width: int, scores: Singles) -> None:
    """Fill in each feature's score and, in the second row, the mean of its square."""
    for first in range(0, width, LANES):
        at = span(first, width)
        is_usual = are_untied(tallies[at], MOST_RANKED)
        usual, others = chosen(is_usual), chosen(inside(at) & ~is_usual)
        while usual:
            j = np.uintp(first + lowest_bit(usual))
            below = np.uintp(tallies[j] % PRESENT // BELOW)
            scores[0, j], scores[1, j] = _USUAL[below, 0], _USUAL[below, 1]
            usual &= usual - 1
        while others:
            j = np.uintp(first + lowest_bit(others))
            scores[0, j], scores[1, j] = _scored(tallies[j])
            others &= others - 1


@inline
def _scored(tally: int) -> tuple[float, float]:
    tied, below, size = tally % BELOW + 1, tally % PRESENT // BELOW, tally // PRESENT + 1
    low, low_second = _moments(below / size)
    high, high_second = _moments((below + tied) / size)
    return (low - high) * (size / tied), 1 + (low_second - high_second) * (size / tied)


@inline
def _moments(probability: float) -> tuple[float, float]:
    cell = np.uint32(probability * _CELLS)
    part, following = probability * _CELLS - cell, np.uint32(cell + 1)
    return (
        _MOMENTS[cell, 0] + part * (_MOMENTS[following, 0] - _MOMENTS[cell, 0]),
        _MOMENTS[cell, 1] + part * (_MOMENTS[following, 1] - _MOMENTS[cell, 1]),
    )
