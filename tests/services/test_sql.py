"""Whole runs against a real PostgreSQL, and an SQLite file."""

import json
from datetime import timedelta

import polars as pl

from tests.harness.databases import Postgres, Sqlite
from tests.harness.servers import Receiver
from tests.harness.watching import wait_for
from tests.pipelines.helpers import command, records
from tests.services.runs import RULE, alarms, hours, readiness, undisturbed

DATA = records(rate=12).select("t", "key", (pl.col("x", "w") * 1024).round() / 1024)
"""Key k0 changes at hour 60, k1 at 67, k2 at 74 and k3 at 81. SQLite can misread longer decimals by a bit."""
MEANS = [*RULE, "--every=1h", "--lateness=2h"]
TABLE = "CREATE TABLE readings (t timestamp, key text, x double precision, w double precision)"
QUERY = "--query=SELECT t, key, x, w FROM readings WHERE key <> 'a,b=c'"


def insert(database, frame):
    rows = frame.with_columns(pl.col("t").dt.to_string("%F %T")).rows()
    database.execute(f"INSERT INTO readings VALUES {', '.join(map(str, rows))}")


def test_a_run_backfills_pages_and_outlasts_its_own_death_and_the_servers(start, tmp_path):
    def commit(first, stop):
        """A third of the rows are committed 100 minutes after their time."""
        delay = pl.when(pl.col("w") < 1 / 3).then(timedelta(minutes=100)).otherwise(timedelta())
        due = DATA.with_columns(dated="t", t=pl.col("t") + delay)
        insert(server, hours(due, first, stop).select(pl.col("dated").alias("t"), "key", "x", "w"))
        return len(hours(due, 0, stop))

    with Postgres() as server, Receiver() as pager:
        server.execute(TABLE)
        words = [server.url, "--live", "--poll=0.1", f"--webhook={pager.url}"]
        count = commit(0, 50)
        runs = [start(*words, QUERY, *MEANS)]
        runs[0].wait_for_rows(count)
        runs[0].wait_for_rows(commit(50, 62))
        commit(62, 64)
        runs[0].process.kill()
        runs[0].process.wait()
        count = commit(64, 70)
        runs.append(run := start(*words, "--workers=0"))  # The query is remembered.
        run.wait_for_rows(count)

        server.kill()
        wait_for(lambda: "Trouble with postgresql://127.0.0.1" in readiness(run.url)[1])
        server.start()
        for hour in range(70, 160, 15):
            run.wait_for_rows(commit(hour, hour + 15))
        wait_for(lambda: readiness(run.url)[0] == 200)
        assert (run.metric("rows_read_total"), run.metric("rows_late_total")) == (len(DATA), 0)
        wait_for(lambda: all(f'"k{key}"' in json.dumps(pager.accepted) for key in range(4)))
        run.stop()
        command("run", server.url, QUERY, *MEANS, "--out=backfill", cwd=tmp_path, check=True)
    found = alarms(run.out)
    assert {each["key"] for each in found if each["page"] and each["mode"] == "live"} == set(DATA["key"])
    expected = alarms(tmp_path / "backfill", mode=None)
    assert alarms(run.out, mode=None) == expected == undisturbed(DATA, tmp_path, *MEANS)
    stored = b"".join(path.read_bytes() for path in run.out.rglob("*") if path.is_file())
    assert server.password not in runs[0].log + run.log + stored.decode(errors="replace")


def test_an_sqlite_run_is_resumed_by_its_folder_alone(start, tmp_path):
    with Sqlite() as file:
        file.execute(TABLE)
        insert(file, hours(DATA, 0, 64))
        start(file.url, QUERY, *MEANS).end()
        insert(file, hours(DATA, 64, 150))
        run = start("--workers=0").end()
    assert alarms(run.out, mode=None) == undisturbed(DATA, tmp_path, *MEANS)
