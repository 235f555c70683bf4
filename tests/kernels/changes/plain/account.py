"""What moved in a change, and how large it is."""

import math

import numpy as np

from gstream_kernels.adjustments.scaling import look_like_counts
from gstream_kernels.arrays import Flags, Floats, Words
from gstream_kernels.changes.account import Lead, Stretch
from gstream_kernels.changes.attribution import MOST_COLUMNS, Moves
from gstream_kernels.changes.change import MOST_DRIVERS, Driver
from gstream_kernels.changes.contrast import Contrast
from gstream_kernels.observations.gaps import carried_forward
from tests.kernels.changes.plain import course
from tests.kernels.changes.plain.comparison import Comparison

_STUCK, _BORNE_OUT, _FEWEST_CELLS, _FROZEN_BEFORE, _WORTH_LISTING, _FAR = 3.0, 0.6, 8, 3, 1.5, 6.0


def account_of(
    stretch: Stretch, split: int, aspect: str | None, lead: Lead | None, ids: Words | None
) -> tuple[str, Moves, Comparison]:
    """`aspect` is location or spread, if the features together have settled that.

    `ids` name the columns of counts.
    """
    held = stretch.raw[max(0, split - _FROZEN_BEFORE) :]
    frozen = np.asarray(np.fmax.reduce(held) == np.fmin.reduce(held))
    comparison = Comparison.of(stretch.adjusted, split)._replace(frozen=frozen)
    is_stuck = course.stuck(stretch.raw, split) & (ids is None)
    if lead:  # Its channel has had more to go on than these rows.
        at = lead.column
        errors = max(comparison.shift, comparison.widening, key=lambda each: abs(each[at]))
        errors[at] = math.copysign(max(abs(errors[at]), 1.6 * comparison.clear), errors[at])
        own = stretch.raw[split:, at][~np.isnan(stretch.raw[split:, at])]
        is_stuck[at] |= lead.stuck and len(own) > 0 and own[0] == own[-1]
    expected, seen, spreads = _in_users_units(stretch, split, comparison)
    cells = ids is not None or _share_a_unit(stretch.raw[:split])
    of_level, of_spread = comparison.scores_of_cells() if cells else comparison.scores(expected)
    if lead and not lead.stuck and not cells:
        of_level, of_spread = _confirmed(stretch.adjusted, comparison, lead.column, of_level, of_spread)
        aspect = None
    if aspect is None:
        aspect = "spread" if (1 + cells) * of_spread.max() > of_level.max() else "location"
    scores, errors = (of_spread, comparison.widening) if aspect == "spread" else (of_level, comparison.shift)
    if lead:  # What may have moved by chance does not outrank it.
        sure = np.maximum(np.abs(comparison.shift), np.abs(comparison.widening)) > comparison.clear * (
            1 + lead.out_of_step
        )
        unsure = scores[~sure]
        scores[lead.column] = max(scores[lead.column], 1.01 * unsure.max(initial=0))
    if cells:
        errors = scores / math.sqrt((1 / split + 1 / comparison.count_after) / (1 + (aspect == "spread")))
    least = max(_STUCK, scores.max()) if lead and lead.stuck else _STUCK
    scores = np.where(is_stuck, least + of_level + 1e-9, scores)

    used = np.flatnonzero(_on_both_sides(stretch.raw, split) if ids is None else stretch.raw.any(axis=0))
    ranked = used[np.argsort(-scores[used], kind="stable")]
    sureness = np.where(is_stuck, np.inf, np.abs(errors))[ranked[:MOST_DRIVERS]]
    bar = (
        comparison.clear if not cells and sureness.max(initial=0) > 1.5 * comparison.clear else _WORTH_LISTING
    )
    top = [column for place, column in enumerate(ranked[:MOST_DRIVERS]) if not place or sureness[place] > bar]
    kind = aspect
    if top and is_stuck[top[0]]:
        kind, top = "stuck", [column for column in top if is_stuck[column]]
        seen[top], spreads[1][top] = carried_forward(stretch.raw[:, top])[-1], 0
        comparison.widening[top], comparison.spread_after[top] = -2 * comparison.clear, 0
    elif top and aspect == "location" and comparison.shifted[top[0]]:
        kind = (
            "drift"
            if course.drifts(stretch.adjusted[:, top[0]], split, comparison.persistence[top[0]])
            else kind
        )

    names = np.arange(len(scores), dtype=np.uint64) if ids is None else ids
    figures = np.column_stack([each[top] for each in (expected, seen, *spreads, scores)]).tolist()
    drivers = tuple(Driver(int(names[column]), *row) for column, row in zip(top, figures, strict=True))
    kept = np.sort(ranked[:MOST_COLUMNS])
    return kind, Moves(drivers, names[kept], expected[kept], seen[kept]), comparison


def _on_both_sides(rows: Floats, split: int) -> Flags:
    present = rows == rows
    return np.asarray(present[:split].any(axis=0) & present[split:].any(axis=0))


def _share_a_unit(rows: Floats) -> bool:
    """Whether these are the cells of a table of counts, and not whole numbers of different things."""
    if rows.shape[1] < _FEWEST_CELLS or len(rows) < 2 or not look_like_counts(rows):
        return False
    used = rows[:, rows.any(axis=0)]
    return bool(used.size) and 0.5 < float(np.median(used.var(axis=0, ddof=1) / used.mean(axis=0))) < 3


