"""One shape of turn: each slot's level without its outliers, its noise, and where it has sharp edges.

Levels are not smoothed across slots. Their errors are then independent, and so look like the noise itself,
where a smoothed level's error would look like a small shift.
"""

import math
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Flags, Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel, routine
from gstream_kernels.compiler.simd import LANES, doubles, maximum, minimum, square_root, total, where
from gstream_kernels.compiler.spans import inside, span
from gstream_kernels.seasons.dial import Dial
from gstream_kernels.seasons.robust import TINY, around, filled, mean, median, rolled

_OUTLIER = 5.0
_EDGE = 3.5
_SPLIT = 7.0
"""The log likelihood, as of normal noise, that a stretch with its own spread must gain."""
_LEAST_WEIGHT, _FEW_SIZES = 6.0, 10.0


class Shape(NamedTuple):
    """By feature and slot."""

    levels: Floats
    exposure: Floats  # The observations behind a level.
    sizes: Floats  # The mean absolute noise.
    weights: Floats  # The observations behind a size.
    noise: Floats  # A rough standard deviation.
    worth: Floats  # [feature]: an observation against an independent, normal one, in telling the spread.
    gaps: Floats  # [feature, turn, slot]: from the level, outliers included.
    scatter: Floats
    rows: float  # Observations in a slot.


def fit_shape(
    dial: Dial,
    values: Floats,
    scatter: Floats,
    hits: Floats,
    usual: Floats | None,
    quantum: Floats,
    error: Floats,
) -> Shape:
    """`values` are aligned turns. Where they are evenly split, the side nearer the `usual` shape wins."""
    rows = float(hits[hits > 0].mean())
    count = (values == values).sum(axis=1)
    middle = median(values, 1)
    offsets = median(values - middle[:, None], 2)
    offsets -= filled(median(offsets, 1))[:, None]
    values = values - np.where(np.abs(offsets) > error, offsets, 0)[..., None]
    if usual is None:
        usual = np.broadcast_to(filled(median(middle, 1))[:, None], middle.shape)
    tie = np.where(count & 1, np.nan, usual)
    middle = median(np.concatenate([values, tie[:, None]], axis=1), 1)

    noise = _rough_noise(values, middle, count) + quantum[:, None] / rows**0.5 + TINY
    hits, values = np.ascontiguousarray(hits), np.ascontiguousarray(values)
    behind, (exposure, levels) = np.empty(values.shape), np.empty((2, *noise.shape))
    _pool(values, hits, middle, noise, behind, exposure, levels)
    if not exposure.all():
        levels = np.where(exposure > 0, levels, _bridged(levels, exposure > 0, usual))

    gaps, limit = np.subtract(values, levels[:, None], order="C"), noise[:0]
    if dial.coarse:
        before, after = levels - rolled(levels, 1), rolled(levels, -1) - levels
        slope = np.where(before * after > 0, np.minimum(np.abs(before), np.abs(after)), 0)
        scatter = np.array(scatter, order="C")
        _remove_slope(scatter, slope * slope, (1 - 1 / np.maximum(hits, 1) ** 2) / 12)
        typical = median(around(filled(median(np.where(behind > 0, scatter, np.nan), 1)), 2), 0)
        limit = 3 * (typical + noise)
    # The mean of a root of several squares is nearer their standard deviation than one square's is.
    factors = (2 / np.pi) ** (1 - 1 / np.maximum(hits, 1)) if dial.coarse else hits[:0]
    (weights, sizes), scores = np.zeros((2, *noise.shape)), np.empty((3, len(values)))
    within = np.ascontiguousarray(scatter), factors, limit
    _weigh_gaps(gaps, behind, exposure, noise, within, np.empty(dial.slots + 1), weights, sizes, scores)

    power = scores[0] + TINY
    alike = (scores[1] / power).clip(0, 0.98) ** 2
    tails = (0.57 / (power / (scores[2] ** 2 + TINY) - 1 + TINY)).clip(0.3, 1)
    worth = tails * (1 - alike) / (1 + alike)
    return Shape(levels, exposure, sizes / (weights + 1e-300), weights, noise, worth, gaps, scatter, rows)


@hot_kernel
def _pool(
    values: Floats,
    hits: Floats,
    middle: Floats,
    noise: Floats,
    behind: Floats,
    exposure: Floats,
    levels: Floats,
) -> None:
    """Each slot's level, without its outliers unless it has nothing else. `behind` gets the hits used."""
    turns, slots = hits.shape
    for feature in range(len(values)):
        for start in range(0, slots, LANES):
            at, nearest = span(start, slots), doubles(math.inf)
            centre, reach = middle[feature, at], _OUTLIER * noise[feature, at]
            for turn in range(turns):
                nearest = minimum(abs(values[feature, turn, at] - centre), nearest)
            seen = sums = doubles(0.0)
            for turn in range(turns):
                value = values[feature, turn, at]
                used = (abs(value - centre) <= reach) | (~(nearest <= reach) & (value == value))
                behind[feature, turn, at] = weight = where(used, hits[turn, at], 0.0)
                seen, sums = seen + weight, sums + where(used, weight * value, 0.0)
            exposure[feature, at], levels[feature, at] = seen, sums / maximum(seen, 1.0)


