"""Observations in the form in which edit distance, or the user's own function, is given them."""

from itertools import pairwise

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.objects import Objects
from gstream_kernels.rows import SparseRows
from gstream_operators.observing.recipe import Recipe


def as_objects(rows: Floats | SparseRows, recipe: Recipe) -> Objects:
    """Features keep their shape. A grid is a vector, and other counts are a dict by category or edge."""
    if not isinstance(rows, SparseRows):
        return rows.reshape(-1, *recipe.shape)
    if recipe.grid:
        dense = np.zeros((len(rows.starts) - 1, recipe.grid.outside + 1))
        dense[np.repeat(np.arange(len(dense)), np.diff(rows.starts)), rows.ids] = rows.values
        return dense
    entries = list(zip(rows.ids.tolist(), rows.values.tolist(), strict=True))
    return [dict(sorted(entries[first:stop])) for first, stop in pairwise(rows.starts.tolist())]
