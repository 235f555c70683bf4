"""Opening the run folder's database, to write or to read, and saying plainly when that fails."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

from gstream_kernels.errors import InputError
from gstream_operators.options.run_files import DATABASE, LOCK
from gstream_operators.store.migrations import RUN_FOLDER
from gstream_operators.store.upgrade import InPlace, Overlay, Upgrade

_APPLICATION = int.from_bytes(b"gstr")
_LOG_BYTES = _CACHE_BYTES = 16 * 2**20
_IN_USE = "Another run is using {}. Stop it, or give another --out."


class RunError(Exception):
    """The machine, not the input, has stopped a run. Running it again resumes it."""


class Database(sqlite3.Connection):
    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing. Never await inside one: other tasks share the connection."""
        self.execute("BEGIN IMMEDIATE")  # One that had begun by reading would fail if a mute came between.
        try:
            yield
            self.execute("COMMIT")
        finally:
            if self.in_transaction:
                self.execute("ROLLBACK")

    def value(self, query: str, *parameters: object) -> Any:
        row = self.execute(query, parameters).fetchone()
        return None if row is None else row[0]

    def fact(self, name: str) -> Any:
        return self.value("SELECT value FROM facts WHERE name = ?", name)

    def set_fact(self, name: str, value: str | bytes | float | None) -> None:
        if value is None:
            self.execute("DELETE FROM facts WHERE name = ?", (name,))
        else:
            self.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, value))

    def empty(self) -> None:
        for (table,) in self.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
            self.execute(f"DELETE FROM {table}")


@contextmanager
def writing(folder: Path, *, durable: bool = True, if_busy: str = _IN_USE) -> Iterator[Database]:
    """The database of a new or an existing run, in the present format. No other run can write meanwhile."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The run folder {folder} cannot be made: {error.strerror}.") from None
    with _explained(folder), _lock(folder, if_busy), closing(_connect(folder, "mode=rwc")) as database:
        if not _has_tables(database, folder):
            schema = (files(__package__) / "schema.sql").read_text()
            database.executescript(
                "PRAGMA page_size = 4096; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;"
                f"BEGIN; {schema} PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = 1;"
                "COMMIT;"
            )
        elif (verdict := database.value("PRAGMA quick_check(1)")) != "ok":
            raise damaged(folder, verdict.splitlines()[-1])
        database.executescript(
            "PRAGMA journal_mode = WAL;"  # A copy made by VACUUM INTO has lost it.
            f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}; PRAGMA foreign_keys = ON;"
            f"PRAGMA secure_delete = OFF; PRAGMA journal_size_limit = {64 * 2**20};"
            f"PRAGMA wal_autocheckpoint = {_LOG_BYTES // database.value('PRAGMA page_size')};"
        )
        if steps := _steps_due(database, folder):
            with database.transaction():
                for step in steps:
                    step(InPlace(database))
                database.execute(f"PRAGMA user_version = {RUN_FOLDER.version}")
        database.execute(f"PRAGMA cache_size = {-_CACHE_BYTES // 1024}")
        yield database
        database.executescript("PRAGMA incremental_vacuum;")


@contextmanager
def reading(folder: Path) -> Iterator[Database]:
    """The database as it stood at one commit. This neither waits for a writer nor holds one up.

    The log cannot be emptied meanwhile, so never wait inside for a person or a pipe.
    An older format is shown as the present one, and left as it is.
    """
    if not (folder / DATABASE).is_file():
        raise InputError(f"{folder} holds no run. Give the folder that `gstream run` had as --out.")
    with _explained(folder), ExitStack() as stack:
        database = stack.enter_context(closing(_connect(folder, "mode=ro")))
        try:
            database.value("PRAGMA user_version")
        except sqlite3.OperationalError:
            if (log := folder / f"{DATABASE}-wal").exists() and log.stat().st_size:
                raise
            # A finished run in a folder where SQLite may not make its shared-memory file.
            database = stack.enter_context(closing(_connect(folder, "immutable=1")))
        database.execute("BEGIN")
        if not _has_tables(database, folder) or database.fact("checkpoint") is None:
            raise InputError(f"The run in {folder} has stored nothing yet.")
        overlay = Overlay(database)
        for step in _steps_due(database, folder):
            step(overlay)
        overlay.show()
        yield database


@contextmanager
def amending(folder: Path) -> Iterator[Database]:
    """One short transaction beside the run, if there is one, for rows that it does not hold in memory."""
    with reading(folder) as database:
        is_older = bool(_steps_due(database, folder))
    if is_older:
        with writing(
            folder, if_busy="An older gstream is running in {}. Resume the run with this one first."
        ):
            pass
    with _explained(folder), closing(_connect(folder, "mode=rw")) as database:
        database.execute("PRAGMA synchronous = FULL")
        with database.transaction():
            yield database


def _connect(folder: Path, mode: str) -> Database:
    address = f"{(folder / DATABASE).resolve().as_uri()}?{mode}"
    return sqlite3.connect(address, uri=True, timeout=30, isolation_level=None, factory=Database)


def _has_tables(database: Database, folder: Path) -> bool:
    if not database.value("SELECT count(*) FROM sqlite_master"):
        return False
    if database.value("PRAGMA application_id") != _APPLICATION:
        raise InputError(f"{folder / DATABASE} is not a gstream run.")
    _steps_due(database, folder)  # Refuses a newer format before any of its tables is read.
    return True


def _steps_due(database: Database, folder: Path) -> list[Callable[[Upgrade], None]]:
    return RUN_FOLDER.steps_from(database.value("PRAGMA user_version"), f"The run in {folder}")


@contextmanager
def _lock(folder: Path, if_busy: str) -> Iterator[None]:
    """SQLite's own lock, on an empty file: it works between threads too, and dies with its process."""
    with closing(sqlite3.connect(folder / LOCK, timeout=0.5, isolation_level=None)) as lock:
        try:
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE;")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise InputError(if_busy.format(folder)) from None
        yield


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            raise cannot_write(folder, error) from None
        if code == sqlite3.SQLITE_BUSY:
            raise RunError(f"Another process has kept {folder} locked for 30 s. Try again.") from None
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise damaged(folder, str(error)) from None
        if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
            raise InputError(f"The run folder {folder} cannot be used: {error}.") from None
        raise


def cannot_write(folder: Path, detail: object) -> RunError:
    return RunError(
        f"Cannot write to {folder}: the disk is full or failing ({detail}). "
        "Make room and run the same command again, which resumes from the last checkpoint."
    )


def damaged(folder: Path, detail: str) -> InputError:
    return InputError(
        f"The run in {folder} is damaged ({detail}). "
        "Restore the folder from a copy, or start again with another --out."
    )
