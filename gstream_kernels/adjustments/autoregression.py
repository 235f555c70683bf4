"""Removes serial dependence: each feature is replaced by what its own past does not predict.

A feature y is first smoothed, u[t] = y[t] + memory * u[t-1], and u is then predicted from its last values.
With no memory that is an autoregression; with memory it also follows a slow drift under noise, which no
short autoregression can. Sums run in a fixed order, so that the same past gives the same filter to the bit.
"""

import math
from dataclasses import dataclass

import numpy as np

from gstream_kernels.adjustments.burg import PRIMING, fit
from gstream_kernels.adjustments.held import NO_FILTER, NO_ROWS, NO_VALUES, HeldFilter, adjust_rows
from gstream_kernels.adjustments.predictability import dependent
from gstream_kernels.adjustments.summaries import FIGURES, MEAN, VARIANCE, select, summarise, summary_of
from gstream_kernels.arrays import Flags, Floats
from gstream_kernels.compiler.columns import COLUMNS, read, write
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import load, maximum, splat, store, where, where_equal
from gstream_kernels.compiler.simd import total as sum_of_lanes

_JUMP = 4.0
ROUNDING = 1e-7
"""Residuals this much smaller than their feature are rounding errors, and must not be magnified."""
_CHOICE = 2
"""Choosing a richer filter than the simplest flatters it as much as fitting this many more numbers."""
_NO_TICKS = np.zeros(0, np.int64)


@dataclass
class Filter:
    memory: Floats
    weights: Floats  # [lag - 1, feature]
    smoothed: Floats  # The latest values of u, newest first.
    optimism: Floats  # How much smaller its residuals are on the rows it was fitted to than on later ones.
    slope: Floats  # What is left of a steady climb, as in a meter's readings.
    gate: Floats  # A row is a jump if its residuals, times these, have a sum of squares above 1.

    @classmethod
    def learn(cls, rows: Floats, levels: int, suspects: Flags) -> "Filter | None":
        """A filter for the features that need one. The rows have had `levels` fitted means taken out."""
        needy, drifting = dependent(rows, levels, suspects)
        if not np.count_nonzero(needy):
            return None
        memory, weights = fit(rows, needy, drifting, levels)
        optimism, slope, gate = np.zeros((3, len(needy)))
        order = _judge(memory, weights, len(rows), optimism)
        return cls(memory, weights[:order].copy(), np.zeros((order, len(needy))), optimism, slope, gate)

    def copy(self) -> "Filter":
        return Filter(*(array.copy() for array in vars(self).values()))

    def carry_over(self, rows: Floats) -> None:
        """Suit a filter from an earlier regime to the first rows of a new one, which may be livelier."""
        self.optimism[:] = 1
        if len(rows) > 4:
            earlier_gate = self.gate
            self.measure(rows)
            self.gate = np.minimum(self.gate, earlier_gate)

    def does_as_well_as(self, fitted: "Filter", rows: Floats) -> bool:
        """Whether this filter serves the rows as well as one fitted to them, beyond what fitting gains."""
        own, others = (summary_of(each.start(rows)[1:])[VARIANCE] + 1e-300 for each in (self, fitted))
        return bool(len(rows) * np.log(own / others)[fitted.filtered].mean() < 8)

    @property
    def filtered(self) -> Flags:
        return np.asarray(self.weights.any(axis=0))

    def held(self) -> HeldFilter:
        return self.memory, self.weights, self.slope, self.gate, self.smoothed

    def start(self, rows: Floats) -> Floats:
        """Filter rows that have no past. Their mirror image stands in for one."""
        residuals = np.empty(rows.shape)
        series = np.empty((len(self.weights) + PRIMING + len(rows)) * COLUMNS)
        _start(self.held(), np.ascontiguousarray(rows), series, residuals)
        return residuals

    def apply(self, rows: Floats) -> Floats:
        """Filter the next rows. A jump is not followed, so it stays in the residuals for as long as it lasts.

        Otherwise a filter for a drift would turn a step of any size into one odd row, unseen by a graph.
        """
        residuals = np.array(rows, order="C")
        held = (NO_VALUES, *self.held(), NO_VALUES, NO_ROWS, *NO_FILTER, NO_VALUES, 0)
        adjust_rows(held, residuals, _NO_TICKS, residuals)
        return residuals

    def measure(self, rows: Floats) -> Floats:
        """Learn the slope and the gate from the rows that the filter was fitted to. Returns their residuals.

        A jump is four times as large as all but a hundredth of them.
        """
        self.slope[:] = 0
        rows, self.gate = np.ascontiguousarray(rows), np.empty(len(self.gate))
        residuals = self.start(rows)
        _measure(self.held(), rows, residuals, np.empty((FIGURES, len(self.gate))), np.zeros(len(rows)))
        return residuals


