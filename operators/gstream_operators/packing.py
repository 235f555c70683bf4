"""Arrays as checksummed bytes, without pickle."""

import json
import math
import struct
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.errors import InputError

_PREFIX = struct.Struct("<II")  # The checksum of all that follows, and the length of the header.
_ALIGNMENT = 8


def pack(facts: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """Facts that JSON can hold, and named arrays. An array of one repeated value is stored once."""
    layout, parts = [], []
    for name, array in arrays.items():
        flat = np.ascontiguousarray(array).reshape(-1)
        if len(flat) > 1 and flat[0] == flat[-1] and (flat == flat[0]).all():
            flat = flat[:1]
        layout.append((name, array.dtype.str, array.shape, len(flat)))
        parts += [flat.view(np.uint8).data, memoryview(bytes(-flat.nbytes % _ALIGNMENT))]
    header = json.dumps([facts, layout]).encode()
    header += b" " * (-len(header) % _ALIGNMENT)
    checksum = zlib.crc32(header)
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([_PREFIX.pack(checksum, len(header)), header, *parts])


def unpack(data: bytes) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """What `pack` was given. The arrays are read-only."""
    checksum, header_size = _PREFIX.unpack_from(data) if len(data) > _PREFIX.size else (None, 0)
    if checksum != zlib.crc32(memoryview(data)[_PREFIX.size :]):
        raise InputError(
            "The run folder is damaged: stored data fails its checksum. "
            "Restore the folder from a copy, or start again with another --out."
        )
    offset = _PREFIX.size + header_size
    facts, layout = json.loads(data[_PREFIX.size : offset])
    arrays = {}
    for name, dtype, shape, count in layout:
        flat = np.frombuffer(data, dtype, count, offset)
        offset += flat.nbytes + -flat.nbytes % _ALIGNMENT
        arrays[name] = flat.reshape(shape) if count == math.prod(shape) else np.broadcast_to(flat[0], shape)
    return facts, arrays
