"""Numbers for names, the same in every process and every version of every library."""

import hashlib


def stable_hash(*names: str) -> int:
    """63 bits, so that it fits signed and unsigned columns alike."""
    text = "".join(f"{len(name)}:{name}" for name in names)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()) >> 1
