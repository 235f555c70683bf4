"""One stream on one core: what a step and a calibration cost, and what a stream holds.

A time is the best of several rounds, each of fresh noise under a real threshold. Things that are compared
take turns, so that they see the same machine.
"""

import gc
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

import gstream
from benchmarks.scenarios import autoregressive
from benchmarks.speed.noise import PAPER
from benchmarks.speed.results import Result, figure

Timer = Callable[[], float]
"""Returns microseconds for each observation."""

STEPS = 10_000
ROUNDS = 7


@numba.njit(fastmath=True)
def _plain_loop(rows: np.ndarray, window: int, out: np.ndarray) -> float:
    """Each new row's single-precision distances to the rows in its window. numba vectorises the sum."""
    kept = 0.0
    for step in range(window, len(rows)):
        new = rows[step]
        for i in range(window):
            old, total = rows[step - window + i], np.float32(0)
            for feature in range(len(new)):
                total += (new[feature] - old[feature]) ** 2
            out[i] = total
        kept += out[step % window]
    return kept


def _timed(work: Callable[[], Any], count: int = STEPS) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) / count * 1e6


def _noise(count: int, width: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(count, width))


def plain_loop(width: int = 100) -> Timer:
    rows, out = _noise(200 + STEPS, width).astype(np.float32), np.empty(200, np.float32)
    return lambda: _timed(lambda: _plain_loop(rows, 200, out))


def detector(settings: dict[str, Any], window: int = 200, width: int = 100, age: int = 0) -> Timer:
    random, watching = np.random.default_rng(0), gstream.Detector(window=window, **settings)

    def timer() -> float:
        rows = random.normal(size=(STEPS, width))
        return _timed(lambda: watching.update_many(rows))

    for _ in range(1 + age // STEPS):
        timer()
    return timer


def best(**timers: Timer) -> dict[str, float]:
    rounds = [[timer() for timer in timers.values()] for _ in range(ROUNDS)]
    return dict(zip(timers, np.min(rounds, axis=0).tolist(), strict=True))


def measure() -> Iterator[Result]:
    yield from (*growth(), *calibration(), *memory())


def growth() -> Iterator[Result]:
    untabled = {"threshold": "skew"}
    took = best(
        step=detector(PAPER),
        loop=plain_loop(),
        wide=detector(PAPER, width=900),
        wide_loop=plain_loop(900),
        long=detector(PAPER, window=2000),
        old=detector(PAPER, age=1_000_000),
        default=detector(untabled),
        default_long=detector(untabled, window=2000),
    )

    def ratio(what: str, top: str, bottom: str, limit: float) -> Result:
        detail = f"{figure(took[top])} over {figure(took[bottom])} µs"
        return Result.at_most(what, took[top] / took[bottom], limit, "x", detail)

    yield ratio("A step at k = 5, over the plain loop for one row's distances", "step", "loop", 1.3)
    yield ratio("The same at d = 900", "wide", "wide_loop", 1)
    yield ratio("A step at d = 900, over one at d = 100", "wide", "step", 9)
    yield ratio("A step at window 2,000, over one at 200, k = 5", "long", "step", 12)
    yield ratio("The same for the default graphs", "default_long", "default", 12)
    yield ratio("A step after a million observations, over an early one", "old", "step", 1.1)


def calibration() -> Iterator[Result]:
    for name, persistence in ("independent", 0.0), ("dependent", 0.5):
        times = []
        for seed in range(41):
            history, watching = (
                autoregressive(persistence, 100)(np.random.default_rng(seed))(200),
                gstream.Detector(),
            )
            start = time.perf_counter()
            watching.update_many(history)
            times.append(time.perf_counter() - start)
        yield Result.at_most(
            f"Calibrating a new {name} stream, median", 1000 * float(np.median(times)), 10, " ms"
        )


def memory() -> Iterator[Result]:
    """Observations are the raw past: one window, or two where it may be adjusted."""
    for name, settings, raw_rows in ("k = 5", PAPER, 200), ("default", {}, 400):
        rows = _noise(600, 100)
        gstream.Detector(**settings).update_many(rows)
        tracemalloc.start()
        held = [gstream.Detector(**settings) for _ in range(20)]
        for watching in held:
            watching.update_many(rows)
        gc.collect()
        size = tracemalloc.get_traced_memory()[0] / len(held) / 1000
        tracemalloc.stop()
        observations = 100 * 8 * raw_rows / 1000
        detail = f"{size:.0f} KB with them"
        yield Result.at_most(
            f"A stream beyond its observations, {name}", size - observations, 200, " KB", detail
        )
