"""Cuts a run's inputs into bounded pieces, leaving out what its bookmarks say has been read."""

import os
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from gstream_kernels.errors import InputError
from gstream_operators.filesystem.bookmarks import Bookmark, unread_files
from gstream_operators.filesystem.listing import InputFile, find_files, partitions_in
from gstream_operators.formats.arrow import FrameRows, frames_of, only_needed, row_width
from gstream_operators.formats.layout import PATH_KEY
from gstream_operators.formats.piece import Piece, Unreadable
from gstream_operators.records.plan import ReadPlan
from gstream_operators.sources.files import Cutting, open_file
from gstream_operators.values.read_errors import FileFault, Unfinished, collecting_frame

__all__ = ["Bookmark", "Input", "Piece", "pieces"]

Input = str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame | np.ndarray[Any, Any] | Piece | Any
"""A file, glob, folder or URL; a Polars or pandas frame; a NumPy array; or a piece from a feed."""


def pieces(
    inputs: Sequence[Input],
    plan: ReadPlan,
    bookmarks: Mapping[str, Bookmark] | None = None,
    growing: bool = False,
) -> Iterator[Piece]:
    """The unread pieces, in the inputs' order.

    Store each piece's bookmark under its id together with its rows. To follow a folder, call this again and
    again with `growing`, which leaves a half-written line or file for a later call.
    """
    return cut(expand(inputs), cutting_for(plan, growing), bookmarks or {})


def cutting_for(plan: ReadPlan, growing: bool) -> Cutting:
    return Cutting(
        wanted=tuple(name for name in plan.wanted if name != PATH_KEY),
        options=plan.options,
        width=plan.width,
        growing=growing,
        takes_new_columns=plan.takes_new_columns,
    )


def expand(inputs: Sequence[Input]) -> list[Any]:
    """The inputs with each path replaced by its files, and no file twice."""
    items: dict[str | int, Any] = {}
    for number, item in enumerate(inputs):
        if isinstance(item, str | os.PathLike):
            items |= {source.path: source for source in find_files(item)}
        else:
            items[number] = item
    return list(items.values())


def cut(items: Sequence[Any], cutting: Cutting, bookmarks: Mapping[str, Bookmark]) -> Iterator[Piece]:
    """Where faults are outlasted, a bad file ends in a piece that raises as it is loaded."""
    for each in unread_items(items, cutting, bookmarks):
        yield from each.pieces(cutting)


@dataclass(frozen=True)
class Unread:
    """A file, frame or piece that may hold unread rows."""

    place: int
    """Among all the items."""
    item: Any
    after: Bookmark | None = None
    fault: BaseException | None = None

    def pieces(self, cutting: Cutting) -> Generator[Piece, None, None]:
        item = self.item
        if isinstance(item, Piece):
            yield item
        elif not isinstance(item, InputFile):
            yield from _cut_frame(item, cutting)
        else:
            with FileFault() as fault:
                if self.fault is not None:
                    raise self.fault
                for piece in open_file(item, cutting).pieces(self.after):
                    yield replace(piece, file=item)
            if fault.error is not None:
                yield from _after_a_fault(item, fault.error, cutting)


def unread_items(items: Sequence[Any], cutting: Cutting, bookmarks: Mapping[str, Bookmark]) -> list[Unread]:
    opened = cache(lambda source: open_file(source, cutting))
    faults: dict[InputFile, BaseException] = {}

    def continues(source: InputFile, bookmark: Bookmark) -> bool:
        if source not in faults:
            with FileFault() as fault:
                return (
                    opened(source).continues(bookmark) and partitions_in(bookmark.path) == source.partitions
                )
            assert fault.error is not None
            faults[source] = fault.error
        return False

    sources = [item for item in items if isinstance(item, InputFile) and (item.size or item.remote)]
    unread = dict(unread_files(sources, bookmarks.values(), continues))
    paths_read = cache(lambda: {bookmark.path for bookmark in bookmarks.values()})
    found = []
    for place, item in enumerate(items):
        if not isinstance(item, InputFile):
            found.append(Unread(place, item))
        elif item in unread:
            found.append(Unread(place, item, unread[item], faults.get(item)))
        # An empty file under a name that has been read is a log, just rotated.
        elif cutting.outlasts_faults and not (item.size or item.remote or item.identity in paths_read()):
            found.append(Unread(place, item, fault=Unfinished(f"{item.name} is empty.")))
    return found


def _after_a_fault(source: InputFile, error: BaseException, cutting: Cutting) -> Iterator[Piece]:
    if isinstance(error, FileNotFoundError):
        if not cutting.growing or (source.remote and not source.is_listed):
            raise InputError(f"{source.name} does not exist.") from error
    elif cutting.outlasts_faults:
        if source.settled or not isinstance(error, Unfinished):
            yield Piece(source.name, Unreadable(error), file=source)
    elif not (cutting.growing and isinstance(error, Unfinished) and not source.quiet):
        raise error


def _cut_frame(item: Any, cutting: Cutting) -> Iterator[Piece]:
    name = "array" if isinstance(item, np.ndarray) else "frame"
    size, height = (int(item.estimated_size()), item.height) if isinstance(item, pl.DataFrame) else (0, 1)
    done = 0
    with collecting_frame():
        needed = (
            item if cutting.width is None or cutting.needed is None else only_needed(item, cutting.needed)
        )
        for frame in frames_of(needed, cutting.rows(row_width(needed))):
            start, done = done, done + frame.height
            yield Piece(name, FrameRows(frame, start + 1), size * done // height - size * start // height)
