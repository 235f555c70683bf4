"""Decides when a stream learns its adjustments and threshold, and from which of its observations."""

import copy

import numpy as np

from gstream_kernels.adjusting.adjustment import Adjustment
from gstream_kernels.adjusting.cycles import LEAST_TURNS, Dial, dials_for
from gstream_kernels.calibration import Calibration, resampled, thinning_needed, threshold_by_simulation
from gstream_kernels.dense import DenseStore
from gstream_kernels.metrics import METRICS
from gstream_kernels.past import Past
from gstream_kernels.rule import Rule
from gstream_kernels.snapshot import State
from gstream_kernels.table import Table
from gstream_kernels.view import View

NEVER = 2**62
_TURNS_KEPT = 5
_VALUES_KEPT_FOR_CYCLES = 1 << 17
"""A stream keeps up to 1 MB of its past, beyond its history, in order to learn its cycles."""
_MARGIN = 3
"""Observations before a suspected change that are not learnt from, in case it came a little earlier."""


class Learner:
    """Holds a stream's past, and the view and threshold learnt from it."""

    def __init__(self, rule: Rule, statistic: str, table: Table | None) -> None:
        self._rule, self._statistic = rule, statistic
        self._calibration = Calibration(rule, statistic, table)
        self.past = Past(max(rule.history, 2 * rule.window) if rule.adjust else rule.history)
        self.view: View | None = None
        self.threshold = np.inf
        self.regime = 0  # The first observation since the latest change.
        self.due = rule.history  # The count of observations at which to learn next.
        self.warnings: tuple[str, ...] = ()
        self.clocked = self.counts = False
        self._dials: list[Dial] = []
        self._learnt_from = 0  # How many observations the adjustments rest on.
        self._settled = False  # Whether they, and the threshold, come from the present regime.

    def begin_regime(self, position: int) -> None:
        """The old view and threshold serve until the new regime has filled the window."""
        self.regime, self._settled = position, False
        needed = self._rule.history if self._rule.threshold == "simulate" else self._rule.window
        self.due = max(position + needed, self.past.count + 1)

    def learn(self) -> None:
        """Learn from all that has been seen of the regime. Call it when `due` observations have come."""
        rule, past = self._rule, self.past
        if self.view is None and rule.adjust:
            self._plan_cycles()
        if not self._settled or past.count in self._milestones():
            earlier = self.view and self.view.adjustment
            self._adopt(self._adjustment(past.count))
            if not self._settled or earlier or (self.view and self.view.adjustment):
                self._calibration.indices.clear()
                self._calibrate()
        else:
            self._calibrate()
        self._settled = True
        moments = self._milestones() + [past.count + rule.window] * self._calibration.wants_more
        self.due = min((moment for moment in moments if moment > past.count), default=NEVER)

    def _milestones(self) -> list[int]:
        """When the regime has a full history, a cycle can first be learnt, or be learnt from this regime alone."""
        moments = [self.regime + self._rule.history]
        for dial in self._dials:
            moments += [LEAST_TURNS * dial.slots, self.regime + (_TURNS_KEPT - 1) * dial.slots]
        return moments

    def reconsider(self, change: int) -> bool:
        """Learn again from all that came before a suspected change. Returns whether the view is a new one.

        More of the past may show a dependence or a cycle that explains the crossing.
        """
        assert self.view is not None
        stop = change - _MARGIN
        available = stop - max(self.regime, self.past.first)
        if not self._rule.adjust or available < (
            min(self._learnt_from, self._rule.window) if self._settled else 5
        ):
            return False
        adjustment = self._adjustment(stop)
        if adjustment is None and (self.view.adjustment is None or not self._settled):
            return False
        self._adopt(adjustment)
        return True

    def _plan_cycles(self) -> None:
        rule, past = self._rule, self.past
        dials = dials_for(past.between(past.first, past.count).ticks, rule.periods, self.clocked)
        room = max(past.keep, _VALUES_KEPT_FOR_CYCLES // (past.width + 2))
        self._dials = [dial for dial in dials if rule.periods or LEAST_TURNS * dial.slots <= room]
        for dial in self._dials:
            past.keep = max(
                past.keep, min(_TURNS_KEPT * dial.slots, max(room, 3 * dial.slots if rule.periods else 0))
            )

    def _adjustment(self, stop: int) -> Adjustment | None:
        if not self._rule.adjust:
            return None
        past = self.past
        start = max(self.regime, past.first)
        first = past.first if self._dials else start
        young = self.view is not None and stop - start < self._rule.window
        earlier = self.view.adjustment if self.view and young else None
        self._learnt_from = stop - start
        return Adjustment.learn(past.between(first, stop), start - first, self._dials, self.counts, earlier)

    def _adopt(self, adjustment: Adjustment | None) -> None:
        self.view = View.of(self._rule, self.past, self.regime, adjustment)

    def _calibrate(self) -> None:
        rule, view = self._rule, self.view
        assert view is not None
        if rule.threshold == "simulate":
            self.threshold = self._simulate(view)
        else:
            self.threshold = self._calibration.add_window(view.scanner)
        self.warnings = self._warnings(view)

    def _simulate(self, view: View) -> float:
        rule, past = self._rule, self.past
        history = past.between(max(self.regime, past.first), past.count)
        rows = copy.deepcopy(view.adjustment).start(history) if view.adjustment else history.rows
        store = DenseStore.suited_to(rows, rule.window, METRICS[rule.metric].squared)
        draw = resampled(len(rows), rule.window, lambda drawn, position: store.append(rows[drawn], position))
        return threshold_by_simulation(rule, self._statistic, draw)

    def _warnings(self, view: View) -> tuple[str, ...]:
        found = []
        if (gap := thinning_needed(view.scanner)) > 1:
            remedy = "a longer history" if self._rule.adjust else "adjust auto"
            found.append(
                "Neighbouring observations are alike, so false alarms will come more often than chosen. "
                f"Try {remedy}, or thin by {gap * self._rule.thin}."
            )
        if (
            view.adjustment
            and view.adjustment.cycles
            and self.past.count < LEAST_TURNS * self._dials[-1].slots
        ):
            longest = self._dials[-1]
            found.append(
                f"The history is too short to show a {longest.name}, which would raise alarms until it is learnt. "
                f"A history of {(_TURNS_KEPT - 1) * longest.slots} would show it."
            )
        return tuple(found)

    def state(self) -> State:
        plain = (
            "threshold",
            "regime",
            "due",
            "warnings",
            "clocked",
            "counts",
            "_dials",
            "_learnt_from",
            "_settled",
        )
        state = {name.lstrip("_"): getattr(self, name) for name in plain}
        return state | {
            "indices": self._calibration.indices,
            "past": self.past.state(),
            "view": self.view and self.view.state(),
        }

    def restore(self, state: State) -> None:
        self._calibration.indices = state["indices"]
        self.past = Past.from_state(state["past"])
        self.view = state["view"] and View.from_state(self._rule, state["view"])
        self.threshold, self.regime, self.due = state["threshold"], state["regime"], state["due"]
        self.warnings, self.clocked, self.counts = tuple(state["warnings"]), state["clocked"], state["counts"]
        self._dials = [Dial(*dial) for dial in state["dials"]]
        self._learnt_from, self._settled = state["learnt_from"], state["settled"]
