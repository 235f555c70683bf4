"""Makes one stream's alarms from what its channels sight: one for each change, and a page where it is due.

It sees nothing but the sightings, in order of position, so how observations were batched cannot matter.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gstream_kernels.changes.change import Change
from gstream_kernels.changes.ending import SUPERSEDED
from gstream_kernels.changes.temperament import DOUBT, Temperament
from gstream_kernels.online import budget
from gstream_kernels.online.alarm_tracker import Sighting
from gstream_kernels.online.fault import Fault
from gstream_kernels.online.restlessness import Restlessness
from gstream_kernels.parameters.stopping_rule import STATISTICS, Rule
from gstream_kernels.serialization import State
from gstream_kernels.thresholds import peaks

MOST_SURPRISE = 1e15
_REMEMBERED = 6
_ROUGH = 8
_FLAT_SHARE = 0.1
"""Of the promised alarms, those that features which stick or leave a constant may raise in a calm stream."""
_MILD, _PROBATION = 3.0, 200
"""A stream that wanders more than mildly counts as calm only after so many observations without a change."""
_SURE_OF_SIZE = 16
"""Observations after a change from which its severity is taken at its word."""
_SLOW_HORIZON = 100


class _Raised(NamedTuple):
    """What is decided as an alarm is raised, and never changed."""

    at: int  # Its index.
    time: int
    surprise: float | None
    page: bool
    remark: str


@dataclass
class _Case:
    """One channel's open sighting."""

    flat: bool  # A feature has stuck, or left a constant value. A restless stream need not do that often.
    calm: bool
    raised: _Raised | None = None
    settled: bool = False  # It has paged, or another alarm has paged for it.
    counted: bool = False
    size: float = -math.inf


class _Told(NamedTuple):
    """An alarm that has been raised lately."""

    statistic: str
    at: int
    change_index: int
    back_index: int | None  # Where an excursion ended.
    page: bool
    columns: list[int]


