"""Tests a graph for serial dependence, under any distance: are neighbours in time its neighbours too?"""

import math

import numpy as np

from gstream_kernels.knn.scanner import Scanner

_EVIDENT = 4.5  # Standard errors.


def thinning_needed(scanner: Scanner, split: int = 0) -> int:
    """1 if the window looks independent; else the least gap in time at which observations are unalike.

    A change at `split` is not taken for dependence: each side is compared with itself.
    """
    adjacency = scanner.adjacency(len(scanner.scales) - 1)
    sides = []
    for side in adjacency[:split, :split], adjacency[split:, split:]:
        if pairs := len(side) * (len(side) - 1):  # A pair has no edge, one or two.
            edges, mutual = np.count_nonzero(side), np.count_nonzero(side & side.T.copy())
            mean = 2 * edges / pairs
            sides.append((side, mean, 2 * (edges + mutual) / pairs - mean * mean))

    def excess(gap: int) -> float:
        surplus = variance = 0.0
        for side, mean, each in sides:
            ahead, behind = side.diagonal(gap), side.diagonal(-gap)
            surplus += int(np.count_nonzero(ahead) + np.count_nonzero(behind)) - len(ahead) * mean
            variance += len(ahead) * each
        return surplus / math.sqrt(variance) if variance > 0 else 0.0

    if excess(1) < _EVIDENT:
        return 1
    return next((gap for gap in range(2, len(adjacency) // 2) if excess(gap) < 1), len(adjacency) // 2)
