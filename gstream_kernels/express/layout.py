"""What a stream lends to the compiled step, and the scratch memory that the step works in.

The parts of a stream give these fields, in this order, as plain tuples: numba takes those in far faster. A
part that a stream lacks is lent as the empty one here.
"""

from typing import Any, NamedTuple

import numpy as np

from gstream_kernels.adjustments.held import UNADJUSTED, Held
from gstream_kernels.arrays import Flags, Floats, Ints, Singles, SmallInts, aligned_zeros
from gstream_kernels.changes.trace import TraceRecorder
from gstream_kernels.channels.feature.cusums import Cusums
from gstream_kernels.channels.novelty.memory import Memory
from gstream_kernels.channels.novelty.rarity import Rarity
from gstream_kernels.compiler.simd import LANES
from gstream_kernels.distances.dense import NO_SQUARES, NO_TILES
from gstream_kernels.distances.dense_no_copy import NoCopyStore
from gstream_kernels.distances.matrix import capacity_for
from gstream_kernels.knn.scanner import Scanner, Workspace
from gstream_kernels.observations.ring_buffer import RingBuffer
from gstream_kernels.parameters.stopping_rule import Scale
from gstream_kernels.seasons.cycle import Cycle
from gstream_kernels.seasons.dial import Dial
from gstream_kernels.seasons.ledger import Ledger
from gstream_kernels.seasons.profile import Profile

STATUS, POSITION, ATTEND_AT, LOAN = range(4)
"""A seat's header: its status, the observations taken, the count at which a look is due, and a number that
no other loan has."""
RECALLED, READY, WAITING = range(3)
"""The stream's arrays may have been replaced; it takes rows; its latest row waits for a look."""
GRAPH, FEATURE, NOVELTY = range(3)


class Ring(NamedTuple):
    singles: Singles  # One of these two is empty.
    doubles: Floats
    times: Ints
    ticks: Ints


class Seasons(NamedTuple):
    dial: Dial
    clock: Ints
    ledger: Ledger
    profile: Profile
    tracks: Floats
    summer: Floats


class Store(NamedTuple):
    tiles: Singles  # Empty if the window is read from the stream's past.
    squares: Floats
    centre: Floats
    scale: float
    term: int
    finish: int


class Graph(NamedTuple):
    adjustment: Held
    store: Store
    scanner: tuple[Any, ...]
    distances: SmallInts  # Empty if they are held folded.
    limits: Floats
    statistic: int
    threshold: float
    look_at: int
    recorder: TraceRecorder


class Feature(NamedTuple):
    cusums: tuple[Any, ...]
    oldest: int
    ranked: int
    threshold: float
    recorder: TraceRecorder


class Novelty(NamedTuple):
    held: tuple[Any, ...]
    born: int
    threshold: float
    watched: float
    recorder: TraceRecorder


class Shape(NamedTuple):
    width: int
    history: int
    passed_over: int  # The caller's index, less the position.
    columns: Ints  # The caller's, for each of the channels'. Empty if they are the same.
    hidden: Flags  # The features that the graph takes as zeros. Empty unless it has a past of its own.
    least: float  # Of the values that the metric takes.
    follows_clock: bool  # If not, cycles go by position.
    has_dial: bool
    has_cycle: bool  # If not, the raw ring serves for all three.
    graph_takes_adjusted: bool
    has_graph: bool
    has_feature: bool
    has_novelty: bool


class Loan(NamedTuple):
    header: Ints
    outcomes: Floats  # For each channel: its latest value, and a `Heed`.
    shape: Shape
    raw: Ring
    adjusted: Ring
    seasonal: Ring
    past: Ring  # The graph's.
    seasons: Seasons
    graph: Graph
    feature: Feature
    novelty: Novelty


class Scratch(NamedTuple):
    holds: Ints  # The loan whose window is in `distances` and `tiles`.
    rows: Floats  # [4, 1, feature]: the row, the same without its cycle, that cycle, and the graph's row.
    repeated: Flags
    values: Floats  # [1, 1, 1]
    measured: Singles  # The new row's distances.
    tiles: Singles
    block: Singles
    distances: SmallInts
    scanning: tuple[Any, ...]


def new_scratch(window: int, graphs: int, width: int) -> Scratch:
    space = Workspace(window, graphs)
    return _scratch(window, width, space.distances, space.scratch)


def _scratch(window: int, width: int, distances: SmallInts, scanning: tuple[Any, ...]) -> Scratch:
    capacity = capacity_for(window)
    shared = width * NoCopyStore.fits(window, width)
    return Scratch(
        np.zeros(1, np.int64),
        np.zeros((4, 1, width)),
        np.zeros((1, width), bool),
        np.zeros((1, 1, 1)),
        aligned_zeros((1, capacity), np.float32),
        aligned_zeros((capacity // LANES, shared, LANES), np.float32),
        aligned_zeros((LANES, shared), np.float32),
        distances,
        scanning,
    )


def _empty_loan() -> Loan:
    ring, recorder = Ring(*RingBuffer(0).lend()), TraceRecorder.empty()
    cycle, scanner = Cycle(Dial(2, 2, 1, 0, 2, False, False)), Scanner(6, (Scale(1, 2, 4),), 1.0)
    store = Store(NO_TILES, NO_SQUARES, np.zeros(0), 1.0, 0, 0)
    return Loan(
        np.zeros(LOAN + 1, np.int64),
        np.zeros((NOVELTY + 1, 2)),
        Shape(0, 0, 0, np.zeros(0, np.int64), np.zeros(0, bool), 0.0, *[False] * 7),
        ring,
        ring,
        ring,
        ring,
        Seasons(cycle.dial, cycle.clock, cycle.ledger, cycle.profile, cycle.tracks, cycle.summer),
        Graph(UNADJUSTED, store, *scanner.lend(), np.zeros(0), 0, 0.0, 0, recorder),
        Feature(tuple(Cusums.empty(1)), 0, 0, 0.0, recorder),
        Novelty((*Memory.empty(1, True), *Rarity.empty(1)), 0, 0.0, 0.0, recorder),
    )


def plain(value: Any) -> Any:
    """Named tuples as plain ones, all the way down."""
    return tuple(map(plain, value)) if isinstance(value, tuple) else value


EMPTY = _empty_loan()
_NO_SLOTS = np.zeros((0, 0), np.int32)
EMPTY_SCRATCH = _scratch(6, 0, _NO_SLOTS, (np.zeros((0, 0)), np.zeros((0, 0, 0)), _NO_SLOTS))
"""A real workspace calls a kernel, which an import must not wait for."""
