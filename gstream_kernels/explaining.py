"""Says what kind of change a split holds, how large it is, and which features moved."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats, Ints, Singles, Words
from gstream_kernels.change import Driver

MAX_SEVERITY = 1000.0
"""The severity of a stream that had never moved before."""
_DRIVERS = 10
_COLUMNS = 1024
_HEATMAP = 64
_CLEAR = 3.0  # Standard errors.


class Explanation(NamedTuple):
    kind: str
    severity: float
    drivers: tuple[Driver, ...]
    columns: Words
    before: Floats
    after: Floats


def explain(raw: Floats, comparable: Floats, split: int, ids: Words | None) -> Explanation:
    """Compare the rows before `split` with the rest. `comparable` is `raw` without cycles, on one scale."""
    comparable = comparable - comparable[0]
    comparable /= np.abs(comparable).max() or 1.0
    old, new = comparable[:split], comparable[split:]
    shift = new.mean(axis=0) - old.mean(axis=0)
    old_variance = _variance(old)
    new_variance = _variance(new) if len(new) > 1 else old_variance
    kind, severity = _size(shift, old_variance, new_variance, old, len(new))

    # The floor keeps a rare cell, with next to no variance, from outranking a busy one that really moved.
    within = (len(old) * old_variance + len(new) * new_variance) / len(raw)
    floor = 0.1 * within[within > 0].mean() if within.any() else 1e-6
    if kind == "location":
        scores = np.abs(shift) / np.sqrt(within + floor)
        error = math.sqrt(1 / len(old) + 1 / len(new))
    else:
        scores = np.abs(np.log((new_variance + floor) / (old_variance + floor))) / 2
        error = math.sqrt(0.5 / len(old) + 0.5 / len(new))
    used = np.flatnonzero(raw.any(axis=0)) if ids is not None else np.arange(raw.shape[1])
    ranked = used[np.argsort(-scores[used], kind="stable")]
    names = np.arange(raw.shape[1], dtype=np.uint64) if ids is None else ids
    top = [
        column for place, column in enumerate(ranked[:_DRIVERS]) if place == 0 or scores[column] > 1.5 * error
    ]
    sides = raw[:split], raw[split:]
    before, after = (side.mean(axis=0) for side in sides)
    spreads = np.array([np.sqrt(_variance(side[:, top])) for side in sides]).T.tolist()
    drivers = tuple(
        Driver(
            int(names[column]), float(before[column]), float(after[column]), *spread, float(scores[column])
        )
        for column, spread in zip(top, spreads, strict=True)
    )
    kept = np.sort(ranked[:_COLUMNS])
    return Explanation(kind, severity, drivers, names[kept], before[kept], after[kept])


def _variance(rows: Floats) -> Floats:
    return np.asarray((rows - rows[0]).var(axis=0, ddof=1 if len(rows) > 1 else 0))


def _size(
    shift: Floats, old_variance: Floats, new_variance: Floats, old: Floats, count: int
) -> tuple[str, float]:
    """The kind of change, and its severity.

    Location is the length of the shift against the old spread, less what sampling alone would give: 1 for a
    shift of one standard deviation in every feature. Spread is the ratio of the spreads, less one.
    """
    old_total, new_total = float(old_variance.sum()), float(new_variance.sum())
    chance = old_total / len(old) + new_total / count
    excess = max(0.0, float(np.sum(shift * shift)) - chance)
    if not old_total:
        moved = excess > _CLEAR * chance
        return "location" if moved else "spread", MAX_SEVERITY if excess or new_total else 0.0
    location = math.sqrt(excess / old_total)
    ratio = math.sqrt(new_total / old_total)
    spread = max(ratio, 1 / max(ratio, 1 / MAX_SEVERITY)) - 1

    # How far each stands out depends on how many independent directions the rows vary in.
    energies = np.sum((old - old.mean(axis=0)) ** 2, axis=1) / old_total
    unevenness = max(float(energies.std()), math.sqrt(2 * np.sum((old_variance / old_total) ** 2)))
    clear_location = excess > _CLEAR * chance * unevenness
    clear_spread = 2 * math.log1p(spread) > _CLEAR * unevenness * math.sqrt(1 / len(old) + 1 / count)
    is_location = clear_location if clear_location != clear_spread else location > spread
    return "location" if is_location else "spread", min(math.hypot(location, spread), MAX_SEVERITY)


def heatmap(distances: Singles, squared: bool) -> tuple[NDArray[np.uint8], Ints]:
    """The mean distance between each two runs of observations, as shades; and where each run starts."""
    size = len(distances)
    starts = np.arange(min(size, _HEATMAP)) * size // min(size, _HEATMAP)
    lengths = np.diff(starts, append=size)
    values = np.sqrt(distances) if squared else distances
    sums = np.add.reduceat(np.add.reduceat(values.astype(np.float64), starts, axis=0), starts, axis=1)
    pairs = np.outer(lengths, lengths) - np.diag(lengths)
    means = sums / np.maximum(pairs, 1)
    ordered = np.sort(means[pairs > 0])
    low, high = ordered[len(ordered) // 100], ordered[-1 - len(ordered) // 100]
    shades = np.clip((means - low) / (high - low or 1.0), 0, 1)
    return np.round(255 * shades).astype(np.uint8), starts
