"""The compiled step: what `ChannelSet.take` does to a row, up to the point at which anything needs a look."""

from typing import Any

import numpy as np

from gstream_kernels.adjustments.held import adjust_rows
from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.changes.trace import record
from gstream_kernels.channels.channel import BEGINS, LOOK, QUIET
from gstream_kernels.channels.feature import cusums
from gstream_kernels.channels.novelty import rarity
from gstream_kernels.compiler.jit import hot_kernel, inline, routine
from gstream_kernels.compiler.loans import borrower
from gstream_kernels.distances.dense import _append, remeasure
from gstream_kernels.distances.dense_no_copy import _refill_from_doubles, _refill_from_singles
from gstream_kernels.distances.packed_triangle import unpack_triangle
from gstream_kernels.express.layout import (
    ATTEND_AT,
    EMPTY,
    EMPTY_SCRATCH,
    FEATURE,
    GRAPH,
    LOAN,
    NOVELTY,
    POSITION,
    READY,
    STATUS,
    WAITING,
    Loan,
    Ring,
)
from gstream_kernels.knn import sliding
from gstream_kernels.metrics.spec import LARGEST_VALUE
from gstream_kernels.seasons import residuals
from gstream_kernels.seasons.residuals import OFFSET, TURN

_LARGEST_IN_A_CYCLE = 1e30
"""Beyond it, what is removed may not fit the single precision in which it is held."""

_borrow_loan = borrower(EMPTY)
_borrow_scratch = borrower(EMPTY_SCRATCH)


@hot_kernel
def step(jobs: Ints, rows: Floats, times: Ints, clock: Ints, scratch: int) -> None:
    """A job is a seat's address or 0, its first row, the row after its last, and the most it may have taken.

    Each first row is moved past those that were taken. Then the last field becomes whether a look is due.
    `times` and `clock` are empty where there are none.
    """
    for job in jobs:
        seat, at, status = job[0], job[1], READY
        if seat:
            header, shape = _borrow_loan(seat)[0], _borrow_loan(seat)[2]
            while at < job[2] and header[STATUS] == READY and header[POSITION] < job[3]:
                index = header[POSITION] + shape.passed_over
                time = times[at] if len(times) else index
                tick = clock[at] if len(clock) and shape.follows_clock else index
                if not _accepts(seat, rows[at], tick):
                    break
                _take(seat, rows[at], time, tick, scratch)
                at += 1
            status = header[STATUS]
        job[1], job[3] = at, status == WAITING


@routine
def _accepts(seat: int, row: Floats, tick: int) -> bool:
    """Not a gap or a bad value, one that needs a wider ring, or the first of a new turn."""
    loan = _borrow_loan(seat)
    shape, seasons = loan.shape, loan.seasons
    most = _LARGEST_IN_A_CYCLE if shape.has_cycle else LARGEST_VALUE
    least, misfits = max(shape.least, -most), 0
    is_narrow = len(loan.raw.singles) + len(loan.past.singles) > 0
    for j in range(len(row)):
        value = row[j]
        misfits += (not ((value >= least) & (value <= most))) | (is_narrow & (np.float32(value) != value))
    if shape.has_dial:
        turn = (tick - seasons.dial.origin + seasons.clock[OFFSET]) // seasons.dial.length
        misfits += not 0 <= seasons.clock[TURN] - turn <= 1
    return bool(len(row) == shape.width and not misfits)


@routine
def _take(seat: int, row: Floats, time: int, tick: int, space: int) -> None:
    loan, scratch = _borrow_loan(seat), _borrow_scratch(space)
    header, shape, position = loan.header, loan.shape, loan.header[POSITION]
    raw, adjusted, removed = scratch.rows[0], scratch.rows[1], scratch.rows[2]
    for j in range(shape.width):
        raw[0, j] = adjusted[0, j] = row[shape.columns[j] if len(shape.columns) else j]
        removed[0, j] = 0.0
    _write(loan.raw, position, raw[0], time, tick)
    slot = position % len(loan.raw.times)
    times, ticks = loan.raw.times[slot : slot + 1], loan.raw.ticks[slot : slot + 1]
    if shape.has_dial:
        dial, clock, ledger, profile, tracks, summer = loan.seasons
        residuals.advance(dial, clock, ledger, profile, tracks, summer, raw, ticks, adjusted, removed)
    if shape.has_cycle:
        _write(loan.adjusted, position, adjusted[0], time, tick)
        _write(loan.seasonal, position, removed[0], time, tick)
    if shape.has_graph:
        _scan(seat, adjusted if shape.graph_takes_adjusted else raw, times, ticks, space)
    if shape.has_feature:
        _rank(seat, raw[0], times, space)
    if shape.has_novelty:
        _remember(seat, raw, adjusted, times, space)
    header[POSITION] += 1
    heeds = loan.outcomes[GRAPH, 1] + loan.outcomes[FEATURE, 1] + loan.outcomes[NOVELTY, 1]
    if heeds or header[POSITION] == header[ATTEND_AT]:
        header[STATUS] = WAITING


