"""Whole runs against moto's S3."""

import io
import re
import time
from collections import Counter

import polars as pl
import pytest

from tests.harness import object_store
from tests.harness.watching import wait_for
from tests.pipelines.helpers import records
from tests.services.runs import COUNTS, RULE, alarms, hours, readiness, steps, undisturbed

DATA = records().select("t", "key", "kind")
UNFINISHED = [
    "_temporary/0/_temporary/attempt_1/part-0.csv",
    "_temporary/0/task_1/day=1/part-0.csv",
    "day=1/.spark-staging-4f/part-0.csv",
    "__magic_job-1/tasks/part-0.csv",
    "+tmp/part-0.csv",
    "part-0.csv._COPYING_",
    "part-0.csv.inprogress.1f3c",
]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return undisturbed(DATA, tmp_path_factory.mktemp("s3"), *COUNTS)


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setenv("POLARS_CLOUD_MAX_RETRIES", "0")  # Or it takes ten seconds to give up, each time.
    with object_store.bucket() as bucket:
        yield bucket


def put(bucket, key, frame):
    (frame.write_parquet if key.endswith("parquet") else frame.write_csv)(data := io.BytesIO())
    bucket.put(f"in/{key}", data.getvalue())


def test_other_writers_work_in_progress_is_not_read(bucket, start):
    for key in ["part-0.csv", *UNFINISHED]:
        put(bucket, key, DATA)
    assert start(f"{bucket.url}/in", *COUNTS).end().rows()["read"] == len(DATA)


def test_objects_in_time_order_are_detected_from_the_earliest(bucket, start, expected):
    for part in range(6):
        put(bucket, f"{6 - part}.parquet", hours(DATA, 25 * part, 25 * part + 25))
    run = start(f"{bucket.url}/in", *COUNTS).end()
    assert alarms(run.out, mode=None) == expected
    assert re.search(r"(?s)Reading\.\.\..*\bk0\b.*Detecting\.\.\.", run.log)


def test_a_live_run_waits_out_an_outage(bucket, start, expected):
    put(bucket, "0.parquet", first := hours(DATA, 0, 50.5))
    run = start(f"{bucket.url}/in/", *COUNTS, "--live", SECONDS_PER_LIST_CALL=0.3)
    run.wait_for_rows(len(first))
    bucket.down()
    wait_for(lambda: run.metric("live") and "Connection refused" in run.log)
    wait_for(lambda: readiness(run.url)[0] == 503)
    bucket.status = "503 Slow Down"
    bucket.up()
    wait_for(lambda: "503" in readiness(run.url)[1])
    put(bucket, "1.csv", hours(DATA, 50.5, 150))
    bucket.status = None
    run.wait_for_rows(len(DATA))
    wait_for(lambda: readiness(run.url)[0] == 200)
    assert run.stop().rows()["late"] == 0
    assert alarms(run.out, mode=None) == expected


def test_an_outage_is_no_silence(bucket, start):
    put(bucket, "0.csv", pl.DataFrame(steps(0, 95)))
    words = [f"{bucket.url}/in/", *RULE, "--every=10", "--live", "--poll=0.2"]
    run = start(*words, LEAST_SILENCE_SECONDS=3)
    run.wait_for_rows(95)
    bucket.down()
    time.sleep(5)
    bucket.up()
    wait_for(lambda: "is over" in run.log)
    assert run.metric("observations_total") == 9
    wait_for(lambda: run.metric("observations_total") == 10)  # True silence still closes the last.


def test_a_backfill_goes_on_after_outages_at_any_point(bucket, start, expected):
    for number, suffix in enumerate(["parquet", "csv"] * 3):
        put(bucket, f"{number}.{suffix}", hours(DATA, 25 * number, 25 * number + 25))
    seen, run = Counter(), None

    def fails(address):
        """The first requests for anything, which settle the plan; later ones; and some that read the rows."""
        is_reading = run is not None and "Reading..." in run.log
        seen[address, is_reading] += 1
        return seen[address, is_reading] in ((1, 2) if is_reading else (1, 2, 7, 8))

    bucket.fails = fails
    (run := start(f"{bucket.url}/in", *COUNTS, RETRY_SECONDS=0.05)).end()
    assert run.log.partition("Reading...")[2].count("Still trying") > 0
    assert run.rows()["read"] == len(DATA)
    assert alarms(run.out, mode=None) == expected


def test_a_refusal_or_a_store_that_never_answers_is_bad_input(bucket, start):
    bucket.status = "403 Forbidden"
    assert "Still trying" not in start(bucket.url, *COUNTS).end(status=2).log
    bucket.down()
    run = start(bucket.url, *COUNTS, "--live", RETRY_SECONDS=0.1, FIRST_PATIENCE_SECONDS=0.5)
    assert "Connection refused" in run.end(status=2).log


def test_following_a_prefix_lists_it_once_in_ten_seconds(bucket, start):
    def listings_in(seconds):
        before, started = bucket.listings, time.monotonic()
        time.sleep(seconds)
        return bucket.listings - before, time.monotonic() - started

    run = start(f"{bucket.url}/in/", *COUNTS, "--live")
    wait_for(lambda: run.metric("live"), 120)
    while_empty = listings_in(2)
    put(bucket, "0.parquet", DATA)
    wait_for(lambda: run.metric("observations_total"), 120)
    for count, seconds in (while_empty, listings_in(3)):
        assert count <= 1 + seconds / 10
