"""What a stream has been like for thousands of observations, and how far a new one lies from that.

An observation is scored in four views. Two take it as it came, since a cycle is much of what features share:

- `JOINT`: its Mahalanobis distance from the long-run mean, which sees a broken correlation.
- `STATE`: its distance from the nearest of some remembered observations.

Two take it without its cycles, and so see a level that is wrong for the time of day:

- `LEVEL`: how far its worst feature is from its long-run mean, in spreads.
- `JUMP`: its distance from the last few observations, against the usual such distance.

A missing value adds to a distance only what a value usually does, and nothing is learnt from it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats, Singles
from gstream_kernels.channels.novelty import correlations
from gstream_kernels.channels.novelty.correlations import BLOCK, Factor
from gstream_kernels.compiler.jit import inline, routine
from gstream_kernels.compiler.simd import (
    LANES,
    chosen,
    count_bits,
    doubles,
    greatest,
    lane_numbers,
    least,
    lowest_bit,
    maximum,
    minimum,
    singles,
    square_root,
    total,
    where,
)
from gstream_kernels.compiler.spans import inside, span, whole

LEVEL, JUMP, JOINT, STATE = VIEWS = range(4)

# Rows of `Memory.scales`, for each view before `STATE`. The centre and the unit are the mean and the spread
# as last refreshed. The centre of a jump is a running mean of the last few observations.
_MEAN, _VARIANCE, CENTRE, UNIT = range(4)
_MOVES, _LAST = range(2)
# Rows of the scratch array, after each view's standardised observation.
CAPS, _ABSENT, _WORK = range(STATE, STATE + 3)
# Rows of `Memory.presence`: the values missed in all and since the last, and the age from which it is scored.
_MISSED, _AWAY, _SCORED_FROM = range(3)

_STATES = 24
_LATER = _STATES - LANES
"""Two sets of lanes hold the states. The second begins at this one."""
MOST_PENDING = 32
"""Observations between refreshes."""
_HORIZON = 4000
_RECENT = 3.0
_LEAST_SHRINKAGE = 0.002
_LARGEST = 1000.0
_LEARNT = 30.0
"""Spreads beyond which a value is not learnt, so that one wild reading does not blind a feature."""
_MOST_CORRELATED = 1024
_SELDOM = 16
_TINY = 1e-300
_FEWEST, _ENOUGH = 16, 64
"""Values that show a feature's spread, beside others that have had about as few, and beside any."""
_OWN_HISTORY = 600
_HELD, _RADIUS, _INFLATION = range(_STATES, _STATES + 3)


class Memory(NamedTuple):
    scales: Floats
    moves: Floats  # How often each feature has moved, and its last value.
    products: Singles  # Empty where correlations are not followed.
    factor: Factor
    states: Singles  # [feature, state], standardised.
    matched: Floats  # When each state was last the nearest; then `_HELD`, `_RADIUS` and `_INFLATION`.
    presence: Floats  # The kernels need it for every feature. It is all zeros until a value is missing.
    usual: Floats  # By view: what one feature adds to the squared distance.

    @classmethod
    def empty(cls, width: int, correlated: bool) -> "Memory":
        size = correlations.packed_size(width) if correlated and 1 < width <= _MOST_CORRELATED else 0
        return cls(
            np.zeros((STATE, UNIT + 1, width)),
            np.zeros((_LAST + 1, width)),
            np.zeros(size, np.float32),
            np.zeros(size, np.int16),
            np.zeros((width, _STATES), np.float32),
            np.zeros(_INFLATION + 1),
            np.zeros((_SCORED_FROM + 1, width)),
            np.zeros(len(VIEWS)),
        )

    def widened(self, width: int) -> "Memory":
        """New features have been zero so far."""
        more = (0, width - len(self.states))
        return self._replace(
            scales=np.pad(self.scales, ((0, 0), (0, 0), more)),
            moves=np.pad(self.moves, ((0, 0), more)),
            states=np.pad(self.states, (more, (0, 0))),
        )

    def without_presence(self) -> "Memory":
        return self._replace(presence=self.presence[:, :0].copy())

    def with_presence(self) -> "Memory":
        if not (more := len(self.states) - self.presence.shape[1]):
            return self
        return self._replace(presence=np.hstack([self.presence, np.zeros((len(self.presence), more))]))

    def joined(self, width: int, age: int) -> "Memory":
        """New features have had no value so far."""
        old, wider = len(self.states), self.widened(width).with_presence()
        wider.states[old:], wider.presence[_MISSED, old:] = np.nan, age
        if width > _MOST_CORRELATED:
            return wider._replace(products=self.products[:0].copy(), factor=self.factor[:0].copy())
        return wider._replace(
            products=correlations.widened(self.products, old, width, 0),
            factor=correlations.widened(self.factor, old, width, correlations.ONE),
        )


