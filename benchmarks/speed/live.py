"""Ten thousand live streams of 100 single-precision features, with the default detector and checkpoints.

A stream grows until it has 400 observations, which these have at the last tick. Each tick is one frame,
handed to `gstream.watch` a moment after the one before is stored. The run is then killed and started again.
"""

import asyncio
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import psutil

import gstream
from benchmarks.speed.processes import GIGABYTE, family, memory
from benchmarks.speed.results import Result, figure
from gstream_kernels.errors import InputError
from gstream_operators.store.checkpoint import Checkpoint
from gstream_operators.store.database import reading

STREAMS, WIDTH, HISTORY, TICKS = 10_000, 100, 300, 100
TICKS_PER_FILE = 5
MINUTE = 60_000_000
PAUSE_SECONDS = 0.1


def measure(work: Path) -> Iterator[Result]:
    history, out = _history(work), work / "run"
    shutil.rmtree(out, ignore_errors=True)
    with _run(history, out, HISTORY, TICKS + 1) as (pid, latencies):
        next(latencies)  # The hand-over.
        before, peak, seconds = _usage(pid), 0, []
        for tick in range(TICKS):
            seconds.append(next(latencies))
            peak = max(peak, memory(pid)) if tick % 10 == 9 else peak
        driver, shards, written = (_usage(pid) - before) / (STREAMS * TICKS)
        stored = sum(path.stat().st_size for path in out.iterdir())
    start = time.perf_counter()
    with _run(history, out, HISTORY + TICKS + 1, 1) as (_, latencies):
        next(latencies)
        restart = time.perf_counter() - start
    shutil.rmtree(out)

    what, median = f"{STREAMS:,} live streams", f"median {figure(float(np.median(seconds)))} s"
    slowest = float(np.percentile(seconds, 99))
    yield Result.at_most(f"{what}: tick to stored alarms, 99th percentile", slowest, 1, " s", median)
    yield Result.at_most(f"{what}: memory of all processes", peak / GIGABYTE, 4, " GB")
    yield Result.at_most(f"{what}: restart after SIGKILL, to a stored tick", restart, 60, " s")
    yield Result("Processor time for a live observation, in the driver", f"{figure(driver * 1e6)} µs")
    yield Result("Processor time for a live observation, in the shards", f"{figure(shards * 1e6)} µs")
    yield Result("Written to disk for a live observation", f"{figure(written / 1000)} KB")
    yield Result("Run folder, for each stream", f"{figure(stored / STREAMS / 1000)} KB")


def _ticks(first: int, count: int, streams: int) -> pl.DataFrame:
    times = np.repeat(np.arange(first, first + count) * MINUTE, streams).astype("datetime64[us]")
    values = np.random.default_rng(first).standard_normal((len(times), WIDTH), dtype=np.float32)
    return pl.DataFrame({"time": times, "key": np.tile(np.arange(streams), count), "values": values})


def _history(work: Path) -> Path:
    folder = work / f"history-{STREAMS}"
    if not folder.exists():
        (unfinished := work / "unfinished").mkdir(exist_ok=True)
        for first in range(0, HISTORY, TICKS_PER_FILE):
            frame = _ticks(first, TICKS_PER_FILE, STREAMS)
            frame.write_parquet(unfinished / f"{first}.parquet", compression="uncompressed")
        unfinished.rename(folder)
    return folder


def _usage(pid: int) -> np.ndarray:
    """Processor seconds of the driver's run and of the shards, and the bytes that the driver has written."""
    driver, *others = family(pid)
    feeding = sum(each.user_time + each.system_time for each in driver.threads() if each.id == pid)
    shards = sum(sum(each.cpu_times()[:2]) for each in others if "Shard" in each.name())
    return np.array([sum(driver.cpu_times()[:2]) - feeding, shards, driver.io_counters().write_bytes])


@contextmanager
def _run(history: Path, out: Path, first: int, count: int) -> Iterator[tuple[int, Iterator[float]]]:
    """A run in another process, and each tick's seconds as it is stored. It is killed at the end."""
    job = json.dumps([str(history), str(out), first, count, STREAMS])
    with subprocess.Popen([sys.executable, "-m", __name__, job], stdout=subprocess.PIPE) as process:
        assert process.stdout
        try:
            yield process.pid, map(float, process.stdout)
        finally:
            processes = family(process.pid)
            process.kill()
            psutil.wait_procs(processes, 60)


async def _follow(history: str, out: str, first: int, count: int, streams: int) -> None:
    async def wait_until(is_reached: Any, pause: float) -> None:
        while True:
            try:
                with reading(Path(out)) as database:
                    if is_reached(Checkpoint.load(database)):
                        return
            except InputError:  # Nothing is stored yet.
                pass
            await asyncio.sleep(pause)

    async def feed() -> AsyncIterator[pl.DataFrame]:
        await wait_until(lambda now: now.mode == "live" and now.writer and now.writer[1] == os.getpid(), 0.2)
        for tick in range(first, first + count):
            frame = _ticks(tick, 1, streams)
            await asyncio.sleep(PAUSE_SECONDS)
            start = time.perf_counter()
            yield frame
            await wait_until(lambda now, tick=tick: now.until > tick * MINUTE, 0.02)
            print(time.perf_counter() - start, flush=True)
        await asyncio.Event().wait()

    cutover = str(np.datetime64(HISTORY, "m"))
    async for _ in gstream.watch([history, feed()], time="time", key="key", cutover=cutover, out=out):
        pass


if __name__ == "__main__":
    asyncio.run(_follow(*json.loads(sys.argv[1])))
