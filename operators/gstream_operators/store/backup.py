"""Copying a run folder, which may be live, as it stood at one commit."""

import json
import os
import sqlite3
import uuid
from contextlib import closing
from pathlib import Path

from gstream_kernels.errors import InputError
from gstream_operators.options.run_files import DATABASE
from gstream_operators.store.blobs import Blobs, files_kept
from gstream_operators.store.database import Database, RunError, reading


def back_up(folder: Path, copy: Path) -> None:
    """The copy is one file in the run's own format, and appears whole or not at all."""
    if any(copy.glob(f"{DATABASE}*")):
        raise InputError(f"{copy} already holds a run. Give a new folder for the copy.")
    draft = copy / f".{DATABASE}.{uuid.uuid4().hex}"
    with reading(folder):  # Which says so if there is no run.
        pass
    with files_kept(folder), reading(folder) as database:
        try:
            copy.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The folder {copy} cannot be made: {error.strerror}.") from None
        try:
            with closing(sqlite3.connect(draft, isolation_level=None, factory=Database)) as target:
                database.backup(target, pages=-1)  # In several steps, it would begin again at each commit.
                if database.value("SELECT 1 FROM block_places UNION ALL SELECT 1 FROM snapshot_places"):
                    _gather(folder, target)
                checkpoint = json.loads(target.fact("checkpoint")) | {"writer": None}
                target.set_fact("checkpoint", json.dumps(checkpoint))
            os.replace(draft, copy / DATABASE)
        except sqlite3.OperationalError as error:
            raise RunError(f"Cannot write a copy to {copy}: {error}.") from None
        finally:
            for leftover in copy.glob(f"{draft.name}*"):
                leftover.unlink()


def _gather(folder: Path, copy: Database) -> None:
    copy.execute("PRAGMA journal_mode = OFF")  # Or all would be written twice. A draft that fails is dropped.
    with copy.transaction():
        Blobs(folder, copy, is_durable=False).gather()
    copy.execute("PRAGMA journal_mode = WAL")
