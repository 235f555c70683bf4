"""What a fresh `Detector` costs on whole series: its history, its alarms and their explanations included."""

import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import gstream

ROUNDS = 3


class Cost(NamedTuple):
    microseconds: float
    alarms: int


def in_batches(data: Sequence[np.ndarray], minutes: int = 0, **settings: Any) -> Cost:
    """The best of some rounds, all with the same alarms. With `minutes`, rows have times so far apart."""
    rounds = []
    for _ in range(ROUNDS):
        start = time.thread_time()
        with warnings.catch_warnings(action="ignore"):
            alarms = [gstream.Detector(**settings).update_many(rows, _times(rows, minutes)) for rows in data]
        rounds.append(time.thread_time() - start)
    return Cost(min(rounds) / sum(map(len, data)) * 1e6, sum(map(len, alarms)))


def singly(rows: np.ndarray, minutes: int = 0, **settings: Any) -> np.ndarray:
    """The microseconds of each `update`. Each is the lesser of two rounds, which leaves out interruptions."""
    times = _times(rows, minutes)
    rounds = np.empty((2, len(rows) + 1))
    for marks in rounds:
        detector, marks[0] = gstream.Detector(**settings), time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            for at, row in enumerate(rows):
                detector.update(row, None if times is None else times[at])
                marks[at + 1] = time.perf_counter()
    return np.diff(rounds).min(axis=0) * 1e6


def _times(rows: np.ndarray, minutes: int) -> np.ndarray | None:
    return np.datetime64("2024-01-01T00:00") + minutes * np.arange(len(rows)) if minutes else None
