"""Decides when a stream learns its adjustments and threshold, and from which of its observations."""

import copy

import numpy as np

from gstream_kernels.adjustments.adjustment import Adjustment, Known
from gstream_kernels.adjustments.features import TURNS_TO_STAND_ALONE
from gstream_kernels.adjustments.periods import LEAST_TURNS, Period, periods_for
from gstream_kernels.adjustments.regimes import Regimes
from gstream_kernels.arrays import Floats
from gstream_kernels.changes.status import HistoryCheck
from gstream_kernels.channels.adjusted_window import AdjustedWindow, prepared, store_for
from gstream_kernels.channels.history_check import MOST_CHECKED, SHUFFLES, latest_change
from gstream_kernels.metrics.spec import PAIRWISE
from gstream_kernels.observations.ring_buffer import NEVER, Batch, RingBuffer
from gstream_kernels.offline.serial_dependence import thinning_needed
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State
from gstream_kernels.thresholds.calibration import Calibration, resampled, threshold_by_simulation
from gstream_kernels.thresholds.table import Table

_TURNS_KEPT = 6
_VALUES_KEPT_FOR_CYCLES = 1 << 17
"""A stream keeps up to 1 MB of its past, if that is more than its history, in order to learn its cycles."""
_ENOUGH_TO_LEARN = 200
"""A shorter history shows dependence poorly. So a stream keeps this many, and learns again from them."""
_VALUES_KEPT_TO_LEARN = 1 << 18
_MARGIN = 3
"""Observations before a suspected change that are not learnt from, in case it came a little earlier."""
_SHUFFLES_ON_RESTATING = 99
"""That verdict is not reported, and a change that is wrongly believed only shortens what is learnt from."""
_STORED = (
    "threshold",
    "regime",
    "due",
    "thinning",
    "clocked",
    "counts",
    "_changes",
    "_learnt_from",
    "_settled",
)


