"""Blocks of partial sums and snapshots: in the database while they are few, and otherwise in files beside it.

SQLite writes all that it holds twice, to its log and then to its place. A file here is written once, by one
transaction, and is on the disk before that commits. It never changes, and goes once no commit points at it.
So whenever the run is killed, the worst that is left is a file that nothing needs.
"""

import fcntl
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gstream_operators.options.run_files import BLOBS
from gstream_operators.store.database import Database, cannot_write, damaged

SLACK_BYTES = 32 * 2**20
"""So little is not worth a sweep, nor a run that is more than one file."""
COMMITS_BETWEEN_SWEEPS = 200
_SWEEPS_PER_TURNOVER = 32


class Kind(NamedTuple):
    """A blob has a row in one of two tables: that which holds it, or that which says where it is."""

    key: str
    held: str
    places: str


BLOCK = Kind("block", "block_data", "block_places")
SNAPSHOT = Kind("stream", "snapshots", "snapshot_places")
_KINDS = (BLOCK, SNAPSHOT)


class Blobs:
    def __init__(self, folder: Path, database: Database, *, is_durable: bool) -> None:
        self._run, self._folder = folder, folder / BLOBS
        self._database, self._is_durable = database, is_durable
        self._sizes: dict[int, int] = {}  # Of the files, by their numbers.
        self._latest = 0
        self._file: BinaryIO | None = None  # That of this transaction.
        self._unswept_bytes = self._unswept_commits = 0

    def check(self) -> None:
        """Call before writing. It refuses a folder that lacks a file, and clears up after a kill."""
        if self._folder.is_dir():
            files = (each for each in os.scandir(self._folder) if each.name.isdecimal())
            self._sizes = {int(each.name): each.stat().st_size for each in files}
        self._latest = max(self._sizes, default=0)
        for kind in _KINDS:
            query = f"SELECT file, max(start + size) FROM {kind.places} GROUP BY file"
            for file, end in self._database.execute(query).fetchall():
                if self._sizes.get(file, 0) < end:
                    raise damaged(self._run, f"{BLOBS}/{file} is missing or cut short")
        self._sweep()

    def put(self, kind: Kind, key: int, data: bytes, *, in_file: bool) -> None:
        """Call inside `transaction`. It replaces any earlier blob of this key."""
        execute = self._database.execute
        execute(f"DELETE FROM {kind.held if in_file else kind.places} WHERE {kind.key} = ?", (key,))
        if in_file:
            execute(f"INSERT OR REPLACE INTO {kind.places} VALUES (?, ?, ?, ?)", (key, *self._append(data)))
        else:
            execute(f"INSERT OR REPLACE INTO {kind.held} VALUES (?, ?)", (key, data))

    def get(self, kind: Kind, key: int) -> bytes | None:
        query = f"SELECT file, start, size FROM {kind.places} WHERE {kind.key} = ?"
        if not (place := self._database.execute(query, (key,)).fetchone()):
            held: bytes | None = self._database.value(
                f"SELECT data FROM {kind.held} WHERE {kind.key} = ?", key
            )
            return held
        file, start, size = place
        try:
            with (self._folder / str(file)).open("rb") as source:
                source.seek(start)
                data = source.read(size)
        except OSError as error:
            raise damaged(self._run, f"{BLOBS}/{file} cannot be read: {error.strerror}") from None
        if len(data) < size:
            raise damaged(self._run, f"{BLOBS}/{file} is cut short")
        return data

    def largest(self, kind: Kind) -> int:
        queries = f"SELECT max(size) FROM {kind.places}", f"SELECT max(length(data)) FROM {kind.held}"
        return max(int(self._database.value(query) or 0) for query in queries)

    def delete(self, kind: Kind, key: int) -> None:
        for table in (kind.held, kind.places):
            self._database.execute(f"DELETE FROM {table} WHERE {kind.key} = ?", (key,))

    @contextmanager
    def transaction(self, *, is_read_soon: bool = True) -> Iterator[None]:
        """One of the database, which commits only once its file is safe.

        A file that only a restart will read leaves the system's cache. The next then reuses its pages, which
        is far cheaper than to take new ones.
        """
        try:
            with self._database.transaction():
                yield
                if self._file and self._is_durable:
                    with self._writing():
                        os.fsync(self._file.fileno())
                        _sync_folder(self._folder)
                    if not is_read_soon and hasattr(os, "posix_fadvise"):
                        with suppress(OSError):
                            os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        finally:
            if self._file:
                with suppress(OSError):  # A write that failed has said so.
                    self._file.close()
                self._file = None
        self._unswept_commits += 1

    def tidy(self, *, now: bool = False) -> None:
        """Call between transactions. Now and then it gives back the room of blobs that have gone."""
        if not self._sizes:
            return
        has_turned = self._unswept_bytes > SLACK_BYTES and self._unswept_bytes * _SWEEPS_PER_TURNOVER > sum(
            self._sizes.values()
        )
        if not (now or has_turned or self._unswept_commits >= COMMITS_BETWEEN_SWEEPS):
            return
        used = self._sweep()
        if now and used.total() <= SLACK_BYTES:
            with self.transaction():
                self.gather()
            self._sweep()
        elif sum(self._sizes[file] for file in used) > 2 * used.total() + SLACK_BYTES:
            self._compact(used)
            self._sweep()

    def gather(self) -> None:
        """Move every blob into the database."""
        for kind in _KINDS:
            self._move(kind, "1", in_file=False)

    def _compact(self, used: Counter[int]) -> None:
        """A stream that has gone quiet would keep the whole file of its snapshot. The emptiest files go."""
        files, size = [], 0
        for file in sorted(used, key=lambda file: used[file] / self._sizes[file]):
            if size >= SLACK_BYTES or 2 * used[file] > self._sizes[file]:
                break
            files.append(str(file))
            size += used[file]
        with self.transaction():
            for kind in _KINDS:
                self._move(kind, f"file IN ({', '.join(files)})", in_file=True)

    def _move(self, kind: Kind, condition: str, *, in_file: bool) -> None:
        query = f"SELECT {kind.key} FROM {kind.places} WHERE {condition}"
        for (key,) in self._database.execute(query).fetchall():
            self.put(kind, key, self.get(kind, key) or b"", in_file=in_file)

    def _sweep(self) -> Counter[int]:
        """Delete the files that nothing points at. Returns the bytes that are needed of each of the rest."""
        used: Counter[int] = Counter()
        for kind in _KINDS:
            used.update(
                dict(self._database.execute(f"SELECT file, sum(size) FROM {kind.places} GROUP BY file"))
            )
        self._unswept_bytes = self._unswept_commits = 0
        if unused := self._sizes.keys() - used.keys():
            with self._writing(), _locked(self._run, fcntl.LOCK_EX | fcntl.LOCK_NB) as is_alone:
                for file in unused if is_alone else ():
                    (self._folder / str(file)).unlink(missing_ok=True)
                    del self._sizes[file]
                if not self._sizes:
                    with suppress(OSError):  # Somebody has put something else there.
                        self._folder.rmdir()
        return used

    def _append(self, data: bytes) -> tuple[int, int, int]:
        with self._writing():
            if not self._file:
                if not self._sizes:
                    self._folder.mkdir(exist_ok=True)
                    _sync_folder(self._run)
                self._latest += 1
                self._file, self._sizes[self._latest] = (self._folder / str(self._latest)).open("xb"), 0
            self._file.write(data)
            self._file.flush()  # It may be read before the transaction ends.
        start = self._sizes[self._latest]
        self._sizes[self._latest] += len(data)
        self._unswept_bytes += len(data)
        return self._latest, start, len(data)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise cannot_write(self._run, error.strerror) from None


@contextmanager
def files_kept(folder: Path) -> Iterator[None]:
    """The run deletes no file meanwhile, so a reader who begins inside finds all those of its commit."""
    with _locked(folder, fcntl.LOCK_SH):
        yield


@contextmanager
def _locked(folder: Path, how: int) -> Iterator[bool]:
    """False if another holds the lock. A file system that has no such locks counts as giving it."""
    descriptor, is_held = os.open(folder, os.O_RDONLY), True
    try:
        try:
            fcntl.flock(descriptor, how)
        except OSError as error:
            is_held = not isinstance(error, BlockingIOError)
        yield is_held
    finally:
        os.close(descriptor)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
