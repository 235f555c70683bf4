"""A threshold table: for one window and set of graphs, thresholds as a function of a history's summaries."""

import bisect
import functools
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.errors import InputError
from gstream_kernels.knn.null_moments import GraphSummary
from gstream_kernels.migrations import Format
from gstream_kernels.parameters.stopping_rule import Rule, Scale

TABLE: Format[Callable[[dict[str, Any]], None]] = Format([])
"""A step edits a table's JSON as it is read. It must leave the thresholds as they were: runs and saved
detectors hold copies of their tables, and go on with those."""
FORMAT = TABLE.version

ARLS = 10 ** np.concatenate([np.arange(0.5, 4, 0.25), np.arange(4, 9.5, 0.5)])
"""The run lengths that a table has rows for. Elsewhere a threshold is linear in their logarithm."""

_OBSERVATIONS_SUMMARISED = 200


class TableKey(NamedTuple):
    """The settings that a table depends on."""

    window: int
    scales: tuple[Scale, ...]
    xi: float

    @classmethod
    def of(cls, rule: Rule) -> "TableKey":
        return cls(rule.window, rule.scales, rule.xi)

    @property
    def name(self) -> str:
        graphs = "-".join(f"k{scale.k}-lags{scale.min_lag}to{scale.max_lag}" for scale in self.scales)
        return f"window{self.window}-{graphs}-xi{self.xi!r}"


def windows_summarised(window: int) -> int:
    """A small window says little about its stream, so its summaries are averaged with the next ones'."""
    return -(-_OBSERVATIONS_SUMMARISED // window)


def index_of(summaries: Sequence[GraphSummary], scales: Sequence[Scale]) -> Floats:
    """Where a history stands in a table. Five numbers for each graph, none of which depends on the order."""
    index = []
    for summary, scale in zip(summaries, scales, strict=True):
        shortest_side = min(scale.min_lag, summary.size - scale.max_lag)
        x = np.array([float(summary.size - shortest_side)])
        hubs = math.log(summary.degree_variance / summary.k**2 + 0.05)
        skews = summary.skewness("W", x)[0], summary.skewness("D", x)[0]
        index += [*skews, summary.clumping, summary.p / summary.k, hubs]
    return np.array(index)


_pairs_among = functools.cache(np.triu_indices)


def terms_of(standardised: Floats) -> Floats:
    """The terms of a full quadratic, along the last axis."""
    with_one = np.concatenate([np.ones_like(standardised[..., :1]), standardised], axis=-1)
    first, second = _pairs_among(with_one.shape[-1])
    return with_one[..., first] * with_one[..., second]


@dataclass(frozen=True, eq=False)
class Table:
    key: TableKey
    steps: int  # Simulated for each family.
    arls: Floats
    bounds: Floats  # The index's least, mean, greatest and standard deviation over the simulated histories.
    coefficients: dict[str, Floats]  # By statistic: [run length, term].
    ranges: dict[str, Floats]  # By statistic: [run length, least or greatest] of the families' thresholds.

    def threshold(self, statistic: str, arl: float, index: Floats) -> float:
        return self.thresholds(statistic, [arl], index)[0]

    def thresholds(self, statistic: str, arls: Sequence[float], index: Floats) -> list[float]:
        """The fit is trusted only a little way beyond the simulated histories."""
        least, mean, greatest, spread = self.bounds
        terms = terms_of((index.clip(least - 0.3 * spread, greatest + 0.3 * spread) - mean) / spread)
        low, high = self.ranges[statistic].T
        fitted = (self.coefficients[statistic] * terms).sum(axis=1)
        levels = np.maximum.accumulate(fitted.clip(1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low)).tolist()
        known, found = self.arls.tolist(), []
        for arl in arls:
            row = bisect.bisect_left(known, arl, 1, len(known) - 1)
            share = math.log(arl / known[row - 1]) / math.log(known[row] / known[row - 1])
            found.append(levels[row - 1] + share * (levels[row] - levels[row - 1]))
        return found

    def to_json(self) -> str:
        fields = vars(self) | {"format": TABLE.version, "key": self.key._asdict()}
        return json.dumps(fields, default=np.ndarray.tolist, separators=(",", ":")) + "\n"

    @classmethod
    def from_json(cls, text: str) -> "Table":
        try:
            stored = json.loads(text)
            for step in TABLE.steps_from(stored["format"], "This threshold table"):
                step(stored)
            key = stored["key"]
            return cls(
                TableKey(key["window"], tuple(Scale(*scale) for scale in key["scales"]), key["xi"]),
                stored["steps"],
                np.array(stored["arls"]),
                np.array(stored["bounds"]),
                {name: np.array(rows) for name, rows in stored["coefficients"].items()},
                {name: np.array(rows) for name, rows in stored["ranges"].items()},
            )
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"This threshold table is damaged: {error!r}.") from None
