"""A live run in another process, which is handed frames on order and watched from outside."""

import asyncio
import json
import sqlite3
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import psutil

import gstream
from benchmarks.speed.processes import GIGABYTE, family, memory

MINUTE = 60_000_000
PAUSE_SECONDS = 0.1
FAULTY_FEATURES, FAULT_SPREADS = 10, 12.0

_ROWS_PER_FILE = 50_000
_WEIGHING_SECONDS = 0.5
_LEAST_FREE_BYTES = GIGABYTE


class Fleet(NamedTuple):
    streams: int
    width: int
    precision: str
    history: int

    def frame(self, first: int, count: int, *, is_faulty: bool = False) -> pl.DataFrame:
        """A row of Gaussian noise for each stream and tick. A fault moves features of every third stream."""
        times = np.repeat(np.arange(first, first + count) * MINUTE, self.streams).astype("datetime64[us]")
        keys = np.tile(np.arange(self.streams), count)
        values = np.random.default_rng(first).standard_normal((len(keys), self.width), dtype=self.precision)
        if is_faulty:
            values[keys % 3 == 0, :FAULTY_FEATURES] += FAULT_SPREADS
        return pl.DataFrame({"time": times, "key": keys, "values": values})

    def write_history(self, folder: Path) -> None:
        folder.mkdir(parents=True)
        ticks = max(1, _ROWS_PER_FILE // self.streams)
        for first in range(0, self.history, ticks):
            frame = self.frame(first, min(ticks, self.history - first))
            frame.write_parquet(folder / f"{first:06}.parquet", compression="uncompressed")


class LiveRun:
    def __init__(self, process: "subprocess.Popen[str]", out: Path, next_tick: int) -> None:
        self._process, self._out, self.next_tick = process, out, next_tick
        self._database: sqlite3.Connection | None = None

    def go_live(self) -> int:
        """Wait for the end of the backfill or the restore. Returns the peak memory until then."""
        peaks = [0]

        def is_live() -> bool:
            peaks.append(self.memory())
            now = self._checkpoint()
            return now.get("mode") == "live" and bool(now["writer"]) and now["writer"][1] == self._process.pid

        self._wait_until(is_live, _WEIGHING_SECONDS)
        return max(peaks)

    def tick(self, count: int = 1, *, is_faulty: bool = False) -> float:
        """Seconds from the hand-over of a frame of so many ticks to the commit of its alarms."""
        assert self._process.stdin
        assert self._process.stdout
        print(json.dumps([self.next_tick, count, is_faulty]), file=self._process.stdin, flush=True)
        self.next_tick += count
        handed_over, last = self._process.stdout.readline(), (self.next_tick - 1) * MINUTE
        self._wait_until(lambda: (self._checkpoint()["until"] or 0) > last, 0.005)
        return time.monotonic() - float(handed_over)

    def streams_paged(self) -> int:
        """At the latest tick."""
        query = "SELECT count(DISTINCT key) FROM alarms WHERE page AND detected = ?"
        return int(self._value(query, (self.next_tick - 1) * MINUTE))

    def memory(self) -> int:
        return memory(self._process.pid)

    def usage(self) -> np.ndarray:
        """Processor seconds of the driver and of the shards, and the bytes that all processes have written.

        The driver's main thread only makes the frames, and is left out.
        """
        driver, *others = family(self._process.pid)
        feeding = sum(each.user_time + each.system_time for each in driver.threads() if each.id == driver.pid)
        shards, written = 0.0, driver.io_counters().write_bytes
        for each in others:
            with suppress(psutil.NoSuchProcess):
                shards += sum(each.cpu_times()[:2]) * ("Shard" in each.name())
                written += each.io_counters().write_bytes
        return np.array([sum(driver.cpu_times()[:2]) - feeding, shards, written])

    def close(self) -> None:
        if self._database:
            self._database.close()

    def _checkpoint(self) -> dict[str, Any]:
        with suppress(sqlite3.OperationalError):  # The run has yet to make its tables.
            return dict(
                json.loads(self._value("SELECT max(value) FROM facts WHERE name = 'checkpoint'") or "{}")
            )
        return {}

    def _value(self, query: str, *parameters: object) -> Any:
        address = f"{(self._out / 'run.sqlite').as_uri()}?mode=ro"
        self._database = self._database or sqlite3.connect(address, uri=True)
        return self._database.execute(query, parameters).fetchall()[0][0]

    def _wait_until(self, is_reached: Callable[[], bool], pause: float) -> None:
        while not is_reached():
            if self._process.poll() is not None:
                raise RuntimeError(f"The run has ended with status {self._process.returncode}.")
            if psutil.virtual_memory().available < _LEAST_FREE_BYTES:
                raise MemoryError
            time.sleep(pause)


@contextmanager
def live_run(fleet: Fleet, folder: Path, next_tick: int) -> Iterator[LiveRun]:
    """It begins or resumes the run in `folder`, and ends by SIGKILL."""
    command = [sys.executable, "-m", __name__, json.dumps([fleet, str(folder)])]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            with closing(LiveRun(process, folder / "run", next_tick)) as run:
                yield run
        finally:
            processes = family(process.pid)
            process.kill()
            psutil.wait_procs(processes, 60)


async def follow(fleet: Fleet, folder: Path) -> None:
    async def feed() -> AsyncIterator[pl.DataFrame]:
        while order := await asyncio.to_thread(sys.stdin.readline):
            first, count, is_faulty = json.loads(order)
            due = time.monotonic() + PAUSE_SECONDS
            frame = fleet.frame(first, count, is_faulty=is_faulty)
            await asyncio.sleep(due - time.monotonic())
            print(time.monotonic(), flush=True)
            yield frame

    inputs, cutover = [folder / "history", feed()], str(np.datetime64(fleet.history, "m"))
    async for _ in gstream.watch(inputs, time="time", key="key", cutover=cutover, out=folder / "run"):
        pass


if __name__ == "__main__":
    fields, place = json.loads(sys.argv[1])
    asyncio.run(follow(Fleet(*fields), Path(place)))
