"""All that is done to a stream's observations before distances are taken."""

import copy
from dataclasses import dataclass

import numpy as np

from gstream_kernels.adjusting.cycles import Cycles
from gstream_kernels.adjusting.dependence import Filter, leading_directions, project
from gstream_kernels.adjusting.dials import Dial
from gstream_kernels.adjusting.units import learn_weights, look_like_counts
from gstream_kernels.arrays import Flags, Floats
from gstream_kernels.past import Batch
from gstream_kernels.snapshot import State

_LEAST_TO_LEARN = 12
_MOST_FOR_FILTERS = 2000
TURNS_TO_STAND_ALONE = 4
"""A regime's cycles owe nothing to the time before it once it has been round them this often."""


@dataclass
class Adjustment:
    """In order: cycles, the level, each feature's filter, units, and a filter for what features share."""

    level: Floats
    cycles: Cycles | None = None
    filter: Filter | None = None
    weights: Floats | None = None
    directions: Floats | None = None
    shared_filter: Filter | None = None

    @classmethod
    def learn(
        cls,
        past: Batch,
        regime: int,
        dials: list[Dial],
        one_unit: bool,
        earlier: "Adjustment | None" = None,
        levels: int = 1,
    ) -> "Adjustment | None":
        """What the past shows a need for, if anything. The present regime starts at its row `regime`.

        A young regime is too short to show all that it needs, so `earlier` fills in, at the new level.
        `levels` counts the means that have been fitted to the rows, each of which hides some dependence.
        """
        rows = past.rows[regime:][-_MOST_FOR_FILTERS:]
        one_unit = one_unit or look_like_counts(rows)
        model = cls(np.zeros(rows.shape[1]))
        if dials:
            source = past.cut(_cycles_start(dials[-1], past, regime))
            levelled = _levelled(source.rows, regime - (len(past.times) - len(source.times)), dials[-1].slots)
            weights = None if one_unit else learn_weights(levelled)
            weights = np.ones(rows.shape[1]) if weights is None else weights
            weights = weights * _size_of_one((levelled - levelled[0]) * weights)
            model.cycles = Cycles.find(levelled, source.ticks, dials, weights, _are_counts(source.rows))
        if model.cycles:
            residuals, known = model._replay_cycles(past, regime, len(past.times))
            rows = residuals[regime:][known[regime:] | ~known[regime:].any()][-_MOST_FOR_FILTERS:]
        model.level = rows[0] + (rows - rows[0]).mean(
            axis=0
        )  # A plain mean of equal numbers can differ from them.
        if len(rows) >= _LEAST_TO_LEARN:
            model._learn_filters(rows - model.level, one_unit, levels)
        if earlier and len(earlier.level) == len(model.level):
            model._inherit(earlier)
        return model if model.descriptions else None

    def _learn_filters(self, rest: Floats, one_unit: bool, levels: int) -> None:
        weights = None if one_unit else learn_weights(rest)
        scaled = rest if weights is None else rest * weights
        self.filter = Filter.learn(scaled * _size_of_one(scaled), levels)
        if self.filter:
            rest = self.filter.start(rest)
            weights = None if one_unit else learn_weights(rest)
            scaled = rest if weights is None else rest * weights
        self.weights = weights
        scaled = (scaled - scaled.mean(axis=0)) * _size_of_one(scaled)
        directions = leading_directions(scaled)
        shared = Filter.learn(project(scaled, directions), levels) if len(directions) else None
        if shared:
            self.directions, self.shared_filter = directions, shared

    def _inherit(self, earlier: "Adjustment") -> None:
        if self.weights is None and bool(self.cycles) == bool(earlier.cycles):
            self.weights = earlier.weights
        if earlier.filter and (not self.filter or self.filter.filtered.sum() < earlier.filter.filtered.sum()):
            self.filter = copy.deepcopy(earlier.filter)
            self.filter.optimism[:] = 1
        if not self.shared_filter:
            self.directions, self.shared_filter = earlier.directions, copy.deepcopy(earlier.shared_filter)

    @property
    def filters(self) -> bool:
        return bool(self.filter or self.shared_filter)

    @property
    def descriptions(self) -> tuple[str, ...]:
        found = [f"{dial.name} removed" for dial, _ in self.cycles.spreads] if self.cycles else []
        if self.filter:
            count = int(self.filter.filtered.sum())
            found.append(f"serial dependence removed from {count} feature{'s' * (count != 1)}")
        if self.shared_filter:
            found.append("serial dependence that features share removed")
        if self.weights is not None:
            found.append("features put on one scale")
        return tuple(found)

    def replay(self, past: Batch, regime: int, learnt_to: int) -> tuple[Floats, int]:
        """Adjust past rows afresh, which readies the adjustment for the rows that follow them.

        It was learnt from rows `regime` to `learnt_to - 1`. Also returns the first row whose adjustment
        is sound: in the first turn of a cycle there is nothing to compare with.
        """
        rows, sound = past.rows[:, : len(self.level)], 0
        if self.cycles:
            rows, known = self._replay_cycles(past._replace(rows=rows), regime, learnt_to)
            sound = int(known.argmax())
        parts = [
            self._filtered(part, fresh=True) for part in np.split(rows, sorted({regime, sound})) if len(part)
        ]
        rows = np.vstack(parts)
        if self.filter:
            rows[regime:learnt_to] *= self.filter.optimism
        return self._with_new_columns(rows, past.rows), sound

    def apply(self, batch: Batch) -> Floats:
        """Adjust the stream's next rows."""
        rows = batch.rows[:, : len(self.level)]
        if self.cycles:
            rows = self.cycles.remove(rows, batch.ticks)[0]
        return self._with_new_columns(self._filtered(rows, fresh=False), batch.rows)

    def comparable(self, batch: Batch) -> Floats:
        """Past rows without cycles and on one scale, but unfiltered, so that a shift keeps its size."""
        rows = batch.rows[:, : len(self.level)]
        rows = self.cycles.without_levels(rows, batch.ticks) if self.cycles else rows - self.level
        return self._with_new_columns(rows if self.weights is None else rows * self.weights, batch.rows)

    def _replay_cycles(self, past: Batch, regime: int, learnt_to: int) -> tuple[Floats, Flags]:
        assert self.cycles is not None
        cycles = self.cycles
        before, learnt, later = past.cut(0, regime), past.cut(regime, learnt_to), past.cut(learnt_to)
        cycles.forget()
        parts = [cycles.remove(before.rows, before.ticks)]
        longest = cycles.cycles[-1].dial
        if longest.spans(learnt.ticks, TURNS_TO_STAND_ALONE):
            cycles.forget()
        elif longest.spans(before.ticks, 1):
            cycles.move_to(learnt.rows, learnt.ticks)
        parts.append(cycles.remove(learnt.rows, learnt.ticks))
        cycles.keep_levels()
        parts.append(cycles.remove(later.rows, later.ticks))
        return np.vstack([rows for rows, _ in parts]), np.concatenate([known for _, known in parts])

    def _filtered(self, rows: Floats, fresh: bool) -> Floats:
        rows = rows - self.level
        if self.filter:
            rows = self.filter.start(rows) if fresh else self.filter.apply(rows)
        if self.weights is not None:
            rows *= self.weights
        if self.shared_filter and self.directions is not None:
            scores = project(rows, self.directions)
            surprises = self.shared_filter.start(scores) if fresh else self.shared_filter.apply(scores)
            rows -= project(scores - surprises, self.directions.T)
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
    def from_state(cls, state: State) -> "Adjustment":
        for name in "filter", "shared_filter":
            state[name] = state[name] and Filter(**state[name])
        state["cycles"] = state["cycles"] and Cycles.from_state(state["cycles"])
        return cls(**state)


def _cycles_start(longest: Dial, past: Batch, regime: int) -> int:
    """Cycles are sought across changes, since an unknown cycle is itself a cause of alarms."""
    return regime if longest.spans(past.ticks[regime:], TURNS_TO_STAND_ALONE) else 0


def _levelled(rows: Floats, regime: int, turn: int) -> Floats:
    """The rows with the step at the regime's start taken out, if each side is at least a turn long."""
    if min(regime, len(rows) - regime) < turn:
        return rows
    before, since = rows[:regime], rows[regime:]
    return np.vstack([before + (since.mean(axis=0) - before.mean(axis=0)), since])


def _are_counts(rows: Floats) -> bool:
    return bool(rows.min() >= 0 and (rows == np.floor(rows)).all())


def _size_of_one(rows: Floats) -> float:
    """A power of two that brings the largest value near 1, so that products of four values stay in range."""
    return float(np.ldexp(1.0, min(-np.frexp(np.abs(rows).max())[1], 1000)))
