"""How long the command takes when there is next to nothing to do. Each time is the best of five."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.speed.processes import GSTREAM, run
from benchmarks.speed.results import Result, figure

ROUNDS = 5
_FIRST_DETECTOR = """
import gstream, numpy
rows = numpy.random.default_rng(0).normal(size=(400, 100))
rows[300:, :5] += 4
assert gstream.Detector().update_many(rows)
"""


def measure(work: Path) -> Iterator[Result]:
    yield Result.at_most("`gstream --help`", min(run("--help")[0] for _ in range(ROUNDS)), 0.5, " s")
    pl.DataFrame(np.random.default_rng(0).normal(size=(1000, 10))).write_csv(work / "small.csv")
    seconds = min(run("run", work / "small.csv", "--workers=0", out=work / "run")[0] for _ in range(ROUNDS))
    yield Result.at_most("1,000 rows of CSV with `--workers 0`", seconds, 3, " s")
    yield from _first_use(
        "The first `gstream run`", [*GSTREAM, "run", work / "small.csv", "--workers=0"], work
    )
    yield from _first_use("The first `Detector`", [sys.executable, "-c", _FIRST_DETECTOR], work)


def _first_use(what: str, command: list[Any], work: Path) -> Iterator[Result]:
    """As after installing, with no kernel compiled. It is timed once."""
    with tempfile.TemporaryDirectory(dir=work) as folder:
        start, said, environment = time.perf_counter(), math.inf, os.environ | {"NUMBA_CACHE_DIR": folder}
        with subprocess.Popen(
            command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as process:
            for line in process.stderr or ():
                said = min(said, time.perf_counter() - start) if "compiling" in line.lower() else said
        seconds = time.perf_counter() - start
    if process.returncode:
        raise RuntimeError(f"{what} ended with status {process.returncode}.")
    detail = f"its result comes after {figure(seconds)} s"
    yield Result.at_most(
        f"{what} after installing: until it says that it is compiling", min(said, seconds), 15, " s", detail
    )
