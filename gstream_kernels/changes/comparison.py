"""Each feature before and after a split: how far it moved, and how surely."""

import math
from typing import Any, NamedTuple

import numpy as np

from gstream_kernels.arrays import Flags, Floats
from gstream_kernels.compiler.jit import hot_kernel, routine
from gstream_kernels.compiler.simd import LANES, doubles, maximum, minimum, where
from gstream_kernels.compiler.spans import span, whole
from gstream_kernels.observations.summary import summarise

# The rows of a comparison's table. The first four are means and standard deviations.
BEFORE, AFTER, SPREAD_BEFORE, SPREAD_AFTER = range(4)
SHIFT = 4
"""In standard errors, with wild values drawn in."""
WIDENING = 5
"""The same for the ratio of the spreads."""
PERSISTENCE = 6
"""How many observations tell as much as one independent one."""
TREND = 7
"""The move that the rows before would have made, had they gone on as they went."""

# The rows of the tallies that it is made from. The first two count a feature's values on each side.
_EARLIER, _LATER, _SPREAD, _PRODUCTS, _DEVIATIONS, _LATER_DEVIATIONS, _TIES, _AWAY = range(8)


class Comparison(NamedTuple):
    """In the units that the channels see: the user's, less any cycle."""

    table: Floats  # By figure and feature.
    count_before: int
    count_after: int
    clear: float  # Standard errors that no feature is likely to reach by chance.
    frozen: Flags  # As they came: the features that have held one value since before the split.

    @classmethod
    def of(cls, rows: Floats, split: int, frozen: Flags | None = None) -> "Comparison":
        """A feature is compared by the values that it has. If one side has none, it has not moved."""
        count, width = rows.shape
        if not 0 < split < count:
            raise ValueError(f"{count} rows have no split at {split}.")
        table, tallies = np.empty((8, width)), np.empty((8, width))
        _tally(np.ascontiguousarray(rows), split, table, tallies, np.empty((count, LANES)))
        _conclude(table, tallies, split)
        clear = math.sqrt(2 * math.log(width) + 6)
        return cls(table, split, count - split, clear, np.zeros(width, bool) if frozen is None else frozen)

    @property
    def shift(self) -> Floats:
        return self.table[SHIFT, :]

    @property
    def widened(self) -> Flags:
        """Or narrowed."""
        return np.abs(self.table[WIDENING, :]) > self.clear


@routine
def ratio(top: float, bottom: float) -> float:
    """Of sizes. Nothing over nothing is 0, and anything else over nothing is merely huge."""
    return top / max(bottom, abs(top) * 1e-12 + 1e-300)


@routine
def sureness(table: Floats, feature: int) -> float:
    """In standard errors, that it has moved in either way."""
    return float(max(abs(table[SHIFT, feature]), abs(table[WIDENING, feature])))


