"""All the shards of a run, called as one. A shard that is new, or that has died, is first restored."""

import asyncio
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from gstream.runtime.workers import ShardHungError, ShardLostError, Workers
from gstream_kernels.errors import InputError
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.thresholds.table import Table
from gstream_operators.buckets.bucket_spec import BucketSpec
from gstream_operators.buckets.grouping import runs
from gstream_operators.buckets.partials import Partials
from gstream_operators.shards.messages import Reply, StreamError
from gstream_operators.shards.tunings import Tunings
from gstream_operators.store.backlog import STEP_BYTES
from gstream_operators.store.database import RunError
from gstream_operators.store.store import Store

PAUSES = (0, 0, 1, 4, 15, 30)
"""Seconds before each attempt at a call. Ray may take half a minute to stop using a node that has died."""

Call = tuple[Any, ...]
"""The name of a `Shard` method, and its arguments."""


class ShardPool:
    def __init__(self, workers: Workers, store: Store, warn: Callable[[str], None]) -> None:
        self._workers, self._store, self._warn = workers, store, warn
        self._shard_of = np.zeros(0, dtype=np.int64)
        self._restored: set[int] = set()
        self._introduced = 0  # The streams whose keys the restored shards have been told.
        self._last_loss: ShardLostError | None = None
        self.shards: set[int] = set()
        self.unlogged: list[tuple[int, Callable[[], Partials | None]]] = []
        """Provisional steps, which the log does not have: each one's limit and a way to get its rows."""

    def place(self) -> None:
        """Give each new key its shard, and start the shards that have streams to hold. Not during a call."""
        streams, known = self._store.streams, len(self._shard_of)
        new = [self._workers.shard_of(key, number) for number, key in enumerate(streams.keys[known:], known)]
        self._shard_of = np.append(self._shard_of, np.array(new, dtype=np.int64))
        wanted = set(np.flatnonzero(np.bincount(self._shard_of[streams.alive_numbers()])).tolist())
        self._workers.start(wanted)
        self.shards |= wanted
        if (moved := self._workers.rebalance()) is not None:
            self._restored.discard(moved)

    def begin(self, spec: BucketSpec, tunings: Tunings, rule: Rule, table: Table | None) -> None:
        self._needs_keys = tunings.differ_by_key
        self._beginning: Call = ("begin", spec, tunings, *self._workers.share(rule, table))

    def split(self, partials: Partials | None) -> dict[int, Partials]:
        """Each shard's rows, in their order, as slices of one sorted copy.

        Polars' `partition_by` is slower, and the more so the more shards there are.
        """
        if not partials:
            return {}
        shards = self._shard_of[partials.stream]
        if (shards == shards[0]).all():
            return {int(shards[0]): partials}
        partials = partials.sorted_by(shards)
        return {shard: partials[first:stop] for shard, first, stop in runs(self._shard_of[partials.stream])}

    async def call(self, calls: Mapping[int, Call]) -> dict[int, Reply]:
        """Every shard's reply, however many die on the way."""
        self.shards |= calls.keys()
        replies: dict[int, Reply] = {}
        if self._needs_keys and self._introduced < len(self._shard_of):
            await self._try(self._introductions(self._restored, self._introduced))
            self._introduced = len(self._shard_of)
        for pause in PAUSES:
            await asyncio.sleep(pause)
            await self._restore(calls.keys() - replies.keys() - self._restored)
            ready = self._restored & calls.keys() - replies.keys()
            replies |= await self._try({shard: calls[shard] for shard in ready})
            if len(replies) == len(calls):
                return replies
        if isinstance(self._last_loss, ShardHungError):
            raise RunError(
                f"A worker was lost {len(PAUSES)} times in a row, and the last one hung: {self._last_loss}. "
                "If the metric is your own, see that it returns. The same command resumes the run."
            )
        raise RunError(
            f"A worker died {len(PAUSES)} times in a row, perhaps for lack of memory. "
            f"The same command resumes from the last checkpoint. Ray said: {self._last_loss}"
        )

    def retire(self, shard: int) -> None:
        """Let go of a shard that holds no stream."""
        self._workers.stop(shard)
        self.shards.discard(shard)
        self._restored.discard(shard)

    async def _restore(self, shards: Collection[int]) -> None:
        """Bring empty shards to the last commit: their streams' snapshots, then the steps since those."""
        if not shards:
            return
        alive, rounds = set(shards), self._restoring_calls(shards)

        async def read_ahead() -> dict[int, Call] | None:
            await asyncio.sleep(0.001)  # The calls go out first.
            return next(rounds, None)

        calls = next(rounds, None)
        while calls is not None:
            sent = {shard: call for shard, call in calls.items() if shard in alive}
            replies, calls = await asyncio.gather(self._try(sent), read_ahead())
            alive -= sent.keys() - replies.keys()
            for reply in replies.values():
                self._store.streams.move(reply)
        self._restored |= alive

    def _restoring_calls(self, shards: Collection[int]) -> Iterator[dict[int, Call]]:
        streams = self._store.streams
        yield dict.fromkeys(shards, self._beginning)
        if self._needs_keys:
            yield self._introductions(shards, 0)
        for page in streams.snapshots(np.flatnonzero(np.isin(self._shard_of, list(shards))).tolist()):
            pages: dict[int, dict[int, bytes]] = {}
            for stream, data in page.items():
                pages.setdefault(int(self._shard_of[stream]), {})[stream] = data
            yield {shard: ("load", snapshots) for shard, snapshots in pages.items()}
        for number, partials, until in self._steps_to_replay():
            parts = self.split(partials)
            yield {shard: ("replay", number, parts.get(shard), until) for shard in shards}

    def _introductions(self, shards: Collection[int], first: int) -> dict[int, Call]:
        keys: dict[int, dict[int, str]] = {}
        for stream, shard in enumerate(self._shard_of[first:].tolist(), first):
            keys.setdefault(shard, {})[stream] = self._store.streams.keys[stream]
        return {shard: ("introduce", keys[shard]) for shard in shards if shard in keys}

    def _steps_to_replay(self) -> Iterator[tuple[int, Partials | None, int]]:
        """The log's rows that no snapshot covers. Many small steps go as one, which is far quicker."""
        saved_steps = self._store.streams.saved_steps()
        first, batch, size, last = None, [], 0, self._store.checkpoint.step
        for number, step in self._store.backlog.logged():
            first = first or number
            if step.partials:
                batch.append(step.partials[saved_steps[step.partials.stream] < number])
                size += batch[-1].nbytes
            if size >= STEP_BYTES or number == last:
                yield first, Partials.join(batch) if batch else None, step.until
                first, batch, size = None, [], 0
        for until, rows in self.unlogged:
            yield last, rows(), until

    async def _try(self, calls: Mapping[int, Call]) -> dict[int, Reply]:
        """The replies of the shards that are alive."""
        waits = [self._workers.call(shard, *call) for shard, call in calls.items()]
        replies = {}
        for shard, result in zip(calls, await asyncio.gather(*waits, return_exceptions=True), strict=True):
            if isinstance(result, ShardLostError):
                self._last_loss = result
                self._workers.stop(shard)
                self._restored.discard(shard)
                self._store.checkpoint.worker_restarts += 1
                fate = f"hangs: {result}" if isinstance(result, ShardHungError) else "died"
                self._warn(f"A worker {fate}. Another takes over its streams from the last checkpoint.")
            elif isinstance(result, StreamError):
                message, stream = result.args
                raise InputError(f"In stream {self._store.streams.keys[stream]}: {message}")
            elif isinstance(result, BaseException):
                raise result
            else:
                replies[shard] = result
        return replies