class Pager:
    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self._cases: dict[str, _Case] = {}
        self._told: list[_Told] = []
        self._restless = [Restlessness(rule.history), Restlessness(rule.history)]  # By `_Case.flat`.
        self._fault: Fault | None = None
        self.temperament = Temperament()
        self._unsettled_until = 0  # Where features wander, one feature's fault soon moves the others.
        self._owner = ""  # The statistic whose case is the fault's latest change.

    def learn(self, temperament: Temperament, position: int) -> None:
        """Start afresh from the history, or from a past that has been restated."""
        self.temperament = temperament
        probation = int(_PROBATION * max(1.0, math.log10(self.rule.arl) - 3)) if self._wanders_far else 0
        self._restless = [
            Restlessness(position, self._wanders, probation),
            Restlessness(position, self._wanders),
        ]
        self._fault, self._owner = None, ""

    @property
    def _wanders(self) -> bool:
        """Without novelty to page instead, the other channels are taken at their word until they cross."""
        return self.temperament.wandering > 0 and "novelty" in self.rule.channels

    def forget_sooner(self) -> None:
        """Real incidents come by the calendar, so in a daily stream they lie few observations apart."""
        for each in self._restless:
            each.horizon = _SLOW_HORIZON

    @property
    def _wanders_far(self) -> bool:
        return self._wanders and self.temperament.wandering > _MILD

    def take(self, sighting: Sighting, remark: str) -> list[Change]:
        """The states that this takes alarms through. `remark` is for an alarm that it raises."""
        change, position = sighting.change, sighting.position
        case = self._cases.get(change.statistic) or self._open(sighting)
        states = []
        if sighting.described:
            case.size = max(case.size, _size(change))
            if self._fault and self._owner == change.statistic and sighting.comparison:
                self._fault.refine(sighting.comparison)
            if not case.settled and (raised := self._judge(case, sighting, remark)):
                if case.raised:
                    states.append(_as_raised(change, case.raised).updated(open=False, ending=SUPERSEDED))
                case.raised = raised
            if case.raised:
                self._tell(change, case.raised)
        if case.raised:
            states.append(_as_raised(change, case.raised))
        if not change.open:
            del self._cases[change.statistic]
            self._owner = "" if self._owner == change.statistic else self._owner
            if case.counted:
                self._restless[case.flat].add_size(change.statistic, case.size, position)
        return states

    def _open(self, sighting: Sighting) -> _Case:
        change = sighting.change
        flat = change.statistic == "feature" and (
            change.kind == "stuck" or any(not driver.spread_before for driver in change.drivers[:1])
        )
        promised = self.rule.arl * (DOUBT if self._wanders else 1 / _FLAT_SHARE if flat else 1)
        case = _Case(flat, self._restless[flat].is_calm(sighting.position, promised))
        self._cases[change.statistic] = case
        return case

    def _judge(self, case: _Case, sighting: Sighting, remark: str) -> _Raised | None:
        """The alarm to raise now, if any: a case's first, or a page for one that has grown."""
        rule, (position, time, change, _, comparison, _) = self.rule, sighting
        index, restless = position * rule.thin, self._restless[case.flat]
        if any(told.statistic == change.statistic and told.at == index for told in self._told):
            return None  # They would have one id.
        if self._is_too_early(change):
            return None
        surprise = self._surprise(case, sighting)
        page = surprise is None or surprise >= rule.arl
        if (
            case.calm
            and self._wanders_far
            and change.statistic in STATISTICS
            and (surprise or 0) < DOUBT * rule.arl
        ):
            # Its filters may be wrong. A real change soon grows past that, and a crossing counts either way.
            if not case.counted and not self._is_known(sighting):
                case.counted = True
                restless.count(position)
            return None
        if not page and (case.raised or change.statistic == "novelty"):
            return None
        own = (change.statistic, case.raised.at) if case.raised else None
        same = [told for told in self._told if told[:2] != own and _is_same_change(told, change, rule.thin)]
        known = page and self._is_known(sighting)
        if not case.counted and not known:
            case.counted = True
            if not same:
                restless.count(position)
        follows = (
            page and self._wanders and change.statistic != "novelty" and position < self._unsettled_until
        )
        case.settled = page or any(told.page for told in same)
        if any(told.page for told in same) or (same and (known or follows or not page)):
            return None
        if page and comparison:
            if self._fault and (known or follows):
                surprise, page = min(position - self._fault.active, rule.arl / 2), False
            if self._fault and known:
                self._fault.goes_on(comparison, position, rule.window, change.statistic == "novelty")
                self._owner = change.statistic
            else:
                self._unsettled_until = position + rule.window
            if page:
                self._fault = Fault.starting(self._fault, comparison, position, rule.window)
                self._owner = change.statistic
        if known and change.statistic == "novelty" and self._has_just_paged(index):
            return None  # It has been slower than another channel to see the same change.
        return None if case.raised and not page else _Raised(index, time, surprise, page, remark)

    def _has_just_paged(self, index: int) -> bool:
        return any(told.page and index - told.at <= _SURE_OF_SIZE * self.rule.thin for told in self._told)

    def _is_too_early(self, change: Change) -> bool:
        """A graph's first estimates are rough, so they cannot tell a new change from another channel's."""
        others = (case for statistic, case in self._cases.items() if statistic not in STATISTICS)
        is_rough = change.statistic in STATISTICS and change.evidence.count_after < _ROUGH
        return is_rough and any(case.raised for case in others)

    def _is_known(self, sighting: Sighting) -> bool:
        """Whether it is part of the fault that paged last."""
        position, _, change, _, comparison, _ = sighting
        if self._fault and position - self._fault.active > peaks.MEMORY:
            self._fault = None
        if not self._fault or not comparison:
            return False
        if change.statistic == "novelty":
            return self._fault.explains_novelty(comparison, position)
        return self._fault.explains(comparison, change.kind, position, self.rule.window)

    def _surprise(self, case: _Case, sighting: Sighting) -> float | None:
        """Observations between alarms as rare as this one, from all channels together."""
        rule, statistic, nominal = self.rule, sighting.change.statistic, sighting.run_length
        if nominal is None:
            return None
        channel, nominal = "graph" if statistic in STATISTICS else statistic, min(nominal, 1e30)
        if channel == "novelty" and case.calm and not self._wanders:
            return min(MOST_SURPRISE, nominal * budget.share(rule, channel, steady=True))
        # It has crossed the threshold that the promise asks for, whatever rounding says.
        surprise = max(rule.arl, nominal * budget.threshold_share(rule, channel, self.temperament))
        if not case.calm and channel not in ("novelty", "waveform"):
            restless = self._restless[case.flat]
            own = restless.run_length(statistic, _size(sighting.change)) * budget.share(rule, channel, False)
            surprise = min(surprise, max(own, min(restless.interval(sighting.position), rule.arl / 2)))
        return min(MOST_SURPRISE, surprise)

    def doubt(self, statistic: str, position: int) -> float | None:
        """How many times rarer than its threshold a new change must be to page. None if its size decides."""
        rule, channel = self.rule, "graph" if statistic in STATISTICS else statistic
        is_calm = self._restless[False].is_calm(position, rule.arl * (DOUBT if self._wanders else 1))
        if channel == "novelty" and is_calm and not self._wanders:
            aimed = budget.threshold_share(rule, channel, self.temperament)
            return max(1.0, aimed / budget.share(rule, channel, steady=True))
        if not is_calm and channel not in ("novelty", "waveform"):
            return None
        return DOUBT if channel == "graph" and self._wanders_far else 1.0

    def is_passing_over(self, statistic: str) -> bool:
        """Whether this statistic is following a change that has raised no page of its own."""
        case = self._cases.get(statistic)
        return case is not None and not (case.raised and case.raised.page)

    def _tell(self, change: Change, raised: _Raised) -> None:
        columns = [driver.column for driver in change.drivers]
        others = [told for told in self._told if told[:2] != (change.statistic, raised.at)]
        lasted = change.evidence.count_after * self.rule.thin
        back = change.change_index + lasted if change.kind == "excursion" else None
        told = _Told(change.statistic, raised.at, change.change_index, back, raised.page, columns)
        self._told = [*others, told][-_REMEMBERED:]

    def state(self) -> State:
        return {
            "cases": {statistic: vars(case) for statistic, case in self._cases.items()},
            "told": self._told,
            "restless": [each.state() for each in self._restless],
            "fault": self._fault and self._fault.state(),
            "owner": self._owner,
            "temperament": self.temperament,
            "unsettled_until": self._unsettled_until,
        }

    def restore(self, state: State) -> None:
        for statistic, case in state["cases"].items():
            self._cases[statistic] = _Case(**case | {"raised": case["raised"] and _Raised(*case["raised"])})
        self._told = [_Told(*told) for told in state["told"]]
        self._restless = [Restlessness(**each) for each in state["restless"]]
        self._fault, self._owner = state["fault"] and Fault(**state["fault"]), state["owner"]
        self.temperament, self._unsettled_until = Temperament(*state["temperament"]), state["unsettled_until"]