@inline
def scratch_shape(width: int) -> tuple[int, int]:
    return _WORK + 1, (width + LANES - 1) // LANES * LANES


@inline
def in_spreads(difference: float, unit: float, cap: float) -> float:
    return min(cap, max(-cap, difference / max(unit, _TINY)))


@inline
def _standardised(difference: Any, unit: Any, cap: Any) -> Any:
    """`in_spreads`, for lanes."""
    return minimum(maximum(difference / maximum(unit, _TINY), -cap), cap)


@inline
def score(
    memory: Memory,
    raw: Floats,
    adjusted: Floats,
    age: int,
    scratch: Singles,
    solver: tuple[Singles, Floats],
    scores: Floats,
) -> None:
    """Each view's distance. Leaves the standardised observation in `scratch`, by view."""
    width, scales, presence = len(raw), memory.scales, memory.presence
    lacking = left_out = 0
    worst, jumps = singles(0), singles(0)
    for j in range(0, width, LANES):
        at = span(j, width)
        # A feature that has hardly ever moved has no spread to speak of, so it cannot be many spreads away.
        caps = minimum(2 * (1 + memory.moves[_MOVES, at]), _LARGEST)
        is_new = age - presence[_MISSED, at] < max(_FEWEST, min(_ENOUGH, age / 8))
        absent = inside(at) & ((raw[at] != raw[at]) | is_new | (age < presence[_SCORED_FROM, at]))
        unknown = absent | _is_back(presence, at, age)
        level = singles(
            where(
                absent,
                0,
                _standardised(adjusted[at] - scales[LEVEL, CENTRE, at], scales[LEVEL, UNIT, at], caps),
            )
        )
        jump = singles(
            where(
                unknown,
                0,
                _standardised(adjusted[at] - scales[JUMP, CENTRE, at], scales[JUMP, UNIT, at], caps),
            )
        )
        joint = where(
            absent, 0, _standardised(raw[at] - scales[JOINT, CENTRE, at], scales[JOINT, UNIT, at], caps)
        )
        worst, jumps = maximum(worst, abs(level)), jumps + jump * jump
        lacking, left_out = lacking + count_bits(chosen(absent)), left_out + count_bits(chosen(unknown))
        at = whole(j)
        scratch[LEVEL, at], scratch[JUMP, at], scratch[JOINT, at] = level, jump, joint
        scratch[CAPS, at], scratch[_ABSENT, at] = caps, absent
    scores[LEVEL] = greatest(worst)
    scores[JUMP] = math.sqrt(_made_up(memory, JUMP, np.float64(total(jumps)), left_out, age))
    if lacking and len(memory.factor):
        correlations.complete(memory.factor, scratch[JOINT, :width], scratch[_ABSENT], solver[0], solver[1])
    for j in range(0, width, LANES):
        scratch[_WORK, whole(j)] = scratch[JOINT, whole(j)]
    if len(memory.factor):
        correlations.whiten(memory.factor, scratch[_WORK, :width])
    scores[STATE] = math.sqrt(_match(memory, scratch, lacking, age) + 0.25)
    squares = doubles(0)
    for j in range(0, width, LANES):
        residuals = doubles(scratch[_WORK, whole(j)])
        squares += residuals * residuals
    scores[JOINT] = math.sqrt(
        _made_up(memory, JOINT, total(squares) / memory.matched[_INFLATION], lacking, age)
    )


@inline
def _is_back(presence: Floats, at: Any, age: int) -> Any:
    """Which features have been away so unusually long that their last values say nothing of the next."""
    away, missed = presence[_AWAY, at], presence[_MISSED, at]
    return (away - 1) * (age - missed + 1) > 3 * (missed - away)


@inline
def _made_up(memory: Memory, view: int, square: float, left_out: int, age: int) -> float:
    """A squared distance, with the usual part of the features that it leaves out."""
    usual, used = memory.usual[view], len(memory.states) - left_out
    if used > 0:
        memory.usual[view] += (min(square / used, 4.0) - usual) / min(_HORIZON, age - _FEWEST + 1)
    return float(square + left_out * usual)


