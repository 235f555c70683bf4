"""Sets each view's distance against that view's past peaks, and says when one is news."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats, Singles
from gstream_kernels.channels.novelty import memory as long_memory
from gstream_kernels.channels.novelty.correlations import BLOCK
from gstream_kernels.channels.novelty.memory import (
    CENTRE,
    JOINT,
    JUMP,
    LEVEL,
    MOST_PENDING,
    STATE,
    UNIT,
    VIEWS,
    Memory,
)
from gstream_kernels.compiler.jit import inline, kernel, routine
from gstream_kernels.compiler.simd import LANES, where
from gstream_kernels.compiler.spans import span
from gstream_kernels.thresholds import peaks

# Rows of `Rarity.course`, by view: the peak that is forming and when it was; the latest episode's greatest
# distance; and for how many observations the distance has been in the tail.
_PEAK, _PEAKED, _GREATEST, RAISED = range(4)
# `Rarity.episode`: when it began, was last active, and last over the threshold; its view and leading feature;
# and whether that feature is odd only beside the others.
_BEGAN, _ACTIVE, _OVER, VIEW, LEAD, OUT_OF_STEP = range(6)

_FIRST = 16
_APART = 16
"""Observations between peaks."""
_QUIET = 15
"""An episode lasts until this many observations have been under the threshold."""
_ECHO = 200
"""For so long after an episode, only a greater distance begins another."""
_FAR_GREATER = 3.0
_ORDINARY = 3.0  # Spreads.
_USUAL_EXCESS = 0.1
_MARGIN = 0.1
"""A distance must clear its bar by a tenth. One that barely does is rare, but tells of nothing new."""
_FAMILIAR = 3
_CLOSELY, _ROUGHLY, _AS_FAR = 0.98, 0.85, 0.95
"""The cosines with a past peak, and the share of the way that it went, which make it alike."""
_STEPS, _OCTAVES = 28, 520  # Of the 16 bits in which a peak's features are held.
_WITHIN_OCTAVE = 2.0 ** (np.arange(_STEPS) / _STEPS)
_OF_OCTAVE = 2.0 ** (np.arange((1 << 15) // _STEPS + 1) - _OCTAVES)
_VIEWS = len(VIEWS)


class Rarity(NamedTuple):
    records: Floats  # One record of peaks for each view.
    shapes: NDArray[np.int16]  # [view, slot, feature]: each peak of `LEVEL` and `JUMP`, in the user's units.
    forming: Floats  # The same for the peaks that are forming.
    course: Floats
    episode: Floats

    @classmethod
    def empty(cls, width: int) -> "Rarity":
        course = np.zeros((RAISED + 1, _VIEWS))
        course[_PEAK] = -np.inf
        return cls(
            np.array([peaks.new_record(_USUAL_EXCESS) for _ in VIEWS]),
            np.zeros((JOINT, peaks.KEPT, width), np.int16),
            np.zeros((JOINT, width)),
            course,
            np.full(OUT_OF_STEP + 1, -float(_ECHO)),
        )

    def widened(self, width: int) -> "Rarity":
        more = (0, width - self.forming.shape[1])
        return self._replace(
            shapes=np.pad(self.shapes, ((0, 0), (0, 0), more)), forming=np.pad(self.forming, ((0, 0), more))
        )


@kernel
def advance(
    held: tuple[Any, ...],
    raw: Floats,
    adjusted: Floats,
    age: int,
    threshold: float,
    watched: float,
    values: Floats,
) -> tuple[int, bool]:
    """Take in rows until one begins an episode, or has a value over `watched`.

    `held` is a `Memory` and a `Rarity`, joined. A value is the logarithm of a run length. Returns how many
    rows were taken, and whether the last began an episode.
    """
    memory = Memory(held[0], held[1], held[2], held[3], held[4], held[5], held[6], held[7])
    rarity = Rarity(held[8], held[9], held[10], held[11], held[12])
    shape, most = long_memory.scratch_shape(raw.shape[1]), min(len(raw), MOST_PENDING)
    scratch, pending = np.empty(shape, np.float32), np.empty((2, most, shape[1]), np.float32)
    solver = np.empty((BLOCK + 1, BLOCK), np.float32), np.empty((BLOCK + 1, BLOCK))
    room = scratch, pending, np.empty(most, np.float32), np.empty((2, _VIEWS))
    return _advance(memory, rarity, raw, adjusted, age, threshold, watched, values, room, solver)


@routine
def _advance(
    memory: Memory,
    rarity: Rarity,
    raw: Floats,
    adjusted: Floats,
    age: int,
    threshold: float,
    watched: float,
    values: Floats,
    room: tuple[Singles, Singles, Singles, Floats],
    solver: tuple[Singles, Floats],
) -> tuple[int, bool]:
    scratch, pending, kept, by_view = room
    scores, rarities, waiting = by_view[0], by_view[1], 0
    for i in range(len(raw)):
        now, begins, value = age + i, False, 0.0
        if now >= _FIRST:
            if long_memory.is_refreshed_at(now):
                long_memory.refresh(memory, now, scratch, solver[0])
            long_memory.score(memory, raw[i], adjusted[i], now, scratch, solver, scores)
            for view in range(_VIEWS):
                rarities[view] = _rate(
                    memory, rarity, view, raw[i], adjusted[i], scores[view], now, threshold, scratch
                )
                value = max(value, rarities[view])
            if value > threshold or now - rarity.episode[_ACTIVE] <= _QUIET:
                begins = _follow(memory, rarity, scores, rarities, now, threshold, scratch)
        long_memory.learn(memory, raw[i], adjusted[i], now, scratch, pending[0, waiting])
        values[i], waiting, stops = value, waiting + 1, begins or value > watched or i + 1 == len(raw)
        if stops or long_memory.is_refreshed_at(now + 1):  # Nothing else reads the products.
            if len(memory.products):
                long_memory.correlate(
                    memory.products, raw.shape[1], pending, kept[:waiting], now + 1 - waiting
                )
            waiting = 0
        if stops:
            return i + 1, begins
    return 0, False


@inline
def _rate(
    memory: Memory,
    rarity: Rarity,
    view: int,
    raw: Floats,
    adjusted: Floats,
    score: float,
    now: int,
    threshold: float,
    scratch: Singles,
) -> float:
    """The logarithm of this view's run length, before the observation joins its peaks."""
    record, course, size = rarity.records[view], rarity.course, math.log(score + 0.05)
    value = peaks.log_run_length(record, size - _MARGIN) if record[peaks.FIT, peaks.TAIL] > 1 else 0.0
    course[RAISED, view] = course[RAISED, view] + 1 if size > record[peaks.FIT, peaks.BASE] else 0
    if value > threshold and view in (JOINT, STATE) and _is_due(memory, raw, adjusted, scratch):
        value = threshold
    if value > threshold:
        value = _unless_familiar(memory, rarity, view, raw, value, now, threshold, scratch)
    if size > course[_PEAK, view]:
        course[_PEAK, view], course[_PEAKED, view] = size, now
        if view < JOINT:
            for j in range(0, len(raw), LANES):
                at = span(j, len(raw))
                away = adjusted[at] - memory.scales[view, CENTRE, at]
                rarity.forming[view, at] = where(away == away, away, 0)
    if now - course[_PEAKED, view] >= min(_APART, now // _APART):
        # The earliest distances rest on poor spreads, so they are forgotten sooner.
        slot = peaks.enter(record, course[_PEAK, view], now, max(_FIRST, now // 8, now - peaks.MEMORY))
        course[_PEAK, view] = -np.inf
        if slot >= 0 and view < JOINT:
            for j in range(len(raw)):
                rarity.shapes[view, slot, j] = _encoded(rarity.forming[view, j])
    return value


@routine
def _is_due(memory: Memory, raw: Floats, adjusted: Floats, scratch: Singles) -> bool:
    """Whether the cycle alone makes this a rare state, as a short nightly job does."""
    joint, level, rare = memory.scales[JOINT], memory.scales[LEVEL], False
    for j in range(len(raw)):
        if abs(scratch[LEVEL, j]) > 2 * _ORDINARY:
            return False
        seasonal = raw[j] - joint[CENTRE, j] - adjusted[j] + level[CENTRE, j]
        rare |= abs(seasonal) > _ORDINARY * joint[UNIT, j] > 0
    return rare


@routine
def _unless_familiar(
    memory: Memory,
    rarity: Rarity,
    view: int,
    raw: Floats,
    value: float,
    now: int,
    threshold: float,
    scratch: Singles,
) -> float:
    if long_memory.is_rare_event(memory, raw, long_memory.leader(memory, view, scratch), now):
        return min(value, math.log(now))  # It is as rare as the stream is old, and no more.
    shaped = JUMP if view == JUMP else LEVEL
    alike = _alike(memory, rarity, shaped, scratch, _ROUGHLY if view == STATE else _CLOSELY)
    if alike < _FAMILIAR:
        return value
    # A state that comes seldom drops out of the memory. Its peaks then tell how seldom.
    return min(
        value if view == STATE else threshold, math.log(rarity.records[shaped, peaks.FIT, peaks.SPAN] / alike)
    )


@routine
def _alike(memory: Memory, rarity: Rarity, view: int, scratch: Singles, aligned: float) -> int:
    """How many past peaks went the same way, and as far."""
    record, shapes, units = rarity.records[view], rarity.shapes[view], memory.scales[view, UNIT]
    present, caps = scratch[view], scratch[long_memory.CAPS]
    own, count = 0.0, 0
    for j in range(len(units)):
        own += np.float64(present[j]) ** 2
    for place in range(int(record[peaks.FIT, peaks.HELD])):
        shape, shared, theirs = shapes[int(record[peaks.SLOT, place])], 0.0, 0.0
        for j in range(len(units)):
            past = long_memory.in_spreads(_decoded(shape[j]), units[j], caps[j])
            shared += past * present[j]
            theirs += past * past
        count += shared > _AS_FAR * own and shared * shared > aligned**2 * own * theirs
    return count


@inline
def _encoded(value: float) -> int:
    steps = max(0, round((math.log2(abs(value)) + _OCTAVES) * _STEPS)) if value else 0
    return steps if value > 0 else -steps


@inline
def _decoded(steps: int) -> float:
    size = np.uint32(abs(steps))
    return float(_OF_OCTAVE[size // _STEPS] * _WITHIN_OCTAVE[size % _STEPS] * ((steps > 0) - (steps < 0)))


@routine
def _follow(
    memory: Memory,
    rarity: Rarity,
    scores: Floats,
    rarities: Floats,
    now: int,
    threshold: float,
    scratch: Singles,
) -> bool:
    """Returns whether an episode begins."""
    episode, greatest, best = rarity.episode, rarity.course[_GREATEST], -1
    lasting = now - episode[_ACTIVE] <= _QUIET
    for view in range(_VIEWS):
        if now - episode[_OVER] > _ECHO:
            greatest[view] = 0.0
        bar = greatest[view] * (_FAR_GREATER if lasting else 1.0)
        if rarities[view] > threshold and scores[view] > bar and now - episode[_BEGAN] > _QUIET:
            best = view if best < 0 or rarities[view] > rarities[best] else best
    if best >= 0:
        lead = long_memory.leader(memory, best, scratch)
        episode[OUT_OF_STEP] = best == JOINT and abs(scratch[LEVEL, lead]) < _ORDINARY
        episode[_BEGAN], episode[VIEW], episode[LEAD] = now, best, lead
    for view in range(_VIEWS):
        if rarities[view] > threshold:
            episode[_OVER] = now
            if lasting or best >= 0:
                episode[_ACTIVE] = now
        if lasting or best >= 0:
            greatest[view] = max(greatest[view], scores[view])
    return best >= 0
