"""Sets a stream's threshold from its history, by the method that the rule names."""

from collections.abc import Sequence

import numpy as np

from gstream_kernels.arrays import Floats, Singles
from gstream_kernels.knn.scanner import Scanner
from gstream_kernels.offline.dataset import Measurer
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.thresholds.simulation import Measure, Simulation, summarise
from gstream_kernels.thresholds.table import Table, index_of, windows_summarised


class Calibration:
    """The threshold for a stream's windows, by every method but simulation."""

    def __init__(self, rule: Rule, statistic: str, table: Table | None) -> None:
        self._rule, self._statistic, self._table = rule, statistic, table
        self.arl = rule.arl  # What a threshold from the table is set for.
        self._indices: list[Floats] = []
        self._looked_up = (0.0, 0.0, 0.0)  # A run length, its threshold, and that of 1,000 times as long.

    @property
    def indices(self) -> list[Floats]:
        """Where each window so far stands in the table."""
        return self._indices

    def start_from(self, indices: Sequence[Floats] = ()) -> None:
        self._indices, self._looked_up = list(indices), (0.0, 0.0, 0.0)

    @property
    def wants_more(self) -> bool:
        return self._rule.needs_table and len(self.indices) < windows_summarised(self._rule.window)

    def run_length(self, value: float) -> float | None:
        """For a value over the threshold. Only a table says by how much it is rarer than was promised."""
        rule = self._rule
        if not (rule.needs_table and self._table):
            return rule.arl if isinstance(rule.threshold, str) else None
        _, low, high = self._look_up()
        return float(self.arl * 1000 ** min(10.0, max(0.0, value - low) / max(high - low, 0.1)))

    def from_table(self) -> float:
        return self._look_up()[1]

    def _look_up(self) -> tuple[float, float, float]:
        if self._looked_up[0] != self.arl:
            assert self._table is not None
            index = np.mean(self._indices, axis=0)
            low, high = self._table.thresholds(self._statistic, [self.arl, self.arl * 1000], index)
            self._looked_up = self.arl, low, high
        return self._looked_up

    def add_window(self, scanner: Scanner) -> float:
        """The threshold, now that this window has been seen."""
        rule, statistic = self._rule, self._statistic
        if not isinstance(rule.threshold, str):
            return rule.threshold
        summaries = summarise(scanner)
        if rule.needs_table:
            self.start_from([*self._indices, index_of(summaries, rule.scales)])
            return self.from_table()
        from gstream_kernels.thresholds.analytic import (
            analytic_rate,
            solve,
        )  # SciPy is slow to import, and seldom needed.

        method = "asymptotic" if statistic == "S" else rule.threshold
        return solve(analytic_rate(summaries, rule.scales, statistic, rule.xi, method), rule.arl, statistic)


def threshold_by_simulation(rule: Rule, statistic: str, measure: Measure) -> float:
    """Simulates about 200 alarms, or half a million steps where that is fewer, and extends by formula."""
    steps = int(min(200 * (rule.arl + rule.window), 500_000))
    simulation = Simulation.run(measure, rule.window, rule.scales, rule.xi, max(steps, 50_000), histories=4)
    return float(simulation.thresholds(statistic, np.array([rule.arl]))[0])


def resampled(count: int, window: int, measure: Measurer, seed: int = 0) -> Measure:
    """An endless stream of a history's observations in random order, with none twice in one window."""
    random = np.random.default_rng(seed)
    order = random.permutation(count)  # The first `window` are resting, each in its slot of a ring.

    def draw(position: int, size: int) -> Singles:
        drawn = np.empty(size, np.int64)
        for i, pick in enumerate(random.integers(window, count, size).tolist()):
            slot = (position + i) % window
            order[slot], order[pick] = order[pick], order[slot]
            drawn[i] = order[slot]
        return measure(drawn, position)

    return draw