class Baseline:
    """Holds a stream's past, and the view and threshold learnt from it."""

    def __init__(self, rule: Rule, statistic: str, table: Table | None) -> None:
        self._rule, self._statistic = rule, statistic
        self._calibration = Calibration(rule, statistic, table)
        self.kind = rule.kind
        # Twice the window leaves a window to learn from before any change that is suspected.
        self.past = RingBuffer(max(rule.history, 2 * rule.window) if self._adjusts else rule.window)
        self.view: AdjustedWindow | None = None
        self.threshold = np.inf
        self.regime = 0  # The first observation since the latest change.
        self.due = rule.history  # The count of observations at which to learn next.
        self.history: HistoryCheck | None = None
        self.thinning = 1  # What would make the window look independent.
        self.warnings: tuple[str, ...] = ()
        self.clocked = self.counts = False
        self.stated = rule.periods  # Those that are still in the rows that it is given.
        self._periods: list[Period] = []
        self._changes: list[int] = []  # Those before the latest.
        self._learnt_from = 0  # How many observations the adjustments rest on.
        self._settled = False  # Whether they, and the threshold, come from the present regime.
        if not self.kind.pairwise:
            self.past.keep = max(self.past.keep, rule.history)

    @property
    def _adjusts(self) -> bool:
        return self._rule.adjust and self.kind.follows_differences

    def begin_regime(self, position: int) -> None:
        self._changes = [change for change in (*self._changes, self.regime) if change > self.past.first]
        self.move_regime(position)

    def move_regime(self, position: int) -> None:
        """The old view and threshold serve until the new regime has filled the window."""
        self.regime, self._settled = position, False
        needed = self._rule.history if self._rule.threshold == "simulate" else self._rule.window
        self.due = max(position + needed, self.past.count + 1)

    def learn(self) -> None:
        """Learn from all that has been seen of the regime. Call it when `due` observations have come."""
        rule, past = self._rule, self.past
        if self.view is None or not self._settled or past.count in self._milestones():
            adjusted = self.view and self.view.adjustment
            if self.view is None:
                self._plan_the_past()
            regimes = self._regimes(past.count)
            adjustment = self._adjustment(regimes)
            if self.view is None and self._check_history(regimes.past, adjustment):
                regimes = self._regimes(past.count)
                adjustment = self._adjustment(regimes)
            self._adopt(adjustment, regimes)
            if not self._settled or adjusted or adjustment:
                self._calibration.start_from()
                self._calibrate()
        elif past.count == self.regime + _ENOUGH_TO_LEARN and self._learn_order(past.count):
            self._calibration.start_from()
            self._calibrate()
        elif self._calibration.wants_more:
            self._calibrate()
        self._settled = past.count - self.regime >= rule.window
        moments = [self.regime + rule.window, *self._milestones()]
        if self._adjusts and rule.history < _ENOUGH_TO_LEARN:
            moments.append(self.regime + _ENOUGH_TO_LEARN)
        if self._settled and self._calibration.wants_more:
            moments.append(past.count + rule.window)
        self.due = min((moment for moment in moments if moment > past.count), default=NEVER)

    def reconsider(self, change: int) -> bool:
        """Learn again from all that came before a suspected change. Returns whether the view is a new one.

        More of the past may show a dependence or a cycle that explains the crossing.
        """
        stop = change - _MARGIN
        needed = min(self._learnt_from, self._rule.window) // 2 if self._settled else 5
        return stop - max(self.regime, self.past.first) >= needed and self._learn_order(stop)

    def _learn_order(self, stop: int) -> bool:
        """Take a new view of the past before `stop`, if it or the old one has filters or cycles."""
        assert self.view is not None
        if not self._adjusts:
            return False
        regimes = self._regimes(stop)
        adjustment = self._adjustment(regimes)
        # Only what depends on order can explain a crossing. Any other new view is a mere second throw.
        candidates = [adjustment, self.view.adjustment] if self._settled else [adjustment]
        if not any(each and (each.filters or each.has_cycles) for each in candidates):
            return False
        self._adopt(adjustment, regimes)
        return True

    def restate(self, rows: Floats) -> None:
        """These replace the past. What seemed to be changes in it may have been a cycle."""
        self.past.overwrite(rows)
        if self.view:
            checked, warnings = self.history, self.warnings
            self.view, self.regime, self._changes, self._settled, self.warnings = None, 0, [], False, ()
            self.learn()
            if self.past.count > self._rule.history:  # The history has had its verdict.
                self.history, self.warnings = checked, warnings
                self._warn()

    def amend(self, rows: Floats, relearn: bool) -> None:
        """These replace the past, and differ from it in what stands in for missing values."""
        assert self.view is not None
        rule, count = self._rule, self.past.count
        self.past.overwrite(rows)
        # The latest rows may hold a change that has yet to be found.
        settled = count - rule.window // 8
        regimes = self._regimes(settled if settled - self.regime >= rule.window // 8 else count)
        self._adopt(self._adjustment(regimes) if relearn else self.view.adjustment, regimes)
        if relearn and self._settled and rule.threshold != "simulate":
            self.threshold = self._calibration.add_window(self.view.scanner)

    def aim_at(self, arl: float) -> None:
        """Only a threshold from the table follows."""
        self._calibration.arl = arl
        if self._calibration.indices:
            self.threshold = self._calibration.from_table()

    def aim_again(self) -> None:
        if self._calibration.indices:
            self.threshold = self._calibration.from_table()
        elif self.view:
            self._calibrate()

    def run_length(self, value: float) -> float | None:
        return self._calibration.run_length(value)

    def turn_pairwise(self, lagged: Floats) -> None:
        """Go on with lagged rows, and so without adjustments. These stand for the latest observations."""
        count = self.past.count
        latest = self.past.between(count - len(lagged), count)._replace(rows=lagged)
        self.past = RingBuffer.holding(latest, count, self._rule.window)
        self.kind, self._periods = PAIRWISE, []
        if self.view:
            self._settled = False
            self.learn()

    def _milestones(self) -> list[int]:
        """When the regime has a full history, a cycle can first be learnt, or from this regime alone."""
        moments = [self.regime + self._rule.history]
        for period in self._periods:
            moments += [LEAST_TURNS * period.slots, self.regime + TURNS_TO_STAND_ALONE * period.slots]
        return moments

    def _plan_the_past(self) -> None:
        """Decide which cycles to look for, and how many observations to keep."""
        rule, past = self._rule, self.past
        if not self._adjusts:
            return
        past.keep = max(past.keep, min(_ENOUGH_TO_LEARN, _VALUES_KEPT_TO_LEARN // past.width))
        periods = periods_for(past.between(past.first, past.count).ticks, self.stated, self.clocked)
        room = max(past.keep, _VALUES_KEPT_FOR_CYCLES // (past.width + 2))
        self._periods = [period for period in periods if rule.periods or LEAST_TURNS * period.slots <= room]
        for period in self._periods:
            most = max(room, TURNS_TO_STAND_ALONE * period.slots) if rule.periods else room
            past.keep = max(past.keep, min(_TURNS_KEPT * period.slots + rule.window, most))

    def _check_history(self, history: Batch, adjustment: Adjustment | None) -> bool:
        """Starts the regime after the history's last change, if it holds one."""

        def learn(batch: Batch, levels: int) -> Adjustment | None:
            unchanged = Regimes.unchanged(batch)
            return Adjustment.learn(unchanged, self._known, None, False, levels) if self._adjusts else None

        rule, found = self._rule, None
        shuffles = SHUFFLES if self.past.count <= rule.history else _SHUFFLES_ON_RESTATING
        history = history.cut(-max(MOST_CHECKED, rule.window))
        if self.past.count > rule.history and len(history.times) > rule.window:
            # Only the last change matters, and a restless stream has one in its latest window.
            latest = history.cut(-rule.window)
            found = latest_change(rule, self.kind, latest, learn(latest, 1), learn, shuffles)
        if found and found.believed:
            history = latest
        elif not (found := latest_change(rule, self.kind, history, adjustment, learn, shuffles)):
            return False
        self.history = HistoryCheck(int(history.times[found.split]), found.p_value, found.believed)
        if found.believed:
            self.regime = self.past.count - len(history.times) + found.split
        return found.believed

    @property
    def _known(self) -> Known:
        return Known(self.kind, self._periods, self.counts)

    def _between(self, start: int, stop: int) -> Batch:
        return prepared(self.past.between(start, stop), self.kind)

    def _regimes(self, settled: int) -> Regimes:
        first = self.past.first
        changes = tuple(change - first for change in (*self._changes, self.regime) if change > first)
        return Regimes(self._between(first, self.past.count), changes, settled - first)

    def _adjustment(self, regimes: Regimes) -> Adjustment | None:
        if not self._adjusts:
            return None
        self._learnt_from = regimes.settled - regimes.start
        earlier = self.view.adjustment if self.view else None
        return Adjustment.learn(regimes, self._known, earlier, young=self._learnt_from < self._rule.window)

    def _adopt(self, adjustment: Adjustment | None, regimes: Regimes) -> None:
        self.view = AdjustedWindow.of(self._rule, self.kind, adjustment, regimes, self.past)

    def _calibrate(self) -> None:
        view = self.view
        assert view is not None
        simulated = self._rule.threshold == "simulate"
        self.threshold = self._simulate(view) if simulated else self._calibration.add_window(view.scanner)
        self._warn()

    def _simulate(self, view: AdjustedWindow) -> float:
        rule, past = self._rule, self.past
        history = self._between(max(past.first, min(self.regime, past.count - 2 * rule.window)), past.count)
        rows = history.rows
        if view.adjustment:
            rows, sound = copy.deepcopy(view.adjustment).replay(Regimes.unchanged(history))
            rows = rows[min(sound, rule.window // 2) :]
        store = store_for(rows, rule.window, self.kind)
        draw = resampled(len(rows), rule.window, lambda drawn, position: store.append(rows[drawn], position))
        return threshold_by_simulation(rule, self._statistic, draw)

    def _warn(self) -> None:
        rule, count, view, found = self._rule, self.past.count, self.view, []
        assert view is not None
        if self.history and self.history.holds_change:
            found.append(
                self.warnings[0]
                if self.warnings
                else f"The history holds a change, at observation {self.regime * rule.thin}. "
                "The stream is calibrated on what follows it, once that fills the window."
            )
        split = max(0, self.regime - count + rule.window, view.sound - count + rule.window)
        self.thinning = thinning_needed(view.scanner, split)
        if self.thinning > 1:
            remedy = "Give a longer history, or thin" if self._adjusts else "Thin"
            if self.kind.follows_differences and not self._adjusts:
                remedy = "Let adjust be auto, or thin"
            found.append(
                "Observations that are close in time are alike, so false alarms will come more often than "
                f"chosen. {remedy} the stream: thin={self.thinning * rule.thin}."
            )
        if view.adjustment and view.adjustment.has_cycles and count < LEAST_TURNS * self._periods[-1].slots:
            longest = self._periods[-1]
            found.append(
                f"The history is too short to show a {longest.name}, which would raise alarms until it is "
                f"learnt. A history of {TURNS_TO_STAND_ALONE * longest.slots} would show it well."
            )
        self.warnings = tuple(found)

    def state(self) -> State:
        return {name.lstrip("_"): getattr(self, name) for name in _STORED} | {
            "pairwise": self.kind.pairwise,
            "history": self.history,
            "warnings": self.warnings,
            "dials": self._periods,
            "indices": self._calibration.indices,
            "past": self.past.state(),
            "view": self.view and self.view.state(),
        }

    def restore(self, state: State) -> None:
        for name in _STORED:
            setattr(self, name, state[name.lstrip("_")])
        self.history = state["history"] and HistoryCheck(*state["history"])
        self.kind = PAIRWISE if state["pairwise"] else self.kind
        self.warnings, self._periods = (
            tuple(state["warnings"]),
            [Period(*period) for period in state["dials"]],
        )
        self._calibration.start_from(state["indices"])
        self.past = RingBuffer.from_state(state["past"])
        self.view = state["view"] and AdjustedWindow.from_state(
            self._rule, self.kind, self.past, state["view"]
        )
