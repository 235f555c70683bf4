"""What a step costs, beside a plain loop that computes only the new row's distances.

    python -m benchmarks.kernel

Each figure is the best of several rounds, taken in turn so that all see the same machine.
"""

import platform
import time
from collections.abc import Callable

import numba
import numpy as np

import gstream
from benchmarks.measuring import markdown

STEPS = 10_000
ROUNDS = 7
# A threshold that is never reached keeps alarms, which are rare, out of the timing.
PAPER = {"k": 5, "adjust": "none", "threshold": "skew", "arl": 1e12}
DEFAULT = {"arl": 1e12}


@numba.njit(fastmath=True)
def plain_loop(rows: np.ndarray, window: int, out: np.ndarray) -> float:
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


def timers(window: int, width: int, settings: dict, singly: bool) -> list[Callable[[], float]]:
    rows = np.random.default_rng(0).normal(size=(window + STEPS, width))
    narrow, out = rows.astype(np.float32), np.empty(window, np.float32)

    def loop() -> float:
        start = time.perf_counter()
        plain_loop(narrow, window, out)
        return time.perf_counter() - start

    def detector() -> float:
        watching = gstream.Detector(window=window, **settings)
        watching.update_many(rows[:window])
        start = time.perf_counter()
        if singly:
            for row in rows[window:]:
                watching.update(row)
        else:
            watching.update_many(rows[window:])
        return time.perf_counter() - start

    return [loop, detector]


def calibration_time(rows: np.ndarray) -> float:
    detector = gstream.Detector()
    start = time.perf_counter()
    detector.update_many(rows)
    return time.perf_counter() - start


def main() -> None:
    print(f"{platform.machine()}, Python {platform.python_version()}, numba {numba.__version__}")
    row = markdown(("rule", "call", "window", "d", "step, µs", "plain loop, µs", "ratio"))
    for name, window, width, singly in [
        ("paper's", 200, 100, False),
        ("paper's", 200, 900, False),
        ("paper's", 2000, 100, False),
        ("default", 200, 100, False),
        ("paper's", 200, 100, True),
        ("default", 200, 100, True),
    ]:
        pair = timers(window, width, DEFAULT if name == "default" else PAPER, singly)
        loop, step = np.min([[timer() for timer in pair] for _ in range(ROUNDS)], axis=0) / STEPS * 1e6
        call = "`update`" if singly else "`update_many`"
        row(name, call, f"{window:,}", width, f"{step:.1f}", f"{loop:.1f}", f"{step / loop:.2f}")

    noise = np.random.default_rng(0).normal(size=(20, 201, 100))
    for name, histories in ("independent", noise[:, 1:]), ("dependent", noise[:, 1:] + noise[:, :-1]):
        median = np.median([calibration_time(history) for history in histories])
        print(f"\nCalibrating a new {name} stream, d = 100: {1000 * median:.1f} ms")


if __name__ == "__main__":
    main()
