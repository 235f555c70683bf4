"""The account that a graded alarm gives: its kind, and what moved, against what was expected at that time."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from gstream_kernels.adjustments.scaling import look_like_counts
from gstream_kernels.adjustments.summaries import MEAN, VARIANCE, summary_of
from gstream_kernels.arrays import Flags, Floats, Ints, Words
from gstream_kernels.changes import scores
from gstream_kernels.changes.attribution import MOST_COLUMNS, Moves
from gstream_kernels.changes.change import MOST_DRIVERS, Driver
from gstream_kernels.changes.comparison import (
    AFTER,
    BEFORE,
    PERSISTENCE,
    SHIFT,
    SPREAD_AFTER,
    WIDENING,
    Comparison,
    sureness,
)
from gstream_kernels.changes.course import Runs, drifts
from gstream_kernels.compiler.jit import hot_kernel

_STUCK = 3.0
"""The score of a feature that is stuck at an ordinary value."""
_FEWEST_CELLS = 8
_WORTH_LISTING = 1.5  # Standard errors, where no feature is clear.
# A feature's figures are a `Driver`'s, in the order of a comparison's table, and then how sure its score is.
_SCORE, _SURENESS = 4, 5


class Stretch(NamedTuple):
    """Consecutive observations, with NaN where a value is missing."""

    adjusted: Floats  # Less any cycle.
    raw: Floats
    seasonal: Floats | None  # The cycle's part of `raw`.

    def cut(self, start: int, stop: int | None = None) -> "Stretch":
        part = slice(start, stop)
        return Stretch(
            self.adjusted[part], self.raw[part], None if self.seasonal is None else self.seasonal[part]
        )


class Lead(NamedTuple):
    """A feature that a channel has found to have changed."""

    column: int
    stuck: bool
    out_of_step: bool


class Account(NamedTuple):
    kind: str
    moves: Moves
    comparison: Comparison
    remark: str


def account_of(
    stretch: Stretch, split: int, aspect: str | None, lead: Lead | None, ids: Words | None
) -> Account:
    """`aspect` is location or spread, if the features together have settled that.

    `ids` name the columns of counts.
    """
    runs = Runs.of(stretch.raw, split)
    comparison = Comparison.of(stretch.adjusted, split, runs.frozen)
    table, clear, is_stuck = comparison.table, comparison.clear, runs.stuck
    if ids is not None:
        is_stuck[:] = False
    if lead:  # Its channel has had more to go on than these rows.
        at = lead.column
        cell = (SHIFT if abs(table[SHIFT, at]) >= abs(table[WIDENING, at]) else WIDENING), at
        table[cell] = math.copysign(max(abs(table[cell]), 1.6 * clear), table[cell])
        if lead.stuck:
            own = stretch.raw[split:, at][~np.isnan(stretch.raw[split:, at])]
            is_stuck[at] |= len(own) > 0 and own[0] == own[-1]
    figures = _in_users_units(stretch, split, comparison)
    are_counts = ids is not None or _are_counts(stretch.raw[:split])
    cells = ids is not None or (are_counts and _share_a_unit(stretch.raw[:split]))
    both = scores.of_cells(comparison) if cells else scores.of_features(comparison, figures[BEFORE])
    if lead and not lead.stuck and not cells:
        scores.confirm(stretch.adjusted, comparison, lead.column, both)
        aspect = None
    if aspect is None:
        of_level, of_spread = both.max(axis=1).tolist()
        aspect = "spread" if (1 + cells) * of_spread > of_level else "location"
    is_spread = aspect == "spread"
    error = math.sqrt((1 / split + 1 / comparison.count_after) / (1 + is_spread)) if cells else 0.0
    led = (lead.column, lead.stuck, clear * (1 + lead.out_of_step)) if lead else (-1, False, 0.0)
    used = runs.on_both_sides if ids is None else runs.in_use
    _score(table, both, int(is_spread), error, is_stuck, used, *led, figures)

    places, rows = np.empty(MOST_DRIVERS, np.int64), np.empty((MOST_DRIVERS, _SURENESS))
    count = _choose(table, clear, cells, runs.latest, figures, places, rows)
    top, kind = places[:count].tolist(), aspect
    if top and is_stuck[top[0]]:
        kind = "stuck"
    elif top and not is_spread and abs(table[SHIFT, top[0]]) > clear:
        kind = "drift" if drifts(stretch.adjusted[:, top[0]], split, table[PERSISTENCE, top[0]]) else kind

    names = top if ids is None else ids[top].tolist()
    drivers = tuple([Driver(name, *row) for name, row in zip(names, rows.tolist(), strict=False)])
    if len(kept := used.nonzero()[0]) > MOST_COLUMNS:
        kept = np.sort(np.argsort(-figures[_SCORE], kind="stable")[:MOST_COLUMNS])
    columns = kept.astype(np.uint64) if ids is None else ids[kept]
    moves = Moves(drivers, columns, figures[BEFORE][kept], figures[AFTER][kept])
    remark = _remark(stretch.raw, stretch.seasonal, split) if are_counts else ""
    return Account(kind, moves, comparison, remark)


@hot_kernel
def _score(
    table: Floats,
    both: Floats,
    aspect: int,
    error: float,
    is_stuck: Flags,
    used: Flags,
    lead: int,
    lead_is_stuck: bool,
    sure: float,
    figures: Floats,
) -> None:
    """Fill in the last two figures. Cells have one `error` for all their scores, and other features 0."""
    own, unsure, least = both[aspect], 0.0, _STUCK
    if lead >= 0:  # What may have moved by chance does not outrank it.
        for j in range(len(own)):
            unsure = unsure if sureness(table, j) > sure else max(unsure, own[j])
        own[lead] = max(own[lead], 1.01 * unsure)
    for j in range(len(own) * lead_is_stuck):
        least = max(least, own[j])
    for j in range(len(own)):
        score, errors = own[j], own[j] / error if error else abs(table[SHIFT + aspect, j])
        if is_stuck[j]:
            score, errors = least + both[0, j] + 1e-9, np.inf
        figures[_SCORE, j], figures[_SURENESS, j] = score if used[j] else -np.inf, errors


@hot_kernel
def _choose(
    table: Floats, clear: float, cells: bool, latest: Floats, figures: Floats, top: Ints, rows: Floats
) -> int:
    """Fill in the drivers' places, and a row of figures for each. Returns how many there are.

    If the first is stuck, they are those that are, and they are told by the value that they hold.
    """
    ranked, bar, count = scores.leaders(figures[_SCORE], top), _WORTH_LISTING, 0
    for place in range(ranked):
        if not cells and figures[_SURENESS, top[place]] > 1.5 * clear:
            bar = clear
    are_stuck = ranked > 0 and figures[_SURENESS, top[0]] == np.inf
    for place in range(ranked):
        j = top[place]
        if are_stuck and figures[_SURENESS, j] == np.inf:
            figures[AFTER, j], table[WIDENING, j] = latest[j], -2 * clear
            figures[SPREAD_AFTER, j] = table[SPREAD_AFTER, j] = 0.0
        elif are_stuck or (place and figures[_SURENESS, j] <= bar):
            continue
        for figure in range(_SURENESS):
            rows[count, figure] = figures[figure, j]
        top[count], count = j, count + 1
    return count


def _in_users_units(stretch: Stretch, split: int, comparison: Comparison) -> Floats:
    """Figures that begin with the means that were expected and seen after the split, and the spreads."""
    figures = comparison.table[: _SURENESS + 1].copy()
    if stretch.seasonal is not None:
        rest = Comparison.of(stretch.raw - stretch.seasonal, split)
        figures[: AFTER + 1] = rest.table[: AFTER + 1] + stretch.seasonal[split:].mean(axis=0)
    return figures


def _are_counts(rows: Floats) -> bool:
    return rows.shape[1] > 1 and look_like_counts(rows)


def _share_a_unit(counts: Floats) -> bool:
    """Whether these are the cells of a table, and not whole numbers of different things."""
    if counts.shape[1] < _FEWEST_CELLS or len(counts) < 2:
        return False
    found = summary_of(counts)
    used = found[MEAN] > 0
    ratios = np.sort(found[VARIANCE][used] / found[MEAN][used] * (len(counts) / (len(counts) - 1))).tolist()
    return bool(ratios) and 0.5 < statistics.median(ratios) < 3


def remark_on_counts(raw: Floats, split: int, ids: Words | None) -> str:
    """The remark of an account, for rows that get none."""
    return _remark(raw, None, split) if ids is not None or _are_counts(raw[:split]) else ""


def _remark(raw: Floats, seasonal: Floats | None, split: int) -> str:
    totals = raw.sum(axis=1)
    if np.isnan(totals).any():
        return ""
    return remark_on_total(totals, None if seasonal is None else seasonal.sum(axis=1), split)


def remark_on_total(totals: Floats, seasonal: Floats | None, split: int) -> str:
    """A sentence on the total of counts, if it has clearly moved."""
    cycle = 0.0 if seasonal is None else float(seasonal[split:].mean())
    total = Comparison.of((totals if seasonal is None else totals - seasonal)[:, None], split)
    if abs(total.shift[0]) <= total.clear:
        return ""
    before, after = max(0.0, total.table[BEFORE, 0] + cycle), total.table[AFTER, 0] + cycle
    digits = max(0, 1 - math.floor(math.log10(abs(after - before) or 1)))
    return (
        f"The total {'rose' if after > before else 'fell'} from {before:,.{digits}f} to {after:,.{digits}f}."
    )