@routine
def _write(ring: Ring, position: int, row: Floats, time: int, tick: int) -> None:
    slot = position % len(ring.times)
    ring.times[slot], ring.ticks[slot] = time, tick
    if len(ring.singles):
        for j in range(len(row)):
            ring.singles[slot, j] = row[j]
    else:
        for j in range(len(row)):
            ring.doubles[slot, j] = row[j]


@routine
def _scan(seat: int, row: Floats, times: Ints, ticks: Ints, space: int) -> None:
    loan, scratch = _borrow_loan(seat), _borrow_scratch(space)
    graph, position, seen = loan.graph, loan.header[POSITION], scratch.rows[3]
    tiles, squares, centre, scale, term, finish = graph.store
    is_held, scratch.holds[0] = scratch.holds[0] == loan.header[LOAN], loan.header[LOAN]
    hidden = loan.shape.hidden
    if len(hidden):
        for j in range(len(hidden)):
            seen[0, j] = 0.0 if hidden[j] else row[0, j]
        _write(loan.past, position, seen[0], times[0], ticks[0])
    adjust_rows(graph.adjustment, seen if len(hidden) else row, ticks, seen)
    if not len(tiles):
        tiles, past = scratch.tiles, loan.past
        if not is_held and len(past.singles):
            _refill_from_singles(tiles, scratch.block, past.singles, position, centre, scale)
        elif not is_held:
            _refill_from_doubles(tiles, scratch.block, past.doubles, position, centre, scale)
    _append(tiles, squares, seen, position, centre, scale, term, finish, scratch.measured)
    distances = graph.distances
    if not len(distances):
        distances = scratch.distances
        if not is_held and len(graph.scanner[0]):
            unpack_triangle(graph.scanner[0], distances)
        elif not is_held:
            remeasure(tiles, term, distances)
    sliding.advance(graph.scanner, distances, scratch.measured, position, graph.limits, scratch.scanning)
    value = _recorded(loan, graph, scratch.scanning[1][:1], graph.statistic, times)
    crosses = value > graph.threshold and position + 1 >= graph.look_at
    loan.outcomes[GRAPH, 0], loan.outcomes[GRAPH, 1] = value, LOOK if crosses else QUIET


@routine
def _rank(seat: int, raw: Floats, times: Ints, space: int) -> None:
    loan, scratch = _borrow_loan(seat), _borrow_scratch(space)
    feature, position, repeated = loan.feature, loan.header[POSITION], scratch.repeated
    last = (position - 1) % len(loan.raw.times)
    if len(loan.raw.singles):
        for j in range(len(raw)):
            repeated[0, j] = raw[j] == loan.raw.singles[last, j]
    else:
        for j in range(len(raw)):
            repeated[0, j] = raw[j] == loan.raw.doubles[last, j]
    ring, values = loan.adjusted, scratch.values[0, 0]
    positions = position, feature.oldest, feature.ranked
    if len(ring.singles):
        cusums.advance_singles(feature.cusums, ring.singles, repeated, positions, feature.threshold, values)
    else:
        cusums.advance_doubles(feature.cusums, ring.doubles, repeated, positions, feature.threshold, values)
    value = _recorded(loan, feature, scratch.values, len(values) - 1, times)
    loan.outcomes[FEATURE, 0], loan.outcomes[FEATURE, 1] = value, LOOK if value > feature.threshold else QUIET


@routine
def _remember(seat: int, raw: Floats, adjusted: Floats, times: Ints, space: int) -> None:
    loan, scratch = _borrow_loan(seat), _borrow_scratch(space)
    novelty, values = loan.novelty, scratch.values[0, 0]
    age = loan.header[POSITION] - novelty.born
    _, begins = rarity.advance(novelty.held, raw, adjusted, age, novelty.threshold, novelty.watched, values)
    value = _recorded(loan, novelty, scratch.values, len(values) - 1, times)
    heed = BEGINS if begins else LOOK if value > novelty.watched else QUIET
    loan.outcomes[NOVELTY, 0], loan.outcomes[NOVELTY, 1] = value, heed


@inline
def _recorded(loan: Loan, channel: Any, peaks: Floats, statistic: int, times: Ints) -> float:
    """`statistic` is never a constant, which would compile `record` again."""
    (levels, starts), count = channel.recorder, loan.header[POSITION] - loan.shape.history
    return record(levels, starts, count, peaks, statistic, channel.threshold, times)
