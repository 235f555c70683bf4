"""Gathers the fields of an alarm that follow from its change estimate."""

from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats, Ints, Singles, Words
from gstream_kernels.changes import heatmap
from gstream_kernels.changes.account import Lead, Stretch, account_of, remark_on_counts, remark_on_total
from gstream_kernels.changes.attribution import NO_MOVES, Moves, moves
from gstream_kernels.changes.change import Evidence
from gstream_kernels.changes.contrast import Contrast, kind_for_counts
from gstream_kernels.changes.course import end_of_excursion
from gstream_kernels.channels.adjusted_window import AdjustedWindow, prepared
from gstream_kernels.channels.baseline import Baseline
from gstream_kernels.channels.channel import Explanation, Layout
from gstream_kernels.channels.recent import Recent
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import LANES, doubles, greatest, maximum, square_root
from gstream_kernels.compiler.spans import span
from gstream_kernels.distances.sparse import SparseWindow
from gstream_kernels.observations.column_index import ColumnIndex
from gstream_kernels.observations.gaps import stretched_by_side
from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.observations.summary import summarise
from gstream_kernels.parameters.stopping_rule import Rule

_PLAIN = 0.5
"""From this severity on, the features together tell location from spread better than the leading one."""


def describe(
    rule: Rule, baseline: Baseline, recent: Recent, layout: Layout, earliest: int, values: Singles
) -> Explanation:
    """The graph's change is where its regime starts. It is set against the window from `earliest` on."""
    past, view = baseline.past, baseline.view
    assert view is not None
    first = past.count - rule.window
    start = max(first, earliest)
    compared, split = past.between(start, past.count), baseline.regime - start
    ids = layout.ids if isinstance(layout, ColumnIndex) else None
    remark, comparison = "", None
    if view.kind.follows_differences and rule.graded and not view.kind.transform:
        kind, severity, _ = _size_from_rows(view, compared, split, ids)
        is_shared = recent.adjusted is past and not recent.has_cycle
        stretch = (
            Stretch(compared.rows, compared.rows, None) if is_shared else recent.stretch(start, past.count)
        )
        kind, moved, comparison, remark = account_of(stretch, split, kind, None, ids)
    else:
        raw = compared.rows
        if recent.has_gaps:  # What stands in for missing values must not be told as what was seen.
            raw = stretched_by_side(recent.raw.between(start, past.count).rows, split)
        if view.kind.follows_differences:
            kind, severity, comparable = _size_from_rows(view, compared, split, ids)
            moved = moves(raw, _near_one(comparable)[:, -raw.shape[1] :], split, kind, ids)
        else:
            distances = view.scanner.distances()[start - first :, start - first :].astype(np.float64)
            kind, severity = Contrast.of_distances(
                distances if rule.kind.squared else distances**2, split
            ).size()
            moved = NO_MOVES
            if not rule.kind.pairwise:
                if isinstance(layout, SparseWindow):
                    raw, ids = layout.most_moved(start, baseline.regime, past.count)
                comparable = rule.kind.prepare(raw) if rule.kind.ranks_transformed else raw
                moved = moves(raw, _near_one(comparable), split, kind, ids)
        if rule.graded and isinstance(layout, SparseWindow):
            remark = remark_on_total(layout.totals(start, past.count), None, split)
        elif rule.graded and not rule.kind.pairwise:
            remark = remark_on_counts(raw, split, ids)

    shades = heatmap.of_distances(*view.scanner.ring(), rule.window, rule.kind.squared)
    sides = baseline.regime - first, split, past.count - baseline.regime
    evidence = _evidence(shades, past.times(first, past.count), sides, values, moved)
    return Explanation(kind, severity, moved.drivers, evidence, remark, comparison)


class Marks(NamedTuple):
    """Positions around a change."""

    first: int  # Of what is shown.
    start: int  # Of what the change is set against.
    change: int
    seen: int  # It was found by the observations before this one. It may have come back since.
    back: int | None  # Where it did, if that is known.
    stop: int


