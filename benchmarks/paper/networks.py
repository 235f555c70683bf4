"""Configuration-model networks, as flattened adjacency matrices."""

from dataclasses import dataclass

import numpy as np

from benchmarks.paper.compiling import compiled
from gstream_kernels.arrays import Floats, Ints

_REDRAWS = 50
"""A network is begun again after this many unusable stubs in a row."""


@dataclass(frozen=True)
class Networks:
    """Networks without loops or repeated edges. A directed one has equal in- and out-degrees."""

    degrees: tuple[int, ...]
    directed: bool
    highest: tuple[int, ...] | None = None  # If given, each network draws its degrees from `degrees` to this.

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        nodes = len(self.degrees)
        degrees = random.integers(self.degrees, self.highest or self.degrees, (count, nodes), endpoint=True)
        networks = np.zeros((count, nodes, nodes))
        _wire_all(random, degrees, self.directed, networks)
        return networks.reshape(count, -1)


@compiled
def _wire_all(random: np.random.Generator, degrees: Ints, directed: bool, networks: Floats) -> None:
    for i in range(len(networks)):
        while not _wire(random, np.repeat(np.arange(degrees.shape[1]), degrees[i]), directed, networks[i]):
            networks[i] = 0


@compiled
def _wire(random: np.random.Generator, stubs: Ints, directed: bool, adjacency: Floats) -> bool:
    """Join stubs at random, drawing again in place of a loop or a repeat. False at a dead end."""
    heads = stubs.copy() if directed else stubs
    free = len(stubs)
    while free:
        for _ in range(_REDRAWS):
            first, second = int(random.random() * free), int(random.random() * free)
            tail, head = stubs[first], heads[second]
            if tail != head and not adjacency[tail, head]:
                break
        else:
            return False
        adjacency[tail, head] = 1
        if directed:
            free -= 1
            stubs[first], heads[second] = stubs[free], heads[free]
        else:
            adjacency[head, tail] = 1
            free -= 2
            stubs[max(first, second)] = stubs[free + 1]
            stubs[min(first, second)] = stubs[free]
    return True
