"""From simulated statistics to thresholds, powers and delays, with their standard errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.measuring import Estimate, mean_of
from gstream_kernels.arrays import Floats


def error_of_share(share: float, runs: int) -> float:
    """As if one more run had fallen on each side, so that 0 and 1 have an error too."""
    inside = (runs * share + 1) / (runs + 2)
    return math.sqrt(inside * (1 - inside) / runs)


def alarms_at(series: Floats, level: float, window: int) -> tuple[int, int]:
    """Alarms, and observations monitored, when each alarm is followed by a fresh history."""
    alarms, resume = 0, 0
    crossings = np.flatnonzero(series > level)
    while (following := np.searchsorted(crossings, resume)) < len(crossings):
        alarms, resume = alarms + 1, int(crossings[following]) + 1 + window
    return alarms, max(len(series), resume) - alarms * window


def level_for(series: Floats, arl: float, window: int) -> float:
    """The lowest threshold at which unchanged data runs for `arl` observations an alarm."""
    low, high = float(series.min()), float(series.max())
    for _ in range(20):
        middle = (low + high) / 2
        alarms, monitored = alarms_at(series, middle, window)
        low, high = (low, middle) if alarms * arl <= monitored else (middle, high)
    return high


@dataclass(frozen=True)
class Delays:
    """For each run, the changed observations up to and including the one that raised its first alarm.

    It is 0 or less for a false alarm and infinite for a miss. Where the threshold was simulated, `nearby`
    holds the same for thresholds one standard error lower and higher.
    """

    values: Floats
    nearby: tuple[Floats, Floats] | None = None

    @classmethod
    def under(cls, thresholds: Floats | float, trials: Floats, quiet: int) -> "Delays":
        crossed = trials > np.reshape(thresholds, (-1, 1))
        return cls(np.where(crossed.any(axis=1), crossed.argmax(axis=1) + 1.0 - quiet, np.inf))

    @classmethod
    def by_monte_carlo(
        cls, unchanged: Floats, arl: float, window: int, trials: Floats, quiet: int
    ) -> "Delays":
        series = np.ascontiguousarray(unchanged)
        doubt = math.exp(math.sqrt((arl + window) / len(series)))  # One over the root of the alarms seen.
        lower, middle, upper = (
            cls.under(level_for(series, target, window), trials, quiet).values
            for target in (arl / doubt, arl, arl * doubt)
        )
        return cls(middle, (lower, upper))

    def power(self, within: float) -> Estimate:
        """The share that alarm so soon, among the runs without a false alarm."""
        return self._estimate(lambda delays: delays[delays > 0] <= within)

    def mean(self) -> Estimate:
        """The mean delay of the runs that found the change."""
        return self._estimate(lambda delays: delays[(delays > 0) & np.isfinite(delays)])

    def _estimate(self, sample: Callable[[Floats], np.ndarray]) -> Estimate:
        samples = [sample(delays) for delays in (self.values, *(self.nearby or ()))]
        if min(map(len, samples)) < 2:
            return Estimate(math.nan, math.nan)
        value, error = mean_of(samples[0].tolist())
        if samples[0].dtype == bool:
            error = error_of_share(value, len(samples[0]))
        from_threshold = (samples[2].mean() - samples[1].mean()) / 2 if self.nearby else 0.0
        return Estimate(value, math.hypot(error, from_threshold))