@hot_kernel
def _tally(rows: Floats, split: int, table: Floats, tallies: Floats, drawn: Floats) -> None:
    """Leaves `SHIFT` in spreads, and `TREND` as the sum of the later half of the values before the split."""
    count, width = rows.shape
    top: Any = np.intp(0)
    for j in range(0, width, LANES):
        at, own = span(j, width), whole(0)
        earlier, before, old, _, _ = summarise(rows, top, split, at)
        later, after, new, lowest, _ = summarise(rows, split, count, at)
        # No one value may make a shift look sure, unless they are so few that each must speak for itself.
        limit, unit = maximum(30 / later, 3), maximum(old, 1e-300)
        for i in range(count):
            drawn[i, own] = minimum(limit, maximum(-limit, (rows[i, at] - before) / unit))
        _, mean, spread, _, _ = summarise(drawn, top, split, own)
        _, later_mean, _, _, _ = summarise(drawn, split, count, own)
        deviations = products = previous = ties = seen = half = doubles(0)
        for i in range(split):
            value, gap = rows[i, at], drawn[i, own] - mean
            known = value == value
            deviations = where(known, deviations + abs(gap), deviations)
            products = where(known, products + gap * previous, products)
            half = where(known & (2 * seen + 1 >= earlier), half + value, half)
            previous, seen = where(known, gap, previous), where(known, seen + 1, seen)
            ties = where(value == lowest, ties + 1, ties)
        later_deviations = away = doubles(0)
        for i in range(split, count):
            value = drawn[i, own]
            later_deviations += where(value == value, abs(value - later_mean), 0)
            away = where(abs(value) > 0, away + 1, away)
        table[BEFORE, at], table[SPREAD_BEFORE, at] = before, old
        table[AFTER, at], table[SPREAD_AFTER, at] = after, new
        table[SHIFT, at], table[TREND, at] = later_mean - mean, half
        tallies[_EARLIER, at], tallies[_LATER, at] = earlier, later
        tallies[_SPREAD, at], tallies[_PRODUCTS, at] = spread, products
        tallies[_DEVIATIONS, at], tallies[_LATER_DEVIATIONS, at] = deviations, later_deviations
        tallies[_TIES, at], tallies[_AWAY, at] = ties, away


@hot_kernel
def _conclude(table: Floats, tallies: Floats, split: int) -> None:
    for j in range(table.shape[1]):
        earlier, later = tallies[_EARLIER, j], tallies[_LATER, j]
        before, after = table[BEFORE, j] if earlier else 0.0, table[AFTER, j] if later else 0.0
        old, new, count = table[SPREAD_BEFORE, j], table[SPREAD_AFTER, j], earlier + later
        shift = widening = trend = 0.0
        persistence = 1.0
        if not later or earlier < min(split, 2):  # Both sides get the mean and the spread of all its values.
            share = later / max(count, 1.0)
            squares = (earlier - 1) * old * old + (later - 1) * new * new
            old = new = math.sqrt((squares + earlier * share * (after - before) ** 2) / max(count, 1.0))
            before = after = after + (1 - share) * (before - after)
        else:
            variance = tallies[_SPREAD, j] * tallies[_SPREAD, j]
            correlation = tallies[_PRODUCTS, j] / (earlier * variance + 1e-9) - 1 / math.sqrt(earlier)
            correlation = min(0.95, max(0.0, correlation))
            persistence = (1 + correlation) / (1 - correlation)
            share = math.sqrt(min(1.0, persistence / earlier) + min(1.0, persistence / later))
            shift = table[SHIFT, j] / share
            if later > 1 and earlier > 1:
                first = tallies[_DEVIATIONS, j] / math.sqrt(earlier * (earlier - 1))
                second = tallies[_LATER_DEVIATIONS, j] / math.sqrt(later * (later - 1))
                uneven = math.sqrt(max(0.5, variance / (first * first + 1e-9) - 1))
                # A few values can lie close together by chance, but not far apart.
                least = max(0.03, 1 / later) * first + max(0.03, 1 / earlier) * second + 1e-9
                widening = math.log((second + least) / (first + least)) / (uneven * share)
            else:
                new = old
            if not old:  # A rare spike falls after the split as often as rows do.
                most = math.sqrt(2 * tallies[_AWAY, j] * math.log(count / later))
                shift, widening = min(most, max(-most, shift)), min(most, widening)
            elif not new:  # It may often rest there.
                rarity = math.log(earlier / (tallies[_TIES, j] + 1e-9) + 1e-9)
                widening = max(widening, -math.sqrt(2 * later * rarity))
            trend = (table[TREND, j] / (earlier - int(earlier) // 2) - before) * 2 * count / earlier
        table[BEFORE, j], table[AFTER, j] = before, after
        table[SPREAD_BEFORE, j], table[SPREAD_AFTER, j] = old, new
        table[SHIFT, j], table[WIDENING, j] = shift, widening
        table[PERSISTENCE, j], table[TREND, j] = persistence, trend