@hot_kernel
def _judge(memory: Floats, weights: Floats, count: int, optimism: Floats) -> int:
    """Finds the optimism of a fit to `count` rows. Returns its highest order."""
    order = 1
    for feature in range(len(memory)):
        fitted = int(memory[feature] > 0)
        for lag in range(len(weights)):
            if weights[lag, feature]:
                fitted, order = fitted + 1, max(order, lag + 1)
        fitted += _CHOICE * (fitted > 1)
        optimism[feature] = math.sqrt((count + fitted) / (count - fitted))
    return order


@hot_kernel
def _start(held: HeldFilter, rows: Floats, series: Floats, residuals: Floats) -> None:
    """`series` is room for the values of u, in eight features."""
    memories, weights, slopes, _, smoothed = held
    order, lead, zero, one = len(weights), min(PRIMING, len(rows) - 1), splat(0.0), splat(1.0)
    for at in range(0, rows.shape[1], COLUMNS):
        memory, slope, first, total = read(memories, 0, at), read(slopes, 0, at), read(rows, 0, at), zero
        for lag in range(order):
            total = total + read(weights, lag, at)
        distance, level = abs(total - one) + memory, zero  # From a feature that wanders.
        for t in range(lead):
            value = read(rows, lead - t, at)
            value = where(distance < 1e-9, first + first - value, value)  # So a climb goes on.
            store(series, (order + t) * COLUMNS, value)
            if t < 5:
                level = level + value
        level = (level / splat(float(min(lead, 5))) if lead else first) / (one - memory)
        for lag in range(order):
            store(series, lag * COLUMNS, level)
        for t in range(lead):
            level = load(series, (order + t) * COLUMNS) + memory * level
            store(series, (order + t) * COLUMNS, level)
        for t in range(len(rows)):
            level, now = read(rows, t, at) + memory * level, order + lead + t
            store(series, now * COLUMNS, level)
            residual = level - slope
            for lag in range(order):
                residual = residual - read(weights, lag, at) * load(series, (now - 1 - lag) * COLUMNS)
            write(residuals, t, at, residual)
        for lag in range(order):
            write(smoothed, lag, at, load(series, (order + lead + len(rows) - 1 - lag) * COLUMNS))


@hot_kernel
def _measure(held: HeldFilter, rows: Floats, residuals: Floats, summary: Floats, sizes: Floats) -> None:
    _, weights, slopes, gate, _ = held
    zero, count = splat(0.0), splat(float(len(rows)))
    summarise(residuals, summary)
    for at in range(0, len(gate), COLUMNS):
        filtered = spread = size = zero
        for lag in range(len(weights)):
            filtered = filtered + abs(read(weights, lag, at))
        slope = where_equal(filtered, zero, zero, read(summary, MEAN, at))
        for t in range(len(rows)):
            residual = read(residuals, t, at) - slope
            spread, size = spread + abs(residual), size + abs(read(rows, t, at))
            write(residuals, t, at, residual)
        spread = maximum(spread / count, ROUNDING * (size / count))
        unit = where(spread > splat(1e-150), splat(1.0) / spread, zero)
        unit = where_equal(filtered, zero, zero, unit)
        for t in range(len(rows)):
            scaled = read(residuals, t, at) * unit
            sizes[t] += sum_of_lanes(scaled * scaled)
        write(slopes, 0, at, slope)
        write(gate, 0, at, unit)
    total = 0.0
    for t in range(len(sizes)):
        sizes[t] = math.sqrt(sizes[t])
        total += sizes[t]
    large = select(sizes, len(sizes) - 2 - len(sizes) // 100)
    for feature in range(len(gate)):
        gate[feature] = gate[feature] / (_JUMP * large) if large > 0.5 * total / len(sizes) else 0.0
