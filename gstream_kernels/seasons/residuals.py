"""The loop over rows: each is adjusted by the profile, and then written to the ledger."""

import math

from gstream_kernels.adjustments.dither import uniform
from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel, inline, routine
from gstream_kernels.seasons.counts import count_score, normal_quantile
from gstream_kernels.seasons.dial import Dial, locate
from gstream_kernels.seasons.ledger import LAST, Ledger, close_turn, record
from gstream_kernels.seasons.levels import (
    FALL,
    GAIN,
    LEVEL,
    MISFIT,
    POWER,
    QUIET,
    RISE,
    SCORE,
    WEIGHT,
    follow,
    persistence,
    reconsider,
    remember,
    without_shared_error,
)
from gstream_kernels.seasons.profile import (
    AMPLITUDE,
    CENTRE,
    CONTINUOUS,
    FAMILY,
    NIGHT,
    NIGHT_SPREAD,
    OVERALL,
    POISSON,
    QUANTUM,
    SLACK,
    UNIT,
    Profile,
    beyond_neighbours,
    expected,
)
from gstream_kernels.seasons.summer_time import ROWS, hour_moved

TURN, DUE, OFFSET, SETTLED, TRIAL_ENDS = range(5)
"""A cycle's clock: the open turn, the turn at which to pause, what summer time adds to a tick, what it added
before a move that is still on trial, and the tick at which that move is believed."""
SEED, COUNT, TURN_ROWS, MISFITS, REFITS, FITTED_TO = range(5, 11)
"""The seed, the rows taken in all and in this turn, the turns that fitted badly, the fits that they have
lately called for, and, in a replay, the last turn that the profile was fitted to."""
CLOCK_FIELDS = 11
NEVER = -(2**62)
_LEAST_SPREAD = 0.02
"""Against the overall spread. Seeded noise makes up for less, as while a feature rests at zero."""
_MAGNIFIED = 5.0
"""Spreads up to which a quiet hour's deviations are magnified, lest an ordinary spike there dwarf all."""


@hot_kernel
def advance(
    dial: Dial,
    clock: Ints,
    ledger: Ledger,
    profile: Profile,
    tracks: Floats,
    summer: Floats,
    rows: Floats,
    ticks: Ints,
    adjusted: Floats,
    removed: Floats,
) -> int:
    """Takes rows until one begins a turn before which the profile is due to be fitted. Returns how many.

    It also stops at a turn that the ledger has no room for. Only the cyclic columns of `adjusted` and
    `removed` are written.
    """
    replaying = clock[FITTED_TO] != NEVER
    for i in range(len(rows)):
        row, tick = rows[i], ticks[i] - dial.origin
        turn = (tick + clock[OFFSET]) // dial.length
        # A clock that is set back a little, as in autumn, does not open the turn before again.
        if not replaying and turn != clock[TURN] and turn != clock[TURN] - 1:
            if not close_turn(ledger, clock[TURN]):
                return i
            _end_turn(clock, tracks)
            patience = 2 << min(max(clock[REFITS] - 2, 0), 3)  # Some streams never fit well.
            if turn >= clock[DUE] or turn < clock[TURN] or clock[MISFITS] >= patience:
                return i
            clock[TURN] = turn
        if len(tracks):
            surprise, jumped = _adjust(dial, clock, profile, tracks, row, tick, adjusted[i], removed[i])
            if dial.clocked and dial.kinds > 1 and dial.slots >= 12 and not replaying:
                suspect = surprise > len(tracks) + 2 * math.sqrt(2 * len(tracks))
                if _move_clock(
                    dial, clock, profile, tracks, summer, row, ledger.marks[LAST], tick, suspect, jumped
                ):
                    _adjust(dial, clock, profile, tracks, row, tick, adjusted[i], removed[i])
        turn, slot, _, _ = locate(tick + clock[OFFSET], dial.length, dial.slots, dial.clocked)
        if turn == clock[TURN] and not replaying:
            record(ledger, row, slot)
        clock[COUNT] += 1
        clock[TURN_ROWS] += 1
    return len(rows)


