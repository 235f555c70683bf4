"""One window with its graphs: distance rows in, statistics out."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gstream_kernels.arrays import Flags, Floats, Ints, Singles, SmallInts, aligned_zeros
from gstream_kernels.distances.matrix import Window, capacity_for
from gstream_kernels.distances.packed_triangle import is_folded, new_blocks, unpack_triangle
from gstream_kernels.knn.change_point import Profile, weights_of_evidence
from gstream_kernels.knn.edge_counts import new_profile
from gstream_kernels.knn.graph import RADIUS, new_graphs
from gstream_kernels.knn.sliding import (
    advance,
    build_graph,
    fill_adjacency,
    fill_window,
    runners_up,
    whole_profile,
)
from gstream_kernels.knn.stretch import Survey, survey
from gstream_kernels.parameters.stopping_rule import STATISTICS, Scale

CHUNK = 256
"""The most rows that `Scanner.advance` takes at once."""
_FEWEST = 5
"""Observations that make a graph."""
_FOLDED = np.zeros((0, 0), np.int32)


class Neighbours(NamedTuple):
    """A graph with its nodes in order of age."""

    adjacency: Flags
    runner_up: SmallInts  # Each node's (k+1)th nearest.


class Workspace:
    """Scratch memory that a thread's scanners share, so that each of thousands of streams stays small."""

    def __init__(self, size: int, graphs: int) -> None:
        self.peaks = np.zeros((CHUNK, graphs, len(STATISTICS)))
        self.scratch = (new_profile(size), self.peaks, np.zeros((2, capacity_for(size)), np.int32))
        self.distances = aligned_zeros((capacity_for(size) * is_folded(capacity_for(size)),) * 2, np.int32)
        self.graphs = tuple(new_graphs(graphs, capacity_for(size)))
        self.for_survey = new_profile(size), np.zeros(size)
        self.holds = (object(), 0)  # Whose distances these are, and at which position.


@functools.lru_cache(maxsize=64)
def _workspace(thread: int, size: int, graphs: int) -> Workspace:
    return Workspace(size, graphs)


