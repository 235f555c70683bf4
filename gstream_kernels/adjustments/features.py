"""Takes cycles, dependence and unlike units out of a stream's features."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from gstream_kernels.adjustments.autoregression import ROUNDING, Filter
from gstream_kernels.adjustments.directions import leading_directions, project, subtract_along
from gstream_kernels.adjustments.dither import add_dither, seed_from, steps_of
from gstream_kernels.adjustments.held import NO_FILTER, NO_ROWS, NO_VALUES, Held, adjust_rows
from gstream_kernels.adjustments.periods import Period
from gstream_kernels.adjustments.predictability import suspects_among
from gstream_kernels.adjustments.regimes import Regimes
from gstream_kernels.adjustments.scaling import are_whole, learn_weights, look_like_counts
from gstream_kernels.adjustments.seasonality import Cycles
from gstream_kernels.adjustments.summaries import MEAN, MOVES, SIZE, summary_of
from gstream_kernels.arrays import Floats
from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.serialization import State

_LEAST_TO_LEARN = 12
_MOST_FOR_FILTERS = 2000
_LIVELY = 0.3
"""A feature that moves less often than this takes no part in what features share.

Filtering would spread a drift over its ties, and many such features would put that drift in every distance.
"""
TURNS_TO_STAND_ALONE = 4
"""A regime's cycles owe nothing to the time before it once it has been round them this often."""


