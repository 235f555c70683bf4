"""The course that a change took: whether a feature stuck, drifted, or came back."""

import math
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Flags, Floats
from gstream_kernels.changes.comparison import AFTER, BEFORE, PERSISTENCE, SHIFT, SPREAD_BEFORE, Comparison
from gstream_kernels.compiler.jit import hot_kernel, routine
from gstream_kernels.compiler.simd import LANES, chosen, doubles, greatest, maximum, total, where
from gstream_kernels.compiler.spans import span

_SURE = 12.0
"""Twice a log-likelihood ratio."""
_FEWEST_BACK = 3
_LONG_BACK, _PLAIN = 16, 5.0
"""A move of fewer spreads is over only after this many observations, or as many as it lasted."""
_UNSETTLED = 4.0
_FEWEST_REPEATS = 3
_FEWEST_DRIFTING = 8
_FROZEN_BEFORE = 3
_HELD, _RUN, _LONGEST, _REPEATS, _SEEN, _EARLIER, _OLDER = range(7)


class Runs(NamedTuple):
    """What each feature's runs of one value show."""

    stuck: Flags  # It has held one value for most of the time since the split, as it never did.
    frozen: Flags  # It has held one since before the split.
    on_both_sides: Flags
    in_use: Flags  # It has not always been zero.
    latest: Floats  # Its last value.

    @classmethod
    def of(cls, raw: Floats, split: int) -> "Runs":
        flags, tallies = np.empty((4, raw.shape[1]), bool), np.empty((7, raw.shape[1]))
        _runs(np.ascontiguousarray(raw), split, tallies, flags)
        return cls(flags[0], flags[1], flags[2], flags[3], tallies[_HELD])


def drifts(values: Floats, split: int, persistence: float) -> bool:
    """Whether a ramp, from any point, fits clearly better than a step at the split."""
    step, ramp, count = _misfits(values.copy(), split)
    return bool(step - ramp > _SURE / 2 * min(persistence, 3.0) * ramp / count)


def end_of_excursion(rows: Floats, split: int, seen: int) -> int | None:
    """The first row that is back to normal, if the move that showed in `rows[split:seen]` is over."""
    if len(rows) - seen < _FEWEST_BACK:
        return None
    first, along = Comparison.of(rows[:seen], split), np.zeros(len(rows))
    persistence = _project(np.ascontiguousarray(rows), first.table, first.clear, along)
    return (_end(along, split, seen, persistence) or None) if persistence else None


@hot_kernel
def _runs(raw: Floats, split: int, tallies: Floats, flags: Flags) -> None:
    count, width = raw.shape
    for j in range(0, width, LANES):
        at, held = span(j, width), doubles(np.nan)
        run = longest = repeats = seen = tallies[_OLDER, at] = tallies[_EARLIER, at] = doubles(0)
        for i in range(count):
            if i == split - _FROZEN_BEFORE:
                tallies[_OLDER, at] = seen
            if i == split:
                tallies[_EARLIER, at] = seen
            value = raw[i, at]
            known, same = value == value, value == held
            longest = where(known & ~same, maximum(longest, run), longest)
            run, repeats = where(same, run + 1, where(known, 0, run)), where(same, repeats + 1, repeats)
            held, seen = where(known, value, held), where(known, seen + 1, seen)
        tallies[_HELD, at], tallies[_RUN, at], tallies[_LONGEST, at] = held, run, longest
        tallies[_REPEATS, at], tallies[_SEEN, at] = repeats - run, seen
    for j in range(width):
        length, ties, values = tallies[_RUN, j], tallies[_REPEATS, j], tallies[_SEEN, j]
        start, later, evidence = values - 1 - length, values - tallies[_EARLIER, j], 0.0
        if later and length >= max(_FEWEST_REPEATS, int(later) // 2):
            evidence = (length - tallies[_LONGEST, j]) * -math.log((ties + 1) / (start + 1))
            evidence = min(evidence, (start - ties) / 2 * math.log1p(length / (ties + 1)))
        flags[0, j] = evidence > _SURE
        flags[1, j] = start <= tallies[_OLDER, j] < values
        flags[2, j] = 0 < later < values
        flags[3, j] = start != 0 or tallies[_HELD, j] != 0


@hot_kernel
def _misfits(values: Floats, split: int) -> tuple[float, float, int]:
    """The sums of squares that a step leaves, and the best ramp, and how many values there are.

    The sums are in units of the furthest that a value lies from the first. `values` are overwritten.
    """
    count = earlier = 0
    size = mean = 0.0
    for i in range(len(values)):
        if values[i] == values[i]:
            values[count] = values[i]
            size, mean = max(size, abs(values[i] - values[0])), mean + (values[i] - values[0])
            count, earlier = count + 1, earlier + (i < split)
    if count - earlier < _FEWEST_DRIFTING or not earlier or not size:
        return 0.0, 0.0, 1
    squares = step = tail = moment = best = 0.0
    for length in range(1, count + 1):
        centred = (values[count - length] - values[0] - mean / count) / size
        squares, tail = squares + centred * centred, tail + centred
        moment += tail
        if length == count - earlier:
            step = tail * tail * count / (earlier * length)
        first, second = length * (length + 1) / 2, length * (length + 1) * (2 * length + 1) / 6
        best = max(best, moment * moment / (second - first * first / count))
    return squares - step, max(0.0, squares - best), count


@hot_kernel
def _project(rows: Floats, move: Floats, clear: float, along: Floats) -> float:
    """Add up how far each row lies along a move. Returns the persistence of that, or 0 if nothing moved."""
    persistence = 0.0
    for j in range(0, rows.shape[1], LANES):
        at = span(j, rows.shape[1])
        shift, before = move[SHIFT, at], move[BEFORE, at]
        weights = maximum(shift * shift - clear * clear / 2, 0)
        if not chosen(weights > 0):
            continue
        persistence = max(persistence, greatest(where(weights > 0, move[PERSISTENCE, at], 0)))
        units = maximum(maximum(move[SPREAD_BEFORE, at], abs(move[AFTER, at] - before) / 100), 1e-300)
        weights, away = where(shift < 0, -weights, weights), doubles(0)
        for i in range(len(rows)):
            away = where(rows[i, at] == rows[i, at], rows[i, at] - before, away)
            along[i] += total(away / maximum(units, abs(away) * 1e-12) * weights)
    return persistence


@routine
def _mean_and_variance(values: Floats) -> tuple[float, float]:
    mean = variance = 0.0
    for value in values:
        mean += value
    mean /= len(values)
    for value in values:
        variance += (value - mean) * (value - mean)
    return mean, variance / len(values)


@hot_kernel
def _end(along: Floats, split: int, seen: int, persistence: float) -> int:
    """0 if the move is not over."""
    noise = _mean_and_variance(along[:split])[1] * persistence
    sums = gain = height = 0.0
    best, length = -1.0, 0
    for count in range(1, len(along) - split + 1):
        sums += along[split + count - 1]
        gain = max(sums, 0.0) * sums / count
        if count >= seen - split and gain > best:
            best, length, height = gain, count, sums / count
    rest = len(along) - split - length
    if rest < _FEWEST_BACK or best - gain < _SURE * noise:
        return 0
    if rest < min(length, _LONG_BACK) and height * height < _PLAIN * _PLAIN * noise:
        return 0
    mean, variance = _mean_and_variance(along[split + length :])
    is_back = abs(mean) < min(height / 3, max(height / 10, 3 * math.sqrt(noise / rest)))
    is_settled = variance < max(_UNSETTLED * noise, height * height / 25)
    return split + length if is_back and is_settled else 0
