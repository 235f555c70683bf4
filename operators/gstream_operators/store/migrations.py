"""The versions of the run folder. A new folder is `schema.sql`, which is version 1, taken through them all.

A step says what changed, and `upgrade` makes that so for a writer or for a reader:

    def _add_patience(folder: Upgrade) -> None:
        folder.add_column("alarm_states", "waited", "INTEGER NOT NULL", default="0")
        folder.change_fact("settings", lambda settings: settings | {"patience": 0})

Blobs carry a version of their own, and are upgraded as they are read: see `snapshot_migrations`.
Readers import this module, so whatever is heavy is imported where it is used.
"""

import json
import math
import struct
import zlib
from collections.abc import Callable
from typing import Any

from gstream_kernels.errors import InputError
from gstream_kernels.migrations import Format
from gstream_operators.options.run_files import DAMAGED
from gstream_operators.store.upgrade import Upgrade


def _use_one_container(folder: Upgrade) -> None:
    """Version 1 kept these blobs in a container of its own, which had no version."""
    folder.rewrite("block_data", "data", _repacked)
    folder.rewrite("staged", "receipt", _repacked)
    folder.rewrite("snapshots", "data", _repacked_snapshot)


def _add_pages(folder: Upgrade) -> None:
    """A run from before there were pages keeps its rule: the graph alone, and every alarm a page."""
    folder.add_column("alarm_states", "surprise", "REAL")
    folder.add_column("alarm_states", "page", "INTEGER NOT NULL", default="1")
    folder.add_column("alarm_states", "remark", "TEXT NOT NULL", default="''")
    folder.change_json("outbox", "alarm", lambda old: old | {"surprise": None, "page": True, "remark": ""})
    folder.change_fact("settings", lambda old: old | {"channels": ["graph"], "notify": "all"})
    folder.change_fact("checkpoint", lambda old: old | {"keeps_ungraded_rule": True})


def _add_pages_and_health(folder: Upgrade) -> None:
    _add_pages(folder)
    folder.change_fact("checkpoint", lambda old: old | {"bad_streaks": {}, "troubles": []})


def _add_on_call(folder: Upgrade) -> None:
    """Each page of an older run is an incident of its own."""
    folder.add_column("alarm_states", "incident", "TEXT", old_rows="CASE WHEN page THEN 'i' || id END")
    folder.add_column("alarm_states", "muted", "INTEGER NOT NULL", default="0")
    folder.add_column("alarm_states", "ending", "TEXT")
    folder.add_column("alarm_states", "acknowledged", "INTEGER NOT NULL", default="0")
    folder.add_index("alarm_states", "incident")
    added = {"incident": None, "muted": False, "ending": None, "acknowledged": False}
    folder.change_json("outbox", "alarm", lambda old: old | added)
    folder.add_column("announced", "by_incident", "INTEGER NOT NULL", default="0")
    folder.add_column("announced", "is_news", "INTEGER NOT NULL", default="0")
    folder.add_table(
        "raised_pages",
        "id TEXT PRIMARY KEY, detected INTEGER, changed INTEGER, reach INTEGER, topics TEXT, "
        "provisional INTEGER, since INTEGER, until INTEGER",
    )
    folder.add_index("raised_pages", "until")
    folder.add_table("left_out_dates", "piece INTEGER PRIMARY KEY, time INTEGER")
    folder.add_table("former_incidents", "former TEXT PRIMARY KEY, page TEXT")
    folder.add_table(
        "threads",
        "incident TEXT, sink TEXT, told TEXT, has_grown INTEGER, due INTEGER, due_by INTEGER, "
        "PRIMARY KEY (incident, sink)",
    )
    folder.add_table(
        "mutes",
        "id INTEGER PRIMARY KEY, key TEXT, feature TEXT, start INTEGER, stop INTEGER, start_at, stop_at, "
        "why TEXT, holds_from INTEGER, lifted_from INTEGER, lifted INTEGER",
    )
    folder.add_table(
        "acks",
        "alarm TEXT PRIMARY KEY, key TEXT, made REAL, of_incident INTEGER, expected INTEGER, slot INTEGER",
    )


def _add_gaps_and_operating(folder: Upgrade) -> None:
    """An older run goes on reading its input, and raising alarms, as it did."""
    folder.add_table("bad_files", "path TEXT PRIMARY KEY, name TEXT, stamp TEXT, reason TEXT")
    folder.add_table("endings", "path TEXT, piece INTEGER, version TEXT, is_rewrite INTEGER, data BLOB")
    folder.add_index("endings", "path, version")
    folder.change_fact("settings", lambda old: {"missing": "set-aside", "silence": "off"} | old)
    folder.change_fact("settings", lambda old: {"input_timeout": "off"} | old)
    folder.add_table("roll_call", "only INTEGER PRIMARY KEY, data BLOB")
    _add_on_call(folder)
    folder.add_table(
        "excerpts", "stream INTEGER, block INTEGER, first INTEGER, last INTEGER, names TEXT, data BLOB"
    )
    folder.add_index("excerpts", "stream, last, block, first")
    folder.add_table("alarm_excerpts", "id TEXT PRIMARY KEY, names TEXT, data BLOB")
    folder.add_table("nearness", "stream INTEGER PRIMARY KEY, share REAL, statistic TEXT")
    folder.add_column("left_out", "key", "TEXT")
    folder.add_column("left_out", "time", "BLOB")  # So that a date stays text, and a step a number.


def _add_files_of_blobs(folder: Upgrade) -> None:
    """What an older run holds in its database stays there, until it is replaced."""
    place = "file INTEGER NOT NULL, start INTEGER NOT NULL, size INTEGER NOT NULL"
    folder.add_table(
        "block_places", f"block INTEGER PRIMARY KEY REFERENCES blocks ON DELETE CASCADE, {place}"
    )
    folder.add_table("snapshot_places", f"stream INTEGER PRIMARY KEY, {place}")


RUN_FOLDER: Format[Callable[[Upgrade], None]] = Format(
    [_use_one_container, _add_pages_and_health, _add_gaps_and_operating, _add_files_of_blobs]
)


def _repacked(data: bytes) -> bytes:
    from gstream_kernels.serialization import pack

    facts, arrays = _unpack_version_1(data)
    return pack(facts | arrays, version=2)


def _repacked_snapshot(data: bytes) -> bytes:
    from gstream_kernels.serialization import pack, unpack_as_stored

    facts, arrays = _unpack_version_1(data)
    _, stream = unpack_as_stored(arrays.pop("detector").tobytes(), "A stream's snapshot", copy=False)
    return pack(facts | {"stream": stream, "points": arrays or None}, version=2)


def _unpack_version_1(data: bytes) -> tuple[dict[str, Any], dict[str, Any]]:
    """A CRC-32 of what follows the next field, the length of a JSON header, the header, and padded arrays."""
    import numpy as np

    prefix = struct.Struct("<II")
    checksum, header_size = prefix.unpack_from(data) if len(data) > prefix.size else (None, 0)
    if checksum != zlib.crc32(memoryview(data)[prefix.size :]):
        raise InputError(DAMAGED)
    offset = prefix.size + header_size
    facts, layout = json.loads(data[prefix.size : offset])
    arrays = {}
    for name, dtype, shape, count in layout:
        flat = np.frombuffer(data, dtype, count, offset)
        offset += flat.nbytes + -flat.nbytes % 8
        arrays[name] = flat.reshape(shape) if count == math.prod(shape) else np.broadcast_to(flat[0], shape)
    return facts, arrays
