"""Summaries of arrays in which NaN stands for a missing value. None of them warns."""

import functools
import math

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.compiler.simd import LANES, doubles, maximum, minimum, total, where
from gstream_kernels.compiler.spans import inside, span, whole

TINY = 1e-7
"""In a ledger's units, what single precision cannot tell from zero."""


def median(values: Floats, axis: int, lower: bool = False) -> Floats:
    """NaN where there is no value. `lower` takes the lesser of two middle values."""
    blocks, medians = _along(values, axis)
    if blocks.shape[2] == 1:
        _middles(np.sort(blocks[:, :, 0]), lower, medians.reshape(-1))
    else:
        count = blocks.shape[1]
        _sort_by_network(blocks, _network(count), lower, np.empty((count, LANES)), medians.reshape(-1))
    return medians


def mean(values: Floats, axis: int, empty: float = 0.0) -> Floats:
    """`empty` where there is no value."""
    blocks, means = _along(values, axis)
    _means(blocks, empty, means.reshape(-1))
    return means


def _along(values: Floats, axis: int) -> tuple[Floats, Floats]:
    """The values as [before the axis, along it, after it], and room for a summary along it."""
    shape, axis = values.shape, axis % values.ndim
    before, after = shape[:axis], shape[axis + 1 :]
    blocks = np.ascontiguousarray(values).reshape(math.prod(before), shape[axis], math.prod(after))
    return blocks, np.empty(before + after)


@functools.lru_cache(maxsize=64)
def _network(count: int) -> Ints:
    """The pairs of places that Batcher's merge exchange puts in order, one after another."""
    pairs, top = [], 1 << (count - 1).bit_length() >> 1
    bit = top
    while bit:
        stage, wanted, gap = top, 0, bit
        while gap:
            pairs += [(i, i + gap) for i in range(count - gap) if i & bit == wanted]
            stage, wanted, gap = stage >> 1, bit, stage - bit
        bit >>= 1
    return np.array(pairs, np.int64).reshape(-1, 2)


@hot_kernel
def _sort_by_network(blocks: Floats, pairs: Ints, lower: bool, work: Floats, medians: Floats) -> None:
    """Sixteen columns at once. Missing values are sorted as infinite ones, and not counted."""
    width, every = blocks.shape[2], whole(0)
    for block in range(len(blocks)):
        for start in range(0, width, LANES):
            count = doubles(0.0)
            for i in range(len(work)):
                value = blocks[block, i, span(start, width)]
                work[i, every] = where(value == value, value, math.inf)
                count += doubles(value == value)
            for i in range(len(pairs)):
                first, second = pairs[i, 0], pairs[i, 1]
                a, b = work[first, every], work[second, every]
                work[first, every], work[second, every] = minimum(a, b), maximum(a, b)
            low = high = doubles(math.nan)
            for i in range(len(work) // 2 + 1):
                low = where(count > 2 * i, work[i, every], low)
                high = where(count >= 2 * i, work[i, every], high)
            medians[span(block * width + start, (block + 1) * width)] = low if lower else (low + high) / 2


@hot_kernel
def _middles(ordered: Floats, lower: bool, medians: Floats) -> None:
    for i in range(len(ordered)):
        count = ordered.shape[1]
        while count and ordered[i, count - 1] != ordered[i, count - 1]:
            count -= 1
        low = ordered[i, max(count - 1, 0) // 2]
        medians[i] = low if lower else (low + ordered[i, count // 2]) / 2


@hot_kernel
def _means(blocks: Floats, empty: float, means: Floats) -> None:
    size, width = blocks.shape[1:]
    for block in range(len(blocks)):
        for start in range(0, width, LANES):
            sums = counts = doubles(0.0)
            for i in range(0, size, LANES if width == 1 else 1):  # A single column is read lengthwise.
                at = span(i, size) if width == 1 else span(start, width)
                value = blocks[block, 0 if width == 1 else i, at]
                known = (value == value) & inside(at)
                sums, counts = sums + where(known, value, 0.0), counts + doubles(known)
            if width == 1:
                means[block] = total(sums) / total(counts) if total(counts) else empty
            else:
                means[span(block * width + start, (block + 1) * width)] = where(
                    counts > 0, sums / counts, empty
                )


def filled(values: Floats, otherwise: Floats | float = 0.0) -> Floats:
    return np.where(values == values, values, otherwise)


def around(values: Floats, reach: int) -> Floats:
    """Each slot's neighbours on the dial and itself, along a new first axis. They share memory."""
    slots = values.shape[-1]
    turns = -(-reach // slots)
    ring = values if turns < 2 else np.tile(values, turns)
    wrapped = np.empty((*values.shape[:-1], slots + 2 * reach), values.dtype)
    np.concatenate([ring[..., ring.shape[-1] - reach :], values, ring[..., :reach]], axis=-1, out=wrapped)
    shape, strides = (2 * reach + 1, *values.shape), (wrapped.itemsize, *wrapped.strides)
    return np.ndarray(shape, wrapped.dtype, wrapped, 0, strides)


def rolled(values: Floats, slots: int) -> Floats:
    """As `np.roll` along the last axis, at a fraction of its cost."""
    cut = -slots % values.shape[-1]
    return np.concatenate([values[..., cut:], values[..., :cut]], axis=-1)


def agreed(values: Floats, axis: int) -> Floats:
    """The value nearest zero if all have one sign, and otherwise zero."""
    least, most = np.fmin.reduce(values, axis=axis), np.fmax.reduce(values, axis=axis)
    return filled(np.maximum(least, 0) + np.minimum(most, 0))
