"""Detection that goes on beside the reading of a backfill, and when it is worth another round."""

import asyncio
from collections.abc import Awaitable, Callable

from gstream_operators.store.backlog import STEP_BYTES
from gstream_operators.store.blobs import SNAPSHOT
from gstream_operators.store.store import Store

ROUNDS = 24
"""A small input is detected in at most so many parts."""
ROUND_ROWS = 200_000
LEAST_ROWS_PER_STREAM = 24
"""Or a round would spend its time on calling the streams."""
LEAST_LOG_BYTES = 8 * 2**20
LOG_PER_SNAPSHOT = 2


class Detection:
    def __init__(
        self,
        store: Store,
        advance: Callable[[int], Awaitable[None]],
        save: Callable[[], Awaitable[None]],
        place: Callable[[], None] | None,
    ) -> None:
        """`advance` evaluates the slots before one, `save` stores every stream, and `place` starts shards."""
        self._store, self._advance, self._save, self._place = store, advance, save, place
        self._round: asyncio.Future[None] | None = None
        self.spacing: float | None = None
        """The time between a key's rows in all the input, if that has been counted ahead."""

    def place(self) -> None:
        """Call after each piece. It also raises the error of a round that has failed."""
        if self._round is not None and self._round.done():
            self._round.result()
        if self._place and not self.is_busy:
            self._place()

    def is_due(self, until: int, share_read: float) -> bool:
        """`share_read` of the input has been read since the last round."""
        reached = self._store.checkpoint.until
        if reached is not None and until <= reached:
            return False
        rows, size = self._store.backlog.waiting_before(until)
        has_work = rows >= LEAST_ROWS_PER_STREAM * self._store.streams.alive
        return size >= STEP_BYTES or (has_work and (rows >= ROUND_ROWS or share_read * ROUNDS >= 1))

    @property
    def is_busy(self) -> bool:
        return self._round is not None and not self._round.done()

    def start(self, until: int) -> None:
        assert self._round is None
        self._round = asyncio.ensure_future(self._perform(until))

    async def _perform(self, until: int) -> None:
        """The rows that have been evaluated stay until snapshots replace them. They may not outgrow those."""
        await self._advance(until)
        store = self._store
        snapshots = store.blobs.largest(SNAPSHOT) * store.streams.alive
        if store.backlog.logged_bytes > max(LEAST_LOG_BYTES, LOG_PER_SNAPSHOT * snapshots):
            await self._save()

    async def finish(self) -> None:
        """Wait for the round that is under way. Cancelling this cancels that."""
        if self._round is not None:
            under_way, self._round = self._round, None
            await under_way

    async def cancel(self) -> None:
        if self._round is not None:
            self._round.cancel()
            await asyncio.gather(self.finish(), return_exceptions=True)
