"""A year of simulated trips from 250 zones, from Parquet through Ray, as daily 30 x 30 grids.

The detector is the default one. Start-up, the time of the same command on a few rows, is taken off.
The floor is Polars reading the files, plus the streams fed ready-made grids, divided among the cores.
"""

import itertools
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from benchmarks.speed.processes import GIGABYTE, GSTREAM, memory, run
from benchmarks.speed.results import Result, figure
from gstream.threshold_tables.lookup import load_table
from gstream_kernels.errors import InputError
from gstream_kernels.observations.validation import SparseRows
from gstream_kernels.online.stream import Stream
from gstream_kernels.online.warm_up import warm_up
from gstream_kernels.parameters.detector_options import DetectorOptions
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_operators.buckets.grid import Grid, as_points
from gstream_operators.options.durations import DAY
from gstream_operators.store import database
from gstream_operators.store.checkpoint import Checkpoint
from gstream_operators.store.receipts import Receipts
from gstream_operators.store.run_view import RunView

ROWS = 100_000_000
ZONES, FILES, DAYS_PER_FILE = 250, 12, 30
GRID, BOUNDS = Grid(30, 30), (-74.1, 40.6, -73.9, 40.8)
FIRST_MOVE, MOVE = 60, 0.015
"""Every tenth zone's trips move east by so many degrees: the first on this day, and the others later."""
OWN_BOUNDS = ("--time=time", "--key=zone", "--every=1d", "--grid=lon,lat")
GIVEN_BOUNDS = (*OWN_BOUNDS, f"--bounds={','.join(map(str, BOUNDS))}")
_LOOK_SECONDS, _LOOKS_PER_WEIGHING = 0.125, 4


class Watched(NamedTuple):
    seconds: float
    memory: int
    folder_bytes: int
    """Both at their largest."""
    share_read: float
    """When the first alarm had been stored."""
    alarms: list[dict[str, Any]]


