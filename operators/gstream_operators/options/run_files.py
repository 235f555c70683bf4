"""The names of a run folder's own files."""

DATABASE = "run.sqlite"
BLOBS = "_blobs"
LOCK = "run.lock"

DAMAGED = (
    "The run folder is damaged: stored data fails its checksum. "
    "Restore the folder from a copy, or start again with another --out."
)
