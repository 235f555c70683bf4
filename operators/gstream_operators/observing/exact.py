"""Sums that do not depend on the order of their terms, or on how the terms were first grouped.

Adding and then subtracting a large power of two rounds a value to a coarse grid, on which a whole group adds
without error. What the rounding left over is summed the same way on a finer grid. (Rump, Ogita and Oishi call
this step ExtractVector.) Groups are runs of rows, given by the row at which each starts.
"""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def exact_terms(values: Floats, starts: NDArray[np.intp]) -> list[Floats]:
    """For each group and column, a few numbers whose true sum is the group's true sum."""
    sizes = np.diff(starts, append=len(values))
    headroom = np.frexp(sizes + 1)[1][:, np.newaxis]
    terms = []
    while True:
        largest = np.maximum.reduceat(np.abs(values), starts)
        pivots = np.repeat(np.ldexp(1.0, np.frexp(largest)[1] + headroom), sizes, axis=0)
        coarse = (values + pivots) - pivots
        terms.append(np.add.reduceat(coarse, starts))
        values = values - coarse
        if not values.any():
            return terms


def exact_sums(values: Floats, starts: NDArray[np.intp]) -> Floats:
    """Each group's true sum, rounded once, as `math.fsum` gives it."""
    if len(starts) == len(values):
        return values + 0.0  # Which turns -0.0 into 0.0, as summing does.
    terms = exact_terms(values, starts)
    sums = terms[0] + (terms[1] if len(terms) > 1 else 0.0)
    if len(terms) > 2:
        for place in zip(*np.nonzero(np.any(terms[2:], axis=0)), strict=True):
            sums[place] = math.fsum(term[place] for term in terms)
    return sums
