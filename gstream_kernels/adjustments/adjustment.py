"""All that is done to a stream's observations before distances are taken."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gstream_kernels.adjustments.features import FeatureAdjustment
from gstream_kernels.adjustments.periods import Period
from gstream_kernels.adjustments.regimes import Regimes
from gstream_kernels.adjustments.scaling import are_whole
from gstream_kernels.arrays import Floats
from gstream_kernels.metrics.spec import MetricSpec
from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.serialization import State

# Counts are sparse if this many features are in use, and the average event falls among few others.
_MANY_FEATURES = 50
_FEW_EVENTS = 5
_SHARE_OF_TOTAL = 0.6
"""The total makes distances vary this much, against all the features together."""


class Known(NamedTuple):
    """What is known of a stream without looking at its values."""

    kind: MetricSpec
    periods: list[Period]
    counts: bool


@dataclass
class Adjustment:
    """The features' adjustment and, for sparse counts, their total as one more feature, which comes first.

    A busy day's sparse counts are no nearer to another busy day's than to a quiet day's. So without the
    total, a graph hardly sees even a doubling.
    """

    features: FeatureAdjustment
    total: FeatureAdjustment | None = None
    total_weight: float = 0.0

    @classmethod
    def learn(
        cls, regimes: Regimes, known: Known, earlier: "Adjustment | None", young: bool, levels: int = 1
    ) -> "Adjustment | None":
        """What the past shows a need for, if anything. `earlier` fills in for a `young` regime."""
        prior = earlier if young else None
        one_unit = known.counts or known.kind.transform is not None
        model = cls(
            FeatureAdjustment.learn(
                regimes, known.periods, one_unit, prior.features if prior else None, levels
            )
        )
        present = regimes.past.rows[regimes.start : regimes.settled]
        if not known.kind.transform and ((earlier and earlier.total) or _are_sparse_counts(present)):
            totals = regimes._replace(past=_totals(regimes.past))
            model.total = FeatureAdjustment.learn(
                totals, known.periods, True, prior.total if prior else None, levels
            )
            if prior and prior.total_weight:
                model.total_weight = prior.total_weight
            else:
                model.total_weight = model._weight_for_total(regimes, 2 if known.kind.squared else 1)
        return model if model.total or model.features.does_anything else None

    def _weight_for_total(self, regimes: Regimes, power: int) -> float:
        self.total_weight = 1.0
        rows, sound = self.replay(regimes)
        rows = rows[max(regimes.start, sound) : regimes.settled][-400:]
        if len(rows) < 10:
            return 0.0
        terms = np.abs(rows[3:] - rows[:-3]) ** power
        of_total, of_rest = terms[:, 0].std(), terms[:, 1:].sum(axis=1).std()
        return float(_SHARE_OF_TOTAL * of_rest / of_total) ** (1 / power) if of_total else 0.0

    @property
    def filters(self) -> bool:
        return self.features.filters or bool(self.total and self.total.filters)

    @property
    def has_cycles(self) -> bool:
        return bool(self.features.cycles or (self.total and self.total.cycles))

    @property
    def descriptions(self) -> tuple[str, ...]:
        if not self.total:
            return self.features.descriptions
        details = [text.replace(" from 1 feature", "") for text in self.total.descriptions]
        total = "total count added as a feature" + (f" ({', '.join(details)})" if details else "")
        return (*self.features.descriptions, total)

    def replay(self, regimes: Regimes) -> tuple[Floats, int]:
        """Adjust the past that this was learnt from, which readies it for the rows that follow.

        Also returns the first row whose adjustment is sound: in the first turn of a cycle there is nothing to
        compare with.
        """
        rows, sound = self.features.replay(regimes)
        if not self.total:
            return rows, sound
        totals, total_sound = self.total.replay(regimes._replace(past=_totals(regimes.past)))
        return np.hstack([totals * self.total_weight, rows]), max(sound, total_sound)

    def apply(self, batch: Batch) -> Floats:
        """Adjust the stream's next rows."""
        rows = self.features.apply(batch)
        return np.hstack([self.total.apply(_totals(batch)) * self.total_weight, rows]) if self.total else rows

    def state(self) -> State:
        total = self.total and self.total.state()
        return {"features": self.features.state(), "total": total, "total_weight": self.total_weight}

    @classmethod
    def from_state(cls, state: State) -> "Adjustment":
        total = state["total"] and FeatureAdjustment.from_state(state["total"])
        return cls(FeatureAdjustment.from_state(state["features"]), total, state["total_weight"])


def _totals(batch: Batch) -> Batch:
    return batch._replace(rows=batch.rows.sum(axis=1, keepdims=True))


def _are_sparse_counts(rows: Floats) -> bool:
    if rows.shape[1] < _MANY_FEATURES or not are_whole(rows):
        return False
    if np.count_nonzero(rows.any(axis=0)) < _MANY_FEATURES:
        return False
    means = rows.mean(axis=0)
    return bool(np.sum(means * means) < _FEW_EVENTS * means.sum())
