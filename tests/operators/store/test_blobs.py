import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from gstream_kernels.errors import InputError
from gstream_operators.store import blobs
from gstream_operators.store.backup import back_up
from gstream_operators.store.blobs import SNAPSHOT, files_kept
from gstream_operators.store.database import RunError, writing
from gstream_operators.store.store import Store


@contextmanager
def opened(folder):
    with writing(folder, durable=False) as database:
        yield Store(folder, database, is_durable=False)


def put(store, contents, *, in_file=True):
    with store.transaction():
        for key, data in contents.items():
            store.blobs.put(SNAPSHOT, key, data, in_file=in_file)


def held(store, keys=range(40)):
    return {key: data for key in keys if (data := store.blobs.get(SNAPSHOT, key))}


def files(folder):
    return sorted(folder.glob("_blobs/*"))


@pytest.fixture
def _eager(monkeypatch):
    monkeypatch.setattr(blobs, "SLACK_BYTES", 2000)
    monkeypatch.setattr(blobs, "COMMITS_BETWEEN_SWEEPS", 1)


@pytest.mark.usefixtures("_eager")
def test_blobs_are_those_of_a_dict_and_take_bounded_room(tmp_path):
    """Each transaction has one key that is seldom written again, and would keep its whole file."""
    random, expected = np.random.default_rng(0), {}
    for _ in range(10):
        with opened(tmp_path) as store:
            for _ in range(20):
                new = {key: random.bytes(100) for key in [int(random.integers(8, 40)), *range(8)]}
                put(store, new, in_file=random.random() < 0.9)
                expected |= new
                with store.transaction():
                    store.blobs.delete(SNAPSHOT, gone := int(random.integers(40)))
                expected.pop(gone, None)
                assert held(store) == expected
                assert sum(file.stat().st_size for file in files(tmp_path)) <= 2 * 100 * len(expected) + 2000


@pytest.mark.parametrize("moment", ["store.checkpoint.save = die", "Path.unlink = die"])
def test_a_kill_before_or_after_the_commit_leaves_one_whole_state(tmp_path, moment):
    with opened(tmp_path) as store:
        put(store, {1: b"old", 2: b"old"})
    program = f"""
import os, sys
from pathlib import Path
from tests.operators.store.test_blobs import blobs, opened, put
blobs.COMMITS_BETWEEN_SWEEPS, die = 1, lambda *_, **__: os.kill(os.getpid(), 9)
with opened(Path(sys.argv[1])) as store:
    {moment}
    put(store, {{1: b"new", 2: b"new"}})
"""
    assert subprocess.call([sys.executable, "-c", program, tmp_path]) == -signal.SIGKILL
    assert len(files(tmp_path)) == 2
    with opened(tmp_path) as store:
        assert held(store) == dict.fromkeys([1, 2], b"new" if "unlink" in moment else b"old")
    assert len(files(tmp_path)) == 1


def test_a_file_and_its_name_are_on_the_disk_before_the_commit(tmp_path, monkeypatch):
    synced = []
    with writing(tmp_path) as database:
        monkeypatch.setattr(
            os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, database.in_transaction))
        )
        put(Store(tmp_path, database, is_durable=True), {1: b"data"})
    assert synced == [
        (path.stat().st_ino, True) for path in (tmp_path, *files(tmp_path), tmp_path / "_blobs")
    ]


@pytest.mark.usefixtures("_eager")
def test_a_backup_is_one_file_and_holds_off_the_sweep(tmp_path):
    with opened(run := tmp_path / "run") as store:
        put(store, {1: b"a", 2: b"b"})
        with files_kept(run):
            put(store, {1: b"c", 2: b"d"})
            assert len(files(run)) == 2
        put(store, {3: b"e"}, in_file=False)
        assert len(files(run)) == 1
        back_up(run, tmp_path / "copy")
    assert [each.name for each in (tmp_path / "copy").iterdir()] == ["run.sqlite"]
    with opened(tmp_path / "copy") as store:
        assert held(store) == {1: b"c", 2: b"d", 3: b"e"}


def test_a_run_that_has_little_left_in_files_ends_as_one_file(tmp_path):
    with opened(tmp_path) as store:
        put(store, {1: b"a"})
        store.blobs.tidy(now=True)
        assert (held(store), (tmp_path / "_blobs").exists()) == ({1: b"a"}, False)
        put(store, {2: b"b"})
        assert held(store) == {1: b"a", 2: b"b"}


@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 2)])
def test_a_missing_or_short_file_is_refused(tmp_path, damage):
    with opened(tmp_path) as store:
        put(store, {1: b"data"})
        damage(*files(tmp_path))
        with pytest.raises(InputError, match=r"is damaged \(_blobs/1 "):
            held(store)
    with pytest.raises(InputError, match="_blobs/1 is missing or cut short"), opened(tmp_path):
        pass


def test_a_full_disk_is_said_plainly_and_commits_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match="the disk is full"), opened(tmp_path) as store:
        put(store, {1: b"data"})
    with opened(tmp_path) as store:
        assert not held(store)
