import os
import resource
import signal
import sqlite3
import subprocess
from contextlib import closing, nullcontext, suppress
from itertools import count

import pytest

import gstream
from gstream.runtime import coordinator, shard_pool, workers
from gstream_operators.shards import upkeep
from gstream_operators.store import backlog
from gstream_operators.store.database import Database, RunError
from tests.harness.watching import processes_in, wait_for
from tests.pipelines.helpers import (
    BY_DEFAULT,
    KEYED,
    KINDS,
    arguments,
    backfilled,
    blobs_in_files,
    command,
    cut,
    lasting_records,
    progress,
    records,
    stored,
    summary,
)

pytestmark = pytest.mark.slow

COUNTS = KEYED | KINDS["counts"]


@pytest.fixture
def files(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for number, piece in enumerate(cut(records(), 4)):
        piece.write_parquet(folder / f"{number}.parquet")
    return folder


@pytest.fixture
def _small_steps(monkeypatch):
    """Many steps, with snapshots of some streams but not of others."""
    monkeypatch.setattr(backlog, "BLOCK_ROWS", 150)
    monkeypatch.setattr(backlog, "STEP_BYTES", 3000)
    monkeypatch.setattr(shard_pool, "STEP_BYTES", 12_000)
    monkeypatch.setattr(coordinator, "STEP_OBSERVATIONS", 40)
    monkeypatch.setattr(coordinator, "LEAST_STEP_PER_STREAM", 1)
    monkeypatch.setattr(upkeep, "ROUND_STEPS", 7)
    monkeypatch.setattr(upkeep, "SNAPSHOT_BYTES_PER_PAGE", 1)


@pytest.mark.usefixtures("_small_steps")
@pytest.mark.parametrize(
    ("kind", "in_files"), [("rows", True), ("means", False), ("counts", True), ("grid", False)]
)
def test_a_crash_at_every_commit_changes_nothing(kind, in_files, files, tmp_path, monkeypatch):
    """Each attempt gets one commit further. A stream expires and returns, and no piece is read twice."""
    for number, piece in enumerate(cut(lasting_records(), 4)):
        piece.write_parquet(files / f"{number}.parquet")
    settings = BY_DEFAULT | KINDS[kind] | {"expire": "20h"}
    undisturbed = backfilled(files, tmp_path / "undisturbed", **settings)
    staged, commits_left = [], [0]

    def execute(database, query, *parameters):
        if query.startswith(("INSERT INTO staged", "INSERT INTO steps")):
            if not commits_left[0]:
                raise RunError("crash")
            commits_left[0] -= 1
            staged.append("staged" in query)
        return sqlite3.Connection.execute(database, query, *parameters)

    monkeypatch.setattr(Database, "execute", execute)
    for _ in range(200):
        commits_left[0] = 1
        with suppress(RunError), blobs_in_files() if in_files else nullcontext():
            gstream.monitor(files, out=tmp_path / "run", **settings)
            break
    assert stored(tmp_path / "run") == undisturbed
    assert (staged.count(True), staged.count(False) > 10) == (4, True)
    assert summary(tmp_path / "run").observations == summary(tmp_path / "undisturbed").observations


@pytest.mark.usefixtures("_small_steps")
@pytest.mark.parametrize("kind", ["means", "grid"])
def test_a_shard_lost_after_any_call_is_restored(kind, by_default, tmp_path, monkeypatch):
    calls, losses, call = count(), set(), workers.Workers.call

    async def lossy(self, number, method, *rest):
        reply = await call(self, number, method, *rest)
        if method in ("step", "flush") and next(calls) % 2:
            losses.add((method, rest[-1]))
            raise workers.ShardLostError
        return reply

    monkeypatch.setattr(workers.Workers, "call", lossy)
    # The lateness leaves the end of the data to the provisional steps, which the log does not have.
    assert backfilled(lasting_records(), tmp_path, **BY_DEFAULT, **KINDS[kind], lateness="30h") == by_default(
        kind
    )
    assert losses >= {("step", True), ("step", False), ("flush", True)}


def test_a_shard_that_keeps_dying_stops_the_run_with_a_message(monkeypatch):
    async def dies(*_):
        raise workers.ShardLostError("out of memory")

    monkeypatch.setattr(workers.Workers, "call", dies)
    monkeypatch.setattr(shard_pool, "PAUSES", (0,) * 6)
    with pytest.raises(RunError, match=r"died 6 times in a row.*out of memory"):
        gstream.monitor(records(), **COUNTS)


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    if subprocess.call(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", folder], stderr=subprocess.DEVNULL):
        pytest.skip("this user may not mount a small file system")
    yield folder
    subprocess.check_call(["umount", folder])


def test_a_full_disk_stops_the_run_and_leaves_it_resumable(small_disk, files, expected, run_cli):
    words = ["run", files, *arguments(**COUNTS, out=small_disk)]
    status, _, errors = run_cli(*words)
    assert (status, "the disk is full" in errors) == (1, True)
    subprocess.check_call(["mount", "-o", "remount,size=50m", small_disk])
    assert run_cli(*words)[0] == 0
    assert stored(small_disk) == expected("counts")


def test_so_does_a_write_that_the_system_refuses(files, expected, tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (800_000, 800_000))

    expected("counts")  # Which also leaves the kernels compiled.
    done = command("run", files, *arguments(**COUNTS, out=tmp_path / "run"), preexec_fn=limit_file_size)
    assert (done.returncode, "the disk is full" in done.stderr, "Traceback" in done.stderr) == (
        1,
        True,
        False,
    )
    assert backfilled(files, tmp_path / "run", **COUNTS) == expected("counts")


def alter(statement):
    def damage(path):
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute(statement)

    return damage


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (alter("PRAGMA user_version = 99"), r"has format 99, and this gstream reads up to .* Upgrade"),
        (alter("PRAGMA application_id = 0"), "is not a gstream run"),
        (alter("UPDATE snapshots SET data = substr(data, 1, 999)"), "fails its checksum"),
        (alter("UPDATE block_data SET data = zeroblob(length(data))"), "fails its checksum"),
        (lambda path: os.truncate(path, path.stat().st_size // 2), "is damaged"),
        (lambda path: path.write_bytes(b"not a database" * 100), "is damaged"),
    ],
)
def test_a_newer_or_damaged_store_is_refused(damage, message, files, tmp_path):
    gstream.monitor(files, out=tmp_path / "run", **COUNTS)
    damage(tmp_path / "run" / "run.sqlite")
    with pytest.raises(gstream.InputError, match=message):
        gstream.monitor(files, out=tmp_path / "run", **COUNTS)


def test_ctrl_c_in_a_backfill_leaves_no_process_and_a_resumable_run(start, by_default, tmp_path):
    settings, files = BY_DEFAULT | KINDS["counts"], tmp_path / "in.parquet"
    lasting_records().write_parquet(files)
    process = start(files, *arguments(**settings | {"workers": 2}, out="run"), start_new_session=True)
    wait_for(lambda: (now := progress(tmp_path / "run")) and now.rows.read, 120)
    os.killpg(process.pid, signal.SIGINT)
    _, errors = process.communicate(timeout=60)
    assert (process.returncode, errors.splitlines()[-1]) == (
        130,
        "Stopped. The same command resumes the run.",
    )
    assert processes_in(tmp_path) == []
    assert backfilled(files, tmp_path / "run", **settings) == by_default("counts")