@routine
def leader(memory: Memory, view: int, scratch: Singles) -> int:
    """The feature that does most for a view's distance."""
    terms, lead = scratch[_WORK, : len(memory.states)], 0
    for j in range(len(terms)):
        terms[j] = scratch[JOINT if view == STATE else view, j]
    if view == JOINT and len(memory.factor):
        correlations.blame(memory.factor, terms)
    for j in range(len(terms)):
        if not scratch[_ABSENT, j] and (scratch[_ABSENT, lead] or abs(terms[j]) > abs(terms[lead])):
            lead = j
    return lead


@routine
def is_rare_event(memory: Memory, raw: Floats, j: int, age: int) -> bool:
    """Whether the feature has seldom moved, and has not now gone much further than on those occasions."""
    moves, scale = memory.moves[_MOVES, j], memory.scales[JOINT]
    squares = scale[_VARIANCE, j] * min(age, _HORIZON)
    return bool(not moves or (moves < _SELDOM and (raw[j] - scale[_MEAN, j]) ** 2 < 4 * squares))


@inline
def _squared_gaps(others: Any, own: float, cap: float, usual: float) -> Any:
    gaps = minimum(abs(others - own), cap)
    return where(others == others, gaps * gaps, usual)


@routine
def _nearest(states: Singles, held: int, scratch: Singles, usual: float) -> tuple[int, float]:
    """The nearest state, and its squared distance."""
    earlier = later = singles(0)
    for j in range(len(states)):
        if not scratch[_ABSENT, j]:
            earlier += _squared_gaps(states[j, whole(0)], scratch[JOINT, j], scratch[CAPS, j], usual)
            later += _squared_gaps(states[j, whole(_LATER)], scratch[JOINT, j], scratch[CAPS, j], usual)
    earlier = where(lane_numbers() < held, earlier, np.inf)
    later = where(lane_numbers() + _LATER < held, later, np.inf)
    square = least(minimum(earlier, later))
    return lowest_bit(chosen(earlier == square) | chosen(later == square) << _LATER) % 64, float(square)


@inline
def _match(memory: Memory, scratch: Singles, lacking: int, age: int) -> float:
    """The squared distance to the nearest state. A far observation replaces the one unmatched longest."""
    states, matched, held = memory.states, memory.matched, int(memory.matched[_HELD])
    nearest, square = _nearest(states, held, scratch, memory.usual[STATE])
    matched[nearest] = age
    square = _made_up(memory, STATE, np.float64(square), lacking, age) if held else 0.0
    if square > matched[_RADIUS] or (held < _STATES and age % 4 == 0):
        stalest = 0
        for i in range(held):
            stalest = i if matched[i] < matched[stalest] else stalest
        place = held if held < _STATES else stalest
        for j in range(len(states)):
            states[j, place] = np.nan if scratch[_ABSENT, j] else scratch[JOINT, j]
        matched[place], matched[_HELD] = age, min(held + 1, _STATES)
        # The radius settles where one observation in 64 joins.
        matched[_RADIUS] = matched[_RADIUS] * 1.1 if matched[_RADIUS] > 1e-6 else square * (held > 8)
    else:
        matched[_RADIUS] *= 1 - 0.1 / 64
        for j in range(len(states)):
            if states[j, nearest] != states[j, nearest] and not scratch[_ABSENT, j]:
                states[j, nearest] = scratch[JOINT, j]
    return square


@inline
def _limited(away: Any, unit: Any, has_moved: Any) -> Any:
    most = where(has_moved & (unit != 0), _LEARNT * unit, np.inf)
    return minimum(maximum(away, -most), most)


@inline
def _learn_level(
    scales: Floats, view: int, at: Any, row: Any, weight: Any, is_first: Any, has_moved: Any
) -> Any:
    """Returns how far the row is taken to lie from the mean."""
    mean = where(is_first, row, scales[view, _MEAN, at])
    learnt = _limited(row - mean, scales[view, UNIT, at], has_moved)
    scales[view, _MEAN, at] = mean + weight * learnt
    scales[view, _VARIANCE, at] = (1 - weight) * (scales[view, _VARIANCE, at] + weight * learnt * learnt)
    return learnt


