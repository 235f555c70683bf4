"""Whether a feature stuck, drifted or came back, and where a change began."""

import math

import numpy as np
from scipy.stats import rankdata

from gstream_kernels.arrays import Floats
from gstream_kernels.observations.gaps import carried_forward
from tests.kernels.changes.plain.comparison import Comparison, mean_and_spread, ratio
from tests.kernels.changes.plain.gaps import scattered, stretched

_SURE, _FEWEST_BACK, _LONG_BACK, _PLAIN, _UNSETTLED = 12.0, 3, 16, 5.0, 4.0
_MOST_FEATURES, _MOST_OF_MOVE = 16, 1 / 3


def stuck(raw, split):
    def is_stuck(column):
        values, later = column[column == column], int((column == column)[split:].sum())
        if not later:
            return False
        *earlier, length = [len(run) - 1 for run in np.split(values, np.flatnonzero(np.diff(values)) + 1)]
        start, repeats = len(values) - 1 - length, sum(earlier)
        evidence = (length - max(earlier, default=0)) * -math.log((repeats + 1) / (start + 1))
        evidence = min(evidence, (start - repeats) / 2 * math.log1p(length / (repeats + 1)))
        return length >= max(3, later // 2) and evidence > _SURE

    return np.array([is_stuck(column) for column in raw.T])


def drifts(values, split, persistence):
    values, split = values[values == values], int((values == values)[:split].sum())
    if len(values) - split < 8 or not split or not np.ptp(values):
        return False
    steps, centred = np.arange(len(values)), values - values.mean()

    def misfit(shape):
        shape = shape - shape.mean()
        return np.sum((centred - shape * (centred @ shape) / (shape @ shape)) ** 2)

    ramp = min(misfit(np.maximum(0, steps - start)) for start in steps[:-1])
    return misfit(steps >= split) - ramp > _SURE / 2 * min(persistence, 3) * ramp / len(values)


def end_of_excursion(rows: Floats, split: int, seen: int) -> int | None:
    """The first row that is back to normal, if the move that showed in `rows[split:seen]` is over."""
    if len(rows) - seen < _FEWEST_BACK:
        return None
    first = Comparison.of(rows[:seen], split)
    weights = np.sign(first.shift) * np.maximum(first.shift**2 - first.clear**2 / 2, 0)
    if not (used := np.flatnonzero(weights)).size:
        return None
    moved = np.abs(first.after - first.before)[used]
    units = np.maximum(first.spread_before[used], moved / 100)
    away = np.nan_to_num(carried_forward(rows[:, used] - first.before[used]))
    along = (ratio(away, units) * weights[used]).sum(axis=1)
    noise = along[:split].var() * first.persistence[used].max()
    sums, counts = np.cumsum(along[split:]), np.arange(1, len(rows) - split + 1)
    gains = np.maximum(sums, 0) ** 2 / counts
    length = seen - split + int(gains[seen - split - 1 :].argmax())
    rest = along[split + length :]
    if len(rest) < _FEWEST_BACK or gains[length - 1] - gains[-1] < _SURE * noise:
        return None
    height = sums[length - 1] / length
    if len(rest) < min(length, _LONG_BACK) and height**2 < _PLAIN**2 * noise:
        return None
    is_back = abs(rest.mean()) < min(height / 3, max(height / 10, 3 * math.sqrt(noise / len(rest))))
    is_settled = rest.var() < max(_UNSETTLED * noise, (height / 5) ** 2)
    return split + length if is_back and is_settled else None


def features_came_back(rows, change, seen, latest):
    rows = rows[:, ~np.isnan(rows[latest:]).all(axis=0)]
    if not rows.size:
        return False
    move = Comparison.of(rows[:seen], change)
    sureness = np.maximum(np.abs(move.shift), np.abs(move.widening))
    if sureness.max() < move.clear:
        return None
    leading = np.argsort(-sureness, kind="stable")[:_MOST_FEATURES]
    leading = leading[sureness[leading] >= sureness.max() / 2]
    units = np.maximum(move.spread_before, np.abs(move.after - move.before) / 10 + move.spread_after / 10)
    parts = [stretched(part[:, leading]) for part in (rows[:change], rows[change:seen], rows[latest:])]
    standard = np.nan_to_num(ratio(np.vstack(parts) - move.before[leading], units[leading]))
    distances = np.sqrt(((standard[:, None] - standard) ** 2).sum(axis=2))
    return came_back(distances, change, seen, seen)


def came_back(distances: Floats, change: int, seen: int, latest: int) -> bool:
    """The same from the distances among the observations, by Székely's energy distance."""
    if not 0 < change < seen <= latest < len(distances):
        return False
    before, during, now = slice(change), slice(change, seen), slice(latest, None)

    def within(part: slice) -> float:
        if (count := len(block := distances[part, part])) > 1:
            return float(block.sum() / (count * (count - 1)))
        return 0.0 if part is before else within(before)

    def energy(first: slice, second: slice) -> float:
        return 2 * float(distances[first, second].mean()) - within(first) - within(second)

    away, chance = energy(now, before), 2 * within(before) * (1 / change + 1 / (len(distances) - latest))
    return away <= energy(now, during) and away <= _MOST_OF_MOVE * energy(before, during) + chance


def feature_evidence(values, of_spread):
    if (count := int((present := values == values).sum())) < 2:
        return np.zeros(len(values))
    shares = rankdata(values[present]) / (count + 1)
    scores = 4.91 * (shares**0.14 - (1 - shares) ** 0.14)
    scores = (scores - scores.mean()) / math.sqrt(scores.var() + 1e-9)

    def at(split):
        later, squares = count - split, np.sum(scores[split:] ** 2)
        if not 0 < split < count:
            return 0
        if not of_spread:
            return scores[split:].sum() ** 2 * count / (2 * split * later)
        sides = (split + 1, count - squares + 1), (later + 1, squares + 1)
        return -sum(size * math.log(total / size) for size, total in sides) / 2

    return np.array([at(split) for split in np.cumsum(present) - present]) - ~present


def best_split(rows, allowed):
    """`allowed` is the evidence that each split starts with: minus infinity for those that are ruled out."""
    rows, count, first = scattered(rows), len(rows), int(np.argmax(allowed > -np.inf))
    means, spreads = mean_and_spread(rows[: max(first, min(8, count - 1))])
    with np.errstate(over="ignore"):
        drawn = np.clip((rows - means) / np.maximum(spreads, 1e-300), -4, 4)
    evidence = allowed.copy()
    for split in range(max(first, 1), count):
        shifts, widenings = ((each - each.mean(axis=0))[split:].sum(axis=0) for each in (drawn, abs(drawn)))
        gains = count / (2 * split * (count - split)) * np.maximum(shifts**2, 2 * widenings**2)
        evidence[split] += np.maximum(gains - 2.3, 0.2 * gains).sum()
    return int(evidence.argmax()), evidence.max()
