"""Decides whether a stream's past shows that its observations can be predicted."""

import math

import numpy as np

from gstream_kernels.arrays import Flags, Floats

_TOGETHER = 2.5
"""Standard errors for all features together. Independent data passes this in 6 cases of 1,000."""


def predictable(values: Floats, guesses: Floats, bias: Floats | float) -> Flags:
    """Which features the guesses, made from earlier rows, say something about. Values are centred.

    If rows are independent, the products of value and guess have mean zero and are uncorrelated, so their
    sum against the root of their sum of squares has at most normal tails, whatever the distribution and
    however the features are related. Centring makes the products negative by `bias` variances each.
    A weak effect in many features counts for all of them, since the graph sees their sum.
    """
    variances = np.einsum("ij,ij->j", values, values) / len(values)
    products = values * guesses
    products += np.reshape(bias, (-1, 1)) * variances
    varying = variances > 0
    together = products.sum(axis=1)
    if together.sum() > _TOGETHER * math.sqrt(np.sum(together * together)):
        return np.asarray(varying)
    alone = math.sqrt(2 * math.log(max(1, varying.sum())) + 7)
    return np.asarray(products.sum(axis=0) > alone * np.sqrt(np.einsum("ij,ij->j", products, products)))
