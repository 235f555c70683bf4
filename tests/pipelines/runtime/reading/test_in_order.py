"""Input in time order is detected as it is read, and gives the alarms that it would give in any order."""

import asyncio
import gzip
import itertools
import signal
import sqlite3
import struct
import subprocess
import time
from datetime import datetime, timedelta

import polars as pl
import pytest

from gstream.runtime.observer import Observer, Stop
from gstream.runtime.pipeline import run
from gstream.runtime.reading import detection
from gstream_kernels.errors import InputError
from gstream_operators.buckets.declared_order import ADVICE, OUT_OF_ORDER
from gstream_operators.sources import lanes
from gstream_operators.store.database import Database, reading
from tests.pipelines import helpers
from tests.pipelines.helpers import BY_DEFAULT, KEYED, KINDS, START, records, stored, summary

MEANS = KEYED | KINDS["means"]
HOUR = (pl.col("t") - START).dt.total_hours()


class Killed(Exception):
    pass


class Spy(Observer):
    """Notes how much had been read at each alarm. It can end the run at one, as a kill would."""

    def __init__(self, kill_at=None):
        self.share, self.shares, self.ids, self.warnings, self.kill_at = 0.0, [], [], [], kill_at

    def progress(self, task, done, total):
        if task == "Reading":
            self.share = done / total if total else 0.0

    def warn(self, message):
        self.warnings.append(message)

    async def alarm(self, alarm, change, columns):
        self.shares.append(self.share)
        self.ids.append(alarm.id)
        if len(self.ids) == self.kill_at:
            raise Killed

    @property
    def was_early(self):
        return self.shares[0] < 0.85

    @property
    def started_over(self):
        return any("starts over" in warning for warning in self.warnings)


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(lanes, "_LEAST_PIECE_BYTES", 8000)
    monkeypatch.setattr(lanes, "_LEAST_BYTES_PER_COLUMN", 1)
    monkeypatch.setattr(lanes, "_PIECES_IN_A_LANE", 12)
    monkeypatch.setattr(detection, "LEAST_ROWS_PER_STREAM", 8)
    monkeypatch.setattr(detection, "ROUNDS", 12)
    monkeypatch.setattr("gstream_operators.intake.eras._ROWS_TO_TRUST", 100)
    monkeypatch.setattr("gstream_operators.sources.time_spans._OPENING_BYTES", 8000)


def spied(inputs, out, spy=None, **settings):
    spy = spy or Spy()
    inputs = inputs if isinstance(inputs, list) else [inputs]
    asyncio.run(run(inputs, settings | {"out": out}, spy, Stop(), durable=False))
    return spy


def outcome(out):
    now = summary(out)
    assert now.alarms
    return stored(out), now.rows, now.observations, now.times, now.expected_false_alarms


def in_any_order(inputs, tmp_path, **settings):
    spy = spied(inputs, tmp_path / "any", **settings | {"ordered": False})
    assert not spy.was_early
    return outcome(tmp_path / "any")


def check(inputs, tmp_path, **settings):
    spy = spied(inputs, tmp_path / "run", **settings)
    assert outcome(tmp_path / "run") == in_any_order(inputs, tmp_path, **settings)
    return spy


