"""Tests whether features repeat themselves from one turn to another.

Two stretches a whole number of turns apart are whitened by the filter that best whitens their difference. The
difference holds the noise, with its dependence, wandering and steps, and none of the cycle. So only a cycle
leaves the whitened stretches correlated.
"""

import math
from typing import Any

import numpy as np
from scipy.special import stdtr

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel, inline
from gstream_kernels.compiler.simd import LANES, doubles, square_root, where
from gstream_kernels.compiler.spans import inside, span, whole
from gstream_kernels.seasons.ledger import Turns

_FILTERS = ((0.0, 1.0), (0.3, 1.0), (0.6, 1.0), (0.85, 1.0), (1.0, 1.0), (0.9, 0.5), (1.0, 0.25), (0.9, 0.08))
"""Each predicts a share of a moving average that forgets at a rate."""
_FINE = 0.05
_ENOUGH_SLOTS = 24
"""Two turns of this many slots can show a cycle by themselves."""


def chance_of_repeats(turns: Turns, kinds: int) -> tuple[Floats, Floats]:
    """Each feature's log p-value for a cycle of one turn, and for one of `kinds` turns."""
    features, count, slots = turns.means.shape
    short, long = np.zeros(features), np.zeros(features)
    later, cells = np.arange(count), turns.means.reshape(features, -1).T.copy()
    if count > 1:
        short = _chance(turns, cells, later[1:], later[:-1])
    if count > 2 and slots >= _ENOUGH_SLOTS:  # A fault or a weekend may have spoilt the other turns.
        for back in range(1, min(count, 4)):
            short = np.minimum(short, _chance(turns, cells, later[-1:], later[-1:] - back) + 4)
    if kinds > 1:
        later, earlier = np.nonzero(turns.numbers[:, None] - turns.numbers == kinds)
        if len(later) >= kinds - 1:
            long = _chance(turns, cells, later, earlier)
    return short, long


def _chance(turns: Turns, cells: Floats, later: Ints, earlier: Ints) -> Floats:
    """`cells` are the means, as [turn and slot, feature]."""
    features, _, slots = turns.means.shape
    both = (turns.hits[later] > 0) & (turns.hits[earlier] > 0)
    pairs = int(both.sum())
    if pairs < 6:
        return np.zeros(features)
    paired = np.array([(each[:, None] * slots + np.arange(slots))[both] for each in (later, earlier)])
    lag = max(1, int(turns.numbers[later[-1]] - turns.numbers[earlier[-1]])) * slots
    places = (turns.numbers[later, None] * slots + np.arange(slots))[both]
    found = np.zeros((3, features))
    floor = turns.quantum**2 * (pairs < _ENOUGH_SLOTS)  # A few small counts agree by chance.
    _correlate(cells, paired, (places - places.mean()) / lag, floor, np.empty((2, pairs, LANES)), found)
    correlation, support, worth = found
    freedom = np.maximum(pairs * worth - 2, 1)
    size = correlation * np.sqrt(freedom / np.maximum(1 - correlation**2, 1e-12))
    chance = np.log(np.maximum(stdtr(freedom, -size), 1e-300))
    # A correlation that rests on a few spikes is no rarer than their falling in the same slots.
    coincidence = -support * np.log(pairs / np.maximum(support, 1))
    # Unless the values are coarse, it is rarer still that their sizes agree.
    sizes = np.minimum(support, 3) * np.log(np.maximum(1 - np.maximum(correlation, 0) ** 2, 0.01)) / 2
    coincidence += sizes * (turns.quantum < _FINE)
    return np.asarray(np.where(8 * support < pairs, np.maximum(chance, coincidence), chance))


@hot_kernel
def _correlate(
    cells: Floats, paired: Ints, turns: Floats, floor: Floats, work: Floats, found: Floats
) -> None:
    """Finds each feature's correlation, how many pairs it rests on, and what a pair is worth."""
    count, every, zero = len(turns), whole(0), doubles(0.0)
    for start in range(0, len(floor), LANES):
        at, drift = span(start, len(floor)), zero
        for i in range(count):
            gap = cells[paired[0, i], at] - cells[paired[1, i], at]
            work[0, i, every], drift = gap, drift + gap
        drift /= count
        least, share, rate = doubles(math.inf), zero, doubles(1.0)
        for each_share, each_rate in _FILTERS:
            loss = average = zero
            for i in range(count):
                gap = work[0, i, every] - drift
                loss += abs(gap - each_share * average)
                average += each_rate * (gap - average)
            loss *= 1 + 1.5 * (each_share > 0) / count
            better = loss < least
            least, share = where(better, loss, least), where(better, each_share, share)
            rate = where(better, each_rate, rate)
        found[0, at] = doubles(math.inf)
        for ramp in range(2):  # A ramp repeats itself too, and so does a step less a ramp.
            for side in range(2):
                centre = zero
                for i in range(count):
                    value = cells[paired[side, i], at] - ramp * turns[i] * drift
                    work[side, i, every], centre = value, centre + value
                _whiten(work[side], centre / count, share, rate, 3 * least / count)
            correlation, support, worth = _agreement(work, share > 0, floor[at])
            lower = span(start, (correlation < found[0, at]) & inside(at))
            found[0, lower], found[1, lower], found[2, lower] = correlation, support, worth


@inline
def _whiten(values: Floats, centre: Any, share: Any, rate: Any, bend: Any) -> None:
    """Beyond `bend`, what is left grows as its root."""
    every = whole(0)
    average = values[0, every] - centre
    for i in range(len(values)):
        value = values[i, every] - centre
        rest = value - share * average
        average += rate * (value - average)
        bent = 2 * square_root(abs(rest) * bend) - bend
        values[i, every] = where((abs(rest) > bend) & (bend > 0), where(rest < 0, -bent, bent), rest)


@inline
def _agreement(sides: Floats, filtered: Any, floor: Any) -> tuple[Any, Any, Any]:
    """The first pair counts only where nothing is `filtered`."""
    every, zero, one = whole(0), doubles(0.0), doubles(1.0)
    first = where(filtered, zero, one)
    count = first + (sides.shape[1] - 1)
    mean_a, mean_b = first * sides[0, 0, every], first * sides[1, 0, every]
    for i in range(1, sides.shape[1]):
        mean_a, mean_b = mean_a + sides[0, i, every], mean_b + sides[1, i, every]
    mean_a, mean_b = mean_a / count, mean_b / count
    shared = fourth = power = gaps = lagged = last = zero
    for i in range(sides.shape[1]):
        x, y = sides[0, i, every] - mean_a, sides[1, i, every] - mean_b
        if not i:
            x, y = first * x, first * y
        shared, fourth, power = shared + x * y, fourth + (x * y) * (x * y), power + (x * x + y * y) / 2
        gaps, lagged, last = gaps + (x - y) * (x - y), lagged + (x - y) * last, x - y
    still = (power < 1e-12 * count) | (fourth == 0)
    left = where((gaps > 0) & (lagged > 0), lagged / gaps, zero)  # Dependence that the filter missed.
    return (
        where(still, zero, shared / (power + floor * count / 2)),
        where(still, one, shared * shared / fourth),
        where(still, one, (1 - left * left) / (1 + left * left)),
    )