def describe_recent(
    recent: Recent, marks: Marks, lead: Lead | None, layout: Layout, values: Singles
) -> tuple[Explanation, int | None]:
    """For a channel that has no graph. Also returns where the change ended, if it has come back."""
    first, start, change, seen, back, stop = marks
    whole, split = recent.stretch(first, stop), change - start
    ids = layout.ids if isinstance(layout, ColumnIndex) else None
    filled = stretched_by_side(whole.adjusted, change - first) if recent.has_gaps else whole.adjusted
    standard = _standardised(filled, start - first, change - first, recent.counts)
    compared = standard[start - first :]
    end = back - start if back else end_of_excursion(whole.adjusted[start - first :], split, seen - start)
    aspect, severity = Contrast.of_rows(compared[:end], split).size()
    if end and not back and Contrast.of_rows(compared, split, end).size()[1] > severity / 2:
        end = None  # What led has come back, but the whole has not.
        aspect, severity = Contrast.of_rows(compared, split).size()
    stretch = whole.cut(start - first, None if end is None else start - first + end)
    if recent.counts:
        aspect = kind_for_counts(stretch.adjusted, split, aspect)
    settled = "location" if end is not None else aspect if severity > _PLAIN else None
    kind, named, comparison, remark = account_of(stretch, split, settled, lead, ids)

    times, sides = recent.adjusted.times(first, stop), (change - first, split, comparison.count_after)
    evidence = _evidence(heatmap.of_rows(standard), times, sides, values, named)
    kind = kind if end is None else "excursion"
    return Explanation(kind, severity, named.drivers, evidence, remark, comparison), end and start + end


def _standardised(rows: Floats, start: int, change: int, one_unit: bool) -> Floats:
    """From the row at `start`, in each feature's spread from there to the change.

    If it had none, that is a share of how far it went. With `one_unit`, it is the furthest that any went.
    """
    standard = np.empty(rows.shape)
    _standardise(np.ascontiguousarray(rows), start, change, one_unit, np.empty(rows.shape[1]), standard)
    return standard


@hot_kernel
def _standardise(
    rows: Floats, start: int, change: int, one_unit: bool, units: Floats, standard: Floats
) -> None:
    width, furthest = rows.shape[1], 0.0
    for j in range(0, width, LANES):
        at, size = span(j, width), doubles(0)
        origin = rows[start, at]
        for i in range(len(rows)):
            size = maximum(abs(rows[i, at] - origin), size)
        count, _, spread, _, _ = summarise(rows, start, change, at)
        units[at] = maximum(spread * square_root(1 - 1 / count), 1e-3 * size)
        furthest = max(furthest, greatest(size))
    for j in range(0, width, LANES):
        at = span(j, width)
        origin, scale = rows[start, at], 1 / maximum(doubles(furthest) if one_unit else units[at], 1e-300)
        for i in range(len(rows)):
            standard[i, at] = (rows[i, at] - origin) * scale


def _size_from_rows(
    view: AdjustedWindow, stretch: Batch, split: int, ids: Words | None
) -> tuple[str, float, Floats]:
    """The kind of change, its severity, and the rows without cycles and on one scale."""
    ready = prepared(stretch, view.kind)
    comparable = view.adjustment.features.comparable(ready) if view.adjustment else ready.rows
    kind, severity = Contrast.of_rows(comparable, split).size()
    if not view.kind.transform and (ids is not None or (view.adjustment and view.adjustment.total)):
        kind = kind_for_counts(comparable, split, kind)
    return kind, severity, comparable


def _near_one(rows: Floats) -> Floats:
    moved = rows - rows[0]
    return np.asarray(moved / (np.abs(moved).max(initial=0) or 1.0))


def _evidence(
    shades: heatmap.Heatmap, times: Ints, sides: tuple[int, int, int], values: Singles, moved: Moves
) -> Evidence:
    """`sides` count what is shown before the change, and each side."""
    return Evidence(
        heatmap=shades,
        heatmap_times=times[heatmap.run_edges(len(times))[:-1]],
        split=sides[0] * len(shades) / len(times),
        values=values,
        value_times=times[-len(values) :].copy(),
        columns=moved.columns,
        before=moved.before,
        after=moved.after,
        count_before=sides[1],
        count_after=sides[2],
    )