def files(frame, folder, count=8, suffix="parquet", **options):
    """Their names sort against their times, and rows of equal time lie on both sides of each cut."""
    folder.mkdir(exist_ok=True)
    for number, part in enumerate(frame.iter_slices(-(-len(frame) // count))):
        getattr(part, f"write_{suffix}")(folder / f"{count - number}.{suffix}", **options)
    return folder


def belie(path, time, claimed):
    """Change a time in the footer alone."""
    old, new = (
        struct.pack("<q", (each - datetime(1970, 1, 1)) // timedelta(microseconds=1))
        for each in (time, claimed)
    )
    data = path.read_bytes()
    start = len(data) - 8 - struct.unpack("<I", data[-8:-4])[0]
    assert old in data[start:]
    path.write_bytes(data[:start] + data[start:].replace(old, new))


def with_a_lie(frame, folder):
    """The last file has rows from hour 65 on, and does not say so."""
    hidden = HOUR.is_between(65, 75) & (pl.col("key") == "k0")
    files(frame.filter(~hidden & (HOUR < 135)), folder)
    last = frame.filter(hidden | (HOUR >= 135))
    last.write_parquet(folder / "0.parquet")
    belie(folder / "0.parquet", last["t"].min(), START + timedelta(hours=135))
    return folder


@pytest.mark.parametrize("kind", KINDS)
def test_parquet_in_time_order_is_detected_as_it_is_read(kind, tmp_path):
    assert check(files(records(), tmp_path / "in"), tmp_path, **KEYED | KINDS[kind]).was_early


@pytest.mark.parametrize("options", [{"every": "1h", "lateness": "3h"}, {}], ids=["buckets", "rows"])
def test_the_default_detector_finds_the_same_changes_and_silences(options, tmp_path):
    frame = pl.concat(
        [base := helpers.lasting_records(), base.with_columns(pl.col("t") + timedelta(hours=400))]
    )
    assert check(
        files(frame, tmp_path / "in"), tmp_path, **BY_DEFAULT, features=["x", "y"], **options
    ).was_early
    assert "silence" in {alarm["kind"] for alarm in stored(tmp_path / "run")}


@pytest.mark.parametrize(
    ("time", "options"),
    [
        (pl.col("t").dt.cast_time_unit("ns").dt.replace_time_zone("Asia/Kolkata"), {}),
        (pl.col("t").dt.cast_time_unit("ms"), {"timezone": "America/New_York"}),
        (pl.col("t").dt.epoch("s").cast(pl.UInt32), {}),
        (pl.col("t").dt.epoch("ms") / 1000, {}),
        (pl.col("t").dt.to_string("%FT%TZ"), {}),
        (pl.lit(START).dt.date() + pl.duration(days=HOUR), {"every": "1d"}),
        (HOUR - 40, {"every": "1"}),
    ],
    ids=["zoned", "local", "unsigned", "real", "text", "date", "steps"],
)
def test_statistics_of_any_type_of_time_serve(time, options, tmp_path):
    records().with_columns(t=time).write_parquet(path := tmp_path / "one.parquet", row_group_size=200)
    spy = check(path, tmp_path, **MEANS | options)
    assert (spy.was_early, spy.started_over) == (True, False)


def test_ranges_may_overlap_and_a_file_may_lack_statistics(tmp_path):
    frame = records().sort(pl.col("t") + pl.duration(minutes=(pl.col("w") * 400).cast(pl.Int64)))
    folder = files(frame, tmp_path / "in", 12)
    pl.read_parquet(folder / "2.parquet").write_parquet(folder / "2.parquet", statistics=False)
    pl.read_parquet(folder / "3.parquet").write_csv(folder / "3.csv")
    (folder / "3.parquet").unlink()
    spied(folder, tmp_path / "run", **MEANS | {"stray_days": 0})
    assert outcome(tmp_path / "run") == in_any_order(folder, tmp_path, **MEANS | {"stray_days": 0})
    assert summary(tmp_path / "run").rows.used == len(frame)


def test_shuffled_rows_are_all_read_first(tmp_path):
    assert not check(
        files(records().sample(fraction=1, shuffle=True, seed=1), tmp_path / "in"), tmp_path, **MEANS
    ).was_early


@pytest.mark.parametrize("suffix", ["parquet", "csv", "csv.gz"])
def test_files_of_one_key_each_are_read_side_by_side(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(lanes, "_MOST_OPEN_FILES", 3)
    (folder := tmp_path / "in").mkdir()
    for (key,), rows in records(hours=250).group_by("key"):
        if suffix == "parquet":
            rows.drop("key").write_parquet(folder / f"{key}.parquet", row_group_size=150)
        else:
            text = rows.drop("key").write_csv().encode()
            (folder / f"{key}.{suffix}").write_bytes(gzip.compress(text) if suffix == "csv.gz" else text)
    settings = MEANS | {"key": None, "key_from_path": True, "ordered": suffix != "parquet" or None}
    assert check(folder, tmp_path, **settings).was_early


def test_a_long_table_waits_for_all_of_an_instant(tmp_path):
    frame = (
        records().unique(["t", "key"], maintain_order=True).unpivot(["x", "y"], index=["t", "key"]).sort("t")
    )
    assert check(files(frame, tmp_path / "in", 11), tmp_path, **KEYED, long=["variable", "value"]).was_early


def test_no_bucket_is_made_beyond_the_rows_that_are_used(tmp_path):
    span = {"since": "2024-01-01T20:00", "until": "2024-01-05T10:00"}
    assert check(files(records(), tmp_path / "in"), tmp_path, **KEYED | KINDS["counts"] | span).was_early


@pytest.mark.parametrize("ordered", [None, True])
def test_stray_dates_are_set_aside_as_in_any_order(ordered, tmp_path):
    frame = records()
    early, late = (frame[:3].with_columns(pl.col("t").dt.offset_by(years)) for years in ("-20y", "60y"))
    folder = files(pl.concat([early, frame[:900], late, frame[900:], late]), tmp_path / "in")
    spy = check(folder, tmp_path, **KEYED | KINDS["counts"], ordered=ordered, max_buckets=10_000)
    assert (spy.was_early, spy.started_over, summary(tmp_path / "run").rows.bad) == (True, False, 9)


def test_a_first_era_that_turns_out_to_be_stray_is_taken_back(tmp_path, monkeypatch):
    monkeypatch.setattr(detection, "ROUNDS", 1000)
    monkeypatch.setattr(lanes, "_PIECES_IN_A_LANE", 50)
    old = records(hours=40, rate=3).with_columns(pl.col("t").dt.offset_by("-3y"))
    pl.concat([old, records(rate=10)]).write_csv(path := tmp_path / "all.csv")
    assert check(path, tmp_path, **MEANS, ordered=True).started_over
    assert summary(tmp_path / "run").rows.bad == len(old)


@pytest.mark.parametrize("kind", ["means", "rows"])
def test_a_budget_is_shared_among_keys_that_are_yet_to_come(kind, tmp_path):
    key = pl.when(HOUR > 130).then(
        pl.col("key") + pl.when(HOUR > 145).then(pl.lit("-empty")).otherwise(pl.lit("-new"))
    )
    frame = records().with_columns(pl.when(HOUR <= 145).then(pl.col("x", "y")), key=key.otherwise("key"))
    frame = pl.concat([frame, frame[:2].with_columns(pl.col("t").dt.offset_by("60y"))])
    settings = KEYED | KINDS[kind] | {"arl": None, "false_alarms": "1/30d"}
    assert check(files(frame, tmp_path / "in"), tmp_path, **settings).was_early


def test_wrong_statistics_lose_no_row_and_announce_no_alarm_twice(tmp_path):
    frame = records()
    spy = check(with_a_lie(frame, tmp_path / "in"), tmp_path, **MEANS)
    assert (spy.was_early, spy.started_over, summary(tmp_path / "run").rows.used) == (True, True, len(frame))
    assert len(set(spy.ids)) == len(spy.ids)
    assert set(spy.ids) > {alarm["id"] for alarm in stored(tmp_path / "run")}


@pytest.mark.parametrize("lies", [False, True])
def test_files_that_arrive_on_resuming_are_checked_and_then_detected_as_they_are_read(lies, tmp_path):
    frame = records()
    for out in "run", "any":
        spied(frame.filter(HOUR < 20), tmp_path / out, **MEANS)
    folder = (with_a_lie if lies else files)(frame.filter(HOUR >= 20), tmp_path / "in")
    spy = check(folder, tmp_path, **MEANS)
    assert (spy.was_early or lies, spy.started_over, summary(tmp_path / "run").rows.used) == (
        True,
        False,
        len(frame),
    )


@pytest.mark.parametrize("form", ["parquet", "csv", "lie", "frames"])
@pytest.mark.parametrize("kind", ["rows", "grid"])
def test_a_run_that_is_cut_short_again_and_again_resumes_to_the_same(form, kind, tmp_path):
    frame, folder = records(), tmp_path / "in"
    if form == "frames":
        inputs = list(frame.iter_slices(400))
    else:
        inputs = (
            with_a_lie(frame, folder)
            if form == "lie"
            else files(frame, folder, 3 if form == "csv" else 8, form)
        )
    settings = KEYED | KINDS[kind] | {"ordered": form in ("csv", "frames") or None}
    for _ in range(1 if form == "frames" else 2):
        with pytest.raises(Killed):
            spied(inputs, tmp_path / "run", Spy(kill_at=1), **settings)
        assert 0 < summary(tmp_path / "run").rows.read < len(frame) or form == "lie"
    check(inputs, tmp_path, **settings)


@pytest.mark.parametrize("query", ["INSERT INTO steps", "INSERT INTO staged"])
def test_a_write_that_fails_on_one_side_ends_the_other_too(query, tmp_path, monkeypatch):
    folder, calls = files(records(), tmp_path / "in", 16), itertools.count()

    def execute(database, text, *parameters):
        if text.startswith(query) and next(calls) in (3, 7):
            raise Killed
        return sqlite3.Connection.execute(database, text, *parameters)

    monkeypatch.setattr(Database, "execute", execute)
    settings = MEANS | {"arl": None, "false_alarms": "1/30d"}
    for _ in range(2):
        with pytest.raises(Killed):
            spied(folder, tmp_path / "run", **settings)
    check(folder, tmp_path, **settings)


def test_an_earlier_file_that_arrives_before_the_backfill_has_ended_is_used(tmp_path):
    frame = records()
    folder = files(frame.filter(HOUR >= 10), tmp_path / "in")
    with pytest.raises(Killed):
        spied(folder, tmp_path / "run", Spy(kill_at=1), **MEANS)
    frame.filter(HOUR < 10).write_parquet(folder / "forgotten.parquet")
    assert check(folder, tmp_path, **MEANS).started_over


def test_alarms_are_stored_before_a_damaged_file_near_the_end_is_met(tmp_path):
    last = files(records(), tmp_path / "in", 30) / "2.parquet"  # Not among those that the plan samples.
    whole = last.read_bytes()
    last.write_bytes(whole[:4] + bytes(200) + whole[204:])
    with pytest.raises(InputError, match=r"/2\.parquet"):
        spied(last.parent, tmp_path / "run", **MEANS)
    assert stored(tmp_path / "run")
    last.write_bytes(whole)
    check(last.parent, tmp_path, **MEANS)


@pytest.mark.parametrize("piece_bytes", [8000, 10**7])
def test_a_row_that_breaks_a_declared_order_is_set_aside_with_advice(piece_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(lanes, "_LEAST_PIECE_BYTES", piece_bytes)
    frame = records().with_columns(pl.col("t") + pl.duration(days=2 * (pl.int_range(pl.len()) == 500)))
    lagging = frame[2920:2922].with_columns(pl.col("t") - timedelta(hours=3))
    pl.concat([frame[:3000], frame[100:102], lagging, frame[3000:]]).write_csv(path := tmp_path / "all.csv")
    spy = spied(path, tmp_path / "run", **MEANS, ordered=True, lateness="8h")
    with reading(tmp_path / "run") as database:
        left_out = database.execute("SELECT position, reason FROM left_out").fetchall()
    assert left_out == [(3002, OUT_OF_ORDER), (3003, OUT_OF_ORDER)]
    assert ADVICE in spy.warnings
    assert summary(tmp_path / "run").rows.late == 2
    assert stored(tmp_path / "run") == helpers.backfilled(
        pl.concat([frame, lagging]), tmp_path / "any", **MEANS
    )


def test_the_rows_kept_on_disk_do_not_grow_with_the_input(tmp_path, monkeypatch):
    class Weighing(Spy):
        largest = 0

        def progress(self, task, done, total):
            with reading(tmp_path / out) as database:
                self.largest = max(self.largest, database.value("SELECT total(rows) FROM blocks"))

    monkeypatch.setattr(detection, "LEAST_LOG_BYTES", 20_000)
    monkeypatch.setattr(detection, "LOG_PER_SNAPSHOT", 0.5)
    monkeypatch.setattr(detection, "ROUND_ROWS", 500)
    frame, largest = records(keys=2, hours=2000, rate=5), {}
    folder = files(frame, tmp_path / "in", 40)
    for out, ordered in ("run", None), ("any", False):
        largest[out] = spied(
            folder, tmp_path / out, Weighing(), **KEYED | KINDS["rows"], ordered=ordered
        ).largest
    assert largest["run"] < len(frame) / 5
    assert largest["any"] == len(frame)


def test_rows_without_times_are_in_order_as_they_come(tmp_path):
    records().write_csv(path := tmp_path / "all.csv")
    assert check(path, tmp_path, **KEYED | KINDS["rows"] | {"time": None}, ordered=True).was_early


def test_files_hand_over_to_a_feed_that_overlaps_them(tmp_path):
    frame = records()
    folder = files(frame.filter(HOUR < 120), tmp_path / "in")
    for out, ordered in ("run", None), ("any", False):
        feed = helpers.feed(frame.filter(HOUR >= 110).iter_slices(200))
        assert spied([folder, feed], tmp_path / out, **MEANS, ordered=ordered).was_early is (ordered is None)
    assert outcome(tmp_path / "run") == outcome(tmp_path / "any")
    assert summary(tmp_path / "run").rows.used == len(frame)


def test_a_feed_that_is_declared_in_order_raises_alarms_before_it_ends(tmp_path):
    frame, spy = records(), Spy()

    async def feed():
        for part in frame.filter(HOUR < 120).iter_slices(200):
            yield part
        async with asyncio.timeout(60):
            while not spy.ids:
                await asyncio.sleep(0.01)
        yield frame.filter(HOUR >= 120)

    spied(feed(), tmp_path / "run", spy, **MEANS, ordered=True)
    assert stored(tmp_path / "run") == helpers.backfilled(frame, tmp_path / "any", **MEANS)


@pytest.mark.slow
def test_actors_that_are_killed_with_their_run_resume_to_the_same(tmp_path):
    frame = records(keys=6, hours=1200, rate=2, regime=260)
    folder, out = files(frame, tmp_path / "in", 60), tmp_path / "run"
    settings = BY_DEFAULT | KINDS["means"]
    words = ["run", folder, f"--out={out}", *helpers.arguments(time="t", key="key", **KINDS["means"])]
    with subprocess.Popen(
        [*helpers.GSTREAM, *map(str, words), "--workers=2"], stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not ((now := helpers.progress(out)) and now.alarms):
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert 0 < summary(out).rows.read < len(frame)
    assert helpers.command(*words, "--workers=3").returncode == 0
    assert outcome(out) == in_any_order(folder, tmp_path, **settings)
