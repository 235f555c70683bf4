"""The default detector on real telemetry, beside noise of the same shape and beside alibi-detect."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.incidents.series import read_folder
from benchmarks.speed import peers
from benchmarks.speed.results import Result, figure
from benchmarks.speed.timing import in_batches, singly

SETS = "smd", "asd", "tep", "hasc"
MINUTES_APART = {"smd": 1, "asd": 5}


def read(folder: Path, name: str) -> list[np.ndarray]:
    if name == "hasc":
        return [pl.read_parquet(folder / "hasc.parquet", columns=["y0", "y1", "y2"]).to_numpy(order="c")]
    return [series.rows for series in read_folder(folder / name)]


def measure(work: Path, folder: Path, bars: dict[str, tuple[float, float]]) -> Iterator[Result]:
    """`bars` gains each set's microseconds, gstream's and alibi-detect's."""
    sets, random = {name: read(folder, name) for name in SETS}, np.random.default_rng(0)
    peer = peers.microseconds("alibi-detect", work, *sets.values())
    for (name, data), theirs in zip(sets.items(), peer, strict=True):
        own, alarms = in_batches(data)
        noise = in_batches([random.normal(size=rows.shape) for rows in data]).microseconds
        what = f"`{name}`, d = {data[0].shape[1]}"
        bars[what.replace("`", "")] = own, theirs
        yield Result(
            f"{what}: an observation", f"{figure(own)} µs ({alarms:,} alarms in {sum(map(len, data)):,})"
        )
        yield Result.at_most(f"{what}: over noise", own / noise, 4, "x", f"{figure(noise)} µs")
        yield Result.at_least(
            f"{what}: rate over alibi-detect's", theirs / own, 10, "x", f"{figure(theirs)} µs"
        )
        ways = {"": {}}
        if minutes := MINUTES_APART.get(name):
            ways |= {
                f" with `period={1440 // minutes}`": {"period": 1440 // minutes},
                " with times": {"minutes": minutes},
            }
        for way, settings in ways.items():
            if settings:
                cyclic = in_batches(data, **settings).microseconds
                yield Result.at_most(f"{what}{way}: over none", cyclic / own, 2, "x", f"{figure(cyclic)} µs")
            steps = np.concatenate([singly(rows, **settings) for rows in data])
            mean = f"mean {figure(steps.mean())} µs"
            yield Result.at_most(f"{what}{way}: the slowest `update`", steps.max() / 1000, 20, " ms", mean)
