"""What is expected of the cyclic features in each slot of each kind of turn: its fit, and its look-up."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Flags, Floats, Ints, Singles
from gstream_kernels.compiler.jit import inline, routine
from gstream_kernels.seasons.alignment import TURNS_TO_CHANGE, Departures, align, fit_lines, latest, own_kinds
from gstream_kernels.seasons.counts import pool_rare_counts
from gstream_kernels.seasons.dial import Dial
from gstream_kernels.seasons.ledger import Turns
from gstream_kernels.seasons.robust import TINY, around, filled, mean, median
from gstream_kernels.seasons.shapes import Shape, edges_of, fit_shape, fit_spreads, slack_of

SEASONAL, SPREAD, LEVERAGE, SLACK = range(4)
"""A cell of the table: the level less the centre, the noise, the level's variance over the noise's, and
how far beyond its neighbours' levels a value may lie near an edge (negative elsewhere)."""
UNIT, CENTRE, OVERALL, AMPLITUDE, QUANTUM, FAMILY, NIGHT, NIGHT_SPREAD = range(8)
"""A feature's traits. The centre is in the user's units, and the table and other sizes are in `UNIT`s."""
CONTINUOUS, POISSON, DISPERSED = range(3)
SATURDAY = 5
EVER = -(2**62)
_FEW_EVENTS = 30
"""Counts that never fall below this are as good as continuous."""


class Profile(NamedTuple):
    columns: Ints  # [feature]: the cyclic ones.
    table: Singles  # [shape, slot, feature, 4]. Shape 0 is the usual one.
    shapes: Ints  # [kind, feature]
    unsure: Flags  # [kind, feature]: a weekend that is not yet known, which may stay at the night's level.
    traits: Floats  # [feature, 8]
    since: Ints  # [feature]: the first turn that has the present usual shape.

    @classmethod
    def empty(cls, dial: Dial) -> "Profile":
        none = np.zeros(0, np.int64)
        table, shapes = np.zeros((1, dial.slots, 0, 4), np.float32), np.zeros((dial.kinds, 0), np.int64)
        return cls(none, table, shapes, shapes > 0, np.zeros((0, 8)), none)

    def only(self, features: Ints) -> "Profile":
        shapes = self.shapes.take(features, 1)
        table = self.table[: shapes.max(initial=0) + 1].take(features, 2)
        unsure, traits = self.unsure.take(features, 1), self.traits[features]
        return Profile(self.columns[features], table, shapes, unsure, traits, self.since[features])

    def alters_any_but(self, others: Ints) -> bool:
        """Whether it clearly narrows a feature that is not among these columns, or breaks the ties of one."""
        strong = self.table[0, :, :, SEASONAL].std(axis=0) > self.traits[:, OVERALL] / 2
        return bool((strong | (self.traits[:, FAMILY] != CONTINUOUS))[~np.isin(self.columns, others)].any())


