"""Cuts one file into pieces, from its start or from a bookmark."""

import json
import os
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import chain, islice, pairwise
from tokenize import TokenError
from typing import Any

import numpy as np
import polars as pl

from gstream_kernels.errors import InputError
from gstream_operators.filesystem.bookmarks import HEAD_BYTES, TAIL_BYTES, Bookmark, fingerprint
from gstream_operators.filesystem.decoding import FileBytes, open_bytes
from gstream_operators.filesystem.listing import InputFile
from gstream_operators.filesystem.row_groups import group_ends
from gstream_operators.formats import xlsx
from gstream_operators.formats.arrow import (
    FrameRows,
    TableFormat,
    TableSlice,
    frames_of,
    row_width,
    scan_table,
)
from gstream_operators.formats.blocks import BlockSplitter, TextForm
from gstream_operators.formats.csv_dialect import Dialect
from gstream_operators.formats.piece import Content, Piece
from gstream_operators.formats.text import ByteRange
from gstream_operators.options.read_options import Format, ReadOptions
from gstream_operators.values.limits import MEGABYTE
from gstream_operators.values.read_errors import Unfinished, first_line, raise_if_store_is_away, reading_table

_MAGIC: dict[bytes, Format] = {
    b"PAR1\x15": "parquet",
    b"ARROW1": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"PK\x03\x04": "xlsx",
    b"\x93NUMPY": "npy",
}
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_TABLES = ("parquet", "arrow", "xlsx", "npy")
_SNIFFED_BYTES = 64 * 1024
_REMOTE_LINES = 20_000
_COLUMNS_FOR_A_CHUNK = 2500
_MOST_CHUNKS = 8


