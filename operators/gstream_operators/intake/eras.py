"""Stray dates in a backfill that is detected as it is read, and so must be judged before all dates are in.

Pieces wait while an era of theirs is in doubt. Nearly every verdict is certain. One that is not, and that
later rows overturn, shows in `is_overturned`.
"""

from dataclasses import dataclass

from gstream_operators.options.durations import DAY
from gstream_operators.records.outlying_dates import Calendar, Era, Strays
from gstream_operators.records.plan import ReadPlan
from gstream_operators.sources.lanes import Lanes
from gstream_operators.sources.time_spans import DAWN, DUSK

_ROWS_TO_TRUST = 10_000
"""In one era, where nothing tells how many rows are still to come."""


@dataclass(frozen=True)
class Verdicts:
    strays: Strays
    doubtful: Strays
    kept: Strays

    def is_overturned(self, adopted: Calendar, set_aside: set[int]) -> bool:
        """Whether they go against what became of the adopted rows. Those of some days were set aside."""
        used = Calendar({day: rows for day, rows in adopted.rows_by_day.items() if day not in set_aside})
        return self.strays.touches(used) or self.kept.touches(Calendar(dict.fromkeys(set_aside, 1)))


def judge_eras(
    calendar: Calendar, plan: ReadPlan, lanes: Lanes, all_rows: int | None, *, may_guess: bool
) -> Verdicts:
    """`calendar` has all that has been read. No era can come to more than `all_rows`."""
    eras, gap, bound = calendar.eras(plan), plan.options.stray_days, lanes.bound
    largest = max((era.rows for era in eras), default=0)
    ahead = max(
        [lanes.last_start // DAY, *(era.last_day for era in eras if not era.is_stray_beside(largest))]
    )

    def is_stray(era: Era) -> bool | None:
        if bound == DUSK:
            return era.is_stray_beside(largest)
        if era.is_stray_beside(largest):
            is_closed = era.last_day + gap < bound // DAY
            is_out_of_reach = may_guess and bound > DAWN and era.first_day - gap > max(ahead, bound // DAY)
            return True if is_closed or is_out_of_reach else None
        takes_the_rest = era.first_day - gap <= bound // DAY and lanes.latest // DAY <= era.last_day + gap
        most = max(largest, 10 * _ROWS_TO_TRUST if all_rows is None else all_rows)
        return False if takes_the_rest or not era.is_stray_beside(most) else None

    verdicts = {era: is_stray(era) for era in eras}
    return Verdicts(
        *(Strays(tuple(era for era in eras if verdicts[era] is kind)) for kind in (True, None, False))
    )