def _as_raised(change: Change, raised: _Raised) -> Change:
    remark = f"{change.remark} {raised.remark}".strip()
    return change.updated(
        index=raised.at,
        time=raised.time,
        surprise=raised.surprise,
        page=raised.page,
        remark=remark,
    )


def _size(change: Change) -> float:
    """A logarithm. One feature's move counts as well as that of all, which dilutes it."""
    sureness = min(1.0, change.evidence.count_after / _SURE_OF_SIZE)
    leading = change.drivers[0].score if change.drivers else 0.0
    return math.log(0.01 + math.sqrt(sureness) * max(change.severity, leading))


def _is_same_change(told: _Told, change: Change, thin: int) -> bool:
    """Whether an alarm has been raised for this change. The graph's statistics each raise their own."""
    if {told.statistic, change.statistic} <= set(STATISTICS):
        return False
    leads = bool(change.drivers) and change.drivers[0].column in told.columns
    if leads and told.back_index is not None and abs(told.back_index - change.change_index) <= 2 * thin:
        return True
    if told.statistic == change.statistic:  # One more feature has shown it.
        return abs(told.change_index - change.change_index) <= 2 * thin
    doubt = 2 * thin + (change.index - change.change_index + told.at - told.change_index) // 3
    if abs(told.change_index - change.change_index) <= doubt:
        return True
    return leads and told.at >= change.change_index - doubt