@inline
def learn(
    memory: Memory, raw: Floats, adjusted: Floats, age: int, scratch: Singles, pending: Singles
) -> None:
    """All but the correlations: `pending` receives the standardised row, for `correlate`."""
    scales, moves, presence, width = memory.scales, memory.moves, memory.presence, len(raw)
    for j in range(0, width, LANES):
        every = span(j, width)
        own, row, missing = raw[every], adjusted[every], raw[every] != raw[every]
        at = span(j, inside(every) & ~missing)
        seen, moved = age - presence[_MISSED, at], moves[_MOVES, at]
        weight, is_first, has_moved = 1 / minimum(seen + 1, _HORIZON), seen == 0, moved > 64
        _learn_level(scales, LEVEL, at, row, weight, is_first, has_moved)
        learnt, unit = (
            _learn_level(scales, JOINT, at, own, weight, is_first, has_moved),
            scales[JOINT, UNIT, at],
        )
        pending[whole(j)] = where(unit != 0, _standardised(learnt, unit, 1e6), 0)
        centre = where(is_first | _is_back(presence, at, age), row, scales[JUMP, CENTRE, at])
        learnt = _limited(row - centre, scales[JUMP, UNIT, at], has_moved)
        scales[JUMP, CENTRE, at] = centre + (row - centre) * (1 / _RECENT)
        scales[JUMP, _VARIANCE, at] += weight * (learnt * learnt - scales[JUMP, _VARIANCE, at])
        moves[_MOVES, at] = where(~is_first & (own != moves[_LAST, at]), moved + 1, moved)
        moves[_LAST, at], presence[_AWAY, at] = own, 0
        if chosen(missing | is_first):
            # One that joins late is learnt first, as the others were.
            presence[_SCORED_FROM, span(j, inside(at) & is_first)] = age + min(age, _OWN_HISTORY)
            at = span(j, missing)
            presence[_MISSED, at] += 1
            presence[_AWAY, at] += 1
            pending[at] = scratch[JOINT, at] if age >= _FEWEST else singles(0)


@routine
def correlate(products: Singles, width: int, pending: Singles, kept: Singles, age: int) -> None:
    """Learn from `len(kept)` pending rows, the first at this age. `pending[1]` and `kept` are scratch."""
    for each in range(len(kept)):
        weight = 1 / min(_HORIZON, age + each + 1)
        kept[each] = 1 - weight
        for j in range(0, width, LANES):
            pending[1, each, whole(j)] = pending[0, each, whole(j)] * (weight * (1 - weight))
    correlations.add_rows(products, width, pending[0], pending[1], kept)


@inline
def is_refreshed_at(age: int) -> bool:
    return age % (16 if age <= 256 else MOST_PENDING) == 0


@inline
def _restated(states: Any, factor: float, offset: float) -> Any:
    """Rounded once, since in tied data the last bit decides whether a state still matches. NaN stays."""
    return minimum(_LARGEST, maximum(-_LARGEST, doubles(states) * factor + offset))


@routine
def refresh(memory: Memory, age: int, scratch: Singles, work: Singles) -> None:
    """Adopt the present means and spreads, and less often the correlations."""
    scales, states, width = memory.scales, memory.states, len(memory.states)
    joint, factors = scales[JOINT], scratch[_WORK, :width]
    for j in range(width):
        unit = math.sqrt(joint[_VARIANCE, j])
        factors[j] = factor = in_spreads(joint[UNIT, j], unit, 1e6) if unit else 0.0
        offset = in_spreads(joint[CENTRE, j] - joint[_MEAN, j], unit, _LARGEST)
        earlier, later = states[j, whole(0)], states[j, whole(_LATER)]
        states[j, whole(0)] = _restated(earlier, factor, offset)
        states[j, whole(_LATER)] = _restated(later, factor, offset)
    for j in range(0, width, LANES):
        at = span(j, width)
        for view in range(STATE):
            scales[view, UNIT, at] = square_root(scales[view, _VARIANCE, at])
            if view != JUMP:
                scales[view, CENTRE, at] = scales[view, _MEAN, at]
    if not len(memory.products):
        memory.matched[_INFLATION] = 1.0
        return
    correlations.rescale(memory.products, factors)
    if age % (16 if age <= 128 else 64 if age <= 1024 else 128) == 0:
        crowding = min(width, BLOCK) / min(age, _HORIZON)
        shrinkage = min(1.0, _LEAST_SHRINKAGE + 0.5 * crowding**2)
        correlations.factorise(memory.products, width, shrinkage, memory.factor, work)
        # Correlations fitted to few observations make new ones look far. That must not pass for the usual.
        memory.matched[_INFLATION] = 1 / (1 - min(0.5, (1 - shrinkage) ** 4 * crowding))