def fit_profile(dial: Dial, turns: Turns, columns: Ints, earlier: Profile) -> tuple[Profile, Floats]:
    """Also returns the size of each feature's earlier cycle against its new one."""
    count, kinds = len(columns), turns.numbers % dial.kinds
    kept, was = np.intersect1d(columns, earlier.columns, return_indices=True)[1:]
    own, since = np.zeros((count, dial.kinds), bool), np.full(count, EVER)
    own[kept], since[kept] = earlier.shapes.T[was] > 0, earlier.since[was]
    since[since > turns.numbers[-1]] = EVER  # The clock has been set back.
    # Without noise the least move is the cycle's own, and no sign of rounding.
    extent = np.fmax.reduce(turns.means, axis=(1, 2)) - np.fmin.reduce(turns.means, axis=(1, 2))
    quantum = np.where(turns.whole, np.minimum(turns.quantum, 1 / turns.unit), turns.quantum)
    quantum = np.where(turns.whole | (8 * quantum < extent), quantum, 0)
    rows = float(turns.hits[turns.hits > 0].mean())

    values, gains, error, members, own, since, unsure = _sort_turns(
        dial, turns, quantum / rows**0.5, own, since
    )
    shapes: Ints = np.where(own, np.cumsum(own, axis=1), 0)
    of_turn = np.where(members, shapes[:, kinds], -1)
    fits: list[tuple[Ints, Shape]] = []  # Each with the features that have that shape.
    levels, rough, sizes, weights, exposure = np.zeros((5, count, shapes.max() + 1, dial.slots))
    for shape in range(shapes.max() + 1):
        has = of_turn == shape
        some, chosen = np.flatnonzero(has.any(axis=1) | (shape == 0)), np.flatnonzero(has.any(axis=0))
        cells = some[:, None], chosen
        part = values[cells]
        part[~has[cells]] = np.nan
        scatter, usual = turns.scatter[cells] * gains[cells][..., None], levels[some, 0] if shape else None
        fit = fit_shape(dial, part, scatter, turns.hits[chosen], usual, quantum[some], error[some])
        fits.append((some, fit))
        levels[:, shape], rough[:, shape] = levels[:, 0], quantum[:, None] / fit.rows**0.5 + TINY
        levels[some, shape], rough[some, shape], sizes[some, shape] = fit.levels, fit.noise, fit.sizes
        weights[some, shape], exposure[some, shape] = fit.weights, fit.exposure

    zero = -turns.centre / turns.unit
    calm = median(around(levels, 2), 0) if dial.slots >= 48 else levels
    # A slot's own noise must not pick its spread.
    calm = np.where(np.abs(calm - levels) > 3 * rough, levels, calm)
    each_size, each_weight, each_level = (each.reshape(count, -1) for each in (sizes, weights, calm))
    spreads = fit_spreads(each_size, each_weight, each_level, zero, fits[0][1].worth)
    spreads = np.sqrt(np.pi / 2) * spreads.reshape(levels.shape)

    family = _family(turns, (levels - zero[:, None, None]), sizes, weights)
    if (counted := family != CONTINUOUS).any():
        unit = turns.unit[counted, None, None]
        over = exposure[counted]
        events = np.maximum(levels[counted] - zero[counted, None, None], 0) * unit * over
        rates, pooled = np.empty_like(events), np.empty_like(events)
        pool_rare_counts(*(each.reshape(-1, dial.slots) for each in (events, over, rates, pooled)))
        rates = np.where(pooled > 0, rates, np.maximum(levels[counted] - zero[counted, None, None], 0) * unit)
        levels[counted], exposure[counted] = rates / unit + zero[counted, None, None], pooled
        dispersed = (family[counted] == DISPERSED)[:, None, None]
        spreads[counted] = np.maximum(np.sqrt(rates) / unit, spreads[counted] * dispersed) + TINY

    slack = np.zeros(levels.shape) + extent[:, None, None]
    for shape, (some, fit) in enumerate(fits):
        spread, step = spreads[some, shape], quantum[some, None]
        edges = edges_of(dial, levels[some, shape], spread + step / 2)
        slack[some, shape] = slack_of(dial, fit, edges, spread + step, extent[some])
    seen = exposure[:, 0] > 0
    centre, ratios = mean(np.where(seen, levels[:, 0], np.nan), 1), np.ones(count)
    if len(kept) and earlier.table.shape[1] == dial.slots:
        before = (
            earlier.table[0, :, :, SEASONAL].T[was] * (earlier.traits[was, UNIT] / turns.unit[kept])[:, None]
        )
        centre[kept], ratios[kept] = _carry_over(levels[kept, 0], before, centre[kept], spreads[kept, 0])

    seasonal = levels - centre[:, None, None]
    traits = np.empty((count, 8))
    traits[:, UNIT], traits[:, CENTRE] = turns.unit, turns.centre + turns.unit * centre
    traits[:, OVERALL] = np.sqrt(mean(np.where(seen, spreads[:, 0] ** 2, np.nan), 1) + TINY**2)
    traits[:, AMPLITUDE], traits[:, QUANTUM], traits[:, FAMILY] = (
        np.ptp(levels[:, 0], axis=1),
        quantum,
        family,
    )
    traits[:, NIGHT], traits[:, NIGHT_SPREAD] = _night(seasonal[:, 0], spreads[:, 0], exposure[:, 0])
    table = np.stack([seasonal, spreads, 1 / np.maximum(exposure, 1), slack], axis=3).transpose(1, 2, 0, 3)
    packed = np.ascontiguousarray(table.clip(-1e35, 1e35), np.float32)
    return Profile(columns, packed, shapes.T.copy(), unsure.T.copy(), traits, since), ratios


