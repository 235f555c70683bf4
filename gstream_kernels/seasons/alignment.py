"""Compares a feature's turns with each other.

They are brought to its present level and size, so that steps and ramps stay out of the profile. What then
sets some apart is a kind of turn (a weekday) with a shape of its own, or a change of the usual shape.
"""

from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Flags, Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import LANES, doubles, maximum, minimum, total, where
from gstream_kernels.compiler.spans import inside, span
from gstream_kernels.seasons.robust import TINY, agreed, around, filled, mean, median

_NEIGHBOURS = 5
"""A level or size has lasted if most of this many ordinary turns have it."""
_LEAST_GAIN = 0.25
"""A turn with less of the cycle than this is an outage or a holiday, not a smaller cycle."""
TURNS_TO_CHANGE = 3
"""A new shape is the usual one once this many ordinary turns in a row have had it."""
_FAR = 4.5


class Aligned(NamedTuple):
    values: Floats  # [feature, turn, slot]
    gains: Floats  # [feature, turn]: what each turn was multiplied by.
    error: Floats  # [feature, 1]: how far a turn's level may be off by chance.


def align(values: Floats, numbers: Ints, ordinary: Flags, quantum: Floats) -> Aligned:
    """`ordinary` tells, by feature and turn, which turns have the usual shape. The others move with them."""
    slots = values.shape[2]
    usual = np.where(ordinary[..., None], values, np.nan)
    shape = median(usual, 1)
    shape = median(usual - median(values - shape[:, None], 2)[..., None], 1)
    shape -= mean(shape, 1)[:, None]
    levels, gains, noise = fit_lines(values, shape[:, None])
    noise = np.maximum(filled(median(np.where(ordinary, noise, np.nan), 1)), np.maximum(quantum / 2, TINY))
    error = (4 * noise / np.sqrt(slots))[:, None]
    levels = np.where(ordinary, levels, np.nan)

    distances = np.abs(numbers[:, None] - numbers) + np.where(ordinary & (levels == levels), 0, 1e9)[:, None]
    nearest = np.argsort(distances, axis=2, kind="stable")[:, :, :_NEIGHBOURS]
    features = np.arange(len(values))[:, None, None]

    def lasting(series: Floats) -> Floats:
        return median(series[features, nearest], 2)

    whole = (values == values).sum(axis=2) >= 0.7 * (shape == shape).sum(axis=1)[:, None]
    gains = filled(lasting(np.where(ordinary & whole & (gains > _LEAST_GAIN), gains, np.nan)), 1.0)
    gains = gains[:, -1:] / gains
    size = np.sqrt(mean(shape * shape, 1))[:, None]
    clear = (np.abs(gains - 1) > np.maximum(0.1, 2 * error / (size + TINY))) & (size > noise[:, None])
    gains = np.where(clear, gains, 1.0)

    slopes = _slopes(levels, numbers, error)
    frames = filled(lasting(levels))
    present = frames[:, -1:]
    frames = np.where(clear | (np.abs(frames - present) > error), frames, present)
    tilt = slopes[..., None] * ((np.arange(slots) + 0.5) / slots - 0.5)
    return Aligned((values - tilt - frames[..., None]) * gains[..., None] + present[..., None], gains, error)


def fit_lines(values: Floats, shape: Floats) -> tuple[Floats, Floats, Floats]:
    """The level, gain and noise of `values` as a robust line in `shape`, along the last axis."""
    rest, slots = np.subtract(values, shape, order="C"), values.shape[-1]
    lines = np.array([filled(median(rest, -1))] * 3)
    shapes = np.ascontiguousarray(shape).reshape(-1, slots)
    _fit_lines(rest.reshape(-1, slots), shapes, np.empty((3, slots)), lines.reshape(3, -1))
    return lines[0], lines[1], lines[2]


