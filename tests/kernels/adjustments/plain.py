"""Slow, obvious versions of what the adjustments compile."""

import math

import numpy as np

from gstream_kernels.adjustments.burg import MAX_ORDER, MEMORIES, PRIMING
from gstream_kernels.adjustments.predictability import predictable


def whiten(model, rows, gated=True):
    residuals = np.empty_like(rows)
    for t, row in enumerate(rows):
        newest = row + model.memory * model.smoothed[0]
        residuals[t] = newest - model.slope
        for weights, earlier in zip(model.weights, model.smoothed, strict=True):
            residuals[t] -= weights * earlier
        model.smoothed = np.vstack([newest, model.smoothed[:-1]])
        if gated and np.sum((residuals[t] * model.gate) ** 2) > 1:
            model.smoothed[0] -= residuals[t]
    return residuals


def start(model, rows):
    lead = rows[min(PRIMING, len(rows) - 1) : 0 : -1]
    wandering = np.abs(model.weights.sum(axis=0) - 1) < 1e-9
    lead = np.where(wandering & (model.memory == 0), 2 * rows[0] - lead, lead)
    model.smoothed[:] = (lead[:5].mean(axis=0) if len(lead) else rows[0]) / (1 - model.memory)
    whiten(model, lead, gated=False)
    return whiten(model, rows, gated=False)


def measure(model, rows):
    model.slope[:] = 0
    residuals = start(model, rows)
    model.slope = np.where(model.filtered, residuals.mean(axis=0), 0)
    residuals -= model.slope
    spreads = np.maximum(np.abs(residuals).mean(axis=0), 1e-7 * np.abs(rows).mean(axis=0))
    units = np.divide(1, spreads, out=np.zeros_like(spreads), where=model.filtered & (spreads > 1e-150))
    sizes = np.sort(np.linalg.norm(residuals * units, axis=1))
    large = sizes[-2 - len(sizes) // 100]
    model.gate = units / (4 * large) if large > 0.5 * sizes.mean() else 0 * units
    return residuals


def smoothed(values, memory):
    levels = np.array(values)
    for t in range(1, len(levels)):
        levels[t] += memory * levels[t - 1]
    return levels


def dependent(rows, levels, suspects):
    count = len(rows)
    last = np.vstack([np.zeros_like(rows[:1]), rows[:-1]])
    needy = predictable(rows, last, levels / count) | predictable(rows, -last, -(3 + levels) / count)
    slow, bias = smoothed(last, 0.93), levels * (1 - 0.93 ** np.arange(count)) / 0.07 / count
    products = rows * slow + bias[:, None] * np.mean(rows**2, axis=0)
    varying = np.minimum(np.sum(rows > 0, axis=0), np.sum(rows < 0, axis=0)) >= 4
    faintly = varying & suspects & (products.sum(axis=0) > 1.75 * np.linalg.norm(products, axis=0))
    slowly = predictable(rows, slow, bias) | faintly
    return needy | slowly, slowly & suspects


def burg(series, most, levels, wandering):
    """The weights and the squared error of each order."""
    forward = backward = series - wandering * (series[-1] - series[0]) * np.linspace(0, 1, len(series))
    weights, judged = np.zeros(0), min(MAX_ORDER, len(series) // 15)
    for order in range(1, most + 1):
        ahead, behind = forward[1:], backward[:-1]
        reflection = 2 * (ahead @ behind) / ((ahead @ ahead + behind @ behind) or 1)
        if order == 1:
            bias = (levels + (2 + levels) * reflection + 1 + reflection) / len(ahead)
            reflection = 1.0 if wandering else min(reflection + bias, 1.0)
        forward, backward = ahead - reflection * behind, behind - reflection * ahead
        weights = np.append(weights - reflection * weights[::-1], reflection)
        yield weights, np.sum(forward[max(0, judged - order) :] ** 2)


def fit(values, drifting, levels):
    count, trials = len(values), []
    for memory in MEMORIES:
        series = smoothed([*values[min(PRIMING, count - 1) : 0 : -1], *values], memory)[-count:]
        most = min(2 if memory else MAX_ORDER, max(1, count // 15))
        persistence = next(burg(series, 1, levels, False))[0][0]
        for wandering in [False, True] if 1 - persistence <= min(0.05, 8 / count) else [False]:
            for weights, error in burg(series, most, levels, wandering):
                cost = count * math.log(error + 1e-300) + math.log(count) * len(weights) - 7 * wandering
                if not memory or weights.sum() > memory:
                    trials.append((cost + (-4 * memory if drifting else 2 * (memory > 0)), memory, weights))
    _, memory, weights = min(trials, key=lambda trial: trial[0])
    return memory, np.pad(weights, (0, MAX_ORDER - len(weights)))


def learn_weights(rows, least):
    deviations = np.abs(rows - rows.mean(axis=0))
    spreads = np.maximum(deviations.mean(axis=0), least)
    varying = ((np.ptp(rows, axis=0) > 0) | (least > 0)) & (spreads > 0)
    if varying.sum() < 2:
        return None
    logs = np.log(spreads[varying])
    errors = (deviations[:, varying] / spreads[varying]).std(axis=0) / np.sqrt(len(rows))
    doubt = np.sqrt(2 * np.log(len(logs)) + 4) * np.maximum(errors, np.median(errors))
    if np.max(logs - doubt) - np.min(logs + doubt) <= np.log(3):
        return None
    typical = np.sort(logs)[len(logs) // 2]
    exponents = np.where(np.abs(logs - typical) > doubt, np.round((typical - logs) / np.log(2)), 0)
    weights = np.full(len(spreads), 2 ** exponents.max().clip(-300, 300))
    weights[varying] = 2 ** exponents.clip(-300, 300)
    return weights


def leading_directions(rows):
    directions = []
    for _ in range(min(3, rows.shape[1] // 2)):
        direction = 1 + np.sin(np.arange(rows.shape[1]) * 12.9898)
        for _ in range(8):
            direction = rows.T @ (rows @ direction)
            direction /= np.linalg.norm(direction) or 1
        rows = rows - np.outer(rows @ direction, direction)
        directions.append(direction)
    return np.reshape(directions, (len(directions), rows.shape[1]))
