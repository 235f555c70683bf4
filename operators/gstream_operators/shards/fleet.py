"""The seats of a shard's streams, so that one compiled call can give each its row of a tick."""

from collections.abc import Iterator

import numpy as np

from gstream_kernels.arrays import Ints
from gstream_kernels.express.seat import FEW_ROWS, Seat, take
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_operators.buckets.grouping import run_starts
from gstream_operators.buckets.partials import Partials
from gstream_operators.shards.failure import part

_VALUES_PER_CALL = 1 << 20
"""A call's rows are copied in double precision, so a large step takes several."""


class Fleet:
    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._seats: dict[int, Seat] = {}  # Keeps their addresses good.
        self._table = np.zeros((0, 2), np.int64)  # By stream: its seat's address or 0, and its last count.

    def enrol(self, stream: int, seat: Seat, most: int) -> None:
        """The stream may be advanced until it has taken `most` observations."""
        if stream >= len(self._table):
            self._table = np.pad(self._table, ((0, stream + 1), (0, 0)))
        self._seats[stream], self._table[stream] = seat, (seat.address, most)

    def dismiss(self, stream: int) -> None:
        if self._seats.pop(stream, None):
            self._table[stream] = 0

    def advance(
        self, rows: Partials, times: Ints | None, clock: Ints | None
    ) -> Iterator[tuple[int, bool, int, int]]:
        """Take what can be taken of rows that are in order of stream.

        Yields each stream that is not done: whether it waits for a look, and the bounds of its other rows.
        """
        firsts = run_starts(rows.stream)
        streams, jobs = rows.stream[firsts], np.zeros((len(firsts), 4), np.int64)
        jobs[:, 1], jobs[:, 2] = firsts, np.append(firsts[1:], len(rows))
        seated = np.flatnonzero((streams < len(self._table)) & (jobs[:, 2] - firsts <= FEW_ROWS))
        if rows.values is not None and self._seats and len(seated):
            jobs[seated, 0], jobs[seated, 3] = self._table[streams[seated]].T
            calls = run_starts(firsts * rows.values.shape[1] // _VALUES_PER_CALL)
            for some in np.split(jobs, calls[1:]):
                own = slice(some[0, 1], some[-1, 2])
                some[:, 1:3] -= own.start
                take(
                    self._rule,
                    some,
                    rows.values[own].astype(np.float64, "C"),
                    part(times, own),
                    part(clock, own),
                )
                some[:, 1:3] += own.start
        left = np.flatnonzero((jobs[:, 3] > 0) | (jobs[:, 1] < jobs[:, 2]))
        for stream, (_, first, stop, waits) in zip(streams[left].tolist(), jobs[left].tolist(), strict=True):
            yield stream, bool(waits), first, stop
