"""The cycles that a stream might have, and where on each an observation falls."""

from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Ints

_DAY = 86_400_000_000
LEAST_TURNS = 2
"""A cycle can be learnt once the past has been round it this often."""


class Dial(NamedTuple):
    """A cycle of `period` ticks, cut into slots that are one observation apart."""

    name: str
    period: int
    slots: int
    origin: int

    def slot_of(self, ticks: Ints) -> Ints:
        return (ticks - self.origin) % self.period * self.slots // self.period

    def spans(self, ticks: Ints, turns: int) -> bool:
        """Whether these ticks go round the cycle that often, give or take a change of the clock."""
        return (
            len(ticks) > 0
            and int(ticks[-1] - ticks[0]) + self.period / self.slots >= (turns - 0.05) * self.period
        )


def dials_for(ticks: Ints, periods: tuple[int, ...], clocked: bool) -> list[Dial]:
    """The cycles that a stream might have, shortest first."""
    steps = np.sort(np.diff(ticks))
    steps = steps[steps > 0]
    if not len(steps) or not (periods or clocked):
        return []
    if periods:
        return [Dial(f"cycle of {period}", period, period, 0) for period in periods]
    step = int(steps[len(steps) // 2])
    named = (("daily cycle", _DAY), ("weekly cycle", 7 * _DAY))
    origin = int(ticks[0]) - step // 2
    return [Dial(name, span, round(span / step), origin) for name, span in named if 2 <= span / step <= 1e6]
