"""Run lengths measured on simulated, unchanged data, and carried further along the analytic tail."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gstream_kernels.arrays import Floats, Singles
from gstream_kernels.compiling import hot_kernel
from gstream_kernels.moments import GraphSummary
from gstream_kernels.rule import STATISTICS, Scale
from gstream_kernels.scanner import CHUNK, Scanner

Measure = Callable[[int, int], Singles]
"""Draws `count` more observations, numbered from `position`, and returns their distance rows."""

_LEAST_ALARMS = 120
"""A measured run length is used while it rests on this many alarms: its standard error is then 9%."""


@dataclass(frozen=True)
class Simulation:
    window: int
    scales: tuple[Scale, ...]
    xi: float
    peaks: Floats  # [step, statistic], the larger of the scales' values
    histories: list[list[GraphSummary]]  # [sampled window][scale]

    @classmethod
    def run(
        cls, measure: Measure, window: int, scales: tuple[Scale, ...], xi: float, steps: int, histories: int
    ) -> "Simulation":
        scanner = Scanner(window, scales, xi)
        scanner.fill(measure(0, window), 0)
        peaks, limits = np.empty((steps, len(STATISTICS))), np.full(len(STATISTICS), np.inf)
        sampled: list[list[GraphSummary]] = []
        for done in range(0, steps, CHUNK):
            if len(sampled) * steps <= done * histories:
                sampled.append(summarise(scanner))
            rows = measure(scanner.position, min(CHUNK, steps - done))
            peaks[done : done + CHUNK] = scanner.advance(rows, limits).max(axis=1)
        return cls(window, scales, xi, peaks, sampled)

    def thresholds(self, statistic: str, arls: Floats) -> Floats:
        """The threshold for each average run length."""
        from gstream_kernels.analytic import analytic_rate  # SciPy is slow to import, and seldom needed.

        series = np.ascontiguousarray(self.peaks[:, STATISTICS.index(statistic)])
        levels = np.linspace(np.median(series), series.max(), 160)
        counts = np.zeros((len(levels), 2))
        _count_alarms(series, levels, self.window, counts)
        enough = max(1, int(np.sum(counts[:, 1] >= min(_LEAST_ALARMS, counts[0, 1] / 3))))
        levels = levels[:enough]
        log_arls = np.log(counts[:enough, 0] / counts[:enough, 1].clip(1))

        # Beyond what was measured the formula gives the shape, joined on over the last factor of three.
        some = self.histories[:: max(1, len(self.histories) // 4)]
        rates = [analytic_rate(history, self.scales, statistic, self.xi, "gamma") for history in some]

        def by_formula(thresholds: Sequence[float] | Floats) -> Floats:
            return -np.log([max(np.mean([rate(b) for rate in rates]), 1e-300) for b in thresholds])

        joint = np.flatnonzero(log_arls >= log_arls[-1] - np.log(3))
        joint = joint[:: max(1, len(joint) // 6)]
        offset = np.mean(log_arls[joint] - by_formula(levels[joint]))
        kept = joint[len(joint) // 2]
        beyond = max(levels[kept], 1.0) * 1.12 ** np.arange(1, 30 if statistic == "S" else 18)
        levels = np.concatenate([levels[: kept + 1], beyond])
        log_arls = np.concatenate([log_arls[: kept + 1], by_formula(beyond) + offset])
        return np.asarray(np.interp(np.log(arls), np.maximum.accumulate(log_arls), levels))


def summarise(scanner: Scanner) -> list[GraphSummary]:
    return [GraphSummary.of(scanner.neighbours(index)) for index in range(len(scanner.scales))]


@hot_kernel
def _count_alarms(series: Floats, levels: Floats, window: int, counts: Floats) -> None:
    """Observations monitored and alarms at each level, when every alarm is followed by a fresh history."""
    for i, level in enumerate(levels):
        step = monitored = alarms = 0
        while step < len(series):
            monitored += 1
            if series[step] > level:
                alarms += 1
                step += window
            step += 1
        counts[i, 0], counts[i, 1] = monitored, alarms
