"""Observations as callers hand them over, and the checks that they pass first."""

from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats, Ints, Words
from gstream_kernels.errors import InputError

MAX_WIDTH = 1_000_000
MAX_HELD_VALUES = 500_000_000
"""Features times observations that one stream may hold: 4 GB."""
LARGEST_VALUE = 1e150
"""Squares of larger values could overflow."""


class SparseRows(NamedTuple):
    """Counts by id. Row i has `values[starts[i] : starts[i + 1]]`; an id appears at most once in a row."""

    starts: Ints
    ids: Words
    values: Floats


def check_width(width: int, held: int) -> None:
    if width == 0:
        raise InputError("An observation needs at least one value.")
    if width > MAX_WIDTH or width * held > MAX_HELD_VALUES:
        raise InputError(
            f"Observations of {width:,} values are too large: the limits are {MAX_WIDTH:,} values each, and "
            f"{MAX_HELD_VALUES:,} in the {held:,} that a stream holds. Use fewer features or a shorter window."
        )


def check_values(rows: Floats, first_index: int) -> None:
    if rows.size and not (rows.min() >= -LARGEST_VALUE and rows.max() <= LARGEST_VALUE):
        row, column = np.argwhere(~(np.abs(rows) <= LARGEST_VALUE))[0]
        raise InputError(
            f"Observation {first_index + row} holds {rows[row, column]} at position {column}. "
            f"Values must be finite, and at most {LARGEST_VALUE:g} in size."
        )
