"""Many streams from Python."""

import asyncio
import tempfile
import threading
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import polars as pl

from gstream.api.alarm import Alarm, WatchedAlarm
from gstream.api.exports import alarm_frame
from gstream.config.settings import read_config
from gstream.runtime.observer import Observer, Stop, StoppedError
from gstream.runtime.pipeline import run
from gstream_kernels.changes.change import Change
from gstream_operators.alarms.alarm import StoredAlarm
from gstream_operators.concurrency import in_thread
from gstream_operators.store.run_view import RunView, Summary

_ALARMS_AHEAD = 1000


def monitor(data: Any, /, **settings: Any) -> pl.DataFrame:
    """
    Find the changes in every stream of some data.

    Parameters
    ----------
    data : frame, array, str, path-like or list
        A Polars or pandas frame, a lazy frame, an array, a path or glob, or a list of these.
    **settings : dict
        The options of `gstream run`, such as `time="dropoff", key="zone", every="1d"`. `config` names a
        TOML file of them. With `out`, the run is kept in that folder, and a later call resumes it.

    Returns
    -------
    polars.DataFrame
        One row for each alarm.

    Examples
    --------
    >>> rows = np.random.default_rng(1).normal(size=(400, 20))
    >>> rows[300:] += 2
    >>> gstream.monitor(rows, workers=0)["change_at"].to_list()
    [300]
    """
    observer, stop = Observer(), Stop()
    with _keywords(settings) as (keywords, durable):
        outcome = _start(_inputs(data), keywords, observer, stop, durable)
        try:
            while not outcome.done():
                wait([outcome], timeout=0.2)
        finally:  # After Ctrl-C too, no process is left.
            stop.requested = True
            wait([outcome])
        if advice := (summary := outcome.result()).history_advice:
            observer.warn(advice)
        if summary.rows.bad or summary.rows.late:
            observer.warn(summary.rows.describe())
        _warn_of_failures(summary, observer)
        with RunView(keywords["out"]) as view:
            return alarm_frame(view.alarms())


async def watch(source: Any, /, **settings: Any) -> AsyncGenerator[Alarm, None]:
    """
    Follow a feed, and yield each alarm as it is raised.

    When the feed ends, its last bucket is evaluated as it stands.

    Parameters
    ----------
    source : async iterator, str, path-like or list
        An async iterator of frames, a folder or a Kafka address, or a list of history followed by a feed.
    **settings : dict
        Those of `monitor`.

    Yields
    ------
    Alarm
        Each one once, when it has been stored.

    Examples
    --------
    >>> import asyncio
    >>> import polars as pl
    >>> rows = np.random.default_rng(1).normal(size=(400, 20))
    >>> rows[300:] += 2
    >>> async def feed():
    ...     yield pl.DataFrame(rows)
    >>> async def main():
    ...     async for alarm in gstream.watch(feed(), workers=0):
    ...         print(alarm.key, alarm.change_index)
    >>> asyncio.run(main())
    all 300
    """
    loop = asyncio.get_running_loop()
    alarms: asyncio.Queue[Alarm] = asyncio.Queue()
    room, stop = threading.Semaphore(_ALARMS_AHEAD), Stop()

    class Relay(Observer):
        async def alarm(
            self, alarm: StoredAlarm, change: Change, columns: Callable[[], list[dict[str, Any]]]
        ) -> None:
            while not stop.requested:
                if room.acquire(blocking=False):
                    loop.call_soon_threadsafe(alarms.put_nowait, WatchedAlarm.of(alarm, change, columns()))
                    return
                await asyncio.sleep(0.01)

    inputs = [
        _from_loop(each, loop, stop) if isinstance(each, AsyncIterable) else each for each in _inputs(source)
    ]
    with _keywords({"live": True} | settings) as (keywords, durable):
        outcome = asyncio.wrap_future(_start(inputs, keywords, Relay(), stop, durable))
        try:
            while not (outcome.done() and alarms.empty()):
                with suppress(TimeoutError):
                    alarm = None
                    async with asyncio.timeout(0.1):
                        alarm = await alarms.get()
                if alarm:
                    room.release()
                    yield alarm
        finally:
            stop.requested = True
            with suppress(StoppedError):
                _warn_of_failures(await asyncio.shield(outcome), Observer())


def _warn_of_failures(summary: Summary, observer: Observer) -> None:
    if summary.streams_failed:
        observer.warn(" ".join(summary.failure_lines))


def _start(
    inputs: list[Any], keywords: Mapping[str, Any], observer: Observer, stop: Stop, durable: bool
) -> Future[Summary]:
    """The run has a thread and an event loop of its own, so the caller may be inside another loop."""
    return in_thread(
        lambda: asyncio.run(run(inputs, keywords, observer, stop, durable=durable)), "gstream-run"
    )


def _inputs(data: Any) -> list[Any]:
    return list(data) if isinstance(data, list | tuple) else [data]


@contextmanager
def _keywords(settings: dict[str, Any]) -> Iterator[tuple[dict[str, Any], bool]]:
    """The run's keywords, and whether its folder is the user's and not a temporary one."""
    config = settings.pop("config", None)
    keywords = (read_config(Path(config)) if config else {}) | settings
    keywords.pop("inputs", None)
    if keywords.get("out") is not None:
        yield keywords, True
    else:
        with tempfile.TemporaryDirectory(prefix="gstream-run-", ignore_cleanup_errors=True) as folder:
            yield keywords | {"out": Path(folder) / "gstream"}, False


async def _from_loop(
    frames: AsyncIterable[Any], loop: asyncio.AbstractEventLoop, stop: Stop
) -> AsyncGenerator[Any, None]:
    """The caller's iterator, advanced on the caller's own loop."""
    iterator, end = aiter(frames), object()

    async def advance() -> Any:
        try:
            return await anext(iterator, end)
        except asyncio.CancelledError:  # The caller's loop is closing, or the run has ended.
            stop.requested = True
            return end

    while (frame := await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(advance(), loop))) is not end:
        yield frame