@hot_kernel
def _fit_lines(rests: Floats, shapes: Floats, work: Floats, lines: Floats) -> None:
    """Each shape serves as many rows of `rests`. A line starts from the level that `lines` has."""
    slots, zero = rests.shape[1], doubles(0.0)
    for i in range(len(rests)):
        shape, xs, sizes, weights = shapes[i * len(shapes) // len(rests)], work[0], work[1], work[2]
        level, slope, bend = lines[0, i], 0.0, 0.0
        for trial in range(3):
            counts = size = capped = zero
            for start in range(0, slots, LANES):
                at = span(start, slots)
                known = (rests[i, at] == rests[i, at]) & inside(at)
                gap = where(known, abs(rests[i, at] - level - slope * shape[at]), 0.0)
                xs[at], sizes[at], weights[at] = where(known, shape[at], 0.0), gap, doubles(known)
                counts, size, capped = counts + doubles(known), size + gap, capped + minimum(gap, 2 * bend)
            count = total(counts)
            lines[0, i], lines[1, i] = level if count else np.nan, 1 + slope
            lines[2, i] = 1.25 * total(capped) / max(count, 1.0)
            if trial == 2:
                break
            bend, mass, sum_x, sum_y = 2 * total(size) / max(count, 1.0) + TINY, zero, zero, zero
            for start in range(0, slots, LANES):
                at = span(start, slots)
                near = bend / maximum(sizes[at], bend)
                weight, y = weights[at] * near * near * near, where(weights[at] > 0, rests[i, at], 0.0)
                weights[at], sizes[at] = weight, y
                mass, sum_x, sum_y = mass + weight, sum_x + weight * xs[at], sum_y + weight * y
            middle, level = total(sum_x) / (total(mass) + 1e-300), total(sum_y) / (total(mass) + 1e-300)
            shared = lever = zero
            for start in range(0, slots, LANES):
                at = span(start, slots)
                leaning = weights[at] * (xs[at] - middle)
                shared, lever = shared + leaning * sizes[at], lever + leaning * (xs[at] - middle)
            slope = total(shared) / (total(lever) + TINY**2) if count / slots > 0.3 else 0.0
            level -= slope * middle


def _slopes(levels: Floats, numbers: Ints, error: Floats) -> Floats:
    """A turn is on a ramp if the two nearest moves between turns agree. A step makes only one."""
    slopes = np.zeros_like(levels)
    known = np.flatnonzero((levels == levels).any(axis=0))
    if len(known) < 3:
        return slopes
    moves = np.diff(levels[:, known], axis=1) / np.maximum(np.diff(numbers[known]), 1)
    after = np.searchsorted(known, np.arange(len(numbers))).clip(1, len(known) - 2)
    pairs = np.stack([moves[:, after - 1], moves[:, after]])
    slopes = agreed(filled(pairs), 0)
    return np.where(np.abs(slopes) > error / 2, slopes, 0)


class Departures:
    """How far each turn is from the usual shape, in units of the ordinary turns' noise, at three widths."""

    def __init__(self, gaps: Floats, ordinary: Flags, floor: Floats) -> None:
        features, turns, slots = gaps.shape
        self._scales: list[tuple[Floats, Floats, Floats]] = []
        for width in sorted({1, max(1, slots // 24), max(1, slots // 6)}):
            blocks = gaps
            if width > 1:
                parts = gaps[..., : slots // width * width].reshape(features, turns, -1, width)
                blocks = mean(parts, 3, empty=np.nan)
            sizes = 1.6 * median(np.where(ordinary[..., None], np.abs(blocks), np.nan), 1)
            noise = np.maximum(mean(around(sizes, 2), 0), filled(sizes) / 1.5)
            noise = np.maximum(noise, np.maximum(mean(sizes, 1) / 4, floor / np.sqrt(width) + TINY)[:, None])
            scores = blocks / noise[:, None]
            usual = np.where(ordinary[..., None], scores.clip(-3, 3), np.nan)
            alike = mean(usual[..., 1:] * usual[..., :-1], 2) / (mean(usual * usual, 2) + TINY)
            alike = filled(median(np.where(ordinary, alike, np.nan), 1)).clip(0, 0.99) ** 2
            worth = np.maximum(blocks.shape[2] * (1 - alike) / (1 + alike), 1)
            peaks = np.where(ordinary, np.fmax.reduce(np.abs(scores), axis=2), np.nan)
            far = np.maximum(_FAR, 1.6 * filled(median(peaks, 1)))  # Further, where the tails are heavy.
            self._scales.append((scores, 0.8 + 8 / np.sqrt(worth), far))

    def shared_by(self, chosen: Flags, by_all: bool) -> Floats:
        """What most of the chosen turns share, or all, against what chance allows. Above 1, it is real."""
        strength = np.zeros(len(chosen))
        turns = np.flatnonzero(chosen.any(axis=0))
        if len(turns) < 2:
            return strength
        for scores, limit, far in self._scales:
            own = np.where(chosen[:, turns, None], scores[:, turns], np.nan)
            count = np.count_nonzero(own == own, axis=1)
            if by_all:
                shared = agreed(own, 1)
            else:  # A zero among an even number of turns settles a tie.
                tie = np.where(count[:, None] & 1, np.nan, 0.0)
                shared = median(np.concatenate([own, tie], axis=1), 1)
            squares = np.where(count >= 2, shared, 0) ** 2
            strength = np.maximum(
                strength, np.maximum(squares.mean(axis=1) / limit, squares.max(axis=1) / far**2)
            )
        return strength


def latest(ordinary: Flags, count: int) -> Flags:
    return np.asarray(ordinary & (np.cumsum(ordinary[:, ::-1], axis=1)[:, ::-1] <= count))


def own_kinds(departures: Departures, held: Flags, kinds: Ints, before: Flags) -> Flags:
    """By feature and kind. One that had its own shape `before` keeps it on less evidence."""
    own = np.zeros_like(before)
    for kind in range(before.shape[1]):
        strength = departures.shared_by(held & (kinds == kind), by_all=False)
        own[:, kind] = strength > np.where(before[:, kind], 0.6, 1.3)
    return own
