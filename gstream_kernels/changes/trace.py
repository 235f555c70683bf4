"""Keeps a statistic's course in bounded space: its latest values, and its peaks over the stream's life."""

from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats, Ints, Singles
from gstream_kernels.compiler.jit import hot_kernel

BINS = 256
LATEST, PEAK, THRESHOLD = range(3)


class TraceRecorder(NamedTuple):
    levels: Singles  # A ring of the latest values; each bin's peak; the threshold at that peak.
    times: Ints  # Each bin's first time.

    @classmethod
    def empty(cls) -> "TraceRecorder":
        return cls(np.zeros((3, BINS), np.float32), np.zeros(BINS, np.int64))

    def add(self, count: int, peaks: Floats, statistic: int, threshold: float, times: Ints) -> float:
        """Record peaks[step, scale, statistic] after `count` earlier steps. Returns the last step's value."""
        return record(self.levels, self.times, count, peaks, statistic, threshold, times)

    def latest(self, count: int, most: int) -> Singles:
        ring, end = self.levels[LATEST], count % BINS
        start = end - max(0, min(count, most, BINS))
        return ring[start:end].copy() if start >= 0 else np.concatenate((ring[start:], ring[:end]))


def stride_after(count: int) -> int:
    """Steps to a bin. It doubles whenever the bins are full."""
    return 1 << (max(count - 1, 0) // BINS).bit_length()


@hot_kernel
def record(
    levels: Singles, starts: Ints, count: int, peaks: Floats, statistic: int, threshold: float, times: Ints
) -> float:
    shift = 0
    while count > BINS << shift:
        shift += 1
    value = 0.0
    for i in range(len(peaks)):
        step = count + i
        value = peaks[i, 0, statistic]
        for scale in range(1, peaks.shape[1]):
            value = max(value, peaks[i, scale, statistic])
        levels[LATEST, step % BINS] = value
        if step == BINS << shift:
            shift += 1
            for merged in range(BINS // 2):
                kept = 2 * merged + (levels[PEAK, 2 * merged + 1] > levels[PEAK, 2 * merged])
                levels[PEAK, merged], levels[THRESHOLD, merged] = levels[PEAK, kept], levels[THRESHOLD, kept]
                starts[merged] = starts[2 * merged]
        at = step >> shift
        if step == at << shift:
            starts[at], levels[PEAK, at] = times[i], -np.inf
        if value > levels[PEAK, at]:
            levels[PEAK, at], levels[THRESHOLD, at] = value, threshold
    return value