@dataclass
class FeatureAdjustment:
    """In order: cycles, the level, each feature's filter, units, a filter for what features share, dither."""

    level: Floats
    cycles: Cycles | None = None
    filter: Filter | None = None
    weights: Floats | None = None
    directions: Floats | None = None
    shared_filter: Filter | None = None
    dither: Floats | None = None
    seed: int = 0

    @classmethod
    def learn(
        cls,
        regimes: Regimes,
        periods: list[Period],
        one_unit: bool,
        earlier: "FeatureAdjustment | None",
        levels: int,
    ) -> "FeatureAdjustment":
        """What the past shows a need for, which may be nothing.

        A young regime is too short to show all that it needs, so `earlier` fills in, at the new level.
        `levels` counts the means that have been fitted to the rows, each of which hides some dependence.
        """
        rows = regimes.past.rows[regimes.start : regimes.settled][-_MOST_FOR_FILTERS:]
        later = regimes.past.rows[regimes.settled :]
        one_unit = one_unit or look_like_counts(rows)
        model = cls(np.zeros(rows.shape[1]), _find_cycles(regimes, periods, one_unit) if periods else None)
        if model.cycles:
            residuals, sound = _replay_cycles(model.cycles, regimes)
            rows = residuals[: regimes.settled][max(regimes.start, min(sound, regimes.settled - 1)) :]
            rows, later = rows[-_MOST_FOR_FILTERS:], residuals[regimes.settled :]
        # A plain mean of equal numbers can differ from them.
        model.level = rows[0] + summary_of(rows - rows[0])[MEAN]
        if len(rows) >= _LEAST_TO_LEARN:
            model._learn_filters(rows - model.level, later - model.level, one_unit, levels)
        if earlier and len(earlier.level) == len(model.level):
            model._inherit(earlier, rows - model.level)
        if not model.cycles.counts if model.cycles else model.filters:  # Cyclic counts have a dither already.
            raw = regimes.past.rows[: regimes.settled][-max(50, len(rows)) :]
            if (steps := steps_of(raw)) is not None:
                model.dither, model.seed = _scaled(steps, model.weights), seed_from(raw)
        return model

    def _learn_filters(self, rest: Floats, later: Floats, one_unit: bool, levels: int) -> None:
        """`later` rows, those of a suspected change, only tell which features to look at more closely."""
        weights = None if one_unit else learn_weights(rest)
        scaled = _scaled(rest, weights)
        recent = slice(-max(50, 2 * len(later)), None)
        suspects = suspects_among(scaled[recent], _scaled(later, weights))
        self.filter = Filter.learn(scaled * _size_of_one(scaled), levels, suspects)
        if self.filter:
            least = ROUNDING * summary_of(rest)[SIZE]
            rest, later = self.filter.measure(rest), self.filter.apply(later)
            weights = None if one_unit else learn_weights(rest, least)
            scaled = _scaled(rest, weights)
        self.weights = weights
        centre, size = summary_of(scaled)[MEAN], _size_of_one(scaled)
        scaled, later = (scaled - centre) * size, (_scaled(later, weights) - centre) * size
        lively = (summary_of(scaled)[MOVES] / (len(scaled) - 1) >= _LIVELY).astype(np.float64)
        if len(directions := leading_directions(scaled * lively)):
            scores = project(scaled, directions)
            suspects = suspects_among(scaled[recent], later, directions)
            self.shared_filter = Filter.learn(scores, levels, suspects)
            self.directions = directions if self.shared_filter else None

    def _inherit(self, earlier: "FeatureAdjustment", rest: Floats) -> None:
        if self.weights is None and bool(self.cycles) == bool(earlier.cycles):
            self.weights = earlier.weights
        inherited = earlier.filter and earlier.filter.copy()
        if inherited and (not self.filter or inherited.does_as_well_as(self.filter, rest)):
            inherited.carry_over(rest)
            self.filter = inherited
        if not self.shared_filter:
            self.directions = earlier.directions
            self.shared_filter = earlier.shared_filter and earlier.shared_filter.copy()

    @property
    def filters(self) -> bool:
        return bool(self.filter or self.shared_filter)

    @property
    def does_anything(self) -> bool:
        return bool(self.filters or self.cycles or self.weights is not None)

    @property
    def descriptions(self) -> tuple[str, ...]:
        found = [f"{period.name} removed" for period, _ in self.cycles.spreads] if self.cycles else []
        if self.filter:
            count = int(self.filter.filtered.sum())
            found.append(f"serial dependence removed from {count} feature{'s' * (count != 1)}")
        if self.shared_filter:
            found.append("serial dependence that features share removed")
        if self.weights is not None:
            found.append("features put on one scale")
        return tuple(found)

    def replay(self, regimes: Regimes) -> tuple[Floats, int]:
        """The adjusted past, and its first sound row. See `Adjustment.replay`."""
        past = regimes.past
        rows, sound = past.rows[:, : len(self.level)], 0
        if self.cycles:
            rows, sound = _replay_cycles(self.cycles, regimes._replace(past=past._replace(rows=rows)))
        settled, ticks = regimes.settled, np.array(past.ticks)
        restarts = sorted({0, min(regimes.start, settled), min(sound, settled), settled})
        parts = [self._started(rows[start:stop]) for start, stop in itertools.pairwise(restarts)]
        rows = np.concatenate([*parts, rows[settled:]])
        if self.filter:
            rows[regimes.start : settled] *= self.filter.optimism
        if self.dither is not None:
            add_dither(rows[:settled], ticks, self.dither, self.seed)
        adjust_rows(self.held(), rows[settled:], ticks[settled:], rows[settled:])
        return self._with_new_columns(rows, past.rows), sound

    def apply(self, batch: Batch) -> Floats:
        """Adjust the stream's next rows."""
        if self.cycles:
            rows = self.cycles.remove(batch.rows[:, : len(self.level)], batch.ticks)[0]
            rows = self._with_new_columns(rows, batch.rows)
        else:
            rows = np.array(batch.rows, np.float64, order="C")
        adjust_rows(self.held(), rows, np.array(batch.ticks), rows)
        return rows

    def held(self) -> Held:
        """All but the cycles. It shares the filters' running state, so `adjust_rows` moves this on."""
        return (
            self.level,
            *(self.filter.held() if self.filter else NO_FILTER),
            NO_VALUES if self.weights is None else self.weights,
            self.directions if self.shared_filter and self.directions is not None else NO_ROWS,
            *(self.shared_filter.held() if self.shared_filter else NO_FILTER),
            NO_VALUES if self.dither is None else self.dither,
            self.seed,
        )

    def comparable(self, batch: Batch) -> Floats:
        """Past rows without cycles and on one scale, but unfiltered, so that a shift keeps its size."""
        rows = batch.rows[:, : len(self.level)]
        rows = self.cycles.without_levels(rows, batch.ticks) if self.cycles else rows - self.level
        return self._with_new_columns(_scaled(rows, self.weights), batch.rows)

    def _started(self, rows: Floats) -> Floats:
        """Rows that have no past, filtered and on one scale."""
        rows = np.subtract(rows, self.level, order="C")
        if self.filter:
            rows = self.filter.start(rows)
        if self.weights is not None:
            rows *= self.weights
        if self.shared_filter and self.directions is not None:
            scores = project(rows, self.directions)
            subtract_along(rows, scores - self.shared_filter.start(scores), self.directions)
        return rows

    def _with_new_columns(self, adjusted: Floats, rows: Floats) -> Floats:
        """Categories that came after the learning get no adjustment but the root that counts were given."""
        new = rows[:, len(self.level) :]
        if not new.shape[1]:
            return adjusted
        rooted = self.cycles and self.cycles.counts
        return np.hstack([adjusted, np.sqrt(np.abs(new) + 0.5) - np.sqrt(0.5) if rooted else new])

    def state(self) -> State:
        parts = {name: getattr(self, name) for name in ("cycles", "filter", "shared_filter")}
        return vars(self) | {name: part and vars(part) for name, part in parts.items()}

    @classmethod
    def from_state(cls, state: State) -> "FeatureAdjustment":
        for name in "filter", "shared_filter":
            state[name] = state[name] and Filter(**state[name])
        state["cycles"] = state["cycles"] and Cycles.from_state(state["cycles"])
        return cls(**state)


