"""How much less a feature's observations tell than independent ones would.

A CUSUM's evidence is divided by that factor: the long-run variance of its terms over their variance. It is
estimated at several ranges, from the products of each term with a decaying sum of those before it. What is
gathered counts only once the feature's CUSUMs are low again, so that a fault does not excuse itself.
"""

import math
from typing import Any

import numpy as np

from gstream_kernels.arrays import Singles
from gstream_kernels.compiler.jit import inline, routine
from gstream_kernels.compiler.simd import (
    LANES,
    chosen,
    lowest_bit,
    maximum,
    minimum,
    singles,
    square_root,
    total,
    where,
)
from gstream_kernels.compiler.spans import span

# Three ranges for the scores, and two for their squares.
_DECAYS = np.array([0.0, 0.75, 0.95, 0.75, 0.95])
_OF_SCORES, _RANGES = 3, len(_DECAYS)
# Rows of the array: the decaying sums; the pending sums and the counted ones, each the products, the two
# energies and the count; and the two factors.
_ENERGY, _COUNT, _SUMS = _RANGES, _RANGES + 2, _RANGES + 3
_PENDING, _COUNTED = _RANGES, _RANGES + _SUMS
OF_LEVEL, OF_SPREAD = _COUNTED + _SUMS, _COUNTED + _SUMS + 1

_HORIZON = 4000
_CLEAR = 2.5  # Standard errors.
_SAFETY = 1.5
"""The decaying sums miss the longest ranges."""


def independent(width: int) -> Singles:
    dependence = np.zeros((OF_SPREAD + 1, width), np.float32)
    dependence[OF_LEVEL:] = 1
    return dependence


@inline
def gather(dependence: Singles, at: Any, scores: Any, squares: Any) -> None:
    """`at` spans the features that have a value."""
    for each in range(_RANGES):
        term, before = scores if each < _OF_SCORES else squares - 1, dependence[each, at]
        dependence[_PENDING + each, at] += term * before
        dependence[each, at] = where(
            abs(before) > 1e-20, term + _DECAYS[each] * before, term
        )  # Denormals are slow.
    dependence[_PENDING + _ENERGY, at] += scores * scores
    dependence[_PENDING + _ENERGY + 1, at] += (squares - 1) * (squares - 1)
    dependence[_PENDING + _COUNT, at] += 1


@inline
def settle_all(dependence: Singles, j: int, wanted: Any, usual: int) -> None:
    """Count what is pending for the wanted features from `j` on. Most have had `usual` observations."""
    alike = wanted & (dependence[_PENDING + _COUNT, span(j, wanted)] == usual)
    at, others = span(j, alike), chosen(wanted & ~alike)
    for each in range(_SUMS):
        kept = dependence[_COUNTED + each, at] * math.exp(-usual / _HORIZON)
        dependence[_COUNTED + each, at] = kept + dependence[_PENDING + each, at]
        dependence[_PENDING + each, at] = 0
    while others:
        settle(dependence, j + lowest_bit(others), True)
        others &= others - 1


@routine
def settle(dependence: Singles, j: int, counts: bool) -> None:
    """Count what is pending for one feature, or discard it."""
    if counts:
        kept = math.exp(-dependence[_PENDING + _COUNT, j] / _HORIZON)
        for each in range(_SUMS):
            dependence[_COUNTED + each, j] *= kept
            dependence[_COUNTED + each, j] += dependence[_PENDING + each, j]
    for each in range(_SUMS):
        dependence[_PENDING + each, j] = 0


@routine
def forget_course(dependence: Singles, j: int) -> None:
    for each in range(_RANGES):
        dependence[each, j] = 0


@routine
def estimate(dependence: Singles) -> float:
    """Set each feature's factors. Returns how many features vary, with tied ones counting for less."""
    width, lively = dependence.shape[1], singles(0)
    for j in range(0, width, LANES):
        at = span(j, width)
        dependence[OF_LEVEL, at] = dependence[OF_SPREAD, at] = 1
        share = minimum(1, dependence[_COUNTED + _ENERGY, at] / (0.9 * dependence[_COUNTED + _COUNT, at] + 1))
        lively += share * share
    for each in range(_RANGES):
        of_spread, decay = each >= _OF_SCORES, _DECAYS[each]
        factors, reach = OF_LEVEL + of_spread, 1 - decay * decay
        evidence = precision = singles(0)
        for j in range(0, width, LANES):
            at = span(j, width)
            energies = dependence[_COUNTED + _ENERGY + of_spread, at]
            excess = where(energies > 0, 2 * dependence[_COUNTED + each, at] / energies, 0)
            sureness = where(
                energies > 0, 0.5 * square_root((dependence[_COUNTED + _COUNT, at] + 1) * reach), 0
            )
            evidence += minimum(_CLEAR, maximum(-_CLEAR, excess * sureness)) * sureness
            precision += sureness * sureness
            clear = excess * sureness > _CLEAR
            if chosen(clear):
                # Near the most that a decaying sum can show, much lies beyond its range.
                seen = maximum(0.05, 1 - _SAFETY * (1 - decay) / 2 * excess) if reach < 0.2 else singles(1)
                at = span(j, clear)
                dependence[factors, at] = maximum(
                    dependence[factors, at], 1 + _SAFETY * excess / seen + 1 / sureness
                )
        if total(evidence) > _CLEAR * math.sqrt(
            total(precision)
        ):  # Too faint in each feature, but clear in all.
            shared = 1 + _SAFETY * total(evidence) / total(precision)
            for j in range(0, width, LANES):
                at = span(j, width)
                dependence[factors, at] = maximum(dependence[factors, at], shared)
    for j in range(0, width, LANES):
        at = span(j, width)
        level = dependence[OF_LEVEL, at]
        dependence[OF_SPREAD, at] = maximum(dependence[OF_SPREAD, at], (level + 1 / level) * 0.5)
    return float(total(lively))
