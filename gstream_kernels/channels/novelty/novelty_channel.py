"""Finds an observation unlike any in the long memory, by the measure of the stream's own past."""

import functools
import math
from typing import Any

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.channels.channel import BEGINS, LOOK, QUIET, ChangePoint
from gstream_kernels.channels.follower import Follower, Found
from gstream_kernels.channels.novelty.memory import Memory
from gstream_kernels.channels.novelty.rarity import LEAD, OUT_OF_STEP, RAISED, VIEW, Rarity, advance
from gstream_kernels.channels.recent import Recent
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State
from gstream_kernels.thresholds.table import Table

_LONGEST_RISE = 32
_WATCHED = 16
_RISES = 4.0
"""For `_WATCHED` observations after a crossing, values up to this far over the threshold are noted."""


def novelty_channels(rule: Rule, table: Table | None, recent: Recent) -> list["NoveltyChannel"]:
    return [NoveltyChannel(rule, recent)]


@functools.lru_cache(maxsize=16)
def _all_present(width: int) -> Floats:
    """It stays all zeros until a value is missing, so streams without gaps share one."""
    return Memory.empty(width, correlated=False).presence


class NoveltyChannel(Follower):
    statistic = "novelty"

    def __init__(self, rule: Rule, recent: Recent) -> None:
        super().__init__(rule, recent)
        self._learnt: tuple[Memory, Rarity] | None = None
        self._born = 0  # The position of the first observation in the memory.

    def _learn(self) -> None:
        ring = self._recent.adjusted
        self._learnt = (
            Memory.empty(ring.width, not self._recent.counts).without_presence(),
            Rarity.empty(ring.width),
        )
        self._born = ring.first
        for start in range(ring.first, self.count, self._span):
            stop = min(self.count, start + self._span)
            self._advance(start, ring.between(start, stop).rows, math.inf, math.inf, np.empty(stop - start))

    def _held(self) -> tuple[Any, ...]:
        assert self._learnt is not None
        memory, rarity = self._learnt
        if not self._recent.has_gaps:
            return (*memory._replace(presence=_all_present(len(memory.states))), *rarity)
        self._learnt = memory.with_presence(), rarity
        return (*self._learnt[0], *rarity)

    def _advance(
        self, start: int, rows: Floats, threshold: float, watched: float, values: Floats
    ) -> tuple[int, bool]:
        recent = self._recent
        # Raw rows serve for the correlations that a cycle makes, and those of counts are not followed.
        alike = recent.counts or recent.raw is recent.adjusted
        raw = rows if alike else recent.raw.between(start, start + len(rows)).rows
        return advance(self._held(), raw, rows, start - self._born, threshold, watched, values)

    def _take(self, rows: Floats, values: Floats) -> tuple[int, int]:
        assert self._learnt is not None
        memory, rarity = self._learnt
        if (width := rows.shape[1]) > len(memory.states):
            wider = (
                memory.joined(width, self.count - self._born)
                if self._recent.has_gaps
                else memory.widened(width)
            )
            self._learnt = wider, rarity.widened(width)
        watched = self._watched
        taken, begins = self._advance(self.count, rows, self.threshold, watched, values)
        return taken, BEGINS if begins else LOOK if values[taken - 1] > watched else QUIET

    @property
    def _watched(self) -> float:
        """The value above which the change that is being followed has grown."""
        followed = self._followed
        if (
            followed
            and self.count - followed.detected < _WATCHED
            and followed.value < self.threshold + _RISES
        ):
            return followed.value
        return math.inf

    @property
    def attend_at(self) -> int:
        if self._followed and self._watched < math.inf:
            return min(self._look_at, self._followed.detected + _WATCHED)
        return super().attend_at

    def lend(self) -> tuple[Any, ...]:
        return self._held(), self._born, self.threshold, float(self._watched), tuple(self.recorder)

    def _look(self, value: float, heed: int) -> Found | None:
        assert self._learnt is not None
        if heed != BEGINS:
            assert self._followed is not None
            self._followed, self._look_at = self._followed._replace(value=value), self.count
            return None
        rarity = self._learnt[1]
        lead, rise = int(rarity.episode[LEAD]), int(rarity.course[RAISED, int(rarity.episode[VIEW])])
        low = max(self.regime + 1, self.count - min(rise, _LONGEST_RISE))
        if rarity.episode[OUT_OF_STEP]:  # No feature's own course shows where that began.
            return Found(
                ChangePoint(min(low, self.count - 1), 0.0), value, lead, None, self.count, out_of_step=True
            )
        return Found(
            self._locate(lead, None, self.regime, low, self.count - 1), value, lead, None, self.count
        )

    def state(self) -> State:
        return super().state() | {"learnt": self._learnt, "born": self._born}

    def restore(self, state: State) -> None:
        super().restore(state)
        learnt, self._born = state["learnt"], state["born"]
        self._learnt = learnt and (Memory(*learnt[0]), Rarity(*learnt[1]))
