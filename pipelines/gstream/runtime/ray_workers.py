"""Shards as Ray actors, and reading as Ray tasks. Import this only inside a Ray session."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, Literal, NamedTuple

import ray
from ray.exceptions import ActorUnschedulableError, RayError, RaySystemError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from gstream.config.user_metric import sent_by_value
from gstream.ray_cluster.memory import available_memory
from gstream.ray_cluster.pulse import HungError, Vigil
from gstream.runtime.placement import Placement, alive_nodes
from gstream.runtime.shard_actor import PULSE, ShardActor
from gstream.runtime.workers import ShardHungError, ShardLostError, Workers
from gstream.threshold_tables.lookup import map_on_ray
from gstream_kernels.errors import InputError
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.thresholds.table import Table
from gstream_operators.hashing import stable_hash
from gstream_operators.intake.intake import PieceRead, Reader
from gstream_operators.shards.messages import Reply
from gstream_operators.sources.pieces import Piece

ACTOR_BYTES = 200 * 2**20
"""What to allow for an actor's process, with Ray, NumPy and numba loaded."""
LOOK_SECONDS = 2.0
"""How often to look for nodes that have come or gone."""
FAILED_MOVE_SECONDS = 60.0
START_SECONDS = 60.0
"""Ray may never finish starting an actor whose node was briefly cut off meanwhile, and says nothing."""
READ_SECONDS = 120.0
"""A task that takes longer over one piece may hang, and the driver reads the piece itself."""

# Actors reserve no CPU: they take turns with reading, and more of them than cores may be asked for.
# Ray does not restart them either, since only the coordinator can give them back their streams.
# The byte of memory makes Ray heed their placement: it puts an actor that asks for nothing on any node.
_OPTIONS: dict[str, Any] = {
    "num_cpus": 0,
    "memory": 1,
    "max_restarts": 0,
    "concurrency_groups": {PULSE: 1},
    "enable_task_events": False,
}
_ShardActor: Any = ray.remote(**_OPTIONS)(ShardActor)


def _call(function: Callable[[Any], Any], argument: Any) -> Any:
    return function(argument)


_apply: Any = ray.remote(scheduling_strategy="SPREAD")(_call)


class _Move(NamedTuple):
    """An empty actor that is starting, to take a shard over."""

    shard: int
    node: str
    actor: Any
    started: Future[Any]
    give_up_at: float


