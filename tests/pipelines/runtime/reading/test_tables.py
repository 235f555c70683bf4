"""Tables with gaps, in long form, with counters and with words, each against its plain wide twin."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import gstream
from gstream_kernels.errors import InputError
from gstream_operators.shards.shard import Shard
from gstream_operators.store.run_view import RunView
from tests.pipelines.helpers import START, backfilled, cut, feed, stored, streams, summary, watched

pytestmark = pytest.mark.slow

ROWS, CHANGE = 320, 260
RUN = {"time": "t", "key": "host", "every": "1m", "workers": 0}
LEVELS = {"cpu": (30, 2), "load": (5, 0.5), "memory": (60, 1)}


def fleet(seed=0):
    """Two hosts, by the minute. The cpu of b rises by ten standard deviations."""
    random = np.random.default_rng(seed)
    times = np.datetime64(START, "us") + np.arange(ROWS).astype("timedelta64[m]")
    hosts = []
    for host in "ab":
        columns = {name: random.normal(*level, ROWS).round(2) for name, level in LEVELS.items()}
        columns["cpu"][CHANGE:] += 20 * (host == "b")
        hosts.append(pl.DataFrame({"t": times, "host": host, **columns}))
    return pl.concat(hosts).sort("t", "host")


def since(row):
    return pl.col("t") >= START + timedelta(minutes=row)


def in_long_form(frame):
    return (
        frame.unpivot(index=["t", "host"], variable_name="metric").drop_nulls().sort("t", maintain_order=True)
    )


def pages(alarms):
    """Of changes: each one's key and top driver."""
    return [
        (each["key"], each["drivers"][0]["name"])
        for each in alarms
        if each["page"] and each["kind"] != "silence"
    ]


@pytest.fixture
def run(tmp_path):
    """Runs a frame as a CSV file, in the folder `run.out`."""

    def perform(frame, **settings):
        perform.out = tmp_path / f"run{len(list(tmp_path.iterdir()))}"
        frame.write_csv(path := perform.out.with_suffix(".csv"))
        return backfilled(path, perform.out, **RUN | settings)

    return perform


@pytest.fixture
def fed(monkeypatch):
    """What the detectors are given: each call's rows, with NaN for what is missing."""
    calls, detect = [], Shard._changes

    def spy(self, stream, rows, *rest):
        calls.extend(rows.tolist())
        return detect(self, stream, rows, *rest)

    monkeypatch.setattr(Shard, "_changes", spy)
    return calls


def notes(out):
    return " ".join(summary(out).notes)


def test_a_key_that_lacks_a_column_is_monitored_as_without_it(run):
    lacking = fleet().with_columns(load=pl.when(host="a").then("load"))
    own = [each for each in run(lacking) if each["key"] == "b"]
    assert own == run(fleet().filter(host="b").drop("load"))
    assert pages(own) == [("b", "cpu")]


def test_a_column_that_goes_empty_leaves_the_rest_monitored(run):
    emptied = fleet().with_columns(load=pl.when(~since(220)).then("load"))
    assert pages(run(emptied)) == [("b", "cpu")]
    assert (pages(run(emptied, missing="set-aside")), summary(run.out).rows.bad) == ([], 200)


def test_sensors_that_report_at_different_moments_share_a_bucket(run):
    parts = [
        fleet().select(pl.col("t") + timedelta(seconds=15 * at), "host", name)
        for at, name in enumerate(LEVELS)
    ]
    assert run(pl.concat(parts, how="diagonal").sort("t")) == run(fleet())


@pytest.mark.parametrize("every", ["1m", None])
@pytest.mark.parametrize("long", ["metric,value", None])
def test_a_long_table_gives_the_alarms_of_its_wide_twin(run, long, every):
    alarms = run(in_long_form(fleet()).sample(fraction=1, shuffle=True, seed=0), long=long, every=every)
    assert ("--long metric,value" in notes(run.out)) == (long is None)
    assert alarms == run(fleet(), every=every)
    assert pages(alarms) == [("b", "cpu")]


def test_features_choose_among_a_long_tables_names(run):
    alarms = run(in_long_form(fleet()), long="metric,value", features="CPU,load")
    assert alarms == run(fleet().rename({"cpu": "CPU"}), features="CPU,load")


def test_merge_averages_a_long_table_as_before(run):
    long = in_long_form(fleet())
    assert run(long, merge=True) == run(long.drop("metric"))


def awkward():
    """Long, with gaps, a late feature, a status, and a counter that resets, several times a bucket."""
    random = np.random.default_rng(1)
    wide = fleet().with_columns(
        pl.col("t") + pl.Series(random.integers(0, 50, 2 * ROWS) * 1_000_000).cast(pl.Duration("us")),
        load=pl.when(since(100)).then("load"),
        sent_total=pl.col("memory").cum_sum().over("host", since(150)).round(),
        health=pl.when(since(290)).then(pl.lit("poor")).otherwise(pl.lit("ok")),
    )
    long = in_long_form(wide.with_columns(pl.exclude("t").cast(pl.String)))
    return long.filter(random.random(long.height) > 0.05)