def joined(fits: list[tuple[Profile, Floats]]) -> tuple[Profile, Floats]:
    """As one fit of all their features."""
    if len(fits) == 1:
        return fits[0]
    parts, shapes = [profile for profile, _ in fits], max(len(profile.table) for profile, _ in fits)
    order = np.argsort(np.concatenate([part.columns for part in parts]))

    def gathered(arrays: list[NDArray[Any]], axis: int) -> NDArray[Any]:
        return np.ascontiguousarray(np.concatenate(arrays, axis).take(order, axis))

    tables = [part.table[np.minimum(np.arange(shapes), len(part.table) - 1)] for part in parts]
    profile = Profile(
        gathered([part.columns for part in parts], 0),
        gathered(tables, 2),
        gathered([part.shapes for part in parts], 1),
        gathered([part.unsure for part in parts], 1),
        gathered([part.traits for part in parts], 0),
        gathered([part.since for part in parts], 0),
    )
    return profile, gathered([ratios for _, ratios in fits], 0)


def _sort_turns(
    dial: Dial, turns: Turns, floor: Floats, own: Flags, since: Ints
) -> tuple[Floats, Floats, Floats, Flags, Flags, Ints, Flags]:
    """The aligned turns, their gains and error, which to learn from, and what is known of the kinds."""
    kinds, numbers = turns.numbers % dial.kinds, turns.numbers
    cover = (turns.hits > 0).sum(axis=1)
    full = 2 * cover > cover.max()
    working = kinds < SATURDAY if dial.is_daily else _typical_turns(turns, dial.kinds)
    if cover[working].sum() < 1.5 * cover.max():
        working = np.ones(len(kinds), bool)
    moving = np.fmax.reduce(turns.means, axis=2) > np.fmin.reduce(turns.means, axis=2)
    # A feature that was stuck for a turn shows nothing of its usual shape.
    moving |= (2 * (moving & working).sum(axis=1) < min(4, working.sum()))[:, None] | (dial.slots < 12)
    held = (numbers >= since[:, None]) | own[:, kinds]
    ordinary = held & working & moving & ~own[:, kinds]
    ordinary |= (ordinary.sum(axis=1) < 2)[:, None] & working
    values, gains, error = align(turns.means, numbers, ordinary, floor)

    if len(numbers) > 2 * TURNS_TO_CHANGE:
        usual = np.where(ordinary[..., None], values, np.nan)
        shape = median(usual, 1)
        noise = 1.5 * filled(median(np.abs(usual - shape[:, None]), 1))
        noise = mean(around(noise, 3), 0) + floor[:, None]
        gaps = np.where(edges_of(dial, filled(shape), noise)[:, None], np.nan, values - shape[:, None])
        if dial.kinds > 1:
            alive = held & (moving | (_stuck_lately(moving) < 3)[:, None])
            own = own_kinds(Departures(gaps, ordinary, floor), alive, kinds, own)
            own[own.all(axis=1), 0] = False
            ordinary &= ~own[:, kinds]
        recent = latest(ordinary & full, max(TURNS_TO_CHANGE, 24 // dial.slots))
        older = ordinary & ~recent
        gaps = gaps - median(gaps, 2)[..., None]
        changed = Departures(gaps, older, floor).shared_by(recent, by_all=True) > 1
        changed &= older.sum(axis=1) > TURNS_TO_CHANGE
        since = np.where(changed, numbers[recent.argmax(axis=1)], since)
        held = (numbers >= since[:, None]) | own[:, kinds]

    seen = np.stack([(held & full & (kinds == kind)).sum(axis=1) for kind in range(dial.kinds)], axis=1)
    unsure = (seen < 2) & (np.arange(dial.kinds) >= SATURDAY) & dial.is_daily & ~own
    members = held & (own[:, kinds] | (moving & (working | ~unsure[:, kinds])))
    members |= ~(members & ~own[:, kinds]).any(axis=1)[:, None]
    own = own & (members & ~own[:, kinds]).any(axis=1)[:, None]
    return values, gains, error, members, own, since, unsure


def _typical_turns(turns: Turns, count: int) -> Flags:
    """With no calendar to name the weekend, the kinds that are least like the rest are taken for it."""
    kinds, odd = turns.numbers % count, (7 - SATURDAY) * count // 7
    if not odd or len(kinds) <= count:
        return np.ones(len(kinds), bool)
    gaps = turns.means - median(turns.means, 1)[:, None]
    levels = mean(gaps, 2)
    # Each turn's level is set against the round of kinds about it, so that a lasting step sets none apart.
    starts = (np.arange(len(kinds)) - count // 2).clip(0, len(kinds) - count)
    distances = mean(np.abs(gaps - median(levels[:, starts[:, None] + np.arange(count)], 2)[..., None]), 2)
    distances = (distances / (distances.mean(axis=1, keepdims=True) + TINY)).mean(axis=0)
    by_kind = filled(median(np.where(kinds == np.arange(count)[:, None], distances, np.nan), 1))
    return ~np.isin(kinds, np.argsort(by_kind, kind="stable")[-odd:])


def _stuck_lately(moving: Flags) -> Ints:
    """The longest run of turns without a move."""
    run = longest = np.zeros(len(moving), np.int64)
    for turn in moving.T:
        run = np.where(turn, 0, run + 1)
        longest = np.maximum(longest, run)
    return longest


def _family(turns: Turns, levels: Floats, sizes: Floats, weights: Floats) -> Ints:
    """Whole numbers are counts if they are ever small, and vary at least as much as Poisson ones."""
    unit = np.where(turns.whole, turns.unit, 1.0)[:, None, None]
    rates = levels * unit
    weights = weights * (rates >= 1)
    total = weights.sum(axis=(1, 2))
    ratio = (weights * sizes * unit / np.sqrt(np.maximum(rates, 1))).sum(axis=(1, 2)) / (total + 1e-300)
    ratio = np.where(total >= 10, ratio * np.sqrt(np.pi / 2), 1.0)
    doubt = 0.1 + 2 / np.sqrt(np.maximum(total, 10))
    counted = turns.whole & (rates.min(axis=(1, 2)) < _FEW_EVENTS) & (ratio > 0.9 - doubt)
    return np.where(counted, np.where(ratio < 1 + doubt, POISSON, DISPERSED), CONTINUOUS)


def _carry_over(levels: Floats, before: Floats, centre: Floats, spreads: Floats) -> tuple[Floats, Floats]:
    """The centre that leaves the adjusted level where it was, and the old cycle's size against the new."""
    level, gain, noise = fit_lines(levels, before)
    alike = (gain > 0.1) & (noise < spreads.mean(axis=1) + 0.1 * levels.std(axis=1))
    return np.where(alike, level, centre), np.where(alike, 1 / np.maximum(gain, 0.1), 0.0)


def _night(seasonal: Floats, spreads: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """The level and noise of the lowest hours, or of the highest for a feature that rests there."""
    slots = seasonal.shape[1]
    low, high = seasonal.min(axis=1), seasonal.max(axis=1)
    small_hours = seasonal[:, : max(1, slots // 4)]
    rests_high = np.minimum(median(small_hours, 1), median(seasonal, 1)) > (low + 2 * high) / 3
    reach = min(slots // 24, 6)
    smooth = around(seasonal * np.where(rests_high, -1, 1)[:, None], reach).mean(axis=0)
    smooth = np.where(exposure > 0, smooth, np.inf)
    error = spreads / np.sqrt(np.maximum(exposure, 1) * (2 * reach + 1))
    lowest = smooth.argmin(axis=1)[:, None]
    quiet = smooth <= np.take_along_axis(smooth + 5 * error, lowest, axis=1)
    return mean(np.where(quiet, seasonal, np.nan), 1), mean(np.where(quiet, spreads, np.nan), 1)


@inline
def expected(
    table: Singles, shape: int, feature: int, slot: int, other: int, share: float
) -> tuple[float, float, float]:
    """The seasonal part, the spread and the leverage, on a line between two slots unless an edge is near."""
    seasonal = float(table[shape, slot, feature, SEASONAL])
    leverage = float(table[shape, slot, feature, LEVERAGE])
    if share > 0 and min(table[shape, slot, feature, SLACK], table[shape, other, feature, SLACK]) < 0:
        seasonal += share * (table[shape, other, feature, SEASONAL] - seasonal)
        leverage *= 1 - 2 * share * (1 - share)
    return seasonal, float(table[shape, slot, feature, SPREAD]), leverage


@routine
def beyond_neighbours(
    table: Singles, shape: int, feature: int, slot: int, reach: int, value: float, gain: float, margin: float
) -> float:
    """How far a value lies outside all that the slots within reach allow, give or take `margin` spreads."""
    low, high = math.inf, -math.inf
    for near in range(slot - reach, slot + reach + 1):
        cell = table[shape, near % table.shape[1], feature]
        low = min(low, gain * cell[SEASONAL] - margin * cell[SPREAD])
        high = max(high, gain * cell[SEASONAL] + margin * cell[SPREAD])
    slack = table[shape, slot, feature, SLACK] * max(gain, 1.0)
    return max(value - high - slack, 0.0) + min(value - low + slack, 0.0)
