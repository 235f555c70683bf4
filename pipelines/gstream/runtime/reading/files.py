"""Reading files into the intake: many pieces at once in a backfill, and one by one after it."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import aclosing
from typing import Any, NamedTuple

from gstream.runtime.health import Health
from gstream.runtime.observer import Observer
from gstream.runtime.reading.bad_files import Quarantine
from gstream.runtime.workers import Workers
from gstream_kernels.errors import InputError
from gstream_operators.concurrency import from_thread, map_ahead
from gstream_operators.filesystem.listing import InputFile, total_size
from gstream_operators.formats.json_block import JsonBlock
from gstream_operators.formats.piece import Unreadable
from gstream_operators.formats.series.block import SeriesBlock
from gstream_operators.intake.intake import Intake, PieceRead, Reader
from gstream_operators.records.outlying_dates import Strays
from gstream_operators.records.parse import read
from gstream_operators.records.plan import ReadPlan
from gstream_operators.records.records import Records, describe_row
from gstream_operators.sources.pieces import Piece, expand, pieces
from gstream_operators.sources.registry import is_from_feed
from gstream_operators.store.store import Store
from gstream_operators.values.read_errors import FileFault


class _Parsed(NamedTuple):
    """A piece whose rows must be looked through for repeats, in their turn, before they are summed."""

    records: Records
    ending: bytes | None


Fetched = PieceRead | _Parsed | BaseException


class Summed(NamedTuple):
    piece: Piece
    read: PieceRead
    is_rewrite: bool = False


class FileReading:
    """A live run sets a bad file aside from its first bad piece on. Any other run stops there."""

    def __init__(
        self, store: Store, intake: Intake, plan: ReadPlan, health: Health, observer: Observer, *, live: bool
    ) -> None:
        self._store, self._intake, self._plan = store, intake, plan
        self._health, self._observer, self._live = health, observer, live
        self._quarantine = Quarantine(store.bad_files, observer.warn)

    async def stage(
        self,
        files: Sequence[Any],
        workers: Workers,
        strays: Strays | None,
        again: set[int],
        after_each_piece: Callable[[], None] | None,
    ) -> None:
        """Read, in parallel, the pieces that are not staged yet and those numbered in `again`."""
        receipts, reader = self._store.receipts, self._intake.reader(strays)
        task = "Setting stray dates aside" if strays else "Reading"
        total = await asyncio.to_thread(total_size, files) or None
        number, done = self._store.checkpoint.pieces, 0
        failed: set[InputFile] = set()

        async def read_if_needed(numbered: tuple[int, Piece]) -> Fetched | None:
            place, piece = numbered
            if place not in again and receipts.is_staged(place, piece.bookmark):
                return None
            return await self.fetch(workers, reader, piece)

        unread = from_thread(enumerate(self._unread_pieces(files), number))
        async with aclosing(map_ahead(read_if_needed, unread, workers.readers)) as results:
            async for (_, piece), result in results:
                if result is not None or piece.file in failed:
                    summed = await self.sum_up(number, piece, result, reader, failed)
                    self.keep(number, summed, is_reusable=number not in again)
                if after_each_piece:
                    after_each_piece()
                number, done = number + 1, done + piece.size
                self._observer.progress(task, done, total)
        if number > self._store.checkpoint.pieces:
            self._observer.progress(task, 1, 1)
        self._intake.unstage_from(number)
        self.note_all_read()

    async def fetch(self, workers: Workers, reader: Reader, piece: Piece) -> Fetched:
        """The part of reading a piece that need not wait for those before it."""
        with self._outlasting(piece) as fault:
            if self._intake.rewrites.is_suspect(piece) or isinstance(piece.content, Unreadable):
                return await asyncio.to_thread(self._parse, reader, piece)
            result = await workers.read(reader, piece)
            if result.aggregated.tally.bad == result.aggregated.tally.read and self._may_be_foreign(piece):
                await asyncio.to_thread(self._parse, reader, piece)
            return result
        assert fault.error is not None
        return fault.error

    async def sum_up(
        self, number: int, piece: Piece, fetched: Fetched | None, reader: Reader, failed: set[InputFile]
    ) -> Summed:
        """The rest of it, in the piece's turn. A file that is set aside is added to `failed`."""
        if isinstance(fetched, BaseException) and piece.file and piece.file not in failed:
            self._quarantine.set_aside(piece.file, fetched)
            failed.add(piece.file)
        if piece.file in failed:  # The piece keeps its number, and moves no bookmark.
            blank = Piece(piece.source, None)
            return Summed(blank, reader(blank))
        if isinstance(fetched, _Parsed):
            new = self._intake.rewrites.without_repeats(number, piece, fetched.records)
            read = await asyncio.to_thread(reader.sum_up, new, fetched.ending)
            return Summed(piece, read, is_rewrite=new is not fetched.records)
        assert isinstance(fetched, PieceRead)
        return Summed(piece, fetched)

    def keep(self, number: int, summed: Summed, *, is_reusable: bool) -> None:
        """Stage it. A run that resumes need not read a reusable piece again."""
        self._intake.stage(
            number, summed.piece, summed.read, is_reusable=is_reusable, is_rewrite=summed.is_rewrite
        )
        self._release_if_whole(summed.piece)

    def note_all_read(self) -> None:
        if not self._live:  # It would have stopped at any file that is still there, and bad.
            for remote in False, True:
                self._quarantine.forget_all_but((), remote=remote)

    async def admit(self, files: Sequence[Any], *, remote: bool) -> bool:
        """Take in what is new in them, and say whether there was any."""
        items = await asyncio.to_thread(expand, files)
        self._quarantine.forget_all_but(
            (each for each in items if isinstance(each, InputFile)), remote=remote
        )
        due = [each for each in items if not isinstance(each, InputFile) or self._quarantine.is_due(each)]
        failed: set[InputFile] = set()
        has_news = False
        async for piece in from_thread(self._unread_pieces(due)):
            if piece.file in failed:
                continue
            with self._outlasting(piece) as fault:
                records, ending = await asyncio.to_thread(self._parse, self._intake.reader(), piece)
            if fault.error is not None and piece.file is not None:
                self._quarantine.set_aside(piece.file, fault.error)
                failed.add(piece.file)
                continue
            has_news, before = True, self._store.checkpoint.tally
            with self._store.transaction():
                self._intake.admit_file(piece, records, ending, is_from_feed)
                self._release_if_whole(piece)
                if self._live:
                    self._health.judge_rows(None, before)
        if self._store.bad_files.by_path:  # One that was put back as it had been read brings no piece.
            for each in due:
                if isinstance(each, InputFile) and each.settled and each not in failed:
                    self._quarantine.release(each)
        return has_news

    def _parse(self, reader: Reader, piece: Piece) -> _Parsed:
        records = read(piece, self._plan)
        if records.set_aside.height == records.read > 1 and self._may_be_foreign(piece):
            raise InputError(f"No row can be used. The first is {describe_row(records.set_aside)}.")
        return _Parsed(records, reader.ending(piece, records))

    def _may_be_foreign(self, piece: Piece) -> bool:
        """Of the start of a file without a header, which only its rows can show to be of another kind."""
        is_start = isinstance(piece.content, JsonBlock | SeriesBlock) and piece.content.first_line == 1
        return is_start and piece.file is not None and self._live and not self._plan.options.strict

    def _outlasting(self, piece: Piece) -> FileFault:
        return FileFault(is_outlasted=self._live and not self._plan.options.strict and piece.file is not None)

    def _release_if_whole(self, piece: Piece) -> None:
        if piece.file is not None and piece.bookmark is not None and piece.bookmark.stamp is not None:
            self._quarantine.release(piece.file)

    def _unread_pieces(self, files: Sequence[Any]) -> Iterator[Piece]:
        """A generator, so that the files are listed on the thread that iterates."""
        yield from pieces(files, self._plan, dict(self._store.receipts.bookmarks), growing=self._live)