@hot_kernel
def _remove_slope(scatter: Floats, slopes: Floats, shares: Floats) -> None:
    """Within a slot, a share of the level's squared slope is no noise."""
    for feature in range(len(scatter)):
        for turn in range(len(shares)):
            for start in range(0, shares.shape[1], LANES):
                at = span(start, shares.shape[1])
                square = scatter[feature, turn, at] * scatter[feature, turn, at]
                rest = square - slopes[feature, at] * shares[turn, at]
                scatter[feature, turn, at] = square_root(maximum(rest, square / 25))


@hot_kernel
def _weigh_gaps(
    gaps: Floats,
    behind: Floats,
    exposure: Floats,
    noise: Floats,
    within: tuple[Floats, Floats, Floats],
    ring: Floats,
    weights: Floats,
    sizes: Floats,
    scores: Floats,
) -> None:
    """Adds up each slot's weights and weighted sizes, and finds each feature's scores' mean square, lagged
    product and size. `within` is for coarse slots: the scatter, a factor for its squares, and its limit."""
    scatter, factors, limit = within
    slots, zero = gaps.shape[2], doubles(0.0)
    for feature in range(len(gaps)):
        counts = squares = absolute = pairs = products = zero
        for turn in range(gaps.shape[1]):
            for start in range(0, slots, LANES):
                at = span(start, slots)
                gap, hits = gaps[feature, turn, at], behind[feature, turn, at]
                freedom = 1 - hits / maximum(exposure[feature, at], 1.0)
                used = (hits > 0) & (freedom > 0)
                square, weight = gap * gap / maximum(freedom, 0.1), minimum(freedom + 0.15, 1.0)
                if len(limit):
                    own = scatter[feature, turn, at]
                    square = (square + own * own) * factors[turn, at]
                    weight *= where(own <= limit[feature, at], minimum(hits, 4.0), 0.0)
                weights[feature, at] += where(used, weight, 0.0)
                sizes[feature, at] += where(used, weight * square_root(square), 0.0)
                score = where(used, gap / noise[feature, at], 0.0)
                ring[span(start + 1, slots + 1)] = where(used, score, math.nan)
                counts, squares, absolute = (
                    counts + doubles(used),
                    squares + score * score,
                    absolute + abs(score),
                )
            ring[0] = ring[slots]
            for start in range(0, slots, LANES):
                product = ring[span(start, slots)] * ring[span(start + 1, slots + 1)]
                known = (product == product) & inside(span(start, slots))
                pairs, products = pairs + doubles(known), products + where(known, product, 0.0)
        scores[0, feature] = total(squares) / max(total(counts), 1.0)
        scores[1, feature] = total(products) / max(total(pairs), 1.0)
        scores[2, feature] = total(absolute) / max(total(counts), 1.0)


def _rough_noise(values: Floats, middle: Floats, count: np.ndarray) -> Floats:
    """From the moves between slots, which an excursion hardly touches, and the usual turn's dependence."""
    several = count > 1
    gaps = values - np.where(several, mean(values, 1), np.nan)[:, None]
    moves = mean(_moves(gaps), 1) * np.sqrt(count / np.maximum(count - 1, 1))
    moves = np.where(several & (rolled(count, 1) > 1), moves, np.nan)
    near, overall = around(moves, 4), mean(moves, 1)[:, None]
    local = filled(mean(np.minimum(near, 4 * median(near, 0) + overall / 2), 0, empty=np.nan), overall)
    gaps = values - np.where(several, middle, np.nan)[:, None]
    ratios = mean(np.abs(gaps), 2) / (mean(_moves(gaps), 2) + TINY)
    ratio = filled(median(np.where(ratios > 0, ratios, np.nan), 1, lower=True))
    return np.asarray(1.25 * local * np.maximum(ratio, 0.7)[:, None])


def _moves(gaps: Floats) -> Floats:
    moves = rolled(gaps, 1)
    moves -= gaps
    return np.abs(moves, out=moves)


def _bridged(levels: Floats, known: Flags, otherwise: Floats) -> Floats:
    """Levels for the slots that no turn has filled, on a line between their neighbours."""
    bridged, slots = np.array(otherwise), np.arange(levels.shape[1])
    for feature in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)):
        places = slots[known[feature]]
        bridged[feature] = np.interp(slots, places, levels[feature, places], period=len(slots))
    return bridged


def edges_of(dial: Dial, levels: Floats, noise: Floats) -> Flags:
    """The slots within reach of a jump that is neither noise nor part of a slope."""
    if not dial.reach or dial.slots < 12:
        return np.zeros(levels.shape, bool)
    jumps = np.abs(rolled(levels, -1) - levels)
    slope = median(around(jumps, 3), 0)
    sharp = (jumps > _EDGE * (noise + rolled(noise, -1)) / 2 + TINY) & (jumps > 4 * slope)
    return np.asarray(around(sharp.astype(np.float64), dial.reach)[:-1].any(axis=0))


