"""Chooses and fits each feature's filter by Burg's method, for eight features at once."""

import math
from typing import Any

import numpy as np

from gstream_kernels.arrays import Flags, Floats
from gstream_kernels.compiler.columns import COLUMNS, read, write
from gstream_kernels.compiler.jit import hot_kernel, inline, routine
from gstream_kernels.compiler.simd import load, minimum, splat, store, where_equal

MEMORIES = (0.0, 0.35, 0.55, 0.7, 0.8, 0.87, 0.92, 0.95)
MAX_ORDER = 8
PRIMING = 40
_MAX_ORDER_WITH_MEMORY = 2
_DOUBT_OF_RETURN = 7.0
"""A persistent feature is taken to wander for good, unless a return to its mean fits it this much better."""
_ERROR, _BEST, _FIRST = range(MAX_ORDER, MAX_ORDER + 3)
"""Rows of a trial, after its weights: its error, the least cost so far, and the plain first reflection."""


def fit(rows: Floats, needy: Flags, drifting: Flags, levels: int) -> tuple[Floats, Floats]:
    """For each needy feature, the memory and the weights with the best penalised fit."""
    memories, weights = np.zeros(len(needy)), np.zeros((MAX_ORDER, len(needy)))
    work, trial = np.empty((3 * len(rows) + 1) * COLUMNS), np.empty((_FIRST + 1, COLUMNS))
    _fit(rows, needy, drifting, levels, work, trial, memories, weights)
    return memories, weights


@hot_kernel
def _fit(
    rows: Floats,
    needy: Flags,
    drifting: Flags,
    levels: int,
    work: Floats,
    trial: Floats,
    memories: Floats,
    weights: Floats,
) -> None:
    count, size = len(rows), len(rows) * COLUMNS
    work = work[(-np.int64(work.ctypes.data) & 63) >> 3 :]  # From a cache line on.
    smooth, forward, backward = work[:size], work[size : 2 * size], work[2 * size : 3 * size]
    penalty, near_one = math.log(count), min(0.05, 8 / count)
    for at in range(0, len(needy), COLUMNS):
        lanes = min(COLUMNS, len(needy) - at)
        write(trial, _BEST, 0, splat(math.inf))
        for choice in range(2 * len(MEMORIES)):
            memory, wandering = MEMORIES[choice // 2], choice % 2 == 1
            wanted = 0  # A bit for each lane.
            for lane in range(lanes):
                wanted |= (
                    needy[at + lane] and not (wandering and 1 - trial[_FIRST, lane] > near_one)
                ) << lane
            if not wanted:
                continue
            if not wandering:
                _smooth(rows, at, memory, smooth)
            cross, power = _begin(smooth, wandering, forward, backward)
            for order in range(
                1, min(_MAX_ORDER_WITH_MEMORY if memory else MAX_ORDER, max(1, count // 15)) + 1
            ):
                reflection = _reflection(cross, power, order, count, levels, wandering)
                cross, power = _raise_order(forward, backward, reflection, order, trial)
                if order == 1:
                    write(trial, _FIRST, 0, reflection)
                for lane in range(lanes):
                    if not wanted >> lane & 1:
                        continue
                    # Memory is there to take drift out. A filter that would amplify it is a fluke.
                    if (
                        memory
                        and not 1 - trial[0, lane] - (trial[1, lane] if order > 1 else 0.0) < 1 - memory
                    ):
                        continue
                    cost = count * math.log(trial[_ERROR, lane] + 1e-300) + penalty * order
                    if memory:  # It costs a little, but is preferred where a drift has come to notice.
                        cost += -4.0 * memory if drifting[at + lane] else 2.0
                    cost -= _DOUBT_OF_RETURN * wandering
                    if cost < trial[_BEST, lane]:
                        trial[_BEST, lane], memories[at + lane] = cost, memory
                        for lag in range(MAX_ORDER):
                            weights[lag, at + lane] = trial[lag, lane] if lag < order else 0.0


@routine
def _smooth(rows: Floats, at: int, memory: float, smooth: Floats) -> None:
    level = splat(0.0)
    for t in range(min(PRIMING, len(rows) - 1), 0, -1):
        level = read(rows, t, at) + splat(memory) * level
    for t in range(len(rows)):
        level = read(rows, t, at) + splat(memory) * level
        store(smooth, t * COLUMNS, level)


@inline
def _begin(smooth: Floats, wandering: bool, forward: Floats, backward: Floats) -> tuple[Any, Any]:
    """The errors of order 0, and the two sums that give the first reflection."""
    count = len(smooth) // COLUMNS
    cross = power = climb = time = splat(0.0)
    last = load(smooth, 0)
    if wandering:
        climb = (load(smooth, (count - 1) * COLUMNS) - last) / splat(count - 1.0)
    store(backward, 0, last)
    for t in range(1, count):
        time = time + splat(1.0)
        value = load(smooth, t * COLUMNS) - climb * time
        store(forward, t * COLUMNS, value)
        store(backward, t * COLUMNS, value)
        cross, power, last = cross + value * last, power + (value * value + last * last), value
    return cross, power


@inline
def _reflection(cross: Any, power: Any, order: int, count: int, levels: int, wandering: bool) -> Any:
    zero, one, pairs = splat(0.0), splat(1.0), splat(count - 1.0)
    reflection = where_equal(power, zero, zero, (cross + cross) / power)
    if order > 1:
        return reflection
    # A short sample understates persistence. What a filter leaves of it raises false alarms, and taking
    # out a little too much does no harm, so the known bias is made up for with some to spare.
    bias = (splat(float(levels)) + splat(2.0 + levels) * reflection) / pairs
    return one if wandering else minimum(one, reflection + bias + (one + reflection) / pairs)


@inline
def _raise_order(
    forward: Floats, backward: Floats, reflection: Any, order: int, trial: Floats
) -> tuple[Any, Any]:
    """One step of Burg's recursion. Returns the two sums that give the next reflection."""
    count = len(forward) // COLUMNS
    judged = min(MAX_ORDER, count // 15)  # All orders are judged on the same rows.
    cross = power = error = last = splat(0.0)
    for t in range(order, count):
        ahead, behind = load(forward, t * COLUMNS), load(backward, (t - order) * COLUMNS)
        ahead, behind = ahead - reflection * behind, behind - reflection * ahead
        store(forward, t * COLUMNS, ahead)
        store(backward, (t - order) * COLUMNS, behind)
        if t >= judged:
            error = error + ahead * ahead
        if t > order:
            cross, power = cross + ahead * last, power + (ahead * ahead + last * last)
        last = behind
    for lag in range(order // 2):
        low, high = read(trial, lag, 0), read(trial, order - 2 - lag, 0)
        write(trial, lag, 0, low - reflection * high)
        write(trial, order - 2 - lag, 0, high - reflection * low)
    write(trial, order - 1, 0, reflection)
    write(trial, _ERROR, 0, error)
    return cross, power
