"""All that is done to a stream's observations before distances are taken."""

import copy
from dataclasses import dataclass

import numpy as np

from gstream_kernels.adjusting.cycles import Cycles, Dial
from gstream_kernels.adjusting.dependence import Filter, leading_directions, project
from gstream_kernels.adjusting.units import learn_weights, look_like_counts
from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.past import Batch
from gstream_kernels.snapshot import State

LEAST_TO_LEARN = 12
_MOST_FOR_FILTERS = 2000


@dataclass
class Adjustment:
    """In order: cycles, the level, each feature's filter, units, and a filter for what features share."""

    level: Floats
    cycles: Cycles | None = None
    filter: Filter | None = None
    weights: Floats | None = None
    directions: Floats | None = None
    shared_filter: Filter | None = None
    cycles_span: tuple[int, int] = (0, 0)  # The first and last tick that the cycles were learnt from.

    @classmethod
    def learn(
        cls, past: Batch, regime: int, dials: list[Dial], counts: bool, earlier: "Adjustment | None"
    ) -> "Adjustment | None":
        """What the past shows a need for, if anything. The present regime starts at its row `regime`.

        A young regime is too short to show all that it needs, so `earlier` fills in, at the new level.
        """
        rows, ticks = past.rows[regime:][-_MOST_FOR_FILTERS:], past.ticks[regime:][-_MOST_FOR_FILTERS:]
        one_unit = counts or look_like_counts(rows)
        first_weights = None if one_unit or len(rows) < LEAST_TO_LEARN else learn_weights(rows)
        weights = np.ones(rows.shape[1]) if first_weights is None else first_weights
        # Tests multiply four values together, which must neither overflow nor vanish.
        weights = weights * _size_of_one((rows - rows[0]) * weights)
        model = cls(np.zeros(rows.shape[1]))
        if dials:
            model._learn_cycles(past, regime, dials, weights)
        steady = model._without_cycles(rows, ticks, True)
        # The mean of equal numbers is not always that number.
        model.level = steady[0] + (steady - steady[0]).mean(axis=0)
        rest = steady - model.level
        if len(rows) >= LEAST_TO_LEARN:
            model._learn_filters(rest, one_unit)
        if earlier and len(earlier.level) == len(model.level):
            model._inherit(earlier)
        return model if model.descriptions else None

    def _learn_cycles(self, past: Batch, regime: int, dials: list[Dial], weights: Floats) -> None:
        dials = [dial for dial in dials if dial.turns(past.ticks) >= 1.99]
        if not dials:
            return
        before, since = past.cut(0, regime), past.cut(regime)
        longest = dials[-1]
        if longest.turns(since.ticks) >= 2.99:
            source = since
        else:
            source = before if longest.turns(before.ticks) >= 1.99 else past
        self.cycles = Cycles.learn(source.rows, source.ticks, dials, weights)
        self.cycles_span = int(source.ticks[0]), int(source.ticks[-1])
        if self.cycles and source is before:
            self.cycles.refit_gains(since.rows, since.ticks)

    def _learn_filters(self, rest: Floats, one_unit: bool) -> None:
        weights = None if one_unit else learn_weights(rest)
        scaled = rest if weights is None else rest * weights
        self.filter = Filter.learn(scaled * _size_of_one(scaled))
        if self.filter:
            rest = self.filter.start(rest)
            weights = None if one_unit else learn_weights(rest)
            scaled = rest if weights is None else rest * weights
        self.weights = weights
        scaled = (scaled - scaled.mean(axis=0)) * _size_of_one(scaled)
        directions = leading_directions(scaled)
        shared = Filter.learn(project(scaled, directions)) if len(directions) else None
        if shared:
            self.directions, self.shared_filter = directions, shared

    def _inherit(self, earlier: "Adjustment") -> None:
        if self.weights is None:
            self.weights = earlier.weights
        if earlier.filter and (not self.filter or self.filter.filtered.sum() < earlier.filter.filtered.sum()):
            self.filter = copy.deepcopy(earlier.filter)
        if not self.shared_filter:
            self.directions, self.shared_filter = earlier.directions, copy.deepcopy(earlier.shared_filter)

    @property
    def descriptions(self) -> tuple[str, ...]:
        found = [f"{cycle.dial.name} removed" for cycle in self.cycles.cycles] if self.cycles else []
        if self.filter:
            found.append(f"serial dependence removed from {self.filter.filtered.sum()} features")
        if self.shared_filter:
            found.append("serial dependence that features share removed")
        if self.weights is not None:
            found.append("features put on one scale")
        return tuple(found)

    def start(self, batch: Batch) -> Floats:
        """Adjust past rows afresh, which readies the filters for the rows that follow."""
        return self._adjust(batch, fresh=True)

    def apply(self, batch: Batch) -> Floats:
        """Adjust the stream's next rows."""
        return self._adjust(batch, fresh=False)

    def comparable(self, batch: Batch) -> Floats:
        """Past rows without cycles and on one scale, but unfiltered, so that a shift keeps its size."""
        rows = self._without_cycles(batch.rows[:, : len(self.level)], batch.ticks, True) - self.level
        return self._with_new_columns(rows if self.weights is None else rows * self.weights, batch.rows)

    def _adjust(self, batch: Batch, fresh: bool) -> Floats:
        rows = self._without_cycles(batch.rows[:, : len(self.level)], batch.ticks, fresh) - self.level
        if self.filter:
            rows = self.filter.start(rows) if fresh else self.filter.apply(rows)
        if self.weights is not None:
            rows *= self.weights
        if self.shared_filter and self.directions is not None:
            scores = project(rows, self.directions)
            surprises = self.shared_filter.start(scores) if fresh else self.shared_filter.apply(scores)
            rows -= project(scores - surprises, self.directions.T)
        return self._with_new_columns(rows, batch.rows)

    def _without_cycles(self, rows: Floats, ticks: Ints, past: bool) -> Floats:
        if not self.cycles:
            return rows
        first, last = self.cycles_span
        return self.cycles.remove(rows, ticks, past and (first <= ticks) & (ticks <= last))

    def _with_new_columns(self, adjusted: Floats, rows: Floats) -> Floats:
        """Categories that appeared after the learning need no adjustment but the root that counts were given."""
        new = rows[:, len(self.level) :]
        if not new.shape[1]:
            return adjusted
        rooted = self.cycles and self.cycles.counts
        return np.hstack([adjusted, np.sqrt(np.abs(new) + 0.5) - np.sqrt(0.5) if rooted else new])

    def state(self) -> State:
        parts = {name: getattr(self, name) for name in ("cycles", "filter", "shared_filter")}
        return vars(self) | {name: part and vars(part) for name, part in parts.items()}

    @classmethod
    def from_state(cls, state: State) -> "Adjustment":
        filters = {name: state[name] and Filter(**state[name]) for name in ("filter", "shared_filter")}
        cycles = state["cycles"] and Cycles.from_state(state["cycles"])
        return cls(**state | filters | {"cycles": cycles, "cycles_span": tuple(state["cycles_span"])})


def _size_of_one(rows: Floats) -> float:
    """A power of two that brings the largest value near 1."""
    return float(np.ldexp(1.0, min(-np.frexp(np.abs(rows).max())[1], 1000)))