@routine
def _end_turn(clock: Ints, tracks: Floats) -> None:
    rows, misfit = clock[TURN_ROWS], False
    if rows >= 12:
        for track in tracks:
            misfit |= track[MISFIT] > 1.3 * rows + 6 * math.sqrt(2 * rows)
            track[MISFIT] = 0.0
        clock[MISFITS] += misfit
        clock[REFITS] = max(0, min(clock[REFITS], 6) - (not misfit))
        clock[TURN_ROWS] = 0
    for track in tracks:
        track[QUIET] = 0.0


@routine
def _move_clock(
    dial: Dial,
    clock: Ints,
    profile: Profile,
    tracks: Floats,
    summer: Floats,
    row: Floats,
    last: Floats,
    tick: int,
    suspect: bool,
    jumped: bool,
) -> bool:
    """Follows summer time. Returns whether the row is to be adjusted again."""
    hour = dial.length // 24
    if clock[OFFSET] != clock[SETTLED]:
        if tick >= clock[TRIAL_ENDS]:
            clock[SETTLED] = clock[OFFSET]
        elif jumped:  # It was no late start, but a fault.
            clock[OFFSET] = clock[SETTLED]
            return False
    for side in range(2):
        move = hour if side else -hour
        allowed = abs(clock[OFFSET] + move - clock[SETTLED]) <= hour
        if not allowed or not (suspect or summer[side, -1, ROWS] > 0):
            continue
        if hour_moved(dial, profile, tracks, summer[side], row, last, tick + clock[OFFSET], move):
            clock[OFFSET] += move
            clock[TRIAL_ENDS] = tick + dial.length
            for field in range(summer.shape[2]):
                summer[0, -1, field] = summer[1, -1, field] = 0.0
            return True
    return False


@routine
def _adjust(
    dial: Dial,
    clock: Ints,
    profile: Profile,
    tracks: Floats,
    row: Floats,
    tick: int,
    adjusted: Floats,
    removed: Floats,
) -> tuple[float, bool]:
    """Returns the sum of the squared scores, and whether a level has jumped."""
    turn, slot, other, share = locate(tick + clock[OFFSET], dial.length, dial.slots, dial.clocked)
    kind, table, fitted = turn % dial.kinds, profile.table, turn <= clock[FITTED_TO]
    reach = math.ceil(dial.slots / 144) if dial.clocked else 1
    surprise, jumped = 0.0, False
    for feature, column in enumerate(profile.columns):
        track, traits, shape = tracks[feature], profile.traits[feature], profile.shapes[kind, feature]
        value = min(max((row[column] - traits[CENTRE]) / traits[UNIT], -1e100), 1e100)
        seasonal, spread, leverage = expected(table, shape, feature, slot, other, share)
        if row[column] != row[column]:
            removed[column] = traits[UNIT] * track[GAIN] * seasonal
            surprise += 1.0
            continue
        loose = table[shape, slot, feature, SLACK] >= 0
        floor = max(_LEAST_SPREAD * traits[OVERALL], traits[QUANTUM] / 3.5)
        inside = fitted and not profile.unsure[kind, feature]
        if profile.unsure[kind, feature]:
            track[RISE] = track[FALL] = 0.0  # The level must not creep up to a day that was taken for rest.
            if _rests(track, traits, value, seasonal, spread, leverage, floor):
                seasonal, spread, leverage = traits[NIGHT], traits[NIGHT_SPREAD], 0.0
        noise = max(spread, floor) * math.sqrt(1 + leverage)
        if track[WEIGHT] > 0 and not loose:
            reconsider(track, value, seasonal, noise, traits[AMPLITUDE], -traits[CENTRE] / traits[UNIT])

        level, gain = track[LEVEL], track[GAIN]
        gap = value - level - gain * seasonal
        # A row that the profile was fitted to lies nearer to it than the noise, and a new one further.
        alone = inside and leverage > 0.9
        inflation = 1 - leverage if inside and not alone else 1 + leverage
        if traits[FAMILY] != CONTINUOUS and row[column] >= 0:
            draw = _draw(clock, column, 0)
            score = _score_of_count(traits, row[column], gap, seasonal, spread, leverage, inside, draw)
        elif spread < _LEAST_SPREAD * traits[OVERALL] and traits[QUANTUM] < 3.5 * floor:
            made_up = math.sqrt(floor * floor - spread * spread) * _made_up(clock, track, column)
            score = (gap / math.sqrt(inflation) + made_up) / floor
        elif traits[QUANTUM] > spread / 4:
            blur = traits[QUANTUM] * (_draw(clock, column, 0) - 0.5)
            score = (gap + blur) / math.sqrt(spread * spread * inflation + traits[QUANTUM] ** 2 / 12)
        else:
            score = gap / (spread * math.sqrt(inflation))

        if dial.rows > dial.slots and not (inside or loose):
            score = without_shared_error(track, score, leverage, dial.rows / dial.slots)

        usual = math.sqrt(max(track[POWER], 1.0))
        excused = alone
        if loose and abs(score) > 2.5 * usual:
            excess = beyond_neighbours(table, shape, feature, slot, reach, value - level, gain, 4 * usual)
            excused |= excess == 0
            if excess and abs(excess) / noise + 4 * usual < abs(score):
                score = excess / noise + math.copysign(4 * usual, excess)
        if excused:
            score = _made_up(clock, track, column)
        overall = math.sqrt(traits[OVERALL] ** 2 + (traits[FAMILY] == CONTINUOUS) * traits[QUANTUM] ** 2 / 12)
        furthest = _MAGNIFIED * overall + abs(gap)
        scaled = min(max(overall * score, -furthest), furthest)
        adjusted[column] = traits[CENTRE] + traits[UNIT] * (level + scaled)
        adjusted[column] = min(max(adjusted[column], -1e150), 1e150)
        removed[column] = traits[UNIT] * (gain * seasonal + (gap - spread * score if excused else 0.0))

        surprise += score * score if not excused else 9.0
        if not loose:
            away = (level + (gain - 1) * seasonal) / noise
            track[MISFIT] += min(score * score + away * away, 100.0)
            rate = traits[CENTRE] / traits[UNIT] if traits[FAMILY] != CONTINUOUS else 0.0
            jumped |= follow(track, gap, score, noise, dial.rows, seasonal, rate)
        remember(track, score)
    return surprise, jumped


