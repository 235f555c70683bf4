"""Page's CUSUMs on each feature's normal scores, and the evidence that a feature is stuck."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats, Ints, Singles, SmallInts
from gstream_kernels.changes.temperament import DOUBT
from gstream_kernels.channels.feature import dependence as serial
from gstream_kernels.channels.feature.dependence import OF_LEVEL, OF_SPREAD
from gstream_kernels.channels.feature.normal_scores import score_row
from gstream_kernels.channels.feature.ranks import MOST_ROWS, PRESENT, ROWS, rank_row, rank_rows
from gstream_kernels.compiler.jit import inline, kernel, routine
from gstream_kernels.compiler.simd import (
    LANES,
    chosen,
    doubles,
    greatest,
    lowest_bit,
    maximum,
    minimum,
    singles,
    where,
)
from gstream_kernels.compiler.spans import inside, span, whole


def _alternative(pull: float, gain: float = 0.0, cap: float = math.inf) -> tuple[float, float, float, float]:
    """A change's log-likelihood ratio is `pull * z + gain * min(z**2, cap)`, less a cost that this adds."""
    z = np.linspace(-10, 10, 4001)
    density = np.exp(-(z**2) / 2)
    ratios = np.exp(pull * z + gain * np.minimum(z**2, cap))
    return pull, gain, cap, round(math.log((ratios * density).sum() / density.sum()), 4)


_SHIFTS = [_alternative(shift) for shift in (0.8, -0.8, 2.0, -2.0)]
# Wider and narrower, with caps for heavy tails; and narrower to one side of the median, as with skew.
_SPREADS = [_alternative(0, 0.55, 5), _alternative(0, -2.3, 1.1), _alternative(3, -2), _alternative(-3, -2)]
_ALTERNATIVES = np.array(_SHIFTS + _SPREADS, np.float32)
# Rows of `Cusums.sums`: one for each alternative, one for being stuck, and what that rests on.
FIRST_SPREAD, STUCK = len(_SHIFTS), len(_ALTERNATIVES)
_RUN, _LONGEST, _REPEATS, _MOVES, _RAISED = range(STUCK + 1, STUCK + 6)

_HAS_VALUE = 2  # The row of the scratch array after the scores and their squares.

_RATE = 1.05
"""Simulated: a sum of `s` comes once in exp(s) / _RATE independent observations of one feature."""
_REVIEW = 16
_LOW = 4.0
_ENOUGH = 192
"""Fewer observations show dependence poorly."""
_REPEAT_AT_MOST = 2.5
"""The evidence in one repeated value."""
_BEYOND_LONGEST = 1.5
_RUN_TAIL = 7.0
"""A feature that rests at times has runs of all lengths. Their tail is taken to fall with this power."""
_RUN_HORIZON = 20_000


class Cusums(NamedTuple):
    sums: Singles
    dependence: Singles
    starts: Ints  # Each feature is ranked among its values since its latest change.
    offset: Floats  # What is taken from one feature's evidence, and the part of that due to doubt.

    @classmethod
    def empty(cls, width: int, doubt: float = 1.0) -> "Cusums":
        sums = np.zeros((_RAISED + 1, width), np.float32)
        return cls(
            sums,
            serial.independent(width),
            np.full(width, -(2**40)),
            np.log([_RATE * width, doubt]),
        )

    def widened(self, width: int, age: int) -> "Cusums":
        """New features have been zero for `age` observations, or else have had no value."""
        new = self.empty(width - len(self.starts))
        new.sums[_RUN] = age
        sums, dependence = np.hstack([self.sums, new.sums]), np.hstack([self.dependence, new.dependence])
        return Cusums(sums, dependence, np.append(self.starts, new.starts), self.offset)

    def leader(self, threshold: float) -> tuple[int, int] | None:
        """The row and the feature of the greatest sum, if its value is over the threshold."""
        row, feature = divmod(int(self.sums[: STUCK + 1].argmax()), len(self.starts))
        return (row, feature) if float(self.sums[row, feature]) - self.offset[0] > threshold else None

    @property
    def doubtful(self) -> bool:
        return bool(self.offset[1] > math.log(DOUBT / 2))

    def run(self, feature: int) -> int:
        """How often its latest value has been repeated."""
        return int(self.sums[_RUN, feature])


