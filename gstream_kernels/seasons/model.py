"""One stream's seasonal model: raw rows in, rows without their cycles out. Batching changes nothing."""

from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.observations.gaps import scattered
from gstream_kernels.observations.ring_buffer import NEVER, Batch
from gstream_kernels.parameters.detector_options import DetectorOptions
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.seasons.cycle import Cycle
from gstream_kernels.seasons.dial import Dial, dial_of_clock, dials_of_periods
from gstream_kernels.seasons.period_estimate import DAYS, MOST_ROWS, estimate_period
from gstream_kernels.serialization import State

_FIRST_PLAN = 4
_PLANS_GROW = 4
_LONGEST_BETWEEN_PLANS = 4096
_ROWS_TO_PLAN = 64


class Adjusted(NamedTuple):
    rows: Floats
    """In the user's units: less the seasonal part, and with the noise scaled to its overall size."""
    seasonal: Floats | None
    """What was subtracted, by row and feature. None while nothing is removed."""


class SeasonalModel:
    """Call `take` until a batch is used up, and `review` whenever `wants_review` is then set.

    Call `review` at the end of the history too.
    """

    def __init__(self, rule: Rule, clocked: bool) -> None:
        adjusts = rule.adjust and rule.kind.follows_differences
        self._clocked = adjusts and clocked and not rule.periods
        self._cycles = [Cycle(dial) for dial in dials_of_periods(rule.periods, rule.thin) if adjusts]
        self._stated, self._history = bool(rule.periods), rule.history
        # A waveform's oscillation is its signal.
        self._may_estimate = adjusts and not (clocked or rule.periods or "waveform" in rule.channels)
        self._count = 0
        self._next_plan = _FIRST_PLAN  # The count at which to look at the clock's step again.
        self._planned: Dial | None = None

    @property
    def keep(self) -> int:
        """Raw rows that the stream should hold for `review`. The model keeps its own summary of the rest."""
        if self._may_estimate:
            return min(self._history, MOST_ROWS)
        return _ROWS_TO_PLAN if self._clocked else 0

    @property
    def cycles(self) -> list[Cycle]:
        return self._cycles

    @property
    def wants_review(self) -> bool:
        return self._wants_plan or any(cycle.pending is not None for cycle in self._cycles)

    @property
    def _wants_plan(self) -> bool:
        return self._clocked and self._count >= self._next_plan

    @property
    def descriptions(self) -> tuple[str, ...]:
        return tuple(text for cycle in self._cycles for text in cycle.descriptions)

    @property
    def unknown(self) -> str | None:
        """The kind of cycle that could exist and could not be known yet: daily, weekly or stated."""
        if not (self._clocked or self._stated):
            return None
        if self._clocked and self._count <= _FIRST_PLAN and not self._cycles:
            return "daily"
        return next((cycle.unknown for cycle in self._cycles if cycle.unknown), None)

    def allow_gaps(self) -> None:
        """Features that join from now on have been missing so far, not zero."""
        for cycle in self._cycles:
            cycle.ledger = cycle.ledger.with_gaps()

    def take(self, batch: Batch) -> Adjusted:
        """Adjust some leading rows, at least one, each by earlier rows alone, and learn from them.

        `unknown` holds for all the rows that are returned: a row at which it changes is taken by itself.
        """
        if not self._cycles and not self._clocked:
            return Adjusted(batch.rows, None)
        count = len(batch.rows)
        if self._clocked:
            count = min(count, max(1, self._next_plan - self._count))
        elif len(self._cycles) > 1:  # None may take rows that another would stop before.
            count = max(1, min(cycle.rows_before_search(batch.ticks) for cycle in self._cycles))
        rows, ticks = _compiled_form(batch.cut(0, count))
        seasonal = None
        for cycle in self._cycles:
            rows, removed = cycle.take(rows, ticks)
            seasonal = _sum(seasonal, removed)
        self._count += len(rows)
        return Adjusted(rows, seasonal)

    @property
    def rows_before_review(self) -> int:
        """Of those within a turn, which a kernel may take."""
        if any(cycle.waiting for cycle in self._cycles):
            return 0
        return self._next_plan - self._count if self._clocked else NEVER

    def catch_up(self, rows: int) -> None:
        """A kernel has taken so many more."""
        if self._cycles or self._clocked:
            self._count += rows

    def review(self, past: Batch) -> Adjusted | None:
        """`past` is the latest raw rows. Returns them adjusted anew if a cycle has been found or dropped."""
        if self._may_estimate:
            self._estimate(past)
        if not len(past.rows) or not (self._cycles or self._clocked):
            return None
        rows, ticks = _compiled_form(past)
        if not self.wants_review or self._count == self._history:
            for cycle in self._cycles:
                cycle.look_back()
        if all(cycle.pending is None for cycle in self._cycles):
            if self._wants_plan:
                self._plan(past)
            return None
        seasonal, altered = None, False
        for place, cycle in enumerate(self._cycles):
            if altered:  # What it has learnt holds the cycle that an earlier one now removes.
                cycle = self._cycles[place] = Cycle(cycle.dial)
                cycle.take(rows, ticks, searching=False)
                cycle.look_back()
            altered |= cycle.pending is not None
            rows, removed = cycle.replay(rows, ticks)
            seasonal = _sum(seasonal, removed)
        if self._wants_plan:
            self._plan(past)
        return Adjusted(rows, seasonal)

    def _estimate(self, past: Batch) -> None:
        """Once, look for a period. It is kept only if the search that a stated one must pass confirms it."""
        self._may_estimate = False
        rows, ticks = _compiled_form(past)
        if (length := estimate_period(scattered(rows))) is None:
            return
        step = int(ticks[1] - ticks[0])
        periods = (length * step, 7 * length * step) if length in DAYS else (length * step,)
        cycle = Cycle(dials_of_periods(periods, step)[0])
        cycle.take(rows, ticks, searching=False)
        cycle.look_back()
        if cycle.pending is not None:
            self._cycles = [cycle]

    def _plan(self, past: Batch) -> None:
        """Cut the day to suit the clock's step, and start again if that is not what it seemed."""
        self._next_plan = self._count + min((_PLANS_GROW - 1) * self._count, _LONGEST_BETWEEN_PLANS)
        if self._cycles and self._cycles[0].found:
            return
        past = past.cut(-min(len(past.rows), self._count))
        dial, old = dial_of_clock(past.ticks), self._planned
        young = self._count <= min(len(past.rows), _ROWS_TO_PLAN)
        if dial is None or (
            old and not young and 2 / 3 < dial.rows / old.rows * old.length / dial.length < 1.5
        ):
            return
        self._planned, self._cycles = dial, [Cycle(dial)]
        self._cycles[0].take(*_compiled_form(past), searching=False)

    def state(self) -> State:
        return {
            "count": self._count,
            "next_plan": self._next_plan,
            "may_estimate": self._may_estimate,
            "planned": self._planned and self._planned._asdict(),
            "cycles": [cycle.state() for cycle in self._cycles],
        }

    def restore(self, state: State) -> None:
        self._count, self._next_plan = state["count"], state["next_plan"]
        self._may_estimate = state["may_estimate"]
        self._planned = state["planned"] and Dial(**state["planned"])
        self._cycles = [Cycle.from_state(cycle) for cycle in state["cycles"]]


def warm_up() -> None:
    """Compile or load every kernel of this package, on a few turns of cyclic counts."""
    ticks = np.arange(60)
    rows = np.array([1.0, 3, 9, 30, 50, 20])[ticks % 6]
    past = Batch(np.random.default_rng(0).poisson(rows)[:, None].astype(np.float64), ticks, ticks)
    model = SeasonalModel(Rule.from_options(DetectorOptions(window=60)), clocked=False)
    model.review(past)
    coarse = Cycle(Dial(length=6, slots=3, kinds=1, origin=0, rows=6, coarse=True, clocked=False))
    coarse.take(past.rows, ticks, searching=False)
    coarse.look_back()
    coarse.replay(past.rows, ticks)


def _compiled_form(batch: Batch) -> tuple[Floats, np.ndarray]:
    """A cached kernel is only ever called with one signature."""
    return np.require(batch.rows, np.float64, ["C", "W"]), np.require(batch.ticks, np.int64, ["C", "W"])


def _sum(first: Floats | None, second: Floats | None) -> Floats | None:
    return second if first is None else first if second is None else first + second
