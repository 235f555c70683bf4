"""Plain values and arrays as bytes, with a format version and a checksum. Nothing in them is ever run.

The layout is the magic number, the version, a CRC-32 of the rest, the length of a JSON header, the header,
and the arrays' bytes in little-endian order. In the header an array stands as its type, shape and offset,
with a fourth item if it is one repeated value, which is stored once. Arrays start at multiples of 8 bytes, so
that they can be used where they lie. Version 1 neither aligned nor shortened them.
"""

import functools
import json
import math
import struct
import zlib
from typing import Any

import numpy as np

from gstream_kernels.errors import InputError
from gstream_kernels.snapshot_migrations import SNAPSHOT, Part, parts_of

_MAGIC = b"GSTREAM\n"
_FRAME = struct.Struct("<8sII")
_LENGTH = struct.Struct("<Q")
_ALIGNMENT = 8
_COPIED = 2**14
"""An array of fewer bytes is quicker to copy than to view."""

State = dict[str, Any]


def pack(state: State, *, version: int | None = None) -> bytes:
    """Only a migration gives a `version`: that of the state which it has made."""
    buffers: list[bytes | memoryview] = []
    size = 0

    def describe(value: object) -> object:
        nonlocal size
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            raise TypeError(f"{type(value).__name__} cannot be stored")
        dtype, name = _stored_type(value.dtype)
        array = value.astype(dtype, copy=False)
        description = [name, array.shape, size]
        data = array.tobytes() if array.nbytes < _COPIED else array.ravel().view(np.uint8).data
        if _is_one_value(data, dtype.itemsize):
            data = data[: dtype.itemsize]
            description.append("repeated")
        buffers.append(data)
        if padding := -len(data) % _ALIGNMENT:
            buffers.append(bytes(padding))
        size += len(data) + padding
        return {"__array__": description}

    header = json.dumps(state, default=describe, separators=(",", ":"), check_circular=False).encode()
    header += b" " * (-len(header) % _ALIGNMENT)
    body = [_LENGTH.pack(len(header)), header, *buffers]
    version = version or SNAPSHOT.version
    return b"".join([_FRAME.pack(_MAGIC, version, _checksum(version, *body)), *body])


def unpack(data: bytes, what: str, part: Part, *, copy: bool = True, if_damaged: str | None = None) -> State:
    """What `pack` was given, as the present version would have it.

    `what` names the data in an error, as in "This saved detector", and `if_damaged` replaces the message for
    damage. Without `copy`, the arrays are read-only views of `data`.
    """
    version, state = unpack_as_stored(data, what, copy=copy, if_damaged=if_damaged)
    for step in SNAPSHOT.steps_from(version, what):
        for inner in parts_of(part, state):
            step(*inner)
    return state


def view_of_packed(data: bytes) -> State:
    """Of what this very process has just packed, so without a check. The arrays are read-only views."""
    return _revived(memoryview(data)[_FRAME.size :], copy=False)


def unpack_as_stored(
    data: bytes, what: str, *, copy: bool, if_damaged: str | None = None
) -> tuple[int, State]:
    """The version, and the state as that version wrote it."""
    if len(data) < _FRAME.size + _LENGTH.size or not data.startswith(_MAGIC):
        raise InputError(if_damaged or f"{what} was not written by gstream, or is cut short.")
    _, version, checksum = _FRAME.unpack_from(data)
    SNAPSHOT.steps_from(version, what)  # Refuses a newer one, whose checksum may be of another kind.
    body = memoryview(data)[_FRAME.size :]
    if _checksum(version, body) != checksum:
        raise InputError(if_damaged or f"{what} is damaged: its checksum does not match.")
    return version, _revived(body, copy=copy)


def _revived(body: memoryview, *, copy: bool) -> State:
    start = _LENGTH.size + _LENGTH.unpack_from(body)[0]

    def revive(value: State) -> Any:
        if "__array__" not in value:
            return value
        dtype, shape, offset, *repeated = value["__array__"]
        flat = np.frombuffer(body, dtype, 1 if repeated else math.prod(shape), start + offset)
        array = np.broadcast_to(flat, shape) if repeated else flat.reshape(shape)
        return array.copy() if copy else array

    state: State = json.loads(bytes(body[_LENGTH.size : start]), object_hook=revive)
    return state


def _checksum(version: int, *parts: bytes | memoryview) -> int:
    """It starts from the version, so that damage cannot pass one version off as another."""
    checksum = version - 1
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return checksum


@functools.lru_cache(maxsize=64)
def _stored_type(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], str]:
    little = dtype.newbyteorder("<")
    return (dtype if little == dtype else little), little.str


def _is_one_value(data: bytes | memoryview, size: int) -> bool:
    """Bit for bit: minus zero is not zero, and a NaN is itself."""
    if len(data) <= size or size not in (1, 2, 4, 8) or data[:size] != data[-size:]:
        return False
    if isinstance(data, bytes):
        return data[size:] == data[:-size]
    bits = np.frombuffer(data, f"u{size}")
    return bool((bits == bits[0]).all())


_COLLECTIONS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}


def encode_object(value: object) -> Any:
    """A user's observation in a form that `pack` takes and `decode_object` undoes, types included."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject and value.dtype.kind != "V":
        return value if isinstance(value, np.ndarray) else ["scalar", np.array(value)]
    if type(value) is bytes:
        return ["bytes", value.hex()]
    if type(value) is dict:
        return ["dict", [encode_object(pair) for pair in value.items()]]
    if isinstance(value, list | tuple | set | frozenset) and type(value) in _COLLECTIONS.values():
        return [type(value).__name__, [encode_object(item) for item in value]]
    raise InputError(
        f"Observations of type {type(value).__name__} cannot be stored. Use text, bytes, numbers, "
        "NumPy arrays, or lists, tuples, sets and dicts of them."
    )


def decode_object(stored: Any) -> Any:
    if not isinstance(stored, list):
        return stored
    name, content = stored
    if name == "scalar":
        return content[()]
    if name == "bytes":
        return bytes.fromhex(content)
    return (dict if name == "dict" else _COLLECTIONS[name])(decode_object(item) for item in content)
