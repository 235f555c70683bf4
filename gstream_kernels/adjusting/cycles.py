"""Removes daily, weekly and stated cycles, in level and in spread."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gstream_kernels.adjusting.need import predictable
from gstream_kernels.arrays import Flags, Floats, Ints
from gstream_kernels.compiling import hot_kernel
from gstream_kernels.snapshot import State
from gstream_kernels.window import scramble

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

    def turns(self, ticks: Ints) -> float:
        return (int(ticks[-1] - ticks[0]) + self.period / self.slots) / self.period if len(ticks) else 0.0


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


class Cycle(NamedTuple):
    dial: Dial
    levels: Floats  # [slot, feature]
    spreads: Floats  # [slot], of all features together
    leverage: Floats  # [slot]: one over the observations behind each level


@dataclass
class Cycles:
    cycles: list[Cycle]
    features: Flags  # Those that follow the cycles.
    centre: Floats
    gains: Floats  # How strongly each does now, against when the levels were learnt.
    counts: bool
    seed: int

    @classmethod
    def learn(cls, rows: Floats, ticks: Ints, dials: list[Dial], weights: Floats) -> "Cycles | None":
        """The cycles that these rows show. `weights` puts the features on one scale."""
        dials = [dial for dial in dials if dial.turns(ticks) >= LEAST_TURNS - 0.01]
        rest, leverage = (rows - rows.mean(axis=0)) * weights, np.full(len(rows), 1 / len(rows))
        shown, features = [], np.zeros(rows.shape[1], bool)
        for dial in dials:
            slots = dial.slot_of(ticks)
            levels, own_leverage = _slot_levels(rest, slots, dial.slots)
            following = _repeats(rest, rest - levels[slots], slots, leverage)
            if following.any():
                shown.append(dial)
                features |= following
                rest, leverage = rest - levels[slots], np.maximum(leverage, own_leverage[slots])
        if not shown:
            return None
        counts = bool(rows.min() >= 0 and (rows == np.floor(rows)).all())
        seed = int(np.sum(rows * np.arange(1, len(rows) + 1)[:, None]) % 2**31) if counts else 0
        model = cls([], features, np.zeros(len(features)), np.ones(len(features)), counts, seed)
        model._fit(rows, ticks, shown, np.ones_like(weights) if counts else weights)
        return model

    def _fit(self, rows: Floats, ticks: Ints, dials: list[Dial], weights: Floats) -> None:
        rest = self._steadied(rows, ticks)
        self.centre = rest.mean(axis=0)
        rest -= self.centre
        for dial in dials:
            slots = dial.slot_of(ticks)
            levels, leverage = _slot_levels(rest, slots, dial.slots)
            levels *= self.features
            rest -= levels[slots]
            self.cycles.append(Cycle(dial, levels, np.ones(dial.slots), leverage))
        energy = np.sum((rest * weights * self.features) ** 2, axis=1) / (1 - self._leverage(ticks))
        for cycle in self.cycles:
            slots = cycle.dial.slot_of(ticks)
            cycle.spreads[:] = _slot_spreads(energy, slots, cycle.dial.slots)
            energy /= cycle.spreads[slots] ** 2

    def refit_gains(self, rows: Floats, ticks: Ints) -> None:
        """Suit the cycles to a new regime that is too young to show its own, as when all counts doubled."""
        expected, steadied = self._expected(ticks), self._steadied(rows, ticks)
        centre = steadied.mean(axis=0)
        expected, steadied = expected - expected.mean(axis=0), steadied - centre
        size = np.sum(expected * expected, axis=0)
        excess = np.sum(expected * (steadied - expected), axis=0)
        doubt = 4 * np.var(steadied - expected * (1 + excess / np.maximum(size, 1e-300)), axis=0)
        self.gains = 1 + excess / np.maximum(size + doubt, 1e-300)
        self.centre = centre - self._expected(ticks).mean(axis=0)

    def remove(self, rows: Floats, ticks: Ints, learnt_from: Flags | bool = False) -> Floats:
        """The rows less their cycles. A level is nearer to the rows it was learnt from, which is made up for."""
        leverage = self._leverage(ticks)
        spread = np.sqrt(np.where(learnt_from, 1 - leverage, 1 + leverage))
        for cycle in self.cycles:
            spread *= cycle.spreads[cycle.dial.slot_of(ticks)]
        rest = self._steadied(rows, ticks) - self.centre - self._expected(ticks)
        return np.where(self.features, rest / spread[:, None], rest)

    def _expected(self, ticks: Ints) -> Floats:
        return self.gains * sum(cycle.levels[cycle.dial.slot_of(ticks)] for cycle in self.cycles)

    def _leverage(self, ticks: Ints) -> Floats:
        return np.asarray(
            np.max([cycle.leverage[cycle.dial.slot_of(ticks)] for cycle in self.cycles], axis=0)
        )

    def _steadied(self, rows: Floats, ticks: Ints) -> Floats:
        steadied = np.array(rows, order="C")
        if self.counts:
            _root_of_counts(steadied, np.array(ticks), self.features, self.seed)
        return steadied

    @classmethod
    def from_state(cls, state: State) -> "Cycles":
        cycles = [Cycle(Dial(*dial), *arrays) for dial, *arrays in state["cycles"]]
        return cls(**state | {"cycles": cycles})


def _slot_levels(values: Floats, slots: Ints, count: int) -> tuple[Floats, Floats]:
    """Each slot's mean and leverage. Far values are pulled in first, so that one holiday leaves no echo."""
    sizes = np.bincount(slots, minlength=count)
    ordered = values[np.argsort(slots, kind="stable")]
    ends = np.cumsum(sizes)
    medians = np.zeros((count, values.shape[1]))
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        medians[alike] = np.median(ordered[ends[alike, None] - np.arange(1, size + 1)], axis=1)
    deviations = values - medians[slots]
    reach = 5 * np.abs(deviations).mean(axis=0)
    sums = np.zeros_like(medians)
    np.add.at(sums, slots, np.clip(deviations, -reach, reach))
    known = sizes >= LEAST_TURNS
    leverage = known / np.maximum(sizes, 1)
    levels = medians + sums * leverage[:, None]
    if known.any():  # A slot that has hardly been seen borrows from the last one before it that has.
        seen = np.flatnonzero(known)
        return levels[seen[np.searchsorted(seen, np.arange(count), "right") - 1]], leverage
    return np.zeros_like(levels), leverage


