"""Blocks of lines, and quick counts over their bytes."""

import os
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gstream_kernels.errors import InputError
from gstream_operators.reading.decoding import valid_utf8

Positions = NDArray[np.intp]

NEWLINE, RETURN, QUOTE = b'\n\r"'
BYTE_ORDER_MARK = "\ufeff".encode()


@dataclass(frozen=True)
class ByteRange:
    """Part of a file, so that a piece is small to send."""

    path: str
    start: int
    length: int
    ending: bytes

    def read(self) -> bytes:
        with open(self.path, "rb") as file:
            file.seek(self.start, os.SEEK_SET)
            data = file.read(self.length)
        if len(data) != self.length or not data.endswith(self.ending):
            raise InputError(f"{self.path} was rewritten while it was being read. Run again.")
        return data


def block_bytes(data: bytes | ByteRange) -> bytes:
    return data if isinstance(data, bytes) else data.read()


def whole_lines(data: bytes | ByteRange) -> bytes:
    """A block as valid UTF-8 in which every line ends in LF or CRLF."""
    text = valid_utf8(block_bytes(data))
    if _lone_returns(text):
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text if text.endswith(b"\n") or not text else text + b"\n"


def view(data: bytes) -> NDArray[np.uint8]:
    return np.frombuffer(data, np.uint8)


def contains(data: bytes, part: bytes) -> bool:
    """Several times quicker than `in` for a short part of a large block."""
    return bool(pl.Series([data]).bin.contains(part).item())


def count_line_ends(data: bytes) -> int:
    return int(np.count_nonzero(view(data) == NEWLINE)) + _lone_returns(data)


def _lone_returns(data: bytes) -> int:
    if b"\r" not in data:
        return 0
    codes = view(data)
    return int(np.count_nonzero((codes[:-1] == RETURN) & (codes[1:] != NEWLINE))) + data.endswith(b"\r")


def line_start(data: bytes, position: int) -> int:
    """Where the line that holds `position` begins."""
    after_newline = data.rfind(b"\n", 0, position) + 1
    return max(after_newline, data.rfind(b"\r", after_newline, position) + 1)


def count_before(marked: NDArray[np.bool_], positions: Positions) -> Positions:
    """How many bytes are marked before each position, by counting bits 64 at a time."""
    packed = np.packbits(marked, bitorder="little")
    words = np.concatenate([packed, np.zeros(8 - len(packed) % 8, np.uint8)]).view("<u8")
    in_word = np.bitwise_count(words)
    before_word = np.cumsum(in_word, dtype=np.intp) - in_word
    word = positions >> 6
    below = (np.uint64(1) << (positions & 63).astype(np.uint64)) - np.uint64(1)
    counts: Positions = before_word[word] + np.bitwise_count(words[word] & below)
    return counts