def _confirmed(rows: Floats, change: Comparison, lead: int, *scores: Floats) -> list[Floats]:
    """Lower the scores of level and spread that ranks do not bear out. Wild values may have made them."""
    columns = list(
        {lead, *(int(at) for each in scores for at in np.argsort(-each, kind="stable")[:MOST_DRIVERS])}
    )
    evidence = np.zeros((2, rows.shape[1]))
    for of_spread in False, True:
        evidence[int(of_spread), columns] = [
            course.feature_evidence(rows[:, at], of_spread)[change.count_before] for at in columns
        ]
    bars = np.maximum(_BORNE_OUT * evidence[:, lead].max(), _BORNE_OUT * evidence.max(axis=0))
    # Bursts move the ranks to one side, yet are a change of spread. Values all far to one side are not.
    bursts = change.spread_after > np.maximum(
        2 * change.spread_before, 1.5 * np.abs(change.after - change.before)
    )
    evidence[:, bursts] = np.outer([0, 1], evidence[:, bursts].max(axis=0))
    evidence[1, evidence[0] > _BORNE_OUT * evidence[1]] = 0
    return [np.where(own >= bars, each, each / 100) for each, own in zip(scores, evidence, strict=True)]


def _in_users_units(
    stretch: Stretch, split: int, comparison: Comparison
) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
    """The means that were expected and seen after the split, and the spreads on each side."""
    if stretch.seasonal is None:
        spreads = comparison.spread_before, comparison.spread_after.copy()
        return comparison.before, comparison.after.copy(), spreads
    rest, cycle = Comparison.of(stretch.raw - stretch.seasonal, split), stretch.seasonal[split:].mean(axis=0)
    return rest.before + cycle, rest.after + cycle, (comparison.spread_before, comparison.spread_after.copy())


def contrast_of(rows: Floats, split: int) -> Contrast:
    old, new = rows[:split], rows[split:]
    old_variances = _variance(old if len(old) > 1 else new)
    new_variances = _variance(new) if len(new) > 1 else old_variances
    before, after = float(old_variances.sum()), float(new_variances.sum())
    chances = old_variances / len(old) + new_variances / len(new)
    shift = float(np.sum((new.mean(axis=0) - old.mean(axis=0)) ** 2 - chances))
    unevenness = 1.0
    if before:
        energies = np.sum((old - old.mean(axis=0)) ** 2, axis=1) / before
        unevenness = max(float(energies.std()), math.sqrt(2 * np.sum((old_variances / before) ** 2)))
    # A few features that have grown wild make the shift less sure than the old rows suggest.
    error = max(float(chances.sum()) * unevenness, math.sqrt(2 * np.sum(chances * chances)))
    floor = 0.25 * (before + after) / max(1, 2 * int(np.count_nonzero(chances)))
    low, high = np.sort([old_variances, new_variances], axis=0)
    widening = float(np.sum((np.sqrt(high) - np.sqrt(low))[high + floor > _FAR * (low + floor)] ** 2))
    return Contrast(len(old), len(new), before, after, shift, error, unevenness, widening)


def moves(raw: Floats, comparable: Floats, split: int, kind: str, ids: Words | None) -> Moves:
    """The features that moved most. `comparable` is `raw` without cycles and on one scale."""
    old, new = comparable[:split], comparable[split:]
    old_variance = _variance(old)
    new_variance = _variance(new) if len(new) > 1 else old_variance
    # The floor keeps a rare cell, with next to no variance, from outranking a busy one that really moved.
    within = (len(old) * old_variance + len(new) * new_variance) / len(raw)
    floor = 0.25 * within[within > 0].mean() if within.any() else 1e-6
    if kind == "location":
        scores = np.abs(new.mean(axis=0) - old.mean(axis=0)) / np.sqrt(within + floor)
        error = math.sqrt(1 / len(old) + 1 / len(new))
    else:
        scores = np.abs(np.log((new_variance + floor) / (old_variance + floor))) / 2
        error = math.sqrt(0.5 / len(old) + 0.5 / len(new))
    used = np.flatnonzero(raw.any(axis=0)) if ids is not None else np.arange(raw.shape[1])
    ranked = used[np.argsort(-scores[used], kind="stable")]
    names = np.arange(raw.shape[1], dtype=np.uint64) if ids is None else ids
    top = [
        column
        for place, column in enumerate(ranked[:MOST_DRIVERS])
        if not place or scores[column] > 1.5 * error
    ]
    sides = raw[:split], raw[split:]
    before, after = (side.mean(axis=0) for side in sides)
    spreads = [np.sqrt(_variance(side[:, top])) for side in sides]
    figures = np.column_stack([before[top], after[top], *spreads, scores[top]]).tolist()
    drivers = tuple(Driver(int(names[column]), *row) for column, row in zip(top, figures, strict=True))
    kept = np.sort(ranked[:MOST_COLUMNS])
    return Moves(drivers, names[kept], before[kept], after[kept])


def _variance(rows: Floats) -> Floats:
    return np.asarray((rows - rows[0]).var(axis=0, ddof=1 if len(rows) > 1 else 0))