def _repeats(values: Floats, rest: Floats, slots: Ints, leverage: Floats) -> Flags:
    """Which features are like their earlier selves in the same slot, beyond what their last value says."""
    power = np.sum(rest * rest, axis=0)
    persistence = np.sum(rest[1:] * rest[:-1], axis=0) / np.maximum(power, 1e-300)
    fresh, slots = values[1:] - persistence.clip(0, 1) * values[:-1], slots[1:]
    fresh -= fresh.mean(axis=0)
    order = np.argsort(slots, kind="stable")
    fresh, slots, leverage = fresh[order], slots[order], leverage[1:][order]
    first = np.searchsorted(slots, slots)
    earlier = np.arange(len(slots)) - first
    sums = np.cumsum(fresh, axis=0) - fresh
    guesses = (sums - sums[first]) * (earlier > 0)[:, None]
    return predictable(fresh, guesses, earlier * leverage / (1 - leverage))


def _slot_spreads(energy: Floats, slots: Ints, count: int) -> Floats:
    """Each slot's spread against the whole's, trusted as far as slots differ by more than chance."""
    if not energy.any():
        return np.ones(count)
    sizes = np.bincount(slots, minlength=count)
    roots = np.cbrt(energy / energy.mean())  # Nearly normal, and little moved by one wild row.
    overall = roots.mean()
    means = np.bincount(slots, roots, count) / np.maximum(sizes, 1)
    seen = int(np.sum(sizes > 0))
    within = np.sum((roots - means[slots]) ** 2) / max(1, len(roots) - seen)
    between = max(
        0.0, np.sum(sizes * (means - overall) ** 2) - within * (seen + 2 * np.sqrt(2 * seen))
    ) / len(roots)
    trust = sizes * between / (sizes * between + within + 1e-300)
    return np.asarray(np.maximum(1 + trust * (means / overall - 1), 0.3) ** 1.5)


@hot_kernel
def _root_of_counts(rows: Floats, ticks: Ints, dithered: Flags, seed: int) -> None:
    """A count's root varies about as much at night as at noon. A seeded dither evens out the smallest ones."""
    for i in range(len(rows)):
        for feature in range(rows.shape[1]):
            dither = 0.5
            if dithered[feature]:
                mixed = scramble((scramble(((ticks[i] >> 32) + seed) & 0xFFFFFFFF) ^ ticks[i]) & 0xFFFFFFFF)
                dither = scramble((mixed + feature * 0x9E3779B1) & 0xFFFFFFFF) / 2.0**32
            value = rows[i, feature] + dither
            rows[i, feature] = np.sqrt(value) if value >= 0 else -np.sqrt(-value)
