from typing import NamedTuple

import numba
import numpy as np
import pytest

from gstream_kernels.compiler.loans import borrower, lender, words_in


class Example(NamedTuple):
    cube: np.ndarray
    inner: tuple


EXAMPLE = Example(np.zeros((0, 0, 0), np.int16), (0.0, False, 0, np.zeros(0, bool)))
lend, borrow = lender(EXAMPLE), borrower(EXAMPLE)


@numba.njit
def write(address, value):
    lend(address, value)


def test_a_kernel_reads_and_writes_the_very_arrays_that_were_lent():
    @numba.njit
    def use(address):
        loan = borrow(address)
        loan.cube[1, 2, 3] = -7
        return loan.cube.sum(), loan.inner[:3], loan.inner[3].sum()

    cube, flags = np.ones((2, 3, 5), np.int16), np.array([True, False, True])
    row = np.full(words_in(EXAMPLE) + 1, 99)
    write(row.ctypes.data, (cube, (-0.25, True, -(2**60), flags)))
    assert use(row.ctypes.data) == (22, (-0.25, True, -(2**60)), 2)
    assert cube[1, 2, 3] == -7
    assert row[-1] == 99


@pytest.mark.parametrize(
    "cube", [np.ones((2, 2, 2)), np.ones((2, 2), np.int16), np.ones((2, 2, 4), np.int16)[..., ::2]]
)
def test_an_array_of_another_type_or_layout_is_refused(cube):
    row = np.zeros(words_in(EXAMPLE), np.int64)
    with pytest.raises(numba.TypingError, match=r"A loan must hold|can be lent"):
        write(row.ctypes.data, (cube, EXAMPLE.inner))
