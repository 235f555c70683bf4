"""The compiled adjustment against its parts, applied one after another."""

import copy
import itertools

import numba
import numpy as np
import pytest

from gstream_kernels.adjustments.autoregression import Filter
from gstream_kernels.adjustments.directions import project
from gstream_kernels.adjustments.dither import add_dither
from gstream_kernels.adjustments.features import FeatureAdjustment
from gstream_kernels.adjustments.held import UNADJUSTED, adjust_rows
from gstream_kernels.observations.ring_buffer import Batch
from tests.kernels.adjustments.plain import whiten

WIDTH = 7


def some_filter(random, order, width):
    weights, smoothed = random.uniform(-0.3, 0.3, (2, order, width))
    memory, slope, gate = random.uniform(0, 0.4, (3, width))
    return Filter(memory, weights, smoothed, np.ones(width), slope, gate)


def by_parts(model, rows, ticks):
    own = rows[:, :WIDTH] - model.level
    if model.filter:
        own = whiten(model.filter, own)
    if model.weights is not None:
        own *= model.weights
    if model.shared_filter:
        scores = project(own, model.directions)
        own -= project(scores - whiten(model.shared_filter, scores), model.directions.T)
    if model.dither is not None:
        add_dither(own, ticks, model.dither, model.seed)
    return np.hstack([own, rows[:, WIDTH:]])


@pytest.mark.parametrize(("order", "directions", "scaled"), [*itertools.product((0, 1, 8), range(4), (0, 1))])
def test_the_kernel_gives_what_the_parts_give_to_the_bit(order, directions, scaled):
    random = np.random.default_rng([order, directions])
    model = FeatureAdjustment(random.normal(size=WIDTH))
    if order:
        model.filter = some_filter(random, order, WIDTH)
    if directions:
        model.directions = random.normal(size=(directions, WIDTH))
        model.shared_filter = some_filter(random, 2, directions)
    if scaled:
        model.weights, model.dither, model.seed = 2.0 ** np.arange(WIDTH), random.random(WIDTH), 2**32 - 5
    rows, ticks = random.standard_t(2, (200, WIDTH + 2)), np.arange(200) * 2**31
    expected = by_parts(copy.deepcopy(model), rows, ticks)

    found = np.empty((50, WIDTH + 2))
    adjust_rows(model.held(), rows[:50], ticks[:50], found)
    found = np.vstack([found, model.apply(Batch(rows, ticks, ticks).cut(50))])
    assert found.tobytes() == expected.tobytes()
    assert numba.typeof(model.held()) == numba.typeof(UNADJUSTED)