@inline
def _advance(
    cusums: Cusums,
    ring: NDArray[Any],
    repeated: NDArray[np.bool_],
    positions: tuple[int, int, int],
    threshold: float,
    values: Floats,
    scratch: tuple[SmallInts, Singles, Singles],
) -> int:
    sums, dependence, starts, offset = cusums
    (start, oldest, reference), (tallies, column, scores) = positions, scratch
    together = len(values) - len(values) % ROWS if reference >= ROWS else 0
    for i in range(len(values)):
        position, tally = start + i, tallies[i % MOST_ROWS if i < together else 0]
        if i >= together:
            rank_row(ring, position, max(oldest, position - reference), starts, tally)
        elif i % MOST_ROWS == 0:
            rank_rows(ring, (position, oldest, reference), starts, tallies[: together - i], column)
        row = ring[position % len(ring)]
        for j in range(0, len(starts), LANES):
            at = span(j, len(starts))
            has_value = inside(at) & (abs(row[at]) < np.inf)
            scores[_HAS_VALUE, whole(j)], tally[whole(j)] = has_value, where(has_value, tally[whole(j)], 0)
        score_row(tally, len(starts), scores)
        most = _add(sums, dependence, scores, repeated[i])
        if position % _REVIEW == 0:
            _review(cusums, position - oldest)
        values[i] = max(0.0, most - offset[0])
        if values[i] > threshold:
            return i + 1
    return len(values)


@routine
def _add(sums: Singles, dependence: Singles, scores: Singles, repeated: NDArray[np.bool_]) -> float:
    """Returns the greatest sum."""
    most, width = singles(0), len(repeated)
    for j in range(0, width, LANES):
        every, at = span(j, width), span(j, scores[_HAS_VALUE, whole(j)] > 0)
        score, square = scores[0, at], scores[1, at]
        of_level, of_spread = 1 / dependence[OF_LEVEL, every], 1 / dependence[OF_SPREAD, every]
        for row in range(STUCK):
            pull, gain, cap = _ALTERNATIVES[row, 0], _ALTERNATIVES[row, 1], _ALTERNATIVES[row, 2]
            evidence = pull * score + gain * minimum(square, cap) - _ALTERNATIVES[row, 3]
            added = where(inside(at), evidence * (of_level if pull else of_spread), 0)
            sums[row, every] = summed = maximum(sums[row, every] + added, 0)
            most = maximum(most, summed)
        serial.gather(dependence, at, score, square)
        _count_repeats(sums, j, inside(at) & repeated[at], inside(at) & ~repeated[at])
        most = maximum(most, sums[STUCK, every])
    return float(greatest(most))


@inline
def _count_repeats(sums: Singles, j: int, resting: Any, moving: Any) -> None:
    at = span(j, resting | moving)
    run, raised, longest, moves = sums[_RUN, at], sums[_RAISED, at], sums[_LONGEST, at], sums[_MOVES, at]
    sums[_RUN, at] = where(resting, run + 1, 0)
    # A run that was a fault counts only as far as its alarm. If it recurs, the bar rises each time.
    ended, at = where(raised != 0, minimum(raised, run), run), span(j, moving)
    sums[_LONGEST, at] = maximum(longest, ended)
    sums[_REPEATS, at] += ended
    sums[_MOVES, at] = moves + 1
    sums[_RAISED, at] = sums[STUCK, at] = 0
    # A run of one value is evidence once it is clearly the longest that the feature has had.
    beyond = chosen(resting & (run + 1 > _BEYOND_LONGEST * longest) & (moves != 0) & (raised == 0))
    while beyond:
        _weigh_run(sums, j + lowest_bit(beyond))
        beyond &= beyond - 1