@inline
def _draw(clock: Ints, column: int, which: int) -> float:
    return uniform(clock[SEED] + which, clock[COUNT], column) + 2.0**-33


@routine
def _made_up(clock: Ints, track: Floats, column: int) -> float:
    """A score that goes on from the latest as the feature's own would, for a row that tells nothing."""
    alike = persistence(track)
    fresh = math.sqrt(track[POWER] * (1 - alike * alike)) * normal_quantile(_draw(clock, column, 1))
    return float(alike * track[SCORE] + fresh)


@routine
def _rests(
    track: Floats, traits: Floats, value: float, seasonal: float, spread: float, leverage: float, floor: float
) -> bool:
    """Whether the feature has kept to its night's level in this turn, rather than to its usual shape."""
    value -= track[LEVEL]
    floor = max(floor, traits[QUANTUM])
    working, resting = max(spread, floor) * math.sqrt(1 + leverage), max(traits[NIGHT_SPREAD], floor)
    at_work = ((value - track[GAIN] * seasonal) / working) ** 2
    at_rest = ((value - track[GAIN] * traits[NIGHT]) / resting) ** 2
    before = bool(track[QUIET] > 0)
    if min(at_work, at_rest) > 25 * max(track[POWER], 1.0):
        return before
    evidence = (at_work - at_rest) / 2 + math.log(working / resting)
    track[QUIET] = min(max(track[QUIET] + evidence, -4.0), 4.0)
    # A row that chose its own expectation on slight evidence would be too near to it.
    return bool(track[QUIET] > 0) if abs(evidence) > 4 else before


@routine
def _score_of_count(
    traits: Floats,
    count: float,
    gap: float,
    seasonal: float,
    spread: float,
    leverage: float,
    inside: bool,
    draw: float,
) -> float:
    unit = traits[UNIT]
    usual = max(traits[CENTRE] + unit * seasonal, 1e-4)
    mean = max(count - unit * gap, min(usual, 0.05))
    if inside and leverage < 0.9:
        mean = max(mean - leverage * count, leverage / 2, 1e-4) / (1 - leverage)
        leverage /= 1 - leverage
    dispersion = 1.0 if traits[FAMILY] == POISSON else max((unit * spread) ** 2 / usual, 1.0)
    return count_score(count, mean, mean * dispersion * (1 + leverage), draw)
