"""Partial sums on disk, from when they are read until every stream's snapshot covers them.

They are written once, in blocks. Rows that no step has taken yet are the open buckets. A step takes the
rows before some slot, and the log of steps only points at them. So input can come in any order and be of any
size, and a restart sends the shards exactly what they were sent before.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from gstream_operators.buckets.partials import Partials
from gstream_operators.store.blobs import BLOCK, Blobs
from gstream_operators.store.database import Database

BLOCK_BYTES = 512 * 2**10
BLOCK_ROWS = 16_384
LEAST_FILE_BYTES = 256 * 2**10
STEP_BYTES = 48 * 2**20
CACHE_BYTES = 256 * 2**20
FRESH_BYTES = 32 * 2**20
"""New rows stay in the cache while it holds no more, since a live run takes them at once."""
FEWEST_BLOCKS_TO_MERGE = 64
_TRIMS_PER_LOG = 32


@dataclass
class _Block:
    number: int
    piece: int
    rows: int
    size: int
    last_slot: int
    tail_time: int | None
    taken: int
    next_slot: int


@dataclass(frozen=True)
class Step:
    until: int
    partials: Partials | None
    """In the order of their input, where slots are equal."""
    parts: list[tuple[int, int, int, int]]
    """Each part's block, first row and stop, and the slot of the row after it."""


