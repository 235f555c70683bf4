"""The parts of the store that a run writes, which commit together."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gstream_operators.store.backlog import Backlog
from gstream_operators.store.blobs import Blobs
from gstream_operators.store.checkpoint import Checkpoint
from gstream_operators.store.database import Database
from gstream_operators.store.file_log import BadFiles, Endings
from gstream_operators.store.receipts import Receipts
from gstream_operators.store.streams import Streams


class Store:
    """Each part also keeps state in memory, so a failed transaction must end the run."""

    def __init__(self, folder: Path, database: Database, *, is_durable: bool) -> None:
        self.folder, self.database, self.is_durable = folder, database, is_durable
        self.checkpoint = Checkpoint.load(database)
        self.receipts = Receipts(database)
        self.bad_files, self.endings = BadFiles(database), Endings(database)
        self.blobs = Blobs(folder, database, is_durable=is_durable)
        self.blobs.check()
        self.backlog = Backlog(database, self.blobs)
        self.streams = Streams(database, self.blobs)
        self._failure: BaseException | None = None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Once one has failed, so do all: reading and detection each commit before they hear of the other."""
        if self._failure is not None:
            raise self._failure
        try:
            with self.blobs.transaction(is_read_soon=self.checkpoint.mode != "live"):
                yield
                self.checkpoint.save(self.database)
        except BaseException as error:
            self._failure = error
            raise
        self.blobs.tidy()

    def save(self) -> None:
        """Write the checkpoint alone, unless a failed transaction has left it ahead of the other tables."""
        if self._failure is None and not self.database.in_transaction:
            self.checkpoint.save(self.database)

    def release(self) -> None:
        """Mark the run as no longer running. This starts from the last commit: memory may be ahead of it."""
        committed = Checkpoint.load(self.database)
        committed.writer = None
        committed.save(self.database)
