"""Where a backfill that is detected as it is read stands, and how it starts over when its trust was wrong."""

import json
from dataclasses import asdict, dataclass, field

from gstream_operators.store.checkpoint import Checkpoint
from gstream_operators.store.database import Database
from gstream_operators.store.store import Store

_FACT = "ordered backfill"
_KEPT_FACTS = ("checkpoint", "settings", "inputs", "plan", "table", "open troubles")
_OF_ALARMS = ("alarm_states", "evidence", "raised_pages")
_KEPT_TABLES = {*_OF_ALARMS, "alarm_excerpts", "former_incidents", "announced", "outbox", "threads"}
_KEPT_TABLES |= {"facts", "streams", "labels", "mutes", "acks", "sqlite_sequence"}


class StartOver(Exception):
    """The run folder has been rewound, and the run must be opened again."""


@dataclass
class OrderedBackfill:
    """Stored from the first rows that it adopts until the last."""

    is_first: bool
    """The run holds nothing else, so all of it can be read again."""
    is_declared: bool
    has_frames: bool
    first_piece: int
    inputs: int
    """So many piece numbers are kept for the inputs. Rows of equal time go by these."""
    reached: int | None = None
    """The slots before this one may have gone to the shards."""
    marks: dict[str, int] = field(default_factory=dict)
    """Under a declared order, the time that each file has reached, while it is partly read."""
    stray_days: list[int] = field(default_factory=list)
    is_counted: bool = False
    spacing: float | None = None
    """Whether a census has found all the keys for a budget, and the time between a key's rows."""
    has_started_over: bool = False

    @classmethod
    def load(cls, database: Database) -> "OrderedBackfill | None":
        return cls(**json.loads(stored)) if (stored := database.fact(_FACT)) else None

    def save(self, database: Database) -> None:
        database.set_fact(_FACT, json.dumps(asdict(self)))

    @staticmethod
    def forget(database: Database) -> None:
        database.set_fact(_FACT, None)


def start_over(store: Store) -> StartOver:
    """Forget all that has been read. The store's parts are then out of date, so raise the result.

    The alarms become provisional. So those that are found again are not announced twice, and the others are
    withdrawn when the run has come as far again.
    """
    database, old = store.database, store.checkpoint
    tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    with store.transaction():
        database.execute("PRAGMA defer_foreign_keys = ON")
        for table in tables:
            if table not in _KEPT_TABLES:
                database.execute(f"DELETE FROM {table}")
        for table in _OF_ALARMS:
            database.execute(f"UPDATE OR REPLACE {table} SET provisional = 1")
        database.execute(
            "UPDATE streams SET saved_step = 0, ended_at = NULL, past_observations = 0, past_monitored = 0"
        )
        database.execute(
            f"DELETE FROM facts WHERE name NOT IN ({', '.join('?' * len(_KEPT_FACTS))})", _KEPT_FACTS
        )
        OrderedBackfill(True, False, False, old.pieces, 0, has_started_over=True).save(database)
        # With its count of pieces, the run keeps its settings and its plan.
        new = Checkpoint(pieces=old.pieces, provisional_until=old.until, writer=old.writer)
        vars(old).update(vars(new), keeps_ungraded_rule=old.keeps_ungraded_rule)
    return StartOver()
