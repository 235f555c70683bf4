"""The states that a stream has been in since it last paged, so that one fault is one page.

A later change is no news if every feature that moves is already part of the fault, and either stays among the
levels and spreads that the fault has shown, or creeps on in the same direction. That covers the return to
normal, flapping and a ramp. Another feature, or a clear further step, is news.
"""

import math
from dataclasses import dataclass

import numpy as np

from gstream_kernels.arrays import Flags, Floats, Singles
from gstream_kernels.changes.comparison import (
    AFTER,
    BEFORE,
    PERSISTENCE,
    SHIFT,
    SPREAD_AFTER,
    SPREAD_BEFORE,
    TREND,
    WIDENING,
    Comparison,
    ratio,
    sureness,
)
from gstream_kernels.compiler.jit import hot_kernel, routine
from gstream_kernels.serialization import State

# Rows of `levels` and of `spreads`. The latest is held apart, since its estimate is still being refined.
_NORMAL, _LOW, _HIGH, _LATEST = range(4)

_LONGEST_HOLD = 5  # In windows.
_CREEP = 3.0  # Spreads.
_WIDER = 1.6
_MINOR = 0.3
"""A feature that has moved less than this share of the leading one does not make a change news."""
_ALIGNED = 0.35


@dataclass
class Fault:
    levels: Floats
    spreads: Floats
    direction: Singles  # Of the latest change, over all features, for changes too diffuse to show in any.
    active: int  # The position of its latest alarm.
    hold: int  # For how long after that a state that it has shown is no news, even from normal.
    struck: int  # These two again, counting only its page and its novelties.
    echo: int

    @classmethod
    def starting(cls, earlier: "Fault | None", change: Comparison, position: int, window: int) -> "Fault":
        """A page has been raised. What is still going on of an earlier fault stays part of it."""
        levels, spreads = (change.table[row : row + 1].repeat(4, axis=0) for row in (BEFORE, SPREAD_BEFORE))
        if earlier:
            going = earlier._going_on(change, position)
            earlier._commit()
            np.copyto(levels, earlier.levels, where=going)
            np.copyto(spreads, earlier.spreads, where=going)
        fault = cls(
            levels, spreads, np.empty((2, levels.shape[1]), np.float32), position, window, position, window
        )
        fault.refine(change)
        return fault

    def goes_on(self, change: Comparison, position: int, window: int, novel: bool) -> None:
        """A change that it explains has come."""
        if novel:
            self.echo = max(self.echo, min(2 * (position - self.struck), _LONGEST_HOLD * window))
            self.struck = position
        self._commit()
        self.hold = max(self.hold, min(2 * (position - self.active), _LONGEST_HOLD * window))
        self.active = position
        self.refine(change)

    def refine(self, change: Comparison) -> None:
        """The latest change is now known better."""
        self._widen(change)
        _note(change.table, change.clear, self.levels, self.spreads)
        self.direction = _direction(change)

    def explains(self, change: Comparison, kind: str, position: int, window: int) -> bool:
        self._widen(change)
        moved, is_still_stuck = self._moved(change)
        if is_still_stuck:
            return True
        table, earlier, later, clear, _ = change
        if _steps_further(table, earlier, later, clear, moved, self.levels):
            return False
        if not moved.any():
            own, latest = _direction(change).astype(np.float64), self.direction.astype(np.float64)
            alignment = (own * latest).sum() / (math.sqrt((own * own).sum() * (latest * latest).sum()) + 1e-9)
            return bool(
                alignment < -_ALIGNED or (alignment > _ALIGNED and position - self.active <= self.hold)
            )
        going, is_recent = self._going_on(change, position), position - self.active <= _LONGEST_HOLD * window
        return _explains(
            table, later, clear, moved, going, self.levels, self.spreads, kind == "drift", is_recent
        )

    def explains_novelty(self, change: Comparison, position: int) -> bool:
        """A state that the long memory finds new is known only as a return, or while the fault is active."""
        self._widen(change)
        moved, is_still_stuck = self._moved(change)
        if not moved.any():
            return position - self.struck <= self.echo // 4
        is_active, may_echo = position - self.active <= self.hold, position - self.struck <= self.echo
        return is_still_stuck or _explains_novelty(
            change.table, change.count_after, moved, self.levels, self.spreads, is_active, may_echo
        )

    def _moved(self, change: Comparison) -> tuple[Flags, bool]:
        """The features that moved, and whether they are all still stuck.

        A cyclic feature that has stuck seems to go on moving, against what is expected of it.
        """
        moved = np.empty(len(change.frozen), bool)
        return moved, _find_moved(
            change.table, change.count_before, change.clear, change.frozen, self.spreads, moved
        )

    def _going_on(self, change: Comparison, position: int) -> Flags:
        """The features that are part of the fault, and were in it lately or up to this change."""
        self._widen(change)
        going = np.empty(self.levels.shape[1], bool)
        _find_going(change.table, self.levels, self.spreads, position - self.active <= self.hold, going)
        return going

    def _commit(self) -> None:
        for each in self.levels, self.spreads:
            each[_LOW], each[_HIGH] = each.min(axis=0), each.max(axis=0)

    def _widen(self, change: Comparison) -> None:
        """New features have been zero so far."""
        if more := change.table.shape[1] - self.levels.shape[1]:
            widths = (0, 0), (0, more)
            self.levels, self.spreads = np.pad(self.levels, widths), np.pad(self.spreads, widths)
            self.direction = np.pad(self.direction, widths)

    def state(self) -> State:
        return vars(self)


