"""`scan` and `threshold`: the paper's statistics and thresholds, on data as given."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gstream.observations import as_rows
from gstream.tables import load_table
from gstream_kernels.arrays import Floats
from gstream_kernels.calibration import Calibration, resampled, threshold_by_simulation
from gstream_kernels.dataset import Dataset, PrecomputedDataset, VectorDataset
from gstream_kernels.errors import InputError
from gstream_kernels.options import DetectorOptions, Metric
from gstream_kernels.rule import METHODS, Rule


@dataclass(frozen=True, eq=False)
class Scan:
    """The statistics of each full window. Element i is the maximum over lags for rows i to i + window - 1."""

    Z: Floats
    W: Floats
    S: Floats
    M: Floats
    window: int

    def __len__(self) -> int:
        return len(self.M)

    def __repr__(self) -> str:
        top = int(self.M.argmax())
        return (
            f"<Scan: {len(self):,} windows of {self.window}; M peaks at {self.M[top]:.2f} "
            f"in the one that ends at row {top + self.window - 1:,}>"
        )


def scan(
    data: Any,
    *,
    window: int = 200,
    k: int | Literal["auto"] = 5,
    min_lag: int | None = None,
    max_lag: int | None = None,
    metric: Metric = "euclidean",
    xi: float = 1.0,
) -> Scan:
    """The statistics Z, W, S and M at every step. `data` has one observation to a row.

    With `metric="precomputed"` it is the square matrix of their distances.

    >>> scan(np.random.default_rng(0).normal(size=(230, 4))).M.shape
    (31,)
    """
    rule = _rule(metric, window=window, k=k, min_lag=min_lag, max_lag=max_lag, xi=xi)
    z, w, s, m = np.ascontiguousarray(_dataset(data, rule, metric).statistics().T)
    return Scan(z, w, s, m, rule.window)


def threshold(
    history: Any,
    *,
    statistic: str = "M",
    arl: float = 10_000,
    window: int = 200,
    k: int | Literal["auto"] = 5,
    min_lag: int | None = None,
    max_lag: int | None = None,
    metric: Metric = "euclidean",
    xi: float = 1.0,
    method: str = "table",
) -> float:
    """The threshold at which data like the history raises one false alarm in `arl` observations.

    "table", "skew" (the paper's A2) and "asymptotic" (its A1) use the graph of the history's last window.
    "simulate" reshuffles a history of at least two windows. It also takes a generator of unchanged data in
    the history's place: a function of a NumPy random generator and a count, which returns that many rows.
    """
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
    settings = {"window": window, "k": k, "min_lag": min_lag, "max_lag": max_lag, "xi": xi, "arl": arl}
    simulated = method == "simulate"
    rule = _rule(metric, statistic=(statistic,), threshold="table" if simulated else method, **settings)
    for note in rule.notes:
        warnings.warn(note, stacklevel=2)
    if callable(history):
        if not simulated:
            raise InputError("A generator of data serves only method='simulate'. Give a history.")
        return _from_generator(history, rule, metric)
    dataset = _dataset(history, rule, metric)
    if not simulated:
        calibration = Calibration(rule, rule.statistics[0], load_table(rule))
        return calibration.add_window(dataset.window_at(len(dataset) - rule.window))
    if len(dataset) < 2 * rule.window:
        raise InputError(
            f"method='simulate' needs a history of at least two windows ({2 * rule.window}), not {len(dataset)}."
        )
    draw = resampled(len(dataset), rule.window, dataset.measurer(0))
    return threshold_by_simulation(rule, rule.statistics[0], draw)


def _from_generator(generate: Callable[[np.random.Generator, int], Any], rule: Rule, metric: Metric) -> float:
    random = np.random.default_rng(0)

    def draw(count: int) -> Floats:
        rows = as_rows(generate(random, count))
        if len(rows) != count:
            raise InputError(f"The generator was asked for {count} rows and returned {len(rows)}.")
        return rows

    append = VectorDataset(draw(rule.window), rule).appender()
    return threshold_by_simulation(
        rule, rule.statistics[0], lambda position, count: append(draw(count), position)
    )


def _rule(metric: Metric, **options: Any) -> Rule:
    return Rule.from_options(DetectorOptions(metric=None if metric == "precomputed" else metric, **options))


def _dataset(data: Any, rule: Rule, metric: Metric) -> Dataset:
    rows = as_rows(data)
    if len(rows) < rule.window:
        raise InputError(f"There are {len(rows)} observations, fewer than the window ({rule.window}).")
    return PrecomputedDataset(rows, rule) if metric == "precomputed" else VectorDataset(rows, rule)
