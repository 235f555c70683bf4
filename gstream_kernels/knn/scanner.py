"""One window with its graphs: distance rows in, statistics out."""

import functools
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Flags, Floats, Ints, Singles, SmallInts, aligned_zeros
from gstream_kernels.distances.matrix import Window, capacity_for
from gstream_kernels.distances.packed_triangle import new_blocks, unpack_triangle
from gstream_kernels.knn.edge_counts import new_profile
from gstream_kernels.knn.graph import RADIUS, Graphs, new_graphs
from gstream_kernels.knn.sliding import advance, build_graph, fill_window, runners_up, whole_profile
from gstream_kernels.parameters.stopping_rule import STATISTICS, Scale

CHUNK = 256
"""The most rows that `Scanner.advance` takes at once."""


class Neighbours(NamedTuple):
    """A graph with its nodes in order of age."""

    adjacency: Flags
    runner_up: SmallInts  # Each node's (k+1)th nearest.


@dataclass(frozen=True, eq=False)
class Profile:
    """One graph's statistics at each split of a stretch of the window."""

    scale: Scale  # As fitted to the stretch.
    values: Floats  # [statistic, x], where x observations of the stretch come before the split.

    def peak(self, statistic: int) -> float:
        size = self.values.shape[1]
        scanned = self.values[statistic, size - self.scale.max_lag : size - self.scale.min_lag + 1]
        return float(scanned.max(initial=-np.inf))


class _Workspace:
    """Scratch memory that a thread's scanners share, so that each of thousands of streams stays small."""

    def __init__(self, size: int, graphs: int, folded: bool) -> None:
        self.peaks = np.zeros((CHUNK, graphs, len(STATISTICS)))
        self.scratch = (new_profile(size), self.peaks, np.zeros((2, capacity_for(size)), np.int32))
        self.distances = aligned_zeros((capacity_for(size) * folded,) * 2, np.int32)
        self.holds = (object(), 0)  # Whose distances these are, and at which position.


@functools.lru_cache(maxsize=64)
def _workspace(thread: int, size: int, graphs: int, folded: bool) -> _Workspace:
    return _Workspace(size, graphs, folded)


class Scanner:
    def __init__(self, size: int, scales: tuple[Scale, ...], xi: float) -> None:
        self.size, self.scales, self.xi = size, scales, xi
        self.position = 0  # Of the next observation.
        self._identity, capacity = object(), capacity_for(size)  # A copy gets an identity of its own.
        self._blocks = new_blocks(capacity)
        self._own_distances = None if len(self._blocks) else aligned_zeros((capacity, capacity), np.int32)
        self._tags, self._flat = np.zeros((2, capacity), np.int32)
        self._graphs = new_graphs(len(scales), capacity)
        splits = np.array([(size - scale.max_lag, size - scale.min_lag) for scale in scales])
        self._state = (self._blocks, self._tags, self._flat, *self._graphs, splits, xi)

    def _open(self) -> tuple[_Workspace, SmallInts]:
        """The thread's workspace, and the full distance matrix, which lasts until another scanner is used."""
        space = _workspace(threading.get_ident(), self.size, len(self.scales), self._own_distances is None)
        if self._own_distances is not None:
            return space, self._own_distances
        if space.holds != (self._identity, self.position):
            unpack_triangle(self._blocks, space.distances)
            space.holds = self._identity, self.position
        return space, space.distances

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

    @property
    def tags(self) -> SmallInts:
        return self._tags[self._slots()]

    def profiles(self, start: int | None = None, tie_break: int = 0) -> list[Profile]:
        """The statistics of the window's observations from number `start` on, as if there were no others.

        A `tie_break` other than 0 settles ties afresh. A stretch too short for a graph has no profiles.
        """
        size = self.size if start is None else min(self.size, self.position - start)
        window = self._window
        if tie_break:
            tags = np.random.default_rng([tie_break, *self.tags[-4:].view(np.uint32)])
            window = window._replace(tags=tags.integers(2**31, size=len(window.tags), dtype=np.int32))
        graphs: Graphs = self._graphs
        scales = self.scales
        if size < self.size or tie_break:
            scales = tuple(self._fit(scale, size) for scale in self.scales) if size >= 5 else ()
            graphs = new_graphs(len(scales), len(window.tags))
            for index, scale in enumerate(scales):
                build_graph(window, graphs, index, scale.k, self.position - size, self.position)
        informative = window.flat[(self.position - 1) % len(window.flat)] < size
        profiles = []
        for index, scale in enumerate(scales):
            values = new_profile(size)
            if informative:
                whole_profile(graphs, index, self.xi, values)
            profiles.append(Profile(scale, values[:, :size]))
        return profiles

    def _fit(self, scale: Scale, size: int) -> Scale:
        """A coarse graph keeps its share of a shorter stretch; a fine one keeps its k while there is room."""
        if size == self.size:
            return scale
        k = max(min(scale.k, 5, size // 3), scale.k * size // self.size)
        margin = min(scale.min_lag, self.size - scale.max_lag)
        return Scale(min(k, size - 2), min(scale.min_lag, size), max(0, min(scale.max_lag, size - margin)))

    def adjacency(self, index: int) -> Flags:
        slots, capacity = self._slots(), len(self._tags)
        bits = np.unpackbits(self._graphs.edges[index, slots].view(np.uint8), axis=1, bitorder="little")
        older = bits[:, slots[0] : min(slots[0] + self.size, capacity)]
        return np.concatenate([older, bits[:, : self.size - older.shape[1]]], axis=1).view(bool)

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

    def duplicated_share(self) -> float:
        """The share of observations whose neighbours in the finest graph are all copies of them."""
        return float(np.mean(self._graphs.nodes[0, RADIUS, self._slots()] == 0))

    def _slots(self) -> Ints:
        return np.arange(self.position - self.size, self.position) % len(self._tags)
