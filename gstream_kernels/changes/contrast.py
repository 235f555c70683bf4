"""Says what kind of change a split holds, and how large it is, from all features together."""

import math
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.changes.attribution import MAX_SEVERITY
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import LANES, doubles, greatest, maximum, minimum, total
from gstream_kernels.compiler.spans import span
from gstream_kernels.observations.summary import summarise

_CLEAR = 3.0  # Standard errors.
_FAR = 6.0  # A ratio of variances.
_MEAN, _MOVE, _OLD, _NEW = range(4)


class Contrast(NamedTuple):
    """How the observations before and after a split differ, in units of squared distance."""

    count_before: int
    count_after: int
    variance_before: float
    variance_after: float
    shift: float  # Between the two means, less what sampling alone would give.
    shift_error: float
    unevenness: float  # How much one observation's squared distance from its mean varies, as a share of it.
    widening: float = 0.0  # Between the standard deviations, of features whose own spread changed far.

    @classmethod
    def of_rows(cls, rows: Floats, split: int, resume: int | None = None) -> "Contrast":
        """The unit is the widest range of any feature. Rows from `split` until `resume` are left out."""
        resume = split if resume is None else resume
        figures = _contrast(np.ascontiguousarray(rows), split, resume, np.empty((4, rows.shape[1])))
        return cls(split, len(rows) - resume, *figures)

    @classmethod
    def of_distances(cls, squares: Floats, split: int) -> "Contrast":
        """The same from squared distances alone, as if they were Euclidean."""
        old, new = split, len(squares) - split
        inner = squares[:split, :split]
        before = float(inner.sum()) / (2 * max(1, old * (old - 1)))
        after = float(squares[split:, split:].sum()) / (2 * new * (new - 1)) if new > 1 else before
        shift = float(squares[:split, split:].mean()) - before - after
        unevenness = float(inner[np.triu_indices(old, 1)].std()) / (2 * before) if before else 1.0
        return cls(old, new, before, after, shift, (before / old + after / new) * unevenness, unevenness)

    def size(self) -> tuple[str, float]:
        """The kind of change, and its severity.

        Location is the shift against the old spread: 1 for one standard deviation in every feature. Spread is
        the larger spread over the smaller, less one.
        """
        shift = max(0.0, self.shift)
        clear_location = shift > _CLEAR * self.shift_error
        if not (self.variance_before or self.variance_after):
            return "location" if clear_location else "spread", MAX_SEVERITY if shift else 0.0
        # A few observations can lie very close together by chance, and would make any change look vast.
        before = max(self.variance_before, self.variance_after * (2 / (self.count_before + 1)) ** 2)
        after = max(self.variance_after, self.variance_before * (2 / (self.count_after + 1)) ** 2)
        location = math.sqrt(shift / before)
        spread = math.sqrt(max(after / before, before / after)) - 1
        severity = min(math.hypot(location, spread), MAX_SEVERITY)
        if not (self.variance_before and self.variance_after):
            return "location" if clear_location else "spread", severity
        error = self.unevenness * math.sqrt(1 / self.count_before + 1 / self.count_after)
        clear_spread = 2 * math.log1p(spread) > _CLEAR * error
        is_location = clear_location if clear_location != clear_spread else location > spread
        # The total variance hides a few features that have grown wild, and their means wander by chance.
        is_location &= shift > self.widening
        return "location" if is_location else "spread", severity


def kind_for_counts(raw: Floats, split: int, kind: str) -> str:
    """A count's spread follows its mean. So where the total has clearly moved, that is what happened."""
    totals = Contrast.of_rows(raw.sum(axis=1, keepdims=True), split)
    chance = totals.variance_before / totals.count_before + totals.variance_after / totals.count_after
    return "location" if totals.shift > (_CLEAR**2 - 1) * chance else kind


@hot_kernel
def _contrast(
    rows: Floats, split: int, resume: int, sides: Floats
) -> tuple[float, float, float, float, float, float]:
    """The fields of a `Contrast` that follow its counts."""
    (count, width), size = rows.shape, 1e-300
    later = count - resume
    for j in range(0, width, LANES):
        at = span(j, width)
        _, mean, spread, low, high = summarise(rows, np.intp(0), split, at)
        _, later_mean, later_spread, later_low, later_high = summarise(rows, resume, count, at)
        spread = spread if split > 1 else later_spread
        sides[_MEAN, at], sides[_MOVE, at] = mean, later_mean - mean
        sides[_OLD, at], sides[_NEW, at] = spread, later_spread if later > 1 else spread
        size = max(size, greatest(maximum(high, later_high) - minimum(low, later_low)))
    before = after = shift = chances = chances_squared = olds_squared = 0.0
    varying, scale = 0, 1 / size
    for j in range(width):
        old, new = (sides[_OLD, j] * scale) ** 2, (sides[_NEW, j] * scale) ** 2
        chance = old / split + new / later
        before, after, shift = before + old, after + new, shift + ((sides[_MOVE, j] * scale) ** 2 - chance)
        chances, chances_squared = chances + chance, chances_squared + chance * chance
        varying += chance > 0
    floor, widening = 0.25 * (before + after) / max(1, 2 * varying), 0.0
    for j in range(width):
        old, new = sides[_OLD, j] * scale, sides[_NEW, j] * scale
        olds_squared += (old * old / before) ** 2
        if max(old, new) ** 2 + floor > _FAR * (min(old, new) ** 2 + floor):
            widening += (new - old) ** 2
    unevenness = 1.0
    if before:
        scatter = 0.0  # Of each old row's squared distance from their mean.
        for i in range(split):
            energy = doubles(0)
            for j in range(0, width, LANES):
                gap = (rows[i, span(j, width)] - sides[_MEAN, span(j, width)]) * scale
                energy += gap * gap
            scatter += (total(energy) / before - (split - 1) / split) ** 2
        unevenness = math.sqrt(max(scatter / split, 2 * olds_squared))
    # A few features that have grown wild make the shift less sure than the old rows suggest.
    return (
        before,
        after,
        shift,
        max(chances * unevenness, math.sqrt(2 * chances_squared)),
        unevenness,
        widening,
    )
