"""The times that an input covers, found without reading all of it."""

from contextlib import closing
from dataclasses import replace
from itertools import islice, pairwise
from typing import Final, NamedTuple

import polars as pl

from gstream_operators.filesystem.listing import InputFile
from gstream_operators.filesystem.row_groups import Extremes, stated_extremes
from gstream_operators.formats.arrow import TableSlice, scan_table
from gstream_operators.formats.piece import Piece
from gstream_operators.options.durations import DAY
from gstream_operators.records.plan import ReadPlan
from gstream_operators.sources.files import Cutting
from gstream_operators.sources.pieces import Unread
from gstream_operators.values.column_lookup import ColumnLookup
from gstream_operators.values.read_errors import FileFault
from gstream_operators.values.split_times import time_column

DAWN: Final = -(2**62)
DUSK: Final = 2**62
"""Before and after every time, with room to add a length."""

_SORTS_AS_TIMES = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9:.]+(Z|\+00:?00)?)?$"
_OPENING_BYTES, _OPENING_ROWS = 64 * 1024, 4096
_ROWS_AT_ONCE = 1 << 20


class Span(NamedTuple):
    """The rows of a table from `start` to before `end`, and the times between which they lie."""

    start: int
    end: int
    least: int
    most: int


def stated_spans(unread: Unread, plan: ReadPlan) -> list[Span]:
    """Of the unread rows, by a Parquet file's own word. Empty if it is another input, or says nothing."""
    source = unread.item
    if (
        not isinstance(source, InputFile)
        or (plan.options.input_format or source.named_format or "parquet") != "parquet"
    ):
        return []
    with FileFault():  # A fault is reported when the file is read.
        ends, least, most = _extremes(source, plan)
        if plan.request.time_of_day is not None and least.dtype != pl.Date:
            return []
        slack, offset = (
            DAY * (plan.request.time_of_day is not None),
            unread.after.offset if unread.after else 0,
        )
        times = zip(_as_times(least, plan, DAWN), _as_times(most, plan, DUSK), strict=True)
        return [
            Span(max(start, offset), end, first, last + slack)
            for (start, end), (first, last) in zip(pairwise([0, *ends]), times, strict=True)
            if end > max(start, offset)
        ]
    return []


def measured_spans(source: InputFile, stated: list[Span], plan: ReadPlan) -> list[Span]:
    """The same parts with their true times, from reading the time column alone."""
    with FileFault():
        measured: list[Span] = []
        while len(measured) < len(stated):
            start, spans = stated[len(measured)].start, stated[len(measured) :]
            spans = [span for span in spans if span.end <= max(spans[0].end, start + _ROWS_AT_ONCE)]
            rows = TableSlice(source, "parquet", start, spans[-1].end - start, None)
            times = _times_in(Piece(source.name, rows, partitions=source.partitions, file=source), plan)
            for span in spans:
                least, most = _range_of(times[span.start - start : span.end - start])
                measured.append(span._replace(least=least, most=most))
        return measured
    return []


def opening_times(unread: Unread, cutting: Cutting, plan: ReadPlan) -> tuple[int, int]:
    """The least and the greatest time among an input's first unread rows."""
    with FileFault(), closing(unread.pieces(replace(cutting, finer_bytes=_OPENING_BYTES))) as pieces:
        for piece in islice(pieces, 1):
            if isinstance(rows := piece.content, TableSlice):
                piece = replace(piece, content=replace(rows, length=min(rows.length, _OPENING_ROWS)))
            return _range_of(_times_in(piece, plan).head(_OPENING_ROWS))
    return DAWN, DUSK


def _extremes(source: InputFile, plan: ReadPlan) -> Extremes:
    table, name = scan_table(source, "parquet"), plan.request.time or ""
    if (column := ColumnLookup(table.collect_schema().names()).find(name)) is not None:
        return stated_extremes(source, table, column)
    folder = pl.Series(
        [source.partitions[ColumnLookup(source.partitions).find(name) or name]], dtype=pl.String
    )
    return Extremes([table.select(pl.len()).collect().item()], folder, folder)


def _as_times(values: pl.Series, plan: ReadPlan, unknown: int) -> list[int]:
    times = plan.times.read(values)[0]
    if values.dtype == pl.String:
        times = times.set(~values.str.contains(_SORTS_AS_TIMES).fill_null(False), None)
    return times.fill_null(unknown).clip(DAWN, DUSK).to_list()


def _times_in(piece: Piece, plan: ReadPlan) -> pl.Series:
    names = [name for name in (plan.request.time, plan.request.time_of_day) if name]
    rows = piece.read_as(plan.request).load(dict.fromkeys(names, pl.String()))
    return plan.times.read(
        time_column(rows.select(names, piece.source), plan.request, plan.options.time_format)
    )[0]


def _range_of(times: pl.Series) -> tuple[int, int]:
    least, most = times.min(), times.max()
    return (least, most) if isinstance(least, int) and isinstance(most, int) else (DAWN, DUSK)
