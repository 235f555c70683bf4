"""Finds one feature of many that shifts, widens, narrows, sticks, drifts or leaves a constant value."""

from typing import Any

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.changes import onset
from gstream_kernels.changes.temperament import DOUBT, Temperament, doubt_of_cycles
from gstream_kernels.channels.channel import LOOK, QUIET, ChangePoint
from gstream_kernels.channels.feature import cusums
from gstream_kernels.channels.feature.cusums import FIRST_SPREAD, STUCK, Cusums
from gstream_kernels.channels.feature.normal_scores import MOST_RANKED
from gstream_kernels.channels.follower import Follower, Found
from gstream_kernels.channels.recent import Recent
from gstream_kernels.observations.gaps import repeats
from gstream_kernels.observations.stand_ins import completed
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State
from gstream_kernels.thresholds.table import Table

_MOST_LEARNT = 4000
_RECURRING = 2
"""A feature that changes again within this many spans is restless, rather than faulty."""


def feature_channels(rule: Rule, table: Table | None, recent: Recent) -> list["FeatureChannel"]:
    return [FeatureChannel(rule, recent)]


class FeatureChannel(Follower):
    statistic = "feature"

    def __init__(self, rule: Rule, recent: Recent) -> None:
        super().__init__(rule, recent)
        self._cusums: Cusums | None = None
        self._oldest = 0
        self.temperament: Temperament | None = None  # Of what it has just learnt from. It is not stored.

    def _learn(self) -> None:
        ring, old, stop = self._recent.adjusted, self._cusums, self.count
        self.count = self._oldest = max(ring.first, stop - _MOST_LEARNT)
        self.temperament = temperament = Temperament.of(completed(ring.between(self.count, stop).rows))
        doubt = doubt_of_cycles(self._rule.arl) if self._recent.has_cycle else 1.0
        self._cusums = Cusums.empty(ring.width, DOUBT if temperament.doubts_features else doubt)
        values = np.empty(stop - self.count)
        while self.count < stop:
            taken = self._advance(values[: min(stop - self.count, self._recent.step)])
            self.count += taken
            if values[taken - 1] > self.threshold:
                self._look(values[taken - 1], LOOK, learning=True)
        cusums.end_history(tuple(self._cusums), stop - self._oldest)
        if old:  # Runs of one value are those of the raw rows, which have not changed.
            self._cusums.sums[STUCK:, : len(old.starts)] = old.sums[STUCK:]

    def _take(self, rows: Floats, values: Floats) -> tuple[int, int]:
        assert self._cusums is not None
        if rows.shape[1] > len(self._cusums.starts):
            self._cusums = self._cusums.widened(rows.shape[1], 0 if self._recent.has_gaps else self.count)
        taken = self._advance(values)
        return taken, LOOK if values[taken - 1] > self.threshold else QUIET

    @property
    def _ranked(self) -> int:
        return min(self._span, MOST_RANKED) * self._recent.reach // self._recent.span

    def lend(self) -> tuple[Any, ...]:
        assert self._cusums is not None
        return tuple(self._cusums), self._oldest, self._ranked, self.threshold, tuple(self.recorder)

    def _advance(self, values: Floats) -> int:
        assert self._cusums is not None
        recent, ring = self._recent, self._recent.adjusted.ring
        positions = self.count, self._oldest, self._ranked
        if recent.has_gaps:
            first = max(self._oldest, self.count - recent.span)
            raw = recent.raw.rows(first, self.count + len(values))
            repeated = repeats(raw, self.count - first, recent.span)
        elif self._recent.counts:  # A count that stays at zero has fallen; it is not stuck.
            repeated = np.zeros((len(values), ring.shape[1]), bool)
        else:
            repeated = recent.raw.repeated(self.count, self.count + len(values))
            repeated[0] &= self.count > self._oldest
        advance = cusums.advance_singles if ring.itemsize == 4 else cusums.advance_doubles
        return advance(tuple(self._cusums), ring, repeated, positions, self.threshold, values)

    def _look(self, value: float, heed: int, learning: bool = False) -> Found | None:
        """Each feature that has crossed starts afresh from its change. Returns the first that is new."""
        assert self._cusums is not None
        found = None
        while (leader := self._cusums.leader(self.threshold)) is not None:
            row, feature = leader
            aspect = "stuck" if row == STUCK else "spread" if row >= FIRST_SPREAD else "location"
            start = int(self._cusums.starts[feature])
            change = found.change if found else self._onset(feature, aspect, max(start, self._oldest))
            is_new = not learning and self._is_in_its_history(feature)
            recurring = change.position - start < _RECURRING * self._span or is_new
            recurring |= learning and self._cusums.doubtful
            cusums.restart(tuple(self._cusums), feature, change.position, recurring, learning or is_new)
            if not (found or is_new) and abs(change.position - self.regime) > (aspect == "stuck"):
                found = Found(change, value, feature, aspect, self.count)
        return found

    def _is_in_its_history(self, feature: int) -> bool:
        """One that joined late is learnt first, as the others were."""
        births = self._recent.births
        return self._recent.has_gaps and self.count - births[feature] < min(self._rule.history, MOST_RANKED)

    def _onset(self, feature: int, aspect: str, start: int) -> ChangePoint:
        assert self._cusums is not None
        if aspect == "stuck":
            first = max(0, self.count - self._span * 4 // 5)
            seen = np.flatnonzero(~np.isnan(self._recent.raw.between(first, self.count).rows[:, feature]))
            run = self._cusums.run(feature)
            return ChangePoint(first + int(seen[-min(run, len(seen))]), 0.0)
        first, evidence = self._evidence(feature, aspect, start)
        if (
            first < self.regime < self.count
            and evidence[self.regime - first] > evidence.max() - 1.5 * onset.PLAUSIBLE
        ):
            return ChangePoint(self.regime, 0.0)  # One more feature that moved in the latest change.
        return self._locate(feature, aspect, start, first, self.count - 1)

    def state(self) -> State:
        return super().state() | {"cusums": self._cusums, "oldest": self._oldest}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._cusums, self._oldest = state["cusums"] and Cusums(*state["cusums"]), state["oldest"]
