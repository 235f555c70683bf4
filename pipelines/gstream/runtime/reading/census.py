"""What a --false-alarms budget must know of all the input, found before any of it is detected."""

import asyncio
from collections.abc import Sequence
from contextlib import aclosing
from functools import reduce
from typing import NamedTuple

import polars as pl

from gstream.config.settings import Settings
from gstream.runtime.observer import Observer
from gstream.runtime.reading.files import FileReading
from gstream.runtime.workers import Workers
from gstream_operators.concurrency import from_thread, map_ahead
from gstream_operators.formats.arrow import FrameRows, TableSlice
from gstream_operators.intake.intake import Intake, PieceRead, Reader
from gstream_operators.records.outlying_dates import Calendar
from gstream_operators.records.plan import ReadPlan
from gstream_operators.sources.files import Cutting
from gstream_operators.sources.pieces import Piece, Unread
from gstream_operators.values.key_names import join_keys, to_names
from gstream_operators.values.read_errors import FileFault

_TASK = "Counting streams for --false-alarms"


class Census(NamedTuple):
    keys: list[str]
    spacing: float | None
    """The time between a key's rows, where there are no buckets to tell it."""


class _Count(NamedTuple):
    used: int
    times: tuple[int, ...]
    calendar: Calendar


def needs_census(settings: Settings, plan: ReadPlan) -> bool:
    budgets = [each.budget for each in (settings, *(own for _, _, own in settings.overridden()))]
    return any(
        budget.false_alarms
        and (not settings.observations.every or (plan.request.keys and not budget.expected_streams))
        for budget in budgets
    )


async def take_census(
    unread: Sequence[Unread],
    cutting: Cutting,
    intake: Intake,
    files: FileReading,
    workers: Workers,
    observer: Observer,
) -> Census | None:
    """Stores nothing. With buckets, a table's piece is read whole only if its key columns show a new key.

    None if a file cannot be read.
    """
    keys: dict[str, None] = {}
    counts: dict[int, _Count] = {}
    has_buckets = intake.reader().spec.timeline.bucket is not None
    total = sum(getattr(each.item, "size", 0) for each in unread if not hasattr(each.item, "shape"))

    async def count(reader: Reader, only: set[int] | None) -> bool:
        async def read(numbered: tuple[int, Piece]) -> object:
            number, piece = numbered
            if only is not None and number not in only:
                return None
            if has_buckets and isinstance(piece.content, TableSlice | FrameRows):
                shown = await asyncio.to_thread(_keys_in, piece, reader.plan)
                if shown is not None and all(key in keys for key in shown):
                    return None
            return await files.fetch(workers, reader, piece)

        done, pieces = 0, (piece for each in unread for piece in each.pieces(cutting))
        async with aclosing(map_ahead(read, from_thread(enumerate(pieces)), workers.readers)) as results:
            async for (number, piece), result in results:
                if isinstance(result, PieceRead):
                    found = result.aggregated
                    keys.update(dict.fromkeys(found.keys))
                    times = () if found.earliest is None else (found.earliest, int(found.latest.max()))
                    counts[number] = _Count(found.tally.used, times, result.calendar)
                elif result is not None:
                    return False
                observer.progress(_TASK, done := done + piece.size, total or None)
        observer.progress(_TASK, 1, 1)
        return True

    if not await count(reader := intake.reader(), None):
        return None
    if has_buckets:
        return Census(list(keys), None)
    strays = reduce(Calendar.merge, (each.calendar for each in counts.values()), Calendar()).strays(
        reader.plan
    )
    touched = {number for number, each in counts.items() if strays.touches(each.calendar)}
    if touched and not await count(intake.reader(strays), touched):
        return None
    times = [time for each in counts.values() for time in each.times]
    if not times or min(times) == max(times):
        return None
    return Census(
        list(keys), (max(times) - min(times)) * len(keys) / sum(each.used for each in counts.values())
    )


def _keys_in(piece: Piece, plan: ReadPlan) -> list[str] | None:
    """Of all rows, the bad and the filtered too."""
    names = plan.request.keys
    with FileFault():
        rows = piece.read_as(plan.request).load(dict.fromkeys(names, pl.String()))
        distinct = pl.DataFrame(rows.select(names, piece.source)).unique()
        return join_keys([to_names(distinct[name]) for name in names]).drop_nulls().cast(pl.String).to_list()
    return None
