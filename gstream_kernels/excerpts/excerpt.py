"""Some consecutive observations of a few features, with what was expected of them. Imports NumPy alone."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.serialization import pack, unpack

BAND = 3.0
"""The expected band reaches this many standard deviations to each side."""
TOTAL = -1
"""In place of a column: the sum of all counts."""
LATELY = 10
"""The latest observations, over which a stream's nearness to a page is taken."""
GAUSSIAN = ("Z", "W", "M")
"""The statistics that have Gaussian tails."""

_LEVELS = np.iinfo(np.int16).max
_HALF = float(np.finfo(np.float16).max)
_OFFSET = 1000
"""Values that lie so many times their range from zero would lose their differences in single precision."""


class Course(NamedTuple):
    """One statistic, at each observation of an excerpt."""

    statistic: str
    values: Floats  # NaN before the stream was monitored.
    threshold: float
    pages_from: float | None  # None in a restless stream, where a change must be far larger than its others.


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Arrays of two dimensions are by observation and feature, in the user's units."""

    times: Ints
    columns: list[int]
    """Positions in a dense row, or ids in a sparse one. Empty where only distances are known."""
    seen: Floats
    """NaN where a cell was missing."""
    levels: Floats
    spreads: Floats
    cycle: Floats | None
    """What the stream's cycles add to the level."""
    noise: Floats | None
    """What they multiply the spread by."""
    missing: Ints
    """At each observation, how many of all the stream's features had no value."""
    width: int
    """How many features there were to choose from."""
    unmonitored: int
    """How many of the first observations were history."""
    courses: list[Course]

    @property
    def expected(self) -> Floats:
        return self.levels + (np.zeros_like(self.seen) if self.cycle is None else self.cycle)

    @property
    def deviations(self) -> Floats:
        """The standard deviation that was expected."""
        return self.spreads * (np.ones_like(self.seen) if self.noise is None else self.noise)

    def without(self, dropped: Collection[int]) -> "Excerpt":
        """Columns that are no longer read are not missing, and are shown only while they have values."""
        is_empty = np.isnan(self.seen).sum(axis=0) == len(self.times)
        kept = [at for at, column in enumerate(self.columns) if not (column in dropped and is_empty[at])]
        return replace(
            self,
            columns=[self.columns[at] for at in kept],
            seen=self.seen[:, kept],
            levels=self.levels[kept],
            spreads=self.spreads[kept],
            cycle=None if self.cycle is None else self.cycle[:, kept],
            noise=None if self.noise is None else self.noise[:, kept],
            missing=np.maximum(0, self.missing - len(dropped)),
            width=max(len(kept), self.width - len(dropped)),
        )

    def to_bytes(self) -> bytes:
        """Values keep seven digits, a cycle between four and five, and the statistics three."""
        # NumPy is slow along a short last axis, so the features come first.
        seen = np.ascontiguousarray(self.seen.T)
        lows, highs = np.fmin.reduce(seen, axis=1).tolist(), np.fmax.reduce(seen, axis=1).tolist()
        scales = list(map(_scale, lows, highs))
        figures = np.array(
            [[each[0] for each in scales], [each[1] for each in scales], self.levels, self.spreads]
        )
        reach = cycle = None
        if self.cycle is not None:
            reach = np.abs(self.cycle).max(axis=0) / _LEVELS + 1e-300
            cycle = np.rint(self.cycle / reach).astype(np.int16)
        values = np.array([course.values for course in self.courses])
        return pack(
            {
                "first": self.times.item(0),
                "steps": self.times[1:] - self.times[:-1],
                "columns": self.columns,
                "seen": ((seen - figures[0, :, None]) / figures[1, :, None]).astype(np.float32).T,
                "figures": figures,
                "reach": reach,
                "cycle": cycle,
                "noise": None if self.noise is None else np.minimum(self.noise, _HALF).astype(np.float16),
                "missing": self.missing.astype(np.uint16 if self.width < 2**16 else np.uint32),
                "width": self.width,
                "unmonitored": self.unmonitored,
                "values": np.minimum(np.maximum(values, -_HALF), _HALF).astype(np.float16),
                "courses": [(each.statistic, each.threshold, each.pages_from) for each in self.courses],
            }
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> "Excerpt":
        state = unpack(data, "This excerpt", "excerpt")
        offsets, units, levels, spreads = state["figures"]
        courses = zip(state["courses"], state["values"].astype(np.float64), strict=True)
        return cls(
            times=np.cumsum(np.append(state["first"], state["steps"])),
            columns=state["columns"],
            seen=state["seen"] * units + offsets,
            levels=levels,
            spreads=spreads,
            cycle=None if state["cycle"] is None else state["cycle"] * state["reach"],
            noise=None if state["noise"] is None else state["noise"].astype(np.float64),
            missing=state["missing"].astype(np.int64),
            width=state["width"],
            unmonitored=state["unmonitored"],
            courses=[Course(name, values, *rest) for (name, *rest), values in courses],
        )


def _scale(low: float, high: float) -> tuple[float, float]:
    """The offset and the unit in which values of this range are stored."""
    offset = low if abs(low) > _OFFSET * (high - low) else 0.0
    return offset, math.ldexp(1.0, math.frexp(max(abs(low - offset), abs(high - offset)))[1])


def share_of(statistic: str, value: float, level: float) -> float:
    """How far a statistic has come towards a level, on one scale for all: the logarithm of rarity.

    The channels' own values are such logarithms, and so is S.
    """
    share = max(0.0, value / level) if level > 0 else float(value > level)
    return share**2 if statistic in GAUSSIAN else share
