import numpy as np
import pytest

from gstream_kernels.compiler.columns import COLUMNS, read, write
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import total as sum_of_lanes


@hot_kernel
def double_row(rows, row):
    total = 0.0
    for at in range(0, rows.shape[1], COLUMNS):
        lanes = read(rows, row, at)
        write(rows, row, at, lanes + lanes)
        total += sum_of_lanes(lanes)
    return total


@pytest.mark.parametrize("width", [1, 7, 8, 9, 23])
def test_lanes_beyond_a_row_are_neither_read_nor_written(width):
    rows = np.arange(1.0, 1 + 9 * width).reshape(9, width)
    expected = rows.copy()
    expected[1] *= 2
    assert double_row(rows, 1) == expected[1].sum() / 2
    assert (rows == expected).all()
