"""Lanes and spans against NumPy, on this processor and on one without its instructions."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from gstream_kernels.compiler import simd
from gstream_kernels.compiler.simd import LANES
from gstream_kernels.compiler.spans import inside, span, whole


@numba.njit
def scaled_where_positive(rows, width, out):
    for j in range(0, width, LANES):
        at = span(j, width)
        values = simd.doubles(rows[1, at])
        out[0, at] = simd.square_root(abs(values)) / 3 - 1
        out[1, span(j, inside(at) & (values > 0))] += simd.multiply_add(values, 2, 1)


@numba.njit
def across_lanes(floats, numbers, out):
    values, counts = floats[whole(0)], numbers[whole(0)]
    out[0, whole(0)] = simd.running_totals(counts)
    out[1, whole(0)] = simd.compressed(counts, values > 0)
    out[2, whole(0)] = simd.repeat_lane(values, numbers[0] & 15)
    out[3, whole(0)] = simd.clipped(counts, -20, 30)
    out[4, whole(0)] = simd.bits_of(simd.doubles(values))
    out[5, whole(0)] = simd.where(counts < 10, simd.rounded(values), -1)
    return simd.total(values), simd.chosen(values > 0)


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_a_span_reaches_only_its_own_places(dtype):
    for width in 1, 15, 16, 17, 40:
        rows = np.random.default_rng(width).integers(-99, 99, (2, 48)).astype(dtype)
        out, expected, values = np.ones((2, 48)), np.ones((2, 48)), rows[1, :width].astype(float)
        scaled_where_positive(rows, width, out)
        expected[0, :width] = np.sqrt(abs(values)) / 3 - 1
        expected[1, :width] += (2 * values + 1) * (values > 0)
        assert (out == expected).all()


def test_work_across_lanes_is_exact():
    random, out = np.random.default_rng(0), np.zeros((6, LANES))
    floats, numbers = random.normal(0, 9, LANES).astype(np.float32), random.integers(-50, 50, LANES, np.int32)
    summed, bits = across_lanes(floats, numbers, out)
    assert (out[0] == numbers.cumsum()).all()
    assert out[1].tolist() == [*numbers[floats > 0], *np.zeros((floats <= 0).sum())]
    assert (out[2] == floats[numbers[0] & 15]).all()
    assert (out[3] == numbers.clip(-20, 30)).all()
    assert (out[4] == floats.astype(np.float64).view(np.int64) >> 32).all()
    assert (out[5] == np.where(numbers.view(np.uint32) < 10, np.rint(floats), -1)).all()
    assert bits == (floats > 0) @ 2 ** np.arange(LANES)
    while len(floats) > 1:
        floats = np.add(*np.split(floats, 2))
    assert summed == floats[0]


@pytest.mark.slow
def test_the_plainest_processor_gives_the_same():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, "-m", "not slow"]
    plain = os.environ | {"NUMBA_CPU_NAME": "generic"}
    done = subprocess.run(command, env=plain, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
