"""A file under an old name: its repeats count once, and what is new is never lost."""

import os
from datetime import timedelta

import polars as pl
import pytest

from gstream_operators.intake import rewrites
from gstream_operators.sources import files
from gstream_operators.store import file_log
from gstream_operators.store.database import reading
from tests.harness.watching import wait_for
from tests.pipelines.helpers import (
    KEYED,
    KINDS,
    START,
    arguments,
    backfilled,
    progress,
    records,
    stored,
    summary,
)

EDGES = [700, 1301, 1302, 2000, 2903, 3600]
VERSIONS = {
    "grown": lambda frame, first, stop: frame[:stop],
    "rolling": lambda frame, first, stop: frame[max(0, first - 333) : stop],
    "by key": lambda frame, first, stop: frame[:stop].sort("key", maintain_order=True),
    "rotated": lambda frame, first, stop: frame[first:stop],
}


def put(frame, path):
    getattr(frame, f"write_{path.suffix[1:]}")(aside := path.with_suffix(".tmp"))
    os.replace(aside, path)


def versions(how):
    return (VERSIONS[how](records(), first, stop) for first, stop in zip([0, *EDGES], EDGES, strict=False))


@pytest.mark.parametrize("how", VERSIONS)
@pytest.mark.parametrize(("kind", "suffix"), [("rows", "csv"), ("means", "parquet"), ("edges", "parquet")])
def test_each_row_counts_once_over_resumed_runs(how, kind, suffix, expected, tmp_path):
    for version in versions(how):
        put(version, path := tmp_path / f"export.{suffix}")
        found = backfilled(path, tmp_path / "run", **KEYED, **KINDS[kind])
    rows = summary(tmp_path / "run").rows
    assert (rows.read, rows.used) == (3600, 3600)
    assert found == expected(kind)


@pytest.mark.parametrize("how", ["grown", "rolling", "rotated"])
def test_also_in_many_pieces_with_short_endings(how, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(files.Cutting, "rows", lambda *_: 256)
    monkeypatch.setattr(rewrites, "MOST_ROWS", 10)
    for version in versions(how):
        put(version, path := tmp_path / "export.parquet")
        found = backfilled(path, tmp_path / "run", **KEYED, **KINDS["means"])
    assert (summary(tmp_path / "run").rows.read, found) == (3600, expected("means"))


def minutes(*rows):
    return pl.DataFrame(
        [(START + timedelta(minutes=minute), key, x) for minute, key, x in rows],
        ["t", "key", "x"],
        orient="row",
    )


STEADY = [(minute, "a", minute / 7) for minute in range(100)]
LAGGING = [(minute, "b", minute / 9) for minute in range(100)]


@pytest.mark.parametrize(
    ("before", "after", "read"),
    [
        (STEADY, STEADY[::-1], 100),
        (STEADY[:60], STEADY[59:], 100),
        (STEADY[:60], [*STEADY[:59], (59, "a", -1.0), *STEADY[60:]], 100),
        (STEADY[:50] + STEADY[51:55], STEADY, 100),
        (STEADY[:80] + LAGGING[:20], STEADY + LAGGING, 200),
        (STEADY, LAGGING, 200),
        (STEADY[50:], STEADY[:50], 100),
        (STEADY[:60], [(59, "a", -1.0), *STEADY[60:]], 101),
    ],
    ids=[
        "reordered",
        "from the last time on",
        "the last value corrected",
        "a straggler put in",
        "a key that lags",
        "another key",
        "earlier times",
        "rotated within one time",
    ],
)
def test_what_is_a_repeat(before, after, read, tmp_path):
    for rows in before, after:
        put(minutes(*rows), path := tmp_path / "export.parquet")
        backfilled(path, tmp_path / "run", **KEYED, every="10m")
    assert summary(tmp_path / "run").rows.read == read


def test_events_that_are_alike_on_both_sides_of_a_rotation_all_count(tmp_path):
    events = minutes(*[(number // 40, "a", 0.0) for number in range(400)]).with_columns(kind=pl.lit("click"))
    for part in events[:190], events[190:]:
        put(part, path := tmp_path / "log.parquet")
        backfilled(path, tmp_path / "run", **KEYED, every="1m", count_by="kind")
    assert summary(tmp_path / "run").rows.used == 400


def test_without_times_a_rewrite_is_told_by_the_places_of_its_rows(tmp_path):
    frame, settings = records().select("x", "y"), KEYED | {"time": None, "key": None}
    for part, read in (frame[:100], 100), (frame[:250], 250), (frame[250:600], 600):
        put(part, path := tmp_path / "export.parquet")
        backfilled(path, tmp_path / "run", **settings)
        assert summary(tmp_path / "run").rows.read == read


def test_endings_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(file_log, "MOST_ENDING_BYTES", 8000)
    (folder := tmp_path / "in").mkdir()
    for number, part in enumerate(records().iter_slices(100)):
        put(part, folder / f"{number}.parquet")
    backfilled(folder, tmp_path / "run", **KEYED, **KINDS["means"])
    with reading(tmp_path / "run") as database:
        assert 4000 < database.value("SELECT sum(length(data)) FROM endings") < 12_000


def test_a_live_run_that_is_killed_between_rewrites(start, tmp_path):
    settings = {"time": "t", "key": "key", "window": 50, "workers": 0} | KINDS["means"]
    undisturbed = backfilled(records(), tmp_path / "whole", **settings)
    (folder := tmp_path / "in").mkdir()
    process = None
    for stop, version in zip(EDGES, versions("rolling"), strict=True):
        put(version, folder / "export.parquet")
        process = process or start("in", *arguments(**settings, live=True, out="run"))
        wait_for(lambda stop=stop: (now := progress(tmp_path / "run")) and now.rows.read >= stop, 240)
        if stop == 2000:
            process.kill()
            process = process.wait() and None
    process.terminate()
    assert "rewritten in place" in process.communicate(timeout=60)[1]
    assert (summary(tmp_path / "run").rows.read, stored(tmp_path / "run")) == (3600, undisturbed)
    assert undisturbed


def test_a_file_that_is_rewritten_in_another_precision_has_the_same_rows(tmp_path):
    frame = records().with_columns(pl.col(pl.Float64).cast(pl.Float32))
    for version in (
        frame[:700],
        frame[:1301].with_columns(pl.col(pl.Float32).cast(pl.Float64)),
        frame[:2000],
    ):
        put(version, path := tmp_path / "export.parquet")
        backfilled(path, tmp_path / "run", **KEYED, **KINDS["means"])
    rows = summary(tmp_path / "run").rows
    assert (rows.read, rows.used) == (2000, 2000)