@pytest.mark.parametrize("every", ["2m", None])
def test_batches_and_restarts_change_nothing(tmp_path, every):
    settings = RUN | {"long": "metric,value", "every": every, "window": 50}
    expected = backfilled(awkward(), tmp_path / "whole", **settings)
    assert ("b", "cpu") in pages(expected)
    watched(feed(cut(awkward(), 40)), out=tmp_path / "live", **settings)
    (folder := tmp_path / "files").mkdir()
    for number, part in enumerate(cut(awkward(), 4, seed=1)):
        part.write_csv(folder / f"{number}.csv")
        gstream.monitor(folder, out=tmp_path / "resumed", **settings)
    assert stored(tmp_path / "live") == stored(tmp_path / "resumed") == expected


@pytest.mark.parametrize("form", ["csv", "ndjson", "parquet"])
def test_a_column_that_first_appears_in_a_later_file_is_a_feature(tmp_path, form):
    (folder := tmp_path / "files").mkdir()
    parts = fleet().filter(~since(30)).drop("cpu"), fleet().filter(since(30))
    for number, part in enumerate(parts):
        getattr(part, f"write_{form}")(folder / f"{number}.{form}")
        gstream.monitor(folder, out=tmp_path / "run", **RUN)
    assert pages(stored(tmp_path / "run")) == [("b", "cpu")]


@pytest.mark.parametrize(("first", "then"), [("cpu,load", "cpu"), ("cpu", "load,cpu"), (None, "cpu,memory")])
def test_features_may_change_on_resuming_with_nothing_learnt_lost(tmp_path, first, then):
    (folder := tmp_path / "files").mkdir()
    fleet().filter(~since(240)).write_csv(folder / "1.csv")
    gstream.monitor(folder, out=tmp_path / "run", features=first, **RUN)
    jumps = pl.col("load") + (0 if "load" in then else 50)
    fleet().filter(since(240)).with_columns(jumps).write_csv(folder / "2.csv")
    gstream.monitor(folder, out=tmp_path / "run", features=then, **RUN)
    assert pages(stored(tmp_path / "run")) == [("b", "cpu")]
    report = streams(tmp_path / "run")["b"]
    assert (report.status.observations, report.status.monitored) == (ROWS, ROWS - 200)
    assert (first == "cpu") == (report.features == ["cpu", "load"])


def test_a_stream_takes_no_more_than_the_most_features(run):
    run(in_long_form(fleet()), max_features=2)
    report = streams(run.out)["a"]
    assert report.features == ["cpu", "load"]
    assert "'memory'" in report.status.warnings[0]


def totals(name):
    """Of the cpu, a second. Both hosts restart, at different times."""
    restart = pl.when(host="a").then(since(215)).otherwise(since(230))
    return fleet().with_columns((60 * pl.col("cpu")).cum_sum().over("host", restart).alias(name)).drop("cpu")


@pytest.mark.parametrize(
    ("name", "long", "counters"),
    [("work", False, None), ("work", False, "WORK"), ("work", True, None), ("work_total", True, "*_total")],
)
def test_a_counter_pages_for_its_rate_and_not_for_a_reset(run, name, long, counters):
    alarms = run(in_long_form(totals(name)) if long else totals(name), counters=counters)
    assert pages(alarms) == [("b", name)]
    [driver] = [each["drivers"][0] for each in alarms if each["page"]]
    assert_allclose([driver["before"], driver["after"]], [30, 50], atol=3)
    assert (f"rates per second: {name}" in notes(run.out)) == (counters is None)


@pytest.mark.parametrize("every", ["1m", None])
def test_rates_are_those_of_a_plain_loop(run, fed, every):
    random = np.random.default_rng(2)
    seconds = np.cumsum(random.choice([5, 17, 40, 200], 300)).tolist()
    values = np.cumsum(random.integers(0, 1000, 300))
    for reset in (50, 51, 200):
        values[reset:] -= values[reset] - (300 - reset) // 50 + reset % 2
    sums = {}
    for at in range(1, 300):
        if values[at] >= values[at - 1]:
            step = np.array([values[at] - values[at - 1], seconds[at] - seconds[at - 1]])
            bucket = seconds[at] // 60 if every else at
            sums[bucket] = sums.get(bucket, 0) + step
    frame = pl.DataFrame(
        {"t": [START + timedelta(seconds=each) for each in seconds], "host": "a", "n": values}
    )
    run(frame.sample(fraction=1, shuffle=True, seed=0), counters="n", every=every)
    assert_allclose(fed, [[rise / span] for rise, span in sums.values()], rtol=1e-12)


def test_a_later_feature_that_is_named_as_a_counter_is_one_until_it_shows_otherwise(tmp_path, fed):
    sent, prices = [0, 60, 180, 240, 300, 420, 480], [50, 45, 52, 48, 47, 55, 51]
    frame = pl.DataFrame({"sent_total": sent, "price_total": prices})
    frame = frame.with_columns(t=fleet()["t"].unique().sort()[1:8], host=pl.lit("a"), cpu=1.5)
    first = fleet().head(1).select("t", "host", "cpu")
    for part in (first, frame):
        gstream.monitor(part, out=tmp_path, **RUN)
    nan = np.nan
    expected = [[1.5, 1, nan], [1.5, 2, 7 / 60], [1.5, 1, 48], [1.5, 1, 47], [1.5, 2, 55], [1.5, 1, 51]]
    assert_allclose([[*row, nan][:3] for row in fed[-6:]], expected)
    assert "price_total fell too often" in streams(tmp_path)["a"].status.warnings[0]
    assert "named as counters" in notes(tmp_path)


