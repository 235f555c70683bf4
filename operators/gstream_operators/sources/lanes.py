"""Reading several inputs side by side, always from the one that is furthest behind in time."""

import heapq
from bisect import bisect_right
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from itertools import accumulate

from gstream_operators.filesystem.listing import InputFile
from gstream_operators.formats.piece import Piece
from gstream_operators.sources.files import Cutting, open_file
from gstream_operators.sources.pieces import Unread
from gstream_operators.sources.time_spans import DAWN, DUSK, Span
from gstream_operators.values.read_errors import FileFault

_PIECES_IN_A_LANE = 32
_LEAST_PIECE_BYTES, _LEAST_BYTES_PER_COLUMN = 256 * 1024, 4096
_MOST_OPEN_FILES, _OPEN_BYTES = 100, 128 * 2**20
_LEAST_SHARE_IN_ORDER = 0.25


class Lane:
    """One input, read from its start to its end. It has `spans`, or else a `mark` that its rows move."""

    def __init__(
        self, unread: Unread, spans: Sequence[Span] = (), opening: tuple[int, int] = (DAWN, DUSK)
    ) -> None:
        self.unread, self.spans = unread, spans
        self.file = unread.item if isinstance(unread.item, InputFile) else None
        self._ends = [span.end for span in spans]
        self._floors = [*accumulate((span.least for span in reversed(spans)), min, initial=DUSK)][::-1]
        self.mark, self.opening_end = (
            (self._floors[0], max(span.most for span in spans)) if spans else opening
        )
        """No row that has yet to be taken in is earlier than `mark`."""
        self._cut_to, self._under_way = DAWN, 0

    @property
    def next_time(self) -> int:
        """No row that has yet to be cut is earlier."""
        return max(self.mark, self._cut_to)

    @property
    def last_start(self) -> int:
        """As far as is known, the rows will come at least this far in time."""
        return self._floors[-2] if self.spans else self.mark

    def can_seek(self, cutting: Cutting) -> bool:
        with FileFault():
            return (
                self.file is not None
                and self.unread.after is not None
                and open_file(self.file, cutting).can_seek
            )
        return False

    def note_cut(self, piece: Piece | None) -> None:
        """None once there is no more."""
        self._under_way += piece is not None
        self._cut_to = DUSK if piece is None else self._floor_after(piece)
        if piece is None and not self._under_way:
            self.mark = DUSK
        elif piece is not None and piece.bookmark is not None:
            self.unread = replace(self.unread, after=piece.bookmark)

    def note_taken(self, piece: Piece, mark: int | None) -> None:
        self._under_way -= 1
        is_done = self._cut_to == DUSK and not self._under_way
        self.mark = (
            DUSK if is_done else max(self.mark, self._floor_after(piece), DAWN if mark is None else mark)
        )

    def _floor_after(self, piece: Piece) -> int:
        if (bookmark := piece.bookmark) is None:
            return DAWN
        if bookmark.stamp is not None:
            return DUSK
        return self._floors[bisect_right(self._ends, bookmark.offset)] if self.spans else DAWN


class _Earliest:
    """The least of the lanes by a time that only ever grows."""

    def __init__(self, lanes: Sequence[Lane], time: Callable[[Lane], int]) -> None:
        self._lanes, self._time = lanes, time
        self._heap = sorted((time(lane), at) for at, lane in enumerate(lanes))

    def peek(self) -> Lane | None:
        while self._heap:
            then, at = self._heap[0]
            if (now := self._time(self._lanes[at])) == then:
                return self._lanes[at]
            heapq.heapreplace(self._heap, (now, at))
        return None

    def drop(self) -> None:
        heapq.heappop(self._heap)


class Lanes:
    def __init__(self, lanes: Sequence[Lane]) -> None:
        self.all = lanes
        self._behind = _Earliest(lanes, lambda lane: lane.mark)
        spans = [span for lane in lanes for span in lane.spans]
        is_known = all(lane.spans for lane in lanes)
        self.rows = sum(span.end - span.start for span in spans) if is_known else None
        self.latest = max((span.most for span in spans), default=DUSK) if is_known else DUSK
        """No row is later."""
        self.last_start = max((lane.last_start for lane in lanes), default=DAWN)

    @property
    def bound(self) -> int:
        """No row that has yet to be taken in is earlier."""
        lane = self._behind.peek()
        return DUSK if lane is None else lane.mark

    @property
    def show_order(self) -> bool:
        """Whether, by their spans, a good share of the rows lies before some that can be read after them."""
        spans = [span for lane in self.all for span in lane.spans]
        early = sum(span.end - span.start for span in spans if span.least < self.last_start >= span.most)
        return early > 0 and early >= _LEAST_SHARE_IN_ORDER * sum(span.end - span.start for span in spans)

    def pieces(self, cutting: Cutting) -> Generator[tuple[Lane, Piece], None, None]:
        """Tell each lane when its piece has been taken in."""
        cutting, waiting = self._finer(cutting), _Earliest(self.all, lambda lane: lane.next_time)
        begun: dict[Lane, Generator[Piece, None, None]] = {}
        most_open = min(_MOST_OPEN_FILES, _OPEN_BYTES // (cutting.finer_bytes or cutting.piece_bytes))
        done: set[Lane] = set()
        hurried: Lane | None = None
        while lane := hurried or waiting.peek():
            if lane in done:
                waiting.drop()
                continue
            rest = begun.pop(lane, None) or lane.unread.pieces(cutting)
            lane.note_cut(piece := next(rest, None))
            # An open file holds a piece or two in memory. One too many is closed, or else read to its end.
            if piece is None or (piece.bookmark is not None and piece.bookmark.stamp is not None):
                done.add(lane)
                hurried = None
            elif len(begun) < most_open or hurried or not lane.can_seek(cutting):
                hurried = lane if len(begun) >= most_open else None
                begun[lane] = rest
            if piece is not None:
                yield lane, piece

    def _finer(self, cutting: Cutting) -> Cutting:
        """A piece of each of the files that run side by side should be a small share of them all."""
        first = self._behind.peek()
        abreast = sum(lane.mark < first.opening_end for lane in self.all) if first else 1
        share = sum(lane.file.size for lane in self.all if lane.file) // (_PIECES_IN_A_LANE * max(1, abreast))
        size = max(share, _LEAST_PIECE_BYTES, _LEAST_BYTES_PER_COLUMN * (cutting.width or 1))
        is_finer = size < cutting.piece_bytes
        return replace(cutting, finer_bytes=size) if is_finer else cutting