@dataclass(frozen=True, kw_only=True)
class Cutting:
    """How inputs are to be cut."""

    wanted: tuple[str, ...]
    options: ReadOptions
    width: int | None = None
    """The values that will be loaded from each row. None for all that it has."""
    piece_bytes: int = 8 * MEGABYTE
    piece_values: int = 1 << 23
    growing: bool = False
    takes_new_columns: bool = False
    """Whether columns beyond the wanted ones may be read too."""
    finer_bytes: int | None = None
    """A smaller size for the pieces of those files that can be cut at any line or row group."""

    @property
    def needed(self) -> tuple[str, ...] | None:
        """The columns that a piece must keep. None for all."""
        return None if self.takes_new_columns else self.wanted

    @property
    def outlasts_faults(self) -> bool:
        """Whether the files after a bad one are still cut."""
        return self.growing and not self.options.strict

    def rows(self, whole_width: int = 1) -> int:
        """A power of two, so that pieces line up with the usual row groups."""
        most = max(1, self.piece_values // max(8, self.width or whole_width))
        return 1 << (most.bit_length() - 1)


def open_file(source: InputFile, cutting: Cutting) -> "TextFile | TableFile":
    options = cutting.options
    if source.remote:
        format = options.input_format or source.named_format
        if format is None or format in ("xlsx", "npy"):
            raise InputError(
                f"{source.name}: a URL must be of CSV, JSON, Parquet or Arrow. If its name does not say "
                "which, give --input-format."
            )
        return TableFile(source, format, cutting)
    with open_bytes(source, options) as content:
        head = content.read(_SNIFFED_BYTES)
    shown = next((format for magic, format in _MAGIC.items() if head.startswith(magic)), None)
    named = options.input_format or source.named_format
    if head.startswith(_OLD_WORKBOOK):
        raise InputError(f"{source.name} is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if shown is not None and content.compressed:
        raise InputError(f"{source.name} is a {shown} file inside a compressed one. Decompress it first.")
    if shown is not None:
        return TableFile(source, shown, cutting)
    if named in _TABLES and head:
        if head.startswith(b"PAR") or len(head) < 8:
            return TableFile(source, named, cutting)
        raise InputError(f"{source.name} does not begin as a {named} file does. Is its name right?")
    return TextFile(source, TextForm.of(head, source.name, named, options), content.compressed, cutting)


def _marked(source: InputFile, after: Bookmark | None, finished: bool, **place: Any) -> Bookmark:
    first_seen = json.dumps([source.identity, source.stamp, place])
    name = fingerprint(first_seen.encode()) if after is None else after.id
    return Bookmark(id=name, path=source.identity, stamp=source.stamp if finished else None, **place)


class TextFile:
    """Local CSV or JSON, which may grow."""

    def __init__(self, source: InputFile, form: TextForm, compressed: bool, cutting: Cutting) -> None:
        self.source = source
        self._form = form
        self._compressed = compressed
        self._seekable = form.as_stored and not compressed
        self._cutting = cutting
        self._head_prints: dict[int, str] = {}

    @property
    def can_seek(self) -> bool:
        """Whether going on from a bookmark needs no reading of all that lies before it."""
        return self._seekable

    @cached_property
    def _head(self) -> bytes:
        with open_bytes(self.source, self._cutting.options) as content:
            return self._skip(content, HEAD_BYTES, _SNIFFED_BYTES)[0]

    def continues(self, bookmark: Bookmark) -> bool:
        # A folder that is emptied as it is read leaves many bookmarks, so most are refused without a read.
        length = min(bookmark.offset, HEAD_BYTES)
        if length not in self._head_prints:
            self._head_prints[length] = fingerprint(self._head[:length])
        if self._head_prints[length] != bookmark.head:
            return False
        with open_bytes(self.source, self._cutting.options) as content:
            _, tail, _ = self._skip(content, bookmark.offset, self._cutting.piece_bytes)
        return fingerprint(tail) == bookmark.tail

    def _skip(self, content: FileBytes, offset: int, size: int) -> tuple[bytes, bytes, Iterator[bytes]]:
        """The first and the last bytes of the text before the offset, and the rest in chunks of a size."""
        if self._seekable:
            head = content.read(min(offset, HEAD_BYTES))
            content.seek(max(0, offset - TAIL_BYTES))
            return head, content.read(min(offset, TAIL_BYTES)), content.chunks(size)
        chunks = map(self._form.decoder(), content.chunks(size))
        head = tail = rest = b""
        while offset and (chunk := next(chunks, None)) is not None:
            skipped, rest = chunk[:offset], chunk[offset:]
            head, tail = _ends(head, tail, skipped)
            offset -= len(skipped)
        return head, b"" if offset else tail, filter(None, chain([rest], chunks))

    def pieces(self, after: Bookmark | None) -> Iterator[Piece]:
        source, cutting = self.source, self._cutting
        if cutting.growing and self._compressed:
            with open_bytes(source, cutting.options) as content:
                for _ in content.chunks():  # Raises Unfinished before any row is taken.
                    pass
        complete = not cutting.growing or self._compressed or source.quiet
        offset = after.offset if after else 0
        cutter = self._form.splitter(source.name, cutting.wanted, cutting.options)
        if after is not None:
            cutter.line = after.line
            if after.dialect is not None:
                cutter.dialect = Dialect.from_dict(after.dialect)
        with open_bytes(source, cutting.options) as content:
            head, tail, chunks = self._skip(content, offset, cutting.finer_bytes or cutting.piece_bytes)
            counted = content.consumed if self._seekable else 0
            for chunk, last in _with_last(_joined_if_wide(chunks, cutter)):
                taken, block = cutter.take(chunk, final=last and complete)
                offset += len(taken)
                head, tail = _ends(head, tail, taken)
                finished = last and not cutter.pending
                if block is None and not (finished and offset):
                    continue
                if block is not None and self._seekable and not cutting.growing:
                    assert isinstance(block.data, bytes)
                    start, ending = offset - len(block.data), block.data[-TAIL_BYTES:]
                    block = replace(block, data=ByteRange(source.path, start, len(block.data), ending))
                dialect = None if cutter.dialect is None else asdict(cutter.dialect)
                place = {"offset": offset, "line": cutter.line, "dialect": dialect}
                after = _marked(
                    source, after, finished, head=fingerprint(head), tail=fingerprint(tail), **place
                )
                yield Piece(source.name, block, content.consumed - counted, after, source.partitions)
                counted = content.consumed


def _ends(head: bytes, tail: bytes, more: bytes) -> tuple[bytes, bytes]:
    return head + more[: HEAD_BYTES - len(head)], (tail + more[-TAIL_BYTES:])[-TAIL_BYTES:]


def _joined_if_wide(chunks: Iterator[bytes], cutter: BlockSplitter) -> Iterator[bytes]:
    """A piece costs some time for each column, so a wider table has larger ones, and no more of them."""
    for chunk in chunks:
        width = cutter.dialect.width if cutter.dialect else 0
        yield b"".join([chunk, *islice(chunks, min(width // _COLUMNS_FOR_A_CHUNK, _MOST_CHUNKS - 1))])


def _with_last(chunks: Iterable[bytes]) -> Iterator[tuple[bytes, bool]]:
    """Each chunk, and whether it is the last. There is always a last one."""
    remaining = iter(chunks)
    held = next(remaining, b"")
    for chunk in remaining:
        yield held, False
        held = chunk
    yield held, True


def _edges(start: int, total: int, group_ends: list[int], usual: int, most: int) -> Iterator[int]:
    """Where a table is cut. A row group that is cut through is decoded twice, so only a long one is."""
    yield start
    while start < total:
        first, after = bisect_right(group_ends, start), bisect_right(group_ends, start + usual)
        if first < len(group_ends):
            start = min(group_ends[max(first, after - 1)], start + most, total)
        else:
            start = min(start + usual, total)
        yield start


class TableFile:
    """A file or object that is written once, whole. Its bookmark counts rows."""

    def __init__(self, source: InputFile, format: Format, cutting: Cutting) -> None:
        self.source = source
        self._format = format
        self._cutting = cutting
        self._fingerprint = fingerprint(source.identity.encode()) if source.remote else self._digest()

    @property
    def can_seek(self) -> bool:
        return self._format in ("parquet", "arrow", "npy") and not self._is_arrow_stream()

    def _digest(self) -> str:
        with open(self.source.path, "rb") as file:
            head = file.read(_SNIFFED_BYTES)
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - _SNIFFED_BYTES))
            return fingerprint(head, file.read(), str(size).encode())

    def continues(self, bookmark: Bookmark) -> bool:
        return bookmark.head == self._fingerprint

    def pieces(self, after: Bookmark | None) -> Iterator[Piece]:
        source = self.source
        offset = after.offset if after else 0
        counted = 0
        for content, end, share in self._contents(offset):
            offset, size = end, round(share * source.size) - counted
            after = _marked(source, after, share == 1, offset=offset, head=self._fingerprint)
            yield Piece(source.name, content, size, after, source.partitions)
            counted += size
        if after is None or (after.stamp, after.path) != (source.stamp, source.identity):
            after = _marked(source, after, True, offset=offset, head=self._fingerprint)
            yield Piece(source.name, None, source.size - counted, after)

    def _contents(self, start: int) -> Iterator[tuple[Content, int, float]]:
        """Each part from row `start` on, with the rows and the share of the file that are read with it."""
        source, cutting = self.source, self._cutting
        if self._format == "xlsx":
            text = xlsx.sheet_as_csv(source, cutting.wanted, cutting.options)
            chunks = (text[at : at + cutting.piece_bytes] for at in range(0, len(text), cutting.piece_bytes))
            yield from self._text(chunks, replace(cutting.options, separator=xlsx.SEPARATOR), start)
        elif self._format in ("csv", "json", "jsonl", "influx"):
            yield from self._text(self._download(), cutting.options, start)
        elif self._format == "npy" or self._is_arrow_stream():
            whole = self._map_array() if self._format == "npy" else self._read_arrow_stream()
            rows = cutting.rows(row_width(whole))
            for frame in frames_of(whole[start:], rows):
                yield FrameRows(frame, start + 1), start + frame.height, (start + frame.height) / len(whole)
                start += frame.height
        else:
            format: TableFormat = "parquet" if self._format == "parquet" else "arrow"
            with reading_table(source.name, format):
                table = scan_table(source, format)
                rows = cutting.rows(row_width(table))
                total = table.select(pl.len()).collect().item()
            groups = group_ends(source) if format == "parquet" and cutting.width else []  # Not for a sample.
            finer = (
                cutting.finer_bytes * total // source.size if cutting.finer_bytes and source.size else rows
            )
            for first, end in pairwise(_edges(start, total, groups, max(1, min(finer, rows)), rows)):
                yield TableSlice(source, format, first, end - first, cutting.needed), end, end / total

    def _text(
        self, chunks: Iterable[bytes], options: ReadOptions, start: int
    ) -> Iterator[tuple[Content, int, float]]:
        """Text that is cut the same way each time, so that the bookmark can count its lines."""
        cutter = None
        for chunk, last in _with_last(chunks):
            if cutter is None:
                named: Format = "csv" if self._format == "xlsx" else self._format
                form = TextForm.of(
                    chunk[:_SNIFFED_BYTES], self.source.name, named, replace(options, encoding=None)
                )
                cutter = form.splitter(self.source.name, self._cutting.wanted, options)
                decode = form.decoder()
            _, block = cutter.take(decode(chunk), final=last)
            if block is not None and cutter.line > start:
                yield block, cutter.line, float(last)

    def _download(self) -> Iterator[bytes]:
        try:
            lines = pl.scan_lines(self.source.path, glob=False)
            for batch in lines.collect_batches(chunk_size=_REMOTE_LINES):
                yield batch.to_series().str.join("\n").item().encode() + b"\n"
        except FileNotFoundError:
            raise
        except (pl.exceptions.PolarsError, OSError) as error:
            raise_if_store_is_away(self.source.name, error)
            raise InputError(f"{self.source.name} cannot be read: {first_line(error)}") from error

    def _is_arrow_stream(self) -> bool:
        if self._format != "arrow" or self.source.remote:
            return False
        with open(self.source.path, "rb") as file:
            return file.read(6) != b"ARROW1"

    def _read_arrow_stream(self) -> pl.DataFrame:
        with reading_table(self.source.name, "arrow"), open(self.source.path, "rb") as file:
            return pl.read_ipc_stream(file)

    def _map_array(self) -> np.ndarray[Any, Any]:
        try:
            return np.atleast_1d(np.load(self.source.path, mmap_mode="r", allow_pickle=False))
        except (ValueError, EOFError, SyntaxError, TokenError) as error:
            raise Unfinished(f"{self.source.name} cannot be read as an array: {first_line(error)}") from error