def _direction(change: Comparison) -> Singles:
    direction = np.empty((2, change.table.shape[1]), np.float32)
    _find_direction(change.table, direction)
    return direction


@hot_kernel
def _find_direction(table: Floats, direction: Singles) -> None:
    for j in range(table.shape[1]):
        old, new = table[SPREAD_BEFORE, j], table[SPREAD_AFTER, j]
        direction[0, j] = min(5.0, max(-5.0, ratio(table[AFTER, j] - table[BEFORE, j], max(old, new))))
        direction[1, j] = 3 * ratio(new - old, new + old)


@hot_kernel
def _note(table: Floats, clear: float, levels: Floats, spreads: Floats) -> None:
    for j in range(table.shape[1]):
        shifted, widened = abs(table[SHIFT, j]) > clear, abs(table[WIDENING, j]) > clear
        levels[_LATEST, j] = table[AFTER, j] if shifted else levels[_NORMAL, j]
        spreads[_LATEST, j] = table[SPREAD_AFTER, j] if widened else spreads[_NORMAL, j]


@routine
def _range(shown: Floats, feature: int) -> tuple[float, float]:
    low = high = shown[_NORMAL, feature]
    for row in range(_LOW, _LATEST + 1):
        low, high = min(low, shown[row, feature]), max(high, shown[row, feature])
    return low, high


@hot_kernel
def _find_moved(
    table: Floats, earlier: int, clear: float, frozen: Flags, spreads: Floats, moved: Flags
) -> bool:
    most = 0.0
    for j in range(len(moved)):
        most = max(most, sureness(table, j))
    beside_the_leader = max(min(1.5 * clear, 0.9 * most), _MINOR * most)
    # The split was chosen to make the features look different, and few rows tell their spreads poorly.
    bar = max(clear * min(1.1 + 5 / earlier, 1.5), beside_the_leader)
    are_stuck = most > bar
    for j in range(len(moved)):
        moved[j] = sureness(table, j) > bar
        if moved[j]:
            are_stuck &= frozen[j] & (_range(spreads, j)[0] == 0) & (spreads[_NORMAL, j] > 0)
    return are_stuck


@hot_kernel
def _find_going(table: Floats, levels: Floats, spreads: Floats, is_active: bool, going: Flags) -> None:
    for j in range(len(going)):
        (low, high), (least, most) = _range(levels, j), _range(spreads, j)
        is_away = abs(table[BEFORE, j] - levels[_NORMAL, j]) > (high - low) / 3
        is_wider = abs(table[SPREAD_BEFORE, j] - spreads[_NORMAL, j]) > (most - least) / 2
        going[j] = ((high > low) & (is_away | is_active)) | ((most > least) & (is_wider | is_active))


