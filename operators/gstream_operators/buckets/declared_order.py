"""What --ordered asks of each input, and which rows break it.

An input has reached the earliest time in any run of consecutive rows. So a few rows with dates that are too
late move nothing: they wait their turn, and the rows after them are still in order.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gstream_kernels.arrays import Ints
from gstream_operators.buckets.timeline import Timeline

OUT_OF_ORDER = "late: out of the order that --ordered declares"
ADVICE = (
    "Some rows come after later ones, against --ordered, and are left out. `gstream left-out` lists them. To "
    "use them, start a new run without --ordered, or with a --lateness that covers how far they lag."
)
WITNESSES = 64


@dataclass(frozen=True)
class DeclaredOrder:
    mark: int
    """The time that the input had reached before this piece."""
    lateness: int
    far: int | None
    """Times that lie this far beyond the rest of the piece may be stray, and move nothing."""

    def first_slot(self, timeline: Timeline, earliest: int) -> int:
        """Rows before it are out of order. The result is never below the slot of `earliest`."""
        return timeline.slot(max(self.mark - self.lateness, earliest))

    def judge(self, times: Ints, slots: Ints, timeline: Timeline) -> tuple[NDArray[np.bool_] | None, int]:
        """The rows that are out of order, if any, and the time that the input has reached with these."""
        if not len(times):
            return None, self.mark
        run = min(WITNESSES, len(times))
        is_sorted = bool((times[1:] >= times[:-1]).all())
        if is_sorted and times[0] >= self.mark - self.lateness:
            return None, max(self.mark, int(times[-run]))
        reached = pl.Series(times).rolling_min(run)[run - 1 :].to_numpy()
        least = int(times.min())
        if self.far is not None:
            usual = max(int(reached[-1]), int(np.median(reached)))
            reached = np.where(reached > usual + self.far, least, reached)
        marks = np.maximum.accumulate(np.concatenate([np.full(run, self.mark), reached]))
        broken = slots < timeline.slots(np.maximum(marks[:-1] - self.lateness, least))
        return broken if broken.any() else None, int(marks[-1])