class RayWorkers(Workers):
    def __init__(
        self, workers: int | Literal["auto", "per-stream"], placement: Placement, *, joined: bool
    ) -> None:
        super().__init__()
        self.map_jobs = map_on_ray
        self._workers, self._placement, self._joined = workers, placement, joined
        self._actors: dict[int, Any] = {}
        self._vigils: defaultdict[int, Vigil] = defaultdict(Vigil)
        self._move: _Move | None = None
        self._next_look = self._last_started = 0.0
        self._shared_reader: tuple[Reader, Any] | None = None

    async def ready(self) -> None:
        workers = self._workers
        wanted = workers if isinstance(workers, int) else 1
        await self._placement.wait_for_nodes(wanted, settle=True)
        cores = max(1, self._placement.cores())
        self._shards = None if workers == "per-stream" else cores if workers == "auto" else workers
        # On one machine, threads read as fast as tasks would, and nothing has to be copied.
        self._is_cluster = self._joined or len(alive_nodes()) > 1
        self._memory = 0.0 if self._is_cluster else available_memory()
        if self._is_cluster:
            self.readers = cores + 1

    def shard_of(self, key: str, stream: int) -> int:
        return stream if self._shards is None else stable_hash(key) % self._shards

    def start(self, shards: Iterable[int]) -> None:
        if not (new := sorted(set(shards) - self._actors.keys())):
            return
        if places := self._placement.choose(new):
            self._check_memory(len(self._actors) + len(new))
            self._actors |= {shard: _actor_on(node) for shard, node in places.items()}

    def _check_memory(self, actors: int) -> None:
        if self._is_cluster:  # The most that it has had, so that the loss of a node does not end the run.
            self._memory = max(self._memory, sum(node.memory for node in self._placement.nodes().values()))
        if actors > 1 and actors * ACTOR_BYTES > self._memory:
            raise InputError(
                f"--workers {self._shards or 'per-stream'} needs {actors:,} actors of about "
                f"{ACTOR_BYTES // 2**20} MB each, and there is memory for "
                f"{int(self._memory // ACTOR_BYTES):,}. "
                + (
                    "Give --workers a smaller number, which finds the same alarms."
                    if self._workers == "auto"
                    else "Use --workers auto, which packs the streams into one actor a core and finds the "
                    "same alarms."
                )
            )

    def rebalance(self) -> int | None:
        """The old actor stays until the new one has started, so a node that cannot run one does no harm."""
        if self._move is None:
            if time.monotonic() >= self._next_look:
                self._next_look = time.monotonic() + LOOK_SECONDS
                if better := self._placement.better_place():
                    actor = _actor_on(better[1])
                    started = actor.__ray_ready__.remote().future()
                    self._move = _Move(*better, actor, started, time.monotonic() + START_SECONDS)
            return None
        if not self._move.started.done() and time.monotonic() < self._move.give_up_at:
            return None
        move, self._move = self._move, None
        if not move.started.done() or move.started.exception():
            ray.kill(move.actor)
            self._next_look = time.monotonic() + FAILED_MOVE_SECONDS
            return None
        if self._placement.better_place() != (move.shard, move.node):
            ray.kill(move.actor)
            return None
        self.stop(move.shard)
        self._actors[move.shard], self._placement.node_of[move.shard] = move.actor, move.node
        return move.shard

    def stop(self, shard: int) -> None:
        self._placement.node_of.pop(shard, None)
        if (actor := self._actors.pop(shard, None)) is not None:
            ray.kill(actor)

    def share(self, rule: Rule, table: Table | None) -> tuple[Any, Any]:
        try:
            with sent_by_value(rule.metric):
                return ray.put(rule), ray.put(table)
        except TypeError as error:
            raise InputError(
                f"The metric {rule.metric_name} cannot be sent to workers. Use --workers 0."
            ) from error

    async def call(self, shard: int, method: str, *arguments: Any) -> Reply:
        try:
            return await self._call_once_placed(shard, method, arguments)
        except RayTaskError as error:
            if isinstance(error.cause, RaySystemError) and method == "begin":
                raise InputError(
                    f"A worker cannot load the run's settings ({error.cause.client_exc}). "
                    "Every node needs this version of gstream, and what your metric imports."
                ) from None
            if isinstance(error.cause, RayError):
                raise ShardLostError(str(error)) from error
            raise _as_raised(error) from None
        except RayError as error:
            raise ShardLostError(str(error)) from error
        except HungError as error:
            raise ShardHungError(str(error)) from None

    async def _call_once_placed(self, shard: int, method: str, arguments: tuple[Any, ...]) -> Reply:
        patience = START_SECONDS
        while True:
            self.start([shard])
            if shard not in self._actors:
                await self._placement.wait_for_nodes(self._shards or 1)
                continue
            try:
                if method == "begin" and not await self._starts_within(shard, patience):
                    self.stop(shard)
                    patience *= 2  # In case it was only slow.
                    continue
                actor = self._actors[shard]
                call = getattr(actor, method).remote(*arguments)
                reply: Reply = await self._vigils[shard].wait_for(call, actor.pulse.remote)
            except RayError as error:
                node = self._placement.node_of[shard]
                is_shut = isinstance(error, ActorUnschedulableError) or node not in alive_nodes()
                if not (is_shut and method == "begin"):
                    raise
                self._placement.unusable.add(node)  # The actor never held a stream, so nothing was lost.
                self.stop(shard)
            else:
                return reply

    async def _starts_within(self, shard: int, seconds: float) -> bool:
        """The time counts from the last start of any actor, since many take their turns."""
        started = asyncio.ensure_future(self._actors[shard].__ray_ready__.remote())
        began = time.monotonic()
        try:
            while not started.done():
                if (left := max(began, self._last_started) + seconds - time.monotonic()) <= 0:
                    return False
                await asyncio.wait([started], timeout=left)
        finally:
            started.cancel()
        started.result()
        self._last_started = time.monotonic()
        return True

    async def read(self, reader: Reader, piece: Piece) -> PieceRead:
        if not self._is_cluster:
            return await super().read(reader, piece)
        if self._shared_reader is None or self._shared_reader[0] is not reader:
            self._shared_reader = reader, ray.put(reader)
        shared = self._shared_reader[1]
        result: PieceRead
        try:
            try:
                result = await asyncio.wait_for(_apply.remote(shared, piece), READ_SECONDS)
            except FileNotFoundError:  # That node does not see the file.
                portable = await asyncio.to_thread(piece.portable)
                result = await asyncio.wait_for(_apply.remote(shared, portable), READ_SECONDS)
        except RayTaskError as error:
            raise _as_raised(error) from None
        except (RayError, TimeoutError):  # Ray has tried several times, on nodes that died, or one hangs.
            result = await super().read(reader, piece)
        return result

    def close(self) -> None:
        for shard in list(self._actors):
            self.stop(shard)
        if self._move:
            ray.kill(self._move.actor)
        super().close()


def _actor_on(node: str) -> Any:
    """There or nowhere: if that node has just died, Ray's own choice could be a head with no CPU."""
    return _ShardActor.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False)).remote()


def _as_raised(error: RayTaskError) -> BaseException:
    """A message meant for the user, without the remote traceback that Ray adds."""
    return error.cause if isinstance(error.cause, InputError) else error
