"""The states of a fault, by operations on whole arrays."""

from dataclasses import dataclass

import numpy as np

from gstream_kernels.arrays import Flags, Floats
from tests.kernels.changes.plain.comparison import Comparison, ratio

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
    direction: Floats  # Of the latest change, over all features, for changes too diffuse to show in any.
    active: int  # The position of its latest alarm.
    hold: int  # For how long after that a state that it has shown is no news, even from normal.
    struck: int  # These two again, counting only its page and its novelties.
    echo: int

    @classmethod
    def starting(cls, earlier: "Fault | None", change: Comparison, position: int, window: int) -> "Fault":
        """A page has been raised. What is still going on of an earlier fault stays part of it."""
        levels, spreads = np.tile(change.before, (4, 1)), np.tile(change.spread_before, (4, 1))
        if earlier:
            going = earlier._going_on(change, position)
            earlier._commit()
            levels[:, going], spreads[:, going] = earlier.levels[:, going], earlier.spreads[:, going]
        fault = cls(levels, spreads, _direction(change), position, window, position, window)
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
        self._widen(len(change.before))
        self.levels[_LATEST] = np.where(change.shifted, change.after, self.levels[_NORMAL])
        self.spreads[_LATEST] = np.where(change.widened, change.spread_after, self.spreads[_NORMAL])
        self.direction = _direction(change)

    def explains(self, change: Comparison, kind: str, position: int, window: int) -> bool:
        self._widen(len(change.before))
        moved = _moved(change)
        if self._is_still_stuck(change, moved):
            return True
        if self._steps_further(change, moved):
            return False
        if not moved.any():
            own = _direction(change).astype(np.float64)
            alignment = np.sum(own * self.direction) / (
                np.sqrt(np.sum(own**2) * np.sum(self.direction**2)) + 1e-9
            )
            return bool(
                alignment < -_ALIGNED or (alignment > _ALIGNED and position - self.active <= self.hold)
            )
        low, high, widest = self.levels.min(axis=0), self.levels.max(axis=0), self.spreads.max(axis=0)
        share = np.sqrt(np.minimum(1, change.persistence / change.count_after))
        margin = 3.5 * share * np.maximum(widest, change.spread_before) + (high - low) / 4
        known = ~change.shifted | ((low - margin <= change.after) & (change.after <= high + margin))
        step = change.after - change.before
        onward = np.sign(step) * np.sign(self.levels[_LATEST] - self.levels[_NORMAL]) > 0
        onward &= (np.abs(step) <= _CREEP * change.spread_before) | (kind == "drift")
        onward &= np.sign(step) * (change.before - self.levels[_NORMAL]) > (high - low) / 4
        has_crept = np.sign(step) * (change.before - self.levels[_LATEST]) > change.spread_before
        onward &= has_crept | (position - self.active <= _LONGEST_HOLD * window)
        # A level that moves between known states widens the spread across them.
        most, least = _WIDER * np.maximum(widest, (high - low) / 2), self.spreads.min(axis=0) / _WIDER
        known &= change.shifted | ((least <= change.spread_after) & (change.spread_after <= most))
        return bool(np.all((onward | (known & self._going_on(change, position)))[moved]))

    def _is_still_stuck(self, change: Comparison, moved: Flags) -> bool:
        """A cyclic feature that has stuck seems to go on moving, against what is expected of it."""
        has_stuck = (self.spreads.min(axis=0) == 0) & (self.spreads[_NORMAL] > 0)
        return change.frozen is not None and bool(moved.any() and (has_stuck & change.frozen)[moved].all())

    def _steps_further(self, change: Comparison, moved: Flags) -> bool:
        """Whether the features, together, go on from the fault's furthest state by more than their trend."""
        step, spreads = change.after - change.before, np.maximum(change.spread_before, change.spread_after)
        # Among many small moves, those that look largest were picked by chance. So all are taken.
        used = (spreads > 0) & (change.shifted if np.abs(change.shift).max() > 2 * change.clear else True)
        if not used.any() or (moved.any() and not (moved & change.shifted).any()):
            return False
        edges = np.where(step > 0, self.levels.max(axis=0), self.levels.min(axis=0))
        parts = step, change.before - self.levels[_NORMAL], change.after - edges, change.trend
        steps, *others = (each[used] / spreads[used] for each in parts)
        size = float(np.sum(steps**2))
        away, beyond, trend = (float(np.sum(steps * each)) for each in others)
        rows = change.count_before + change.count_after
        error = 2 * rows * np.sqrt(np.sum(steps**2 * change.persistence[used]) / change.count_before**3)
        return away > size / 4 and beyond > 0.6 * size and trend + 2 * error < size / 3

    def explains_novelty(self, change: Comparison, position: int) -> bool:
        """A state that the long memory finds new is known only as a return, or while the fault is active."""
        self._widen(len(change.before))
        active = position - self.active <= self.hold
        if not (moved := _moved(change)).any():
            return position - self.struck <= self.echo // 4
        if self._is_still_stuck(change, moved):
            return True
        normal, low, high = self.levels[_NORMAL], self.levels.min(axis=0), self.levels.max(axis=0)
        noise = 3.5 * self.spreads[_NORMAL] * np.sqrt(np.minimum(1, change.persistence / change.count_after))
        was, now = np.abs(change.before - normal), np.abs(change.after - normal)
        returns = (high > low) & (was > (high - low) / 3) & (now <= np.minimum(was / 2, was / 4 + noise))
        margin = noise + (high - low) / 4
        shown = (high > low) & (low - margin <= change.after) & (change.after <= high + margin)
        creeps = (
            (high > low) & (was > (high - low) / 3) & (np.abs(now - was) <= _CREEP * change.spread_before)
        )
        noisy = (change.spread_before > _WIDER * self.spreads[_NORMAL]) & (np.ptp(self.spreads, axis=0) > 0)
        noisy &= now <= 5 * change.spread_before
        echoes = shown & (position - self.struck <= self.echo)
        return bool(np.all((returns | echoes | (active & (creeps | noisy)))[moved]))

    def _going_on(self, change: Comparison, position: int) -> Flags:
        """The features that are part of the fault, and were in it lately or up to this change."""
        self._widen(len(change.before))
        reach, range_ = (np.ptp(each, axis=0) for each in (self.levels, self.spreads))
        away = (reach > 0) & (np.abs(change.before - self.levels[_NORMAL]) > reach / 3)
        away |= (range_ > 0) & (np.abs(change.spread_before - self.spreads[_NORMAL]) > range_ / 2)
        return np.asarray(away | (((reach > 0) | (range_ > 0)) & (position - self.active <= self.hold)))

    def _commit(self) -> None:
        for each in self.levels, self.spreads:
            each[_LOW], each[_HIGH] = each.min(axis=0), each.max(axis=0)

    def _widen(self, width: int) -> None:
        """New features have been zero so far."""
        if more := width - self.levels.shape[1]:
            self.levels, self.spreads, self.direction = (
                np.pad(each, ((0, 0), (0, more))) for each in (self.levels, self.spreads, self.direction)
            )


def _moved(change: Comparison) -> Flags:
    sureness = np.maximum(np.abs(change.shift), np.abs(change.widening))
    # The split was chosen to make the features look different, and few rows tell their spreads poorly.
    clear = change.clear * min(1.1 + 5 / change.count_before, 1.5)
    beside_the_leader = max(min(1.5 * change.clear, 0.9 * sureness.max()), _MINOR * sureness.max())
    return np.asarray(sureness > max(clear, beside_the_leader))


def _direction(change: Comparison) -> Floats:
    old, new = change.spread_before, change.spread_after
    moves = ratio(change.after - change.before, np.maximum(old, new)), 3 * ratio(new - old, new + old)
    return np.clip(moves, -5, 5).astype(np.float32)