@functools.lru_cache(maxsize=1024)
def _fitted(scales: tuple[Scale, ...], window: int, size: int) -> Ints:
    """A coarse graph keeps its share of a shorter stretch; a fine one keeps its k while there is room."""

    def fit(scale: Scale) -> Scale:
        k = max(min(scale.k, 5, size // 3), scale.k * size // window)
        margin = min(scale.min_lag, window - scale.max_lag)
        return Scale(min(k, size - 2), min(scale.min_lag, size), max(0, min(scale.max_lag, size - margin)))

    return np.array(scales if size == window else [fit(scale) for scale in scales], np.int64)


class Scanner:
    def __init__(
        self,
        size: int,
        scales: tuple[Scale, ...],
        xi: float,
        remeasure: Callable[[SmallInts], None] | None = None,
    ) -> None:
        """With `remeasure`, which fills in a whole matrix, a small window keeps no distances of its own."""
        self.size, self.scales, self.xi = size, scales, xi
        self.position = 0  # Of the next observation.
        self._identity, capacity = object(), capacity_for(size)  # A copy gets an identity of its own.
        self._remeasure, self._blocks = remeasure, new_blocks(0 if remeasure else capacity)
        self._own_distances = None if is_folded(capacity) else aligned_zeros((capacity, capacity), np.int32)
        self._tags, self._flat = np.zeros((2, capacity), np.int32)
        self._graphs = new_graphs(len(scales), capacity)
        splits = np.array([(size - scale.max_lag, size - scale.min_lag) for scale in scales])
        self._state = (self._blocks, self._tags, self._flat, *self._graphs, splits, float(xi))

    def _open(self) -> tuple[Workspace, SmallInts]:
        """The thread's workspace, and the full distance matrix, which lasts until another scanner is used."""
        space = _workspace(threading.get_ident(), self.size, len(self.scales))
        if self._own_distances is not None:
            return space, self._own_distances
        if space.holds != (self._identity, self.position):
            if self._remeasure:
                self._remeasure(space.distances)
            else:
                unpack_triangle(self._blocks, space.distances)
            space.holds = self._identity, self.position
        return space, space.distances

    def prepare(self) -> None:
        """Call it before the rows from which the distances are remeasured run ahead of the scanner."""
        self._open()

    @property
    def _window(self) -> Window:
        return Window(self._open()[1], self._tags, self._flat)

    def fill(self, rows: Singles, position: int, tags: SmallInts | None = None) -> None:
        """Start from a full window whose first observation is number `position`."""
        self.position = position + self.size
        window = self._window
        fill_window(window, self._blocks, rows, position)
        if tags is not None:
            self._tags[self._slots()] = tags
        for index, scale in enumerate(self.scales):
            build_graph(window, self._graphs, index, scale.k, position, self.position)

    def advance(self, rows: Singles, limits: Floats) -> Floats:
        """Take in rows, up to the first that takes a statistic above its limit (NaN: not wanted).

        Returns their peaks, as [row, scale, statistic], in memory that the next call overwrites.
        """
        space, distances = self._open()
        taken = advance(self._state, distances, rows, self.position, limits, space.scratch)
        self.position += taken
        space.holds = self._identity, self.position
        return space.peaks[:taken]

    def lend(self) -> tuple[tuple[Any, ...], SmallInts]:
        """For a kernel that advances it: the state, and the distances unless they are held folded."""
        return self._state, _FOLDED if self._own_distances is None else self._own_distances

    @property
    def tags(self) -> SmallInts:
        return self._tags[self._slots()]

    def profiles(self) -> list[Profile]:
        """The statistics at every split of the window."""
        informative = self._flat[(self.position - 1) % len(self._flat)] < self.size
        profiles = []
        for index, scale in enumerate(self.scales):
            values = new_profile(self.size)
            if informative:
                whole_profile(self._graphs, index, self.xi, values)
            profiles.append(Profile(scale, values[:, : self.size]))
        return profiles

    def survey(self, start: int, statistic: str, least: float = np.nan, tie_break: int = 0) -> Survey | None:
        """Of the observations from number `start` on, as if there were no others. None if they are too few.

        Their change is not sought if the statistic stays within `least`. A `tie_break` other than 0 settles
        ties afresh.
        """
        size, tags = min(self.size, self.position - start), self._tags
        if size < _FEWEST:
            return None
        if tie_break:
            random = np.random.default_rng([tie_break, *self.tags[-4:].view(np.uint32)])
            tags = random.integers(2**31, size=len(tags), dtype=np.int32)
        space, distances = self._open()
        is_built = size == self.size and not tie_break
        return Survey._make(
            survey(
                (distances, tags, self._flat),
                tuple(self._graphs) if is_built else space.graphs,
                is_built,
                _fitted(self.scales, self.size, size),
                (self.position - size, self.position),
                STATISTICS.index(statistic),
                (self.xi, *weights_of_evidence(statistic, self.xi)),
                least,
                space.for_survey,
            )
        )

    def adjacency(self, index: int) -> Flags:
        """Which nodes point at which, oldest first."""
        adjacency = np.empty((self.size, self.size), np.int8)
        fill_adjacency(self._window, self._graphs, index, adjacency)
        return adjacency.view(bool)

    def neighbours(self, index: int) -> Neighbours:
        slots = self._slots()
        runner_up = np.empty_like(slots)
        runners_up(self._window, self._graphs, index, slots, runner_up)
        ages = (runner_up - slots[0]) % len(self._tags)
        return Neighbours(self.adjacency(index), ages.astype(np.int32))

    def distances(self) -> Singles:
        """The window's distance matrix, oldest first."""
        slots = self._slots()
        distances = self._window.distances[slots][:, slots]
        np.fill_diagonal(distances, 0)
        return distances.view(np.float32)

    def ring(self) -> tuple[Singles, int]:
        """The distances by slot, until another scanner is used, and the slot of the window's oldest."""
        return self._open()[1].view(np.float32), (self.position - self.size) % len(self._tags)

    def duplicated_share(self) -> float:
        """The share of observations whose neighbours in the finest graph are all copies of them."""
        absent, radius = self._graphs.nodes[0, 0], self._graphs.nodes[0, RADIUS]
        return (len(radius) - np.count_nonzero(radius | absent)) / self.size

    def _slots(self) -> Ints:
        return np.arange(self.position - self.size, self.position) % len(self._tags)