@hot_kernel
def _steps_further(
    table: Floats, earlier: int, later: int, clear: float, moved: Flags, levels: Floats
) -> bool:
    """Whether the features, together, go on from the fault's furthest state by more than their trend."""
    any_moved = any_shifted = takes_shifted = False
    for j in range(len(moved)):
        any_moved |= moved[j]
        any_shifted |= moved[j] & (abs(table[SHIFT, j]) > clear)
        takes_shifted |= abs(table[SHIFT, j]) > 2 * clear
    if any_moved and not any_shifted:
        return False
    size = away = beyond = trend = noise = 0.0
    for j in range(len(moved)):
        spread = max(table[SPREAD_BEFORE, j], table[SPREAD_AFTER, j])
        # Among many small moves, those that look largest were picked by chance. So all are taken.
        if spread > 0 and (abs(table[SHIFT, j]) > clear or not takes_shifted):
            step, (low, high) = (table[AFTER, j] - table[BEFORE, j]) / spread, _range(levels, j)
            size, noise = size + step * step, noise + step * step * table[PERSISTENCE, j]
            away += step * ((table[BEFORE, j] - levels[_NORMAL, j]) / spread)
            beyond += step * ((table[AFTER, j] - (high if step > 0 else low)) / spread)
            trend += step * (table[TREND, j] / spread)
    error = 2 * (earlier + later) * math.sqrt(noise / earlier) / earlier
    return away > size / 4 and beyond > 0.6 * size and trend + 2 * error < size / 3


@hot_kernel
def _explains(
    table: Floats,
    later: int,
    clear: float,
    moved: Flags,
    going: Flags,
    levels: Floats,
    spreads: Floats,
    is_drift: bool,
    is_recent: bool,
) -> bool:
    """Whether each feature that moved creeps onward, or stays among the states that it has shown."""
    for j in range(len(moved)):
        if not moved[j]:
            continue
        before, after, old, normal = (
            table[BEFORE, j],
            table[AFTER, j],
            table[SPREAD_BEFORE, j],
            levels[_NORMAL, j],
        )
        (low, high), (narrowest, widest) = _range(levels, j), _range(spreads, j)
        if abs(table[SHIFT, j]) > clear:
            share = math.sqrt(min(1.0, table[PERSISTENCE, j] / later))
            margin = 3.5 * share * max(widest, old) + (high - low) / 4
            known = low - margin <= after <= high + margin
        else:  # A level that moves between known states widens the spread across them.
            known = narrowest / _WIDER <= table[SPREAD_AFTER, j] <= _WIDER * max(widest, (high - low) / 2)
        sign = (after > before) - (after < before)
        onward = (sign * (levels[_LATEST, j] - normal) > 0) & (sign * (before - normal) > (high - low) / 4)
        onward &= (abs(after - before) <= _CREEP * old) | is_drift
        onward &= (sign * (before - levels[_LATEST, j]) > old) | is_recent
        if not onward | (known & going[j]):
            return False
    return True


@hot_kernel
def _explains_novelty(
    table: Floats, later: int, moved: Flags, levels: Floats, spreads: Floats, is_active: bool, may_echo: bool
) -> bool:
    for j in range(len(moved)):
        if not moved[j]:
            continue
        after, old, usual = table[AFTER, j], table[SPREAD_BEFORE, j], spreads[_NORMAL, j]
        (low, high), (narrowest, widest) = _range(levels, j), _range(spreads, j)
        noise = 3.5 * usual * math.sqrt(min(1.0, table[PERSISTENCE, j] / later))
        was, now = abs(table[BEFORE, j] - levels[_NORMAL, j]), abs(after - levels[_NORMAL, j])
        margin, was_away = noise + (high - low) / 4, (high > low) & (was > (high - low) / 3)
        returns = was_away & (now <= min(was / 2, was / 4 + noise))
        shown = (high > low) & (low - margin <= after) & (after <= high + margin)
        creeps = was_away & (abs(now - was) <= _CREEP * old)
        noisy = (old > _WIDER * usual) & (widest > narrowest) & (now <= 5 * old)
        if not returns | (shown & may_echo) | (is_active & (creeps | noisy)):
            return False
    return True
