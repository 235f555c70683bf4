"""How long the command takes when there is next to nothing to do. Each time is the best of five."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.speed.processes import run
from benchmarks.speed.results import Result

ROUNDS = 5


def measure(work: Path) -> Iterator[Result]:
    yield Result.at_most("`gstream --help`", min(run("--help")[0] for _ in range(ROUNDS)), 0.5, " s")
    pl.DataFrame(np.random.default_rng(0).normal(size=(1000, 10))).write_csv(work / "small.csv")
    seconds = min(run("run", work / "small.csv", "--workers=0", out=work / "run")[0] for _ in range(ROUNDS))
    yield Result.at_most("1,000 rows of CSV with `--workers 0`", seconds, 3, " s")