def test_counters_none_monitors_totals_as_they_stand(run, fed):
    run(totals("work_total").head(20), counters="none", features="work_total")
    assert_allclose(sorted(fed), totals("work_total").head(20).select("work_total").sort("work_total").rows())


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("words", [("ok", "degraded"), ("true", "false"), ("On", "Off")])
def test_a_change_in_a_column_of_words_is_found(run, words, long):
    word = pl.when(since(CHANGE), host="a").then(pl.lit(words[1])).otherwise(pl.lit(words[0]))
    frame = fleet().drop("cpu").with_columns(pump=word).with_columns(pl.exclude("t").cast(pl.String))
    [(key, driver)] = pages(run(in_long_form(frame) if long else frame))
    assert (key, driver.partition(" = ")[0]) == ("a", "pump")


def test_a_column_that_has_numbers_for_one_key_alone_is_a_feature(run):
    frame = fleet().with_columns(
        cpu=pl.when(host="b").then(pl.col("cpu").cast(str)).otherwise(pl.lit("no probe"))
    )
    assert pages(run(frame)) == [("b", "cpu")]
    assert summary(run.out).rows.bad_cells == {"unreadable number in cpu": ROWS}


def test_other_spellings_give_the_alarms_of_the_plain_table(run):
    expected, time = run(fleet()), pl.col("t").dt
    assert run(fleet().with_columns(pl.format("{} °C", "cpu"), pl.format("{}hPa", "memory"))) == expected
    assert run(fleet().with_row_index("index").with_columns(device_id=7)) == expected
    split = fleet().select(time.strftime("%d.%m.%Y").alias("Day"), time.time().alias("At"), pl.exclude("t"))
    assert run(split, time="day,at", date_order="dmy") == expected
    renamed = run(fleet().rename({"cpu": "cpu, busy"}), features="cpu, busy,load")
    assert pages(renamed) == [("b", "cpu, busy")]


@pytest.mark.parametrize("given", [{}, {"key": "entity_id", "every": "1m"}])
def test_home_assistants_history_needs_no_options(tmp_path, given):
    lines = ["entity_id,state,last_changed"]
    stamps = [f"{time:%FT%T}.250Z" for time in fleet().filter(host="b")["t"]]
    words = np.random.default_rng(0).choice(["sunny", "rainy", "fog"], ROWS)
    lines += [f"binary_sensor.door,{'on' if at % 2 else 'off'},{stamps[at]}" for at in range(0, ROWS, 7)]
    lines += [
        f"weather.{place},{word},{stamp}" for place in "xy" for word, stamp in zip(words, stamps, strict=True)
    ]
    for at, value in enumerate(fleet().filter(host="b")["cpu"]):
        lines.append(
            f"sensor.boiler,{value if at % 40 else ('unavailable', 'unknown')[at % 80 // 40]},{stamps[at]}"
        )
    (path := tmp_path / "history.csv").write_text("\n".join(lines))
    alarms = backfilled(path, tmp_path / "run", workers=0, **given)
    assert pages(alarms) == [("sensor.boiler", "sensor.boiler")]
    rows = summary(tmp_path / "run").rows
    assert (rows.bad, rows.empty, len(streams(tmp_path / "run"))) == (0, 8, 4)


def test_spreadsheet_days_get_a_hint_that_works(run):
    days = fleet().with_columns(t=45_000 + (pl.col("t") - START).dt.total_minutes())
    with pytest.raises(InputError, match=r"--time-format excel\.$"):
        run(days, every="1d")
    assert ("b", "cpu") in pages(run(days, every="1d", time_format="excel"))


def test_rows_and_cells_left_out_are_listed_with_key_and_time(run):
    frame = fleet().head(6).with_columns(pl.all().cast(pl.String))
    frame[2, "cpu"], frame[3, "t"], frame[4, "host"] = "oops", "never", None
    run(frame)
    with RunView(run.out) as view:
        assert [(row["reason"], row["key"], row["time"]) for row in view.left_out()] == [
            ("unreadable number in cpu (the rest of the row is used)", "a", "2024-01-01T00:01:00"),
            ("unreadable time in t", "b", None),
            ("missing value in host", None, "2024-01-01T00:02:00"),
        ]


def test_a_warning_about_the_history_gives_the_date(run):
    run(fleet().filter(since(CHANGE - 50)), window=50, history=100)
    assert "holds a change, at 2024-01-01T04:20:00." in " ".join(streams(run.out)["b"].status.warnings)


@pytest.mark.usefixtures("_ray")
def test_workers_on_ray_find_the_same(run):
    assert run(awkward(), workers=2, window=50) == run(awkward(), window=50)
