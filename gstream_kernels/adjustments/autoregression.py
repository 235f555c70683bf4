"""Removes serial dependence: each feature is replaced by what its own past does not predict.

A feature y is first smoothed, u[t] = y[t] + memory * u[t-1], and u is then predicted from its last values.
With no memory that is an autoregression; with memory it also follows a slow drift under noise, which no
short autoregression can. Sums run in a fixed order, so that the same past gives the same filter to the bit.
"""

import math
from dataclasses import dataclass

import numpy as np

from gstream_kernels.adjustments.held import HeldFilter
from gstream_kernels.adjustments.predictability import predictable
from gstream_kernels.arrays import Flags, Floats
from gstream_kernels.compiler.jit import hot_kernel, kernel, routine

_MEMORIES = (0.0, 0.35, 0.55, 0.7, 0.8, 0.87, 0.92, 0.95)
_MAX_ORDER = 8
_MAX_ORDER_WITH_MEMORY = 2
_SLOW = 0.93
_PRIMING = 40
_JUMP = 4.0
_DOUBT_OF_RETURN = 7.0
"""A persistent feature is taken to wander for good, unless a return to its mean fits it this much better."""
ROUNDING = 1e-7
"""Residuals this much smaller than their feature are rounding errors, and must not be magnified."""
_CHOICE = 2
"""Choosing a richer filter than the simplest flatters it as much as fitting this many more numbers."""
_FACTORS = 3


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
        needy, drifting = _dependent(rows, levels, suspects)
        if not needy.any():
            return None
        memory, weights = np.zeros(len(needy)), np.zeros((_MAX_ORDER, len(needy)))
        _fit(np.ascontiguousarray(rows.T), needy, drifting, levels, memory, weights)
        order = int(np.flatnonzero(weights.any(axis=1)).max(initial=0)) + 1
        fitted = np.count_nonzero(weights, axis=0) + (memory > 0)
        fitted = fitted + _CHOICE * (fitted > 1)
        optimism = np.sqrt((len(rows) + fitted) / (len(rows) - fitted))
        return cls(
            memory,
            weights[:order].copy(),
            np.zeros((order, len(needy))),
            optimism,
            *np.zeros((2, len(needy))),
        )

    def carry_over(self, rows: Floats) -> None:
        """Suit a filter from an earlier regime to the first rows of a new one, which may be livelier."""
        self.optimism[:] = 1
        if len(rows) > 4:
            earlier_gate = self.gate
            self.measure(rows)
            self.gate = np.minimum(self.gate, earlier_gate)

    def does_as_well_as(self, fitted: "Filter", rows: Floats) -> bool:
        """Whether this filter serves the rows as well as one fitted to them, beyond what fitting gains."""
        own, others = (np.var(each.start(rows)[1:], axis=0) + 1e-300 for each in (self, fitted))
        return bool(len(rows) * np.log(own / others)[fitted.filtered].mean() < 8)

    @property
    def filtered(self) -> Flags:
        return np.asarray(self.weights.any(axis=0))

    def held(self) -> HeldFilter:
        return self.memory, self.weights, self.slope, self.gate, self.smoothed

    def start(self, rows: Floats) -> Floats:
        """Filter rows that have no past. Their mirror image stands in for one."""
        lead = rows[min(_PRIMING, len(rows) - 1) : 0 : -1]
        wandering = np.abs(self.weights.sum(axis=0) - 1) < 1e-9
        lead = np.where(wandering & (self.memory == 0), 2 * rows[0] - lead, lead)  # So that a climb goes on.
        self.smoothed[:] = (lead[:5].mean(axis=0) if len(lead) else rows[0]) / (1 - self.memory)
        self._run(lead, 0 * self.gate)
        return self._run(rows, 0 * self.gate)

    def apply(self, rows: Floats) -> Floats:
        """Filter the next rows. A jump is not followed, so it stays in the residuals for as long as it lasts.

        Otherwise a filter for a drift would turn a step of any size into one odd row, unseen by a graph.
        """
        return self._run(rows, self.gate)

    def measure(self, rows: Floats) -> Floats:
        """Learn the slope and the gate from the rows that the filter was fitted to. Returns their residuals.

        A jump is four times as large as all but a hundredth of them.
        """
        self.slope[:] = 0
        residuals = self.start(rows)
        self.slope = np.where(self.filtered, residuals.mean(axis=0), 0)
        residuals -= self.slope
        spreads = np.maximum(np.abs(residuals).mean(axis=0), ROUNDING * np.abs(rows).mean(axis=0))
        units = np.divide(1, spreads, out=np.zeros_like(spreads), where=self.filtered & (spreads > 1e-150))
        sizes = np.sort(np.sqrt(np.sum((residuals * units) ** 2, axis=1)))
        large = sizes[-2 - len(sizes) // 100]
        self.gate = units / (_JUMP * large) if large > 0.5 * sizes.mean() else 0 * units
        return residuals

    def _run(self, rows: Floats, gate: Floats) -> Floats:
        residuals = np.array(rows, order="C")
        _whiten(residuals, self.memory, self.weights, self.slope, gate, self.smoothed)
        return residuals


def leading_directions(rows: Floats) -> Floats:
    """The few directions in which centred rows vary most, as [direction, feature].

    A drift that many features share can be too faint in each for its own filter, and plain in their sum.
    """
    directions = np.zeros((min(_FACTORS, rows.shape[1] // 2), rows.shape[1]))
    _power_iteration(np.array(rows, order="C"), directions)
    return directions


def project(rows: Floats, directions: Floats) -> Floats:
    """rows @ directions.T, with the same result for a row whatever rows come with it."""
    scores = np.zeros((len(rows), len(directions)))
    _project(np.ascontiguousarray(rows), np.ascontiguousarray(directions), scores)
    return scores


def _dependent(rows: Floats, levels: int, suspects: Flags) -> tuple[Flags, Flags]:
    """Features that the last value, its opposite or a slow average predicts; and suspects that drift."""
    count, width = rows.shape
    last = np.vstack([np.zeros_like(rows[:1]), rows[:-1]])
    needy = predictable(rows, last, levels / count) | predictable(rows, -last, -(3 + levels) / count)
    slow, nothing = last.copy(), np.zeros((2, 1, width))
    _whiten(slow, np.full(width, _SLOW), nothing[0], nothing[0, 0], nothing[0, 0], nothing[1])
    slowly = predictable(rows, slow, levels * (1 - _SLOW ** np.arange(count)) / (1 - _SLOW) / count, suspects)
    return needy | slowly, slowly & suspects


@hot_kernel
def _whiten(
    rows: Floats, memory: Floats, weights: Floats, slope: Floats, gate: Floats, smoothed: Floats
) -> None:
    order, width = weights.shape
    for row in rows:
        size = 0.0
        for feature in range(width):
            newest = residual = row[feature] + memory[feature] * smoothed[0, feature]
            residual -= slope[feature]
            for lag in range(order):
                residual -= weights[lag, feature] * smoothed[lag, feature]
                newest, smoothed[lag, feature] = smoothed[lag, feature], newest
            row[feature] = residual
            size += (residual * gate[feature]) * (residual * gate[feature])
        if size > 1:
            for feature in range(width):
                smoothed[0, feature] -= row[feature]


@kernel
def _fit(
    features: Floats, needy: Flags, drifting: Flags, levels: int, memories: Floats, weights: Floats
) -> None:
    """For each needy feature, the memory and order with the best penalised fit, by Burg's method."""
    count = features.shape[1]
    forward, backward = np.empty(count), np.empty(count)
    trial = np.empty(_MAX_ORDER)
    penalty = math.log(count)
    for feature in range(len(features)):
        if not needy[feature]:
            continue
        best, first_reflection = np.inf, 0.0
        for choice in range(2 * len(_MEMORIES)):
            memory, wandering = _MEMORIES[choice // 2], choice % 2 == 1
            if wandering and 1 - first_reflection > min(0.05, 8 / count):
                continue
            _smooth(features[feature], memory, wandering, forward, backward)
            most = min(_MAX_ORDER_WITH_MEMORY if memory else _MAX_ORDER, max(1, count // 15))
            for order in range(1, most + 1):
                error = _raise_order(forward, backward, trial, order, levels, wandering)
                first_reflection = trial[0] if order == 1 else first_reflection
                cost = count * math.log(error + 1e-300) + penalty * order
                if (
                    memory
                ):  # It costs a little, but is preferred in a feature that a drift has brought to notice.
                    cost += -4.0 * memory if drifting[feature] else 2.0
                cost -= _DOUBT_OF_RETURN * wandering
                # Memory is there to take drift out. A filter that would amplify it is a fluke of the sample.
                drift_left = 1 - trial[0] - (trial[1] if order > 1 else 0.0)
                if cost < best and (not memory or drift_left < 1 - memory):
                    best, memories[feature] = cost, memory
                    for lag in range(_MAX_ORDER):
                        weights[lag, feature] = trial[lag] if lag < order else 0.0


@routine
def _smooth(series: Floats, memory: float, wandering: bool, forward: Floats, backward: Floats) -> None:
    level = 0.0
    for t in range(min(_PRIMING, len(series) - 1), 0, -1):
        level = series[t] + memory * level
    for t in range(len(series)):
        level = series[t] + memory * level
        forward[t] = level
    climb = (forward[-1] - forward[0]) / (len(series) - 1) if wandering else 0.0
    for t in range(len(series)):
        forward[t] = backward[t] = forward[t] - climb * t


@routine
def _raise_order(
    forward: Floats, backward: Floats, weights: Floats, order: int, levels: int, wandering: bool
) -> float:
    """One step of Burg's recursion. Returns the mean squared error of prediction."""
    count = len(forward) - order
    cross = power = 0.0
    for t in range(count):
        cross += forward[t + order] * backward[t]
        power += forward[t + order] * forward[t + order] + backward[t] * backward[t]
    reflection = 2 * cross / power if power else 0.0
    if order == 1:
        # A short sample understates persistence. What a filter leaves of it raises false alarms, and taking
        # out a little too much does no harm, so the known bias is made up for with some to spare.
        bias = (levels + (2 + levels) * reflection) / count
        reflection = 1.0 if wandering else min(reflection + bias + (1 + reflection) / count, 1.0)
    error = 0.0
    for t in range(count):
        ahead, behind = forward[t + order], backward[t]
        forward[t + order], backward[t] = ahead - reflection * behind, behind - reflection * ahead
        if t + order >= min(_MAX_ORDER, len(forward) // 15):  # All orders are judged on the same rows.
            error += forward[t + order] * forward[t + order]
    for lag in range(order // 2):
        low, high = weights[lag], weights[order - 2 - lag]
        weights[lag], weights[order - 2 - lag] = low - reflection * high, high - reflection * low
    weights[order - 1] = reflection
    return error


@hot_kernel
def _project(rows: Floats, directions: Floats, scores: Floats) -> None:
    for i in range(len(rows)):
        for j in range(len(directions)):
            scores[i, j] = _dot(rows[i], directions[j])


@routine
def _dot(a: Floats, b: Floats) -> float:
    first = second = third = fourth = 0.0
    whole = len(a) & ~3
    for i in range(0, whole, 4):
        first += a[i] * b[i]
        second += a[i + 1] * b[i + 1]
        third += a[i + 2] * b[i + 2]
        fourth += a[i + 3] * b[i + 3]
    for i in range(whole, len(a)):
        first += a[i] * b[i]
    return (first + second) + (third + fourth)


@kernel
def _power_iteration(rows: Floats, directions: Floats) -> None:
    """Overwrites the rows with what the directions leave of them."""
    following = np.empty(rows.shape[1])
    for direction in directions:
        for feature in range(len(direction)):
            direction[feature] = 1 + math.sin(feature * 12.9898)
        for _ in range(8):
            following[:] = 0
            for row in rows:
                score = _dot(row, direction)
                for feature in range(len(row)):
                    following[feature] += score * row[feature]
            length = math.sqrt(_dot(following, following))
            for feature in range(len(direction)):
                direction[feature] = following[feature] / length if length > 1e-150 else 0.0
        for row in rows:
            score = _dot(row, direction)
            for feature in range(len(row)):
                row[feature] -= score * direction[feature]