@routine
def _weigh_run(sums: Singles, j: int) -> None:
    run, longest, repeats, moves = sums[_RUN, j], sums[_LONGEST, j], sums[_REPEATS, j], sums[_MOVES, j]
    chance = (repeats + 1) / (repeats + moves + 1)
    evidence = (run - _BEYOND_LONGEST * longest) * min(_REPEAT_AT_MOST, -math.log(chance))
    outlasts = _RUN_TAIL * math.log(run / (longest + 1e-9))
    # The chance is itself uncertain while there have been few runs, each of two moves.
    sums[STUCK, j] = min(evidence, outlasts, moves / 2 * math.log1p(run / (repeats + 1)))


@routine
def _review(cusums: Cusums, age: int) -> None:
    sums, dependence, starts, offset = cusums
    for j in range(0, len(starts), LANES):
        at, most = span(j, len(starts)), singles(0)
        for row in range(STUCK):
            most = maximum(most, sums[row, at])
        serial.settle_all(dependence, j, inside(at) & (most < _LOW), _REVIEW)
        at = span(j, sums[_MOVES, at] > 1)
        for row in range(_LONGEST, _MOVES + 1):
            sums[row, at] = doubles(sums[row, at]) * (1 - _REVIEW / _RUN_HORIZON)
    doubt = max(offset[1], 2 * math.log(DOUBT) * (1 - age / _ENOUGH))
    offset[0] = math.log(_RATE * max(1.0, serial.estimate(dependence))) + doubt


@kernel
def end_history(held: tuple[Any, ...], age: int) -> None:
    """All that the history did is learnt, and is no evidence of a change."""
    cusums = Cusums(held[0], held[1], held[2], held[3])
    cusums.sums[:STUCK] = 0
    _review(cusums, age)


@kernel
def restart(held: tuple[Any, ...], feature: int, change: int, recurring: bool, learning: bool) -> None:
    """The feature has changed. If it keeps doing so, that is dependence, and is learnt as such."""
    sums, dependence, starts, _ = held
    if sums[STUCK, feature] > 0:  # In the history, a run is no fault: all of it is learnt.
        sums[_RAISED, feature] = np.inf if learning else sums[_RUN, feature]
    sums[: STUCK + 1, feature] = 0
    serial.settle(dependence, feature, recurring)
    serial.forget_course(dependence, feature)
    starts[feature] = change


@kernel
def _scratch(width: int, count: int, reference: int) -> tuple[SmallInts, Singles, Singles]:
    """Tallies, a column and scores."""
    padded, rows = (width + LANES - 1) // LANES * LANES, max(1, min(count, MOST_ROWS))
    tallies = np.empty((rows, padded), np.int32)
    for j in range(0, padded, LANES):
        tallies[0, whole(j)] = reference * PRESENT
    column = np.empty((reference + rows if count >= ROWS else 0, LANES), np.float32)
    return tallies, column, np.empty((_HAS_VALUE + 1, padded), np.float32)


@kernel
def advance_singles(
    held: tuple[Any, ...],
    ring: Any,
    repeated: Any,
    positions: tuple[int, int, int],
    limit: float,
    values: Any,
) -> int:
    """Take in rows of the ring, until one has a value over the limit. Returns how many.

    `positions` are that of the first, the oldest that may be read, and how many each is ranked among, at most
    1023. A value is the logarithm of a run length.
    """
    cusums, scratch = (
        Cusums(held[0], held[1], held[2], held[3]),
        _scratch(len(held[2]), len(values), positions[2]),
    )
    return _advance(cusums, ring, repeated, positions, limit, values, scratch)


@kernel
def advance_doubles(
    held: tuple[Any, ...],
    ring: Any,
    repeated: Any,
    positions: tuple[int, int, int],
    limit: float,
    values: Any,
) -> int:
    """A cached kernel has one signature, hence two of them."""
    cusums, scratch = (
        Cusums(held[0], held[1], held[2], held[3]),
        _scratch(len(held[2]), len(values), positions[2]),
    )
    return _advance(cusums, ring, repeated, positions, limit, values, scratch)