def measure(work: Path) -> Iterator[Result]:
    out, large = work / "run", _trips(work, ROWS)
    floor = (reading := _reading_alone(large)) + (kernels := _kernels_alone(large))
    one_day = (_trips(work, 10_000), *GIVEN_BOUNDS, "--until=2024-01-02")
    start_up = min(run("run", *one_day, out=out)[0] for _ in range(2))
    tenth = run("run", _trips(work, ROWS // 10), *GIVEN_BOUNDS, out=out)[0] - start_up
    rows = f"{ROWS / 1e6:g} million rows"
    for name, options, target in (
        ("with `--bounds`", GIVEN_BOUNDS, 1.5),
        ("with each zone's own bounds", OWN_BOUNDS, 2.5),
    ):
        watched = _watch(out, large, *options)
        seconds = watched.seconds - start_up
        detail = f"{figure(seconds)} s; reading {figure(reading)} s, kernels {figure(kernels)} s"
        yield Result.at_most(
            f"Backfill of {rows} {name}, over the floor", seconds / floor, target, "x", detail
        )
        yield Result.at_most(f"Its memory {name}, all processes", watched.memory / GIGABYTE, 4, " GB")
        if options is GIVEN_BOUNDS:
            yield Result.at_most("Time for ten times the rows", seconds / tenth, 12, "x")
        yield _first_alarm(name, watched)
    yield from _beside_any_order(name, watched, _watch(out, large, *OWN_BOUNDS, "--no-ordered"))
    yield from _flat_disk(out, large)
    yield Result("Start-up with Ray", f"{figure(start_up)} s")
    shutil.rmtree(out)


def _first_alarm(name: str, watched: Watched) -> Result:
    moved = {str(zone) for zone in range(0, ZONES, 10)}
    found = moved & {alarm["key"] for alarm in watched.alarms}
    first = 100 * FIRST_MOVE / (FILES * DAYS_PER_FILE)
    detail = f"the first change is at {first:.0f}%; {len(found)} of {len(moved)} changes are found"
    return Result.at_most(f"Input read at its first alarm {name}", 100 * watched.share_read, 50, "%", detail)


def _beside_any_order(name: str, ordered: Watched, unordered: Watched) -> Iterator[Result]:
    are_same = bool(ordered.alarms) and ordered.alarms == unordered.alarms
    yield Result(f"Alarms {name}", f"{len(ordered.alarms):,}", "those of `--no-ordered`", are_same)
    own, other = (f"{figure(each.folder_bytes / 1e6)} MB" for each in (ordered, unordered))
    yield Result(f"The run folder at its largest {name}", f"{own} ({other} with `--no-ordered`)")


def _flat_disk(out: Path, folder: Path) -> Iterator[Result]:
    """On a coarse grid, since the snapshots of a fine one are as large as a year of its positions."""
    options, name = (*OWN_BOUNDS, "--cells=4x4", "--workers=0"), "on 4 x 4 cells"
    half = _watch(out, *(folder / f"{month}.parquet" for month in range(FILES // 2)), *options)
    whole = _watch(out, folder, *options)
    yield from _beside_any_order(name, whole, _watch(out, folder, *options, "--no-ordered"))
    yield Result.at_most(
        "That folder for a year, over half a year's", whole.folder_bytes / half.folder_bytes, 1.25, "x"
    )


def _watch(out: Path, *words: object) -> Watched:
    shutil.rmtree(out, ignore_errors=True)
    command = [*GSTREAM, "run", *map(str, words), f"--out={out}"]
    start, peak, largest, read = time.perf_counter(), 0, 0, None
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        for look in itertools.count(1):
            try:
                _, errors = process.communicate(timeout=_LOOK_SECONDS)
                break
            except subprocess.TimeoutExpired:
                if look % _LOOKS_PER_WEIGHING == 0:
                    peak = max(peak, memory(process.pid))
                with suppress(
                    FileNotFoundError, InputError
                ):  # A file has just gone, or nothing is stored yet.
                    largest = max(largest, sum(path.stat().st_size for path in out.rglob("*")))
                    read = read or _rows_read_if_alarmed(out)
    seconds = time.perf_counter() - start
    if process.returncode:
        raise RuntimeError(errors)
    with RunView(out) as view:
        alarms = [alarm.to_dict() for alarm in view.alarms()]
    return Watched(seconds, peak, largest, (read or ROWS) / ROWS, alarms)


def _rows_read_if_alarmed(out: Path) -> int | None:
    with database.reading(out) as stored:
        if not stored.value("SELECT count(*) FROM alarms"):
            return None
        staged = sum(receipt.tally.read for _, receipt in Receipts(stored).staged())
        return Checkpoint.load(stored).tally.read + staged


def _trips(work: Path, rows: int) -> Path:
    """A folder of monthly files in order of time. Its grids, by zone, day and cell, are stored beside it."""
    folder = work / f"moving-trips-{rows}"
    if folder.with_suffix(".npy").exists():
        return folder
    folder.mkdir(exist_ok=True)
    random, count, cells = np.random.default_rng(0), rows // FILES, GRID.outside + 1
    grids = np.zeros((ZONES, FILES * DAYS_PER_FILE, cells), dtype=np.uint16)
    for month in range(FILES):
        first, zone = month * DAYS_PER_FILE, random.integers(ZONES, size=count, dtype=np.int32)
        since = np.sort(random.integers(DAYS_PER_FILE * DAY, size=count))
        lon, lat = random.normal(-74, 0.03, count), random.normal(40.7, 0.03, count)
        lon += MOVE * ((zone % 10 == 0) & (first + since // DAY >= FIRST_MOVE + zone))
        times = np.datetime64("2024-01-01", "us") + (since + first * DAY).astype("timedelta64[us]")
        pl.DataFrame({"time": times, "zone": zone, "lon": lon, "lat": lat}).write_parquet(
            folder / f"{month}.parquet"
        )
        cell = GRID.cells(as_points(lon, lat), [BOUNDS], np.zeros(1, np.intp)).astype(np.int64)
        counts = np.bincount(
            (zone * DAYS_PER_FILE + since // DAY) * cells + cell, minlength=grids.size // FILES
        )
        grids[:, first : first + DAYS_PER_FILE] = counts.reshape(ZONES, DAYS_PER_FILE, cells)
    np.save(folder.with_suffix(".npy"), grids)
    return folder


def _reading_alone(folder: Path) -> float:
    def once() -> float:
        start = time.perf_counter()
        for path in folder.iterdir():
            pl.read_parquet(path)
        return time.perf_counter() - start

    return min(once(), once())


def _kernels_alone(folder: Path) -> float:
    warm_up()
    rule = Rule.from_options(DetectorOptions(window=50, metric="manhattan"))
    table, seconds = load_table(rule), 0.0
    times = np.datetime64("2024-01-01", "us").astype(np.int64) + DAY * np.arange(FILES * DAYS_PER_FILE)
    for grids in np.load(folder.with_suffix(".npy"), mmap_mode="r"):
        day, cell = np.nonzero(grids)
        starts = day.searchsorted(np.arange(len(grids) + 1))
        rows = SparseRows(starts, cell.astype(np.uint64), grids[day, cell].astype(np.float64))
        start = time.thread_time()
        Stream(rule, table).feed(rows, times, times)
        seconds += time.thread_time() - start
    return seconds / (os.cpu_count() or 1)
