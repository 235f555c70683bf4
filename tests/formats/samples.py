"""Run folders and a saved detector as each format wrote them. A sample is never written again.

When a format changes, add one with `python -m tests.formats.samples tests/formats/NAME.zip`.
"""

import json
import sqlite3
import sys
import tempfile
import zipfile
from contextlib import closing, nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl

import gstream
from gstream.api import on_call
from gstream.runtime.coordinator import Coordinator
from tests.pipelines.fleets import AT, during, fleet, moved, table
from tests.pipelines.helpers import KINDS, blobs_in_files, records, stored

SETTINGS = {"time": "t", "key": "key", "window": 30, "workers": 0}
# The rows that each run has read: with an alarm open, or while a grid still holds its history's points.
RUNS = {"means": 820, "counts": 820, "grid": 200}
SAVED_AT = 260
GAPS_READ = 480


def with_gaps():
    """Where `GAPS_READ` ends, key a is silent, and so is a feature of b. `net` is a counter."""
    frame = moved(fleet(steps=260), "cpu", 6, during("c", 100, 130) | during("c", 220))
    frame = moved(moved(frame, "mem", None, during("b", 140, 200)), "cpu", None, AT % 7 == 3)
    return table(frame.with_columns(pl.col("net").cum_sum().over("host")).filter(~during("a", 145, 210)))


def begin_with_gaps(frame, out):
    settings = {"time": "t", "key": "host", "every": "5m", "window": 50, "counters": "net"}
    gstream.monitor(frame[:400], out=out, workers=0, **settings)
    on_call.mute(out, key="a", start="2024-01-01", until="2024-01-02")
    on_call.acknowledge(out, stored(out)[0]["id"], expected=True)
    with mock.patch.object(Coordinator, "flush"):
        gstream.monitor(
            frame[400:GAPS_READ], out=out, workers=0, arl=20_000, override={"key": "b", "silence": "20m"}
        )


def tidy(folder, name):
    with closing(sqlite3.connect(folder / name / "run.sqlite")) as database:
        database.execute("VACUUM")  # Freed pages may still name the machine.
    (folder / f"{name}.json").write_text(json.dumps(stored(folder / name)))


def write(folder):
    frame = records(keys=2, hours=120)
    frame.write_parquet(folder / "records.parquet")
    for kind, rows in RUNS.items():
        settings = SETTINGS | KINDS[kind] | {"out": folder / kind}
        gstream.monitor(frame[: rows // 2], **settings)
        with (
            mock.patch.object(Coordinator, "flush"),  # As after a kill: the log is ahead of the snapshots.
            blobs_in_files() if kind == "means" else nullcontext(),
        ):
            gstream.monitor(frame[rows // 2 : rows], **settings)
        tidy(folder, kind)
    with_gaps().write_parquet(folder / "gaps.parquet")
    begin_with_gaps(with_gaps(), folder / "gaps")
    tidy(folder, "gaps")

    rows = np.random.default_rng(0).normal(size=(500, 4)) * [1, 1, 100, 1] + 5 * (np.arange(500) % 7)[:, None]
    rows[250:400, :2] += 6
    np.save(folder / "rows.npy", rows)
    detector = gstream.Detector(window=50, history=100, period=7)
    detector.update_many(rows[:SAVED_AT])
    detector.save(folder / "detector.gstream")


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as name,
        zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_LZMA) as archive,
    ):
        write(Path(name))
        for path in sorted(filter(Path.is_file, Path(name).rglob("*"))):
            archive.write(path, path.relative_to(name))
