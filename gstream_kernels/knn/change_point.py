"""Where in the window its change lies."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.knn.edge_counts import D, W
from gstream_kernels.parameters.stopping_rule import Scale


@dataclass(frozen=True, eq=False)
class Profile:
    """One graph's statistics at each split of the window."""

    scale: Scale
    values: Floats  # [statistic, x], where x observations come before the split.

    def peak(self, statistic: int) -> float:
        size = self.values.shape[1]
        scanned = self.values[statistic, size - self.scale.max_lag : size - self.scale.min_lag + 1]
        return float(scanned.max(initial=-np.inf))


class Estimate(NamedTuple):
    lag: int  # Observations since the change.
    strength: float


def weights_of_evidence(statistic: str, xi: float) -> tuple[float, float]:
    """Those of W and of D. A part that the statistic does not see says nothing on where its change is."""
    return 0.0 if statistic == "M" and not xi else 1.0, 0.0 if statistic == "W" else 1.0


def locate(profiles: list[Profile], statistic: str, xi: float, within: Scale | None = None) -> Estimate:
    """The split with the most evidence, among all splits or those `within` a scale's lags.

    An early alarm's best scanned split is at the minimum lag, before the true change, so shorter lags count.
    """
    of_location, of_spread = weights_of_evidence(statistic, xi)
    evidence = np.max(
        [of_location * np.maximum(p.values[W], 0) ** 2 + of_spread * p.values[D] ** 2 for p in profiles],
        axis=0,
    )
    size = len(evidence)
    first, last = (size - within.max_lag, size - within.min_lag) if within else (1, size - 1)
    split = first + int(np.argmax(evidence[first : last + 1]))
    return Estimate(len(evidence) - split, float(evidence[split]))
