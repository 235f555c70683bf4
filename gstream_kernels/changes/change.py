"""What a stream reports: a change, what moved in it, and the evidence for it. Imports no numba."""

import sys
import zlib
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats, Ints, Singles, Words
from gstream_kernels.errors import InputError
from gstream_kernels.serialization import State, pack, unpack
from gstream_kernels.snapshot_migrations import Part

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MOST_DRIVERS = 10
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_COMPRESSOR = zstd.ZstdCompressor(level=-1)
"""It has a lock of its own. Making one takes as long as using it."""


class Driver(NamedTuple):
    """A feature that moved. Means and standard deviations are in the user's units."""

    column: int  # Its position in a dense row, or its id in a sparse one.
    before: float
    after: float
    spread_before: float
    spread_after: float
    score: float  # How far it moved, against its usual variation.


class _Stored:
    _PART: ClassVar[Part]

    def to_bytes(self) -> bytes:
        return _COMPRESSOR.compress(pack(vars(self)), _COMPRESSOR.FLUSH_FRAME)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        what = f"This {cls._PART}"
        try:  # Up to snapshot version 4, zlib was used.
            packed = zstd.decompress(data) if data[:4] == _ZSTANDARD else zlib.decompress(data)
        except (zstd.ZstdError, zlib.error):
            raise InputError(f"{what} was not written by gstream, or is damaged.") from None
        return cls(**unpack(packed, what, cls._PART))


@dataclass(frozen=True, eq=False)
class Evidence(_Stored):
    """
    The window around a change, in at most 40 KB.

    Times are positions or, where observations have times, whole-number stamps: for dates, microseconds
    since 1970.

    Attributes
    ----------
    heatmap : numpy.ndarray
        Mean distances among up to 64 runs of observations: 0 nearest, 255 farthest.
    heatmap_times : numpy.ndarray
        Each run's first time.
    split : float
        Where the change falls along the heatmap, in runs.
    values, value_times : numpy.ndarray
        The statistic at up to 256 latest observations, and their times.
    columns : numpy.ndarray
        Up to 1,024 features: all that are in use, or those that moved most.
    before, after : numpy.ndarray
        Their means on each side of the change.
    count_before, count_after : int
        The observations on each side.

    Examples
    --------
    >>> rows = np.random.default_rng(1).normal(size=(400, 20))
    >>> rows[300:] += 2
    >>> evidence = gstream.Detector().update_many(rows)[0].evidence
    >>> evidence.heatmap.shape, evidence.before.shape
    ((64, 64), (20,))
    """

    _PART = "evidence"

    heatmap: NDArray[np.uint8]
    heatmap_times: Ints
    split: float
    values: Singles
    value_times: Ints
    columns: Words
    before: Floats
    after: Floats
    count_before: int
    count_after: int


@dataclass(frozen=True, eq=False)
class Trace(_Stored):
    """Each statistic over a stream's life, in up to 256 bins of `stride` observations."""

    _PART = "trace"

    statistics: list[str]
    stride: int
    times: Ints  # Each bin's first time.
    values: Singles  # [statistic, bin]: the greatest value,
    thresholds: Singles  # and the threshold when it was reached.


@dataclass(frozen=True)
class Change:
    """An alarm as one stream knows it. Indices count observations from 0; times are the caller's stamps."""

    statistic: str
    index: int
    change_index: int
    last_seen_index: int
    time: int
    change_time: int
    last_seen_time: int
    value: float
    threshold: float
    k: int
    open: bool
    kind: str
    severity: float
    drivers: tuple[Driver, ...]
    evidence: Evidence = field(compare=False, repr=False)
    surprise: float | None = None
    """Observations of this stream between changes as large. None where the threshold promises no rate."""
    page: bool = True
    remark: str = ""
    """Whole sentences that belong in its description, such as that a cycle is not yet known."""
    ending: str | None = None
    """Once it has closed: recovered, new-normal, or superseded by a page for the same change."""

    def updated(self, **fields: Any) -> "Change":
        """As `dataclasses.replace`, which takes several times as long, and is needed at every crossing."""
        change, own = object.__new__(Change), self.__dict__
        change.__dict__.update(own, **fields)
        if len(change.__dict__) > len(own):
            raise TypeError(f"A change has no {', '.join(fields.keys() - own.keys())}.")
        return change

    def __getstate__(self) -> State:
        """Plain tuples are pickled many times faster than named ones."""
        return self.__dict__ | {"drivers": list(map(tuple, self.drivers))}

    def __setstate__(self, state: State) -> None:
        self.__dict__.update(state, drivers=tuple(map(Driver._make, state["drivers"])))

    def state(self) -> State:
        return vars(self) | {"evidence": vars(self.evidence)}

    @classmethod
    def from_state(cls, state: State) -> "Change":
        state["drivers"] = tuple(Driver(*driver) for driver in state["drivers"])
        state["evidence"] = Evidence(**state["evidence"])
        return cls(**state)
