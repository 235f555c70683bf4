"""A finished graph as sets of bits, in which the edges between groups of nodes are counted 64 at a time."""

import numpy as np

from gstream_kernels.arrays import Flags, Ints
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import lowest_bit

OUT, IN = range(2)


def links_of(adjacency: Flags) -> Ints:
    """As [node, OUT or IN, word]: the nodes that it points at, and those that point at it."""
    size = len(adjacency)
    links = np.zeros((size, 2, -(-size // 64)), "<i8")
    links.view(np.uint8)[:, OUT, : -(-size // 8)] = np.packbits(adjacency, axis=1, bitorder="little")
    _add_sources(links)
    return links


@hot_kernel
def _add_sources(links: Ints) -> None:
    for node in range(len(links)):
        for word in range(links.shape[2]):
            bits = links[node, OUT, word]
            while bits:
                links[np.uintp(64 * word + lowest_bit(bits)), IN, node >> 6] |= 1 << (node & 63)
                bits &= bits - 1
