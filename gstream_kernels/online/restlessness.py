"""Whether a stream changes more often than was promised, and how large its changes usually are."""

import math
from dataclasses import dataclass, field

from gstream_kernels.arrays import Floats
from gstream_kernels.serialization import State
from gstream_kernels.thresholds import peaks

_HORIZON = 10_000
_INCIDENTS, _WHERE_WANDERING = 4.0, 2.0
"""Changes beyond those promised that a stream may have had, and still be calm."""
_USUAL_EXCESS = 0.3


@dataclass
class Restlessness:
    since: int
    wanders: bool = False
    probation: int = 0  # It must have been quiet for so long, and twice as long for each change.
    changes: float = 0.0  # Older ones count for less.
    latest: int = 0
    sizes: dict[str, Floats] = field(default_factory=dict)  # A record of peaks for each channel.
    horizon: int = _HORIZON  # Observations over which changes are counted.

    def is_calm(self, position: int, arl: float) -> bool:
        promised = self._span(position) / arl
        allowed = (_WHERE_WANDERING if self.wanders else _INCIDENTS) + promised + 2 * math.sqrt(promised)
        changes = self._changes(position)
        return changes <= allowed and position - max(self.since, self.latest) >= self.probation * 2**changes

    def interval(self, position: int) -> float:
        """Observations between changes of any size."""
        return self._span(position) / (self._changes(position) + 1)

    def count(self, position: int) -> None:
        self.changes, self.latest = self._changes(position) + 1, position

    def add_size(self, channel: str, size: float, position: int) -> None:
        if channel not in self.sizes:
            self.sizes[channel] = peaks.new_record(_USUAL_EXCESS)
        peaks.add_peak(self.sizes[channel], size, position, max(self.since, position - peaks.MEMORY))

    def run_length(self, channel: str, size: float) -> float:
        """Observations between this channel's changes of this size or more."""
        return peaks.run_length_of(self.sizes[channel], size) if channel in self.sizes else 0.0

    def _changes(self, position: int) -> float:
        return self.changes * math.exp((self.latest - position) / self.horizon)

    def _span(self, position: int) -> float:
        return -self.horizon * math.expm1(min(-1, self.since - position) / self.horizon)

    def state(self) -> State:
        return vars(self)