class Backlog:
    def __init__(self, database: Database, blobs: Blobs) -> None:
        self._database, self._blobs = database, blobs
        self._open = {
            row[0]: _Block(*row) for row in database.execute("SELECT * FROM blocks WHERE taken < rows")
        }
        self._cache: dict[int, Partials] = {}
        self._cached_bytes = 0
        self._merge_at = FEWEST_BLOCKS_TO_MERGE

    @property
    def first_slot(self) -> int | None:
        return min((block.next_slot for block in self._open.values()), default=None)

    @property
    def last_slot(self) -> int | None:
        return max((block.last_slot for block in self._open.values()), default=None)

    @property
    def logged_bytes(self) -> int:
        """Of the blocks that are kept only for a restart."""
        return int(self._database.value("SELECT total(size) FROM blocks WHERE taken = rows"))

    @property
    def is_fragmented(self) -> bool:
        return len(self._open) >= self._merge_at

    def add(self, piece: int, partials: Partials, tail_time: int | None = None) -> None:
        """Store rows that are in order of slot."""
        if not partials:
            return
        length = min(BLOCK_ROWS, max(1, BLOCK_BYTES * len(partials) // partials.nbytes))
        is_kept = self._cached_bytes + partials.nbytes <= FRESH_BYTES
        is_bulky = partials.nbytes >= LEAST_FILE_BYTES
        for first in range(0, len(partials), length):
            rows = partials[first : first + length]
            facts = (piece, len(rows), rows.nbytes, int(rows.slot[-1]), tail_time, 0, int(rows.slot[0]))
            number = self._database.execute(
                "INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", facts
            ).lastrowid
            assert number
            self._blobs.put(BLOCK, number, data := rows.to_bytes(), in_file=is_bulky)
            self._open[number] = _Block(number, *facts)
            if is_kept:  # Not `rows`, which may be a view of an array that the caller will fill again.
                self._cache[number] = rows = Partials.from_bytes(data, is_fresh=True)
                self._cached_bytes += rows.nbytes

    def discard(self, pieces: range) -> None:
        self._delete([block for block in self._open.values() if block.piece in pieces])

    def renumber(self, pieces: Mapping[int, int]) -> None:
        """Give the open rows of some pieces another place in the order of input."""
        blocks = [block for block in self._open.values() if block.piece in pieces]
        for block in blocks:
            block.piece = pieces[block.piece]
        self._database.executemany(
            "UPDATE blocks SET piece = ? WHERE block = ?", [(block.piece, block.number) for block in blocks]
        )

    def waiting_before(self, until: int) -> tuple[float, float]:
        """About how many open rows there are before a slot, and their bytes."""
        rows = size = 0.0
        for block in self._open.values():
            if block.next_slot < until:
                share = min(1.0, (until - block.next_slot) / (block.last_slot + 1 - block.next_slot))
                rows += (count := share * (block.rows - block.taken))
                size += count * block.size / block.rows
        return rows, size

    def discard_tail(self, time: int) -> bool:
        """Drop the files' rows at this time. False if a step has taken them already."""
        blocks = [block for block in self._open.values() if block.tail_time == time]
        self._delete(blocks)
        return bool(blocks)

    def step_limit(self, most_rows: int | None) -> int | None:
        """The slot before which there is about one step's worth of rows. None if there is less in all."""
        rows = size = 0
        for block in sorted(self._open.values(), key=lambda block: block.last_slot):
            rows += block.rows - block.taken
            size += block.size * (block.rows - block.taken) // block.rows
            if size >= STEP_BYTES or (most_rows is not None and rows >= most_rows):
                return block.last_slot + 1
        return None

    def take(self, until: int) -> Step:
        """The open rows before a slot. The database learns that they are gone only from `log`."""
        due = [block for block in self._open.values() if block.next_slot < until]
        parts, taken = [], []
        for block in sorted(due, key=lambda block: (block.piece, block.number)):
            rows = self._uncache(block.number) or self._read(block.number)
            stop = int(rows.slot.searchsorted(until))
            block.next_slot = int(rows.slot[min(stop, block.rows - 1)])
            parts.append((block.number, block.taken, stop, block.next_slot))
            taken.append(rows[block.taken : stop])
            block.taken = stop
            if stop == block.rows:
                del self._open[block.number]
            elif self._cached_bytes + rows.nbytes <= CACHE_BYTES:
                self._cache[block.number] = rows
                self._cached_bytes += rows.nbytes
        return Step(until, Partials.join(taken) if taken else None, parts)

    def log(self, number: int, step: Step) -> None:
        self._database.execute("INSERT INTO steps VALUES (?, ?)", (number, step.until))
        for block, first, stop, next_slot in step.parts:
            self._database.execute("INSERT INTO step_rows VALUES (?, ?, ?, ?)", (number, block, first, stop))
            self._database.execute(
                "UPDATE blocks SET taken = ?, next_slot = ? WHERE block = ?", (stop, next_slot, block)
            )

    def trim(self, oldest_needed: int) -> None:
        """Forget the steps before this one, and the blocks that only they pointed at.

        That takes a look at every block, so a long log waits until a fair share of it can go.
        """
        first, last = (self._database.value(f"SELECT {end}(step) FROM steps") for end in ("min", "max"))
        if first is not None and (oldest_needed - first) * _TRIMS_PER_LOG > last - first:
            self._database.execute("DELETE FROM steps WHERE step < ?", (oldest_needed,))
            self._database.execute(
                "DELETE FROM blocks WHERE taken = rows AND block NOT IN (SELECT block FROM step_rows)"
            )

    def logged(self, after: int = 0) -> Iterator[tuple[int, Step]]:
        steps = self._database.execute("SELECT * FROM steps WHERE step > ? ORDER BY step", (after,))
        for number, until in steps.fetchall():
            query = "SELECT block, first, stop FROM step_rows WHERE step = ? ORDER BY rowid"
            parts = [(*part, until) for part in self._database.execute(query, (number,))]
            yield number, Step(until, self.rows_of(parts), parts)

    def rows_of(self, parts: list[tuple[int, int, int, int]]) -> Partials | None:
        rows = [self._read(block)[first:stop] for block, first, stop, _ in parts]
        return Partials.join(rows) if rows else None

    def merge(self, *, condense: bool, spare_tail: int | None) -> None:
        """Replace the many blocks that a live feed leaves in the open buckets with few."""
        blocks = [
            block for block in self._open.values() if spare_tail is None or block.tail_time != spare_tail
        ]
        if blocks and sum(block.size for block in blocks) <= CACHE_BYTES:
            blocks.sort(key=lambda block: (block.piece, block.number))
            rows = Partials.join([self._read(block.number)[block.taken :] for block in blocks])
            rows = rows.condensed() if condense else rows.sorted_by(rows.slot)
            self._delete(blocks)
            self.add(blocks[-1].piece, rows)
        self._merge_at = max(FEWEST_BLOCKS_TO_MERGE, 3 * len(self._open))

    def _delete(self, blocks: list[_Block]) -> None:
        """Drop these blocks' open rows. A block that the log points at stays until it is trimmed."""
        for block in blocks:
            del self._open[block.number]
            self._uncache(block.number)
            action = "UPDATE blocks SET taken = rows" if block.taken else "DELETE FROM blocks"
            self._database.execute(f"{action} WHERE block = ?", (block.number,))

    def _read(self, number: int) -> Partials:
        return Partials.from_bytes(self._blobs.get(BLOCK, number) or b"")

    def _uncache(self, number: int) -> Partials | None:
        rows = self._cache.pop(number, None)
        self._cached_bytes -= rows.nbytes if rows else 0
        return rows