def slack_of(dial: Dial, shape: Shape, edges: Flags, noise: Floats, extent: Floats) -> Floats:
    """How far beyond its neighbours' levels a slot's value may lie, or -1 if it is held to its own.

    There is slack where most turns have a spike at about that time, and where no turn has been seen.
    """
    slack = np.where(edges, 0.0, -1.0)
    if dial.reach:
        peaks = np.abs(shape.gaps)
        if dial.coarse:
            peaks += np.where(shape.scatter > 2.5 * noise[:, None], shape.scatter * shape.rows**0.5, 0)
        peaks = np.fmax.reduce(around(peaks, dial.reach), axis=0)
        usual = filled(median(peaks, 1, lower=True))
        spiky = np.where(usual > _OUTLIER * noise, 1.5 * usual, -1.0)
        slack = np.maximum(slack, around(spiky, 1).max(axis=0))
    return np.where(shape.exposure > 0, slack, extent[:, None])


def fit_spreads(sizes: Floats, weights: Floats, levels: Floats, zero: Floats, worth: Floats) -> Floats:
    """Smooths `sizes`, the mean absolute noise by feature and place, each of `weights` observations.

    `zero` is where each feature's own zero lies among its `levels`, and `worth` is what an observation is
    worth, given its dependence and tails.
    """
    low, high = levels.min(axis=1, keepdims=True), levels.max(axis=1, keepdims=True)
    share = (levels - low) / (high - low + TINY)
    above = levels - zero[:, None]
    above = np.maximum(above, 1e-3 * above.max(axis=1, keepdims=True) + TINY)
    above /= above.max(axis=1, keepdims=True)
    laws = [(np.ones_like(levels), 0.0), (above, 2.0), (np.sqrt(above), 2.0)]
    laws += [(share + floor, 5.0) for floor in (0.05, 0.15, 0.4, 1.0, 2.5)]
    laws += [(np.sqrt(share + floor), 5.0) for floor in (0.02, 0.1)]
    weights = weights * worth[:, None]
    mass = weights.sum(axis=1) + 1e-300
    best, least, weighted = np.ones_like(levels), np.full(len(levels), np.inf), weights * sizes
    for law, penalty in laws:
        scale = (weighted / law).sum(axis=1) / mass + TINY
        cost = 1.75 * ((weights * np.log(law)).sum(axis=1) + mass * np.log(scale)) + penalty
        better = np.flatnonzero(cost < least)
        best[better] = law[better] * scale[better, None]
        least = np.minimum(least, cost)
    in_time = np.tile(np.arange(levels.shape[1]), (len(levels), 1))
    stack = np.empty(levels.shape[1] + 1, np.int64)
    for order in np.argsort(levels, axis=1, kind="stable"), in_time:
        _rescale_stretches(np.ascontiguousarray(sizes), np.ascontiguousarray(weights), order, best, stack)
    return best


@hot_kernel
def _rescale_stretches(sizes: Floats, weights: Floats, orders: Ints, spreads: Floats, stack: Ints) -> None:
    """Binary segmentation of the sizes over the spreads, taken in the given order."""
    for feature in range(len(sizes)):
        size, weight, order, spread = sizes[feature], weights[feature], orders[feature], spreads[feature]
        start, top, stack[0] = 0, 0, len(order)
        while top >= 0:
            part = order[start : stack[top]]
            split, ratio = _best_split(size, weight, spread, part)
            if split:
                top += 1
                stack[top] = start + split
                continue
            for place in part:
                spread[place] = max(spread[place] * ratio, TINY)
            start, top = stack[top], top - 1


@routine
def _best_split(size: Floats, weight: Floats, spread: Floats, part: Ints) -> tuple[int, float]:
    whole = count = 0.0
    for place in part:
        whole += weight[place] * size[place] / spread[place]
        count += weight[place]
    if count == 0 or whole == 0:
        return 0, 1.0 if count == 0 else 0.0
    best, split, left, before = _SPLIT / 1.75, 0, 0.0, 0.0
    for i in range(len(part) - 1):
        left += weight[part[i]] * size[part[i]] / spread[part[i]]
        before += weight[part[i]]
        after = count - before
        if min(before, after) >= _LEAST_WEIGHT:
            first, second = left / before * count / whole, max(whole - left, 0.0) / after * count / whole
            if (
                before * (first - 1) ** 2 / (first + 1e-3) + after * (second - 1) ** 2 / (second + 1e-3)
                > best
            ):
                gain = -before * math.log(first + 1e-3) - after * math.log(second + 1e-3)
                if gain > best:
                    best, split = gain, i + 1
    ratio = whole / count
    # A short, quiet stretch was picked for being so, and too small a spread makes false outliers.
    return split, max(ratio, min(1.0, ratio * (1 + (_FEW_SIZES / count) ** 2)))
