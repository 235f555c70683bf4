"""The check that the paper makes before monitoring: does the history itself hold a change?"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gstream_kernels.adjustments.adjustment import Adjustment
from gstream_kernels.adjustments.regimes import Regimes
from gstream_kernels.arrays import Floats
from gstream_kernels.channels.adjusted_window import store_for
from gstream_kernels.knn.scanner import Scanner
from gstream_kernels.metrics.spec import MetricSpec
from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.offline.permutation import scan_for_change
from gstream_kernels.offline.serial_dependence import thinning_needed
from gstream_kernels.parameters.stopping_rule import Rule, Scale

MOST_CHECKED = 1000
_LEAST_CHECKED = 20
SHUFFLES = 999
"""A change is believed if it beats this many shuffles, which one unchanged history in 1,000 does."""
_WORTH_A_LOOK = 3.5
"""A value of M that shuffles often reach."""
_LEVELS = 4
"""Two means, at the split that suits them best, hide about as much dependence as four would."""
_CLEAR = 7.0
"""No filter from so few rows is exact, so a step in dependent data must be at least this strong."""

Learn = Callable[[Batch, int], Adjustment | None]


class LikeliestSplit(NamedTuple):
    split: int  # The first row after the likeliest change.
    p_value: float | None  # None where dependence makes shuffles meaningless.
    believed: bool


def latest_change(
    rule: Rule, kind: MetricSpec, history: Batch, adjustment: Adjustment | None, learn: Learn, shuffles: int
) -> LikeliestSplit | None:
    """The history's last change, or else its likeliest split. `adjustment` is learnt from all of it."""
    if len(history.times) < _LEAST_CHECKED:
        return None
    found = _check(rule, kind, history, adjustment, learn, shuffles)
    if found.believed:
        rest = history.cut(found.split)
        later = latest_change(rule, kind, rest, learn(rest, 1), learn, shuffles)
        if later and later.believed:
            return later._replace(split=found.split + later.split)
    return found


def _check(
    rule: Rule, kind: MetricSpec, history: Batch, adjustment: Adjustment | None, learn: Learn, shuffles: int
) -> LikeliestSplit:
    rows = adjustment.features.comparable(history) if adjustment else history.rows
    scanner = _scanner(rule, kind, rows)
    first_look = scan_for_change(scanner, shuffles=0)
    split = first_look.index
    if first_look.value > _WORTH_A_LOOK and adjustment and adjustment.filters:
        if _within_wandering(rows, split):
            return LikeliestSplit(split, None, False)
        # A step looks like dependence, and dependence like a step. So take the step out, learn what
        # dependence is left, and see whether the step outlasts a filter for that.
        levelled = history.rows.copy()
        levelled[:split] += levelled[split:].mean(axis=0) - levelled[:split].mean(axis=0)
        adjustment = learn(history._replace(rows=levelled), _LEVELS)
        if adjustment and adjustment.filters:
            rows, sound = adjustment.replay(Regimes.unchanged(history))
            if len(rows) - sound < _LEAST_CHECKED:
                return LikeliestSplit(split, None, False)
            found = _shuffled(_scanner(rule, kind, rows[sound:]), shuffles, _CLEAR)
            return found._replace(split=sound + found.split)
    elif first_look.value > _WORTH_A_LOOK and thinning_needed(scanner, split) > 1:
        return LikeliestSplit(split, None, False)
    return _shuffled(scanner, shuffles, _WORTH_A_LOOK)


def _within_wandering(rows: Floats, split: int) -> bool:
    """Whether the two sides differ no more, in mean and spread, than their lag-1 dependence would make them.

    Most dependent histories pass this quick test, and need no second filter.
    """
    sides = rows[:split], rows[split:]
    means = [side.mean(axis=0) for side in sides]
    rest = np.vstack([side - mean for side, mean in zip(sides, means, strict=True)])
    size = np.abs(rest).max() or 1.0
    rest /= size
    squares, products = rest * rest, np.mean(rest[1:] * rest[:-1], axis=0)
    variances, share = squares.mean(axis=0), 1 / split + 1 / (len(rows) - split)
    persistence = np.clip(products / (variances + 1e-300), 0, 0.95)
    chances = share * variances * (1 + persistence) / (1 - persistence)
    shift = np.sum(((means[1] - means[0]) / size) ** 2 - chances)
    spread = squares[split:].sum(axis=1).mean() - squares[:split].sum(axis=1).mean()
    spread_variance = 2 * share * np.sum(variances**2 * (1 + persistence**2) / (1 - persistence**2))
    return bool(shift < 4 * np.sqrt(2 * np.sum(chances**2)) and spread**2 < 16 * spread_variance)


def _scanner(rule: Rule, kind: MetricSpec, rows: Floats) -> Scanner:
    size, rows = len(rows), np.ascontiguousarray(rows)
    margin = max(5, min(size, rule.window) // 10)
    ks = sorted({min(scale.k, size // 4) for scale in rule.scales})
    scanner = Scanner(size, tuple(Scale(k, margin, size - margin) for k in ks), rule.xi)
    scanner.fill(store_for(rows, size, kind).append(rows, 0), 0)
    return scanner


def _shuffled(scanner: Scanner, shuffles: int, least: float) -> LikeliestSplit:
    found = scan_for_change(scanner, shuffles, give_up_at=4)
    return LikeliestSplit(found.index, found.p_value, found.p_value < 1 / shuffles and found.value > least)