def _find_cycles(regimes: Regimes, periods: list[Period], one_unit: bool) -> Cycles | None:
    """Cycles are sought across changes, since a cycle that is not yet known is itself a cause of alarms."""
    if periods[-1].spans(regimes.past.ticks[regimes.start : regimes.settled], TURNS_TO_STAND_ALONE):
        regimes = regimes.since(regimes.start)
    rows, _, ticks = regimes.past.cut(0, regimes.settled)
    counts = are_whole(rows)
    parts = np.split(rows, regimes.changes)
    if long := [
        part for part in parts if len(part) >= periods[-1].slots
    ]:  # Steps between them are taken out.
        level = long[-1].mean(axis=0)
        rows = np.vstack(
            [part + level - part.mean(axis=0) if len(part) >= periods[-1].slots else part for part in parts]
        )
    weights = None if one_unit else learn_weights(rows)
    weights = np.ones(rows.shape[1]) if weights is None else weights
    return Cycles.find(rows, ticks, periods, weights * _size_of_one((rows - rows[0]) * weights), counts)


def _replay_cycles(cycles: Cycles, regimes: Regimes) -> tuple[Floats, int]:
    """The past's residuals, and the first that is sound. At each change the cycles move to the new regime."""
    past, longest = regimes.past, cycles.cycles[-1].period
    cycles.forget()
    parts, afresh = [], 0
    for start, stop in itertools.pairwise((0, *regimes.changes, len(past.times))):
        regime, settled = past.cut(start, stop), past.cut(start, min(stop, regimes.settled))
        if longest.spans(settled.ticks, TURNS_TO_STAND_ALONE) and stop == len(past.times):
            cycles.forget()
            afresh = start
        elif longest.spans(past.ticks[:start], 1):
            cycles.move_to(regime.rows, regime.ticks, len(settled.ticks))
        parts.append(cycles.remove(settled.rows, settled.ticks))
    cycles.keep_levels()
    later = past.cut(regimes.settled)
    parts.append(cycles.remove(later.rows, later.ticks))
    known = np.concatenate([known for _, known in parts])
    residuals, sound = np.vstack([rows for rows, _ in parts]), afresh + int(known[afresh:].argmax())
    # The first turn's residuals are zeros, which would be hubs. The next turn's, negated, look like the rest.
    stand_ins = -residuals[sound : 2 * sound - afresh]
    np.copyto(residuals[sound - len(stand_ins) : sound], stand_ins, where=cycles.features)
    return residuals, sound


def _scaled(rows: Floats, weights: Floats | None) -> Floats:
    return rows if weights is None else rows * weights


def _size_of_one(rows: Floats) -> float:
    """A power of two that brings the largest value near 1, so that products of four values stay in range."""
    return math.ldexp(1.0, min(-math.frexp(np.abs(rows).max())[1], 1000))
