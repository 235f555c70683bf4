"""The check that the paper makes before monitoring: does the history itself hold a change?"""

from collections.abc import Callable

import numpy as np

from gstream_kernels.adjusting.adjustment import Adjustment
from gstream_kernels.adjusting.regimes import Regimes
from gstream_kernels.arrays import Floats
from gstream_kernels.closeness import thinning_needed
from gstream_kernels.metrics import MetricKind
from gstream_kernels.offline import scan_for_change
from gstream_kernels.past import Batch
from gstream_kernels.rule import Rule, Scale
from gstream_kernels.scanner import Scanner
from gstream_kernels.view import store_for

MOST_CHECKED = 1000
_LEAST_CHECKED = 20
_SHUFFLES = 999
"""A change is believed if it beats this many shuffles, which one unchanged history in 1,000 does."""
_LEVELS = 4
"""Two means, at the split that suits them best, hide about as much dependence as four would."""
_CLEAR = 7.0
"""No filter from so few rows is exact, so a step in dependent data must be at least this strong."""

Learn = Callable[[Batch, int], Adjustment | None]


def latest_change(rule: Rule, kind: MetricKind, history: Batch, learn: Learn) -> int:
    """The first row after the history's last change, or 0 if it holds none."""
    start = 0
    while len(history.times) - start >= _LEAST_CHECKED and (
        found := _change(rule, kind, history.cut(start), learn)
    ):
        start += found
    return start


def _change(rule: Rule, kind: MetricKind, history: Batch, learn: Learn) -> int:
    adjustment = learn(history, 1)
    scanner = _scanner(rule, kind, adjustment.comparable(history) if adjustment else history.rows)
    split = _significant_split(scanner)
    if split and adjustment and adjustment.filters:
        # A step looks like dependence, and dependence like a step. So take the step out, learn what
        # dependence is left, and see whether the step outlasts a filter for that.
        levelled = history.rows.copy()
        levelled[:split] += levelled[split:].mean(axis=0) - levelled[:split].mean(axis=0)
        adjustment = learn(history._replace(rows=levelled), _LEVELS)
        if adjustment and adjustment.filters:
            rows, sound = adjustment.replay(Regimes.unchanged(history))
            enough = len(rows) - sound >= _LEAST_CHECKED
            split = _significant_split(_scanner(rule, kind, rows[sound:]), _CLEAR) if enough else 0
            return split and sound + split
    elif split and thinning_needed(scanner, split) > 1:
        return 0  # Shuffles say nothing about dependent data, and there is no filter to make it independent.
    return split


def _scanner(rule: Rule, kind: MetricKind, rows: Floats) -> Scanner:
    size, rows = len(rows), np.ascontiguousarray(rows)
    margin = max(5, min(size, rule.window) // 10)
    ks = sorted({min(scale.k, size // 4) for scale in rule.scales})
    scanner = Scanner(size, tuple(Scale(k, margin, size - margin) for k in ks), rule.xi)
    scanner.fill(store_for(rows, size, kind).append(rows, 0), 0)
    return scanner


def _significant_split(scanner: Scanner, least: float = 0.0) -> int:
    found = scan_for_change(scanner, _SHUFFLES, give_up_at=1)
    return found.index if found.p_value < 1 / _SHUFFLES and found.value > least else 0
