"""The latest turns of a cycle, as each slot's mean and scatter. Cycles are found and fitted from it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.arrays import Floats, Ints, Singles
from gstream_kernels.compiler.jit import hot_kernel, inline
from gstream_kernels.seasons.dial import Dial
from gstream_kernels.serialization import State

LAST, QUANTUM, FRACTIONAL = range(3)
"""Rows of `marks`: the latest value, the least move (0 before any), and whether any value was not a count."""
_LEVELS = 65535
_OPEN = "open_means", "open_squares", "open_missed"
_RING = "hits", "means", "scatter", "units", "missed"


class Turns(NamedTuple):
    """Some features' turns, oldest first, less `centre` and over `unit`. NaN stands for an empty slot."""

    means: Floats  # [feature, turn, slot]
    scatter: Floats  # The standard deviation within a slot.
    hits: Floats  # [turn, slot]: the observations in a slot.
    numbers: Ints  # [turn]
    centre: Floats  # [feature]
    unit: Floats
    quantum: Floats  # The least move, over `unit`.
    whole: NDArray[np.bool_]  # Whether all values were counts.


class Ledger(NamedTuple):
    """The open turn in double precision, and a ring of closed ones in less, which grows to its depth."""

    open_hits: Floats  # [slot]
    open_means: Floats  # [slot, feature]
    open_squares: Floats  # Has no slots unless they are coarse, and nor has `scatter`.
    hits: Singles  # [turn, slot]
    means: Singles  # [turn, slot, feature]
    scatter: NDArray[np.uint16]
    units: Floats  # [turn, 3, feature]: the centre and unit of `means`, and the unit of `scatter`.
    numbers: Ints  # [turn], to the full depth.
    closed: Ints  # [1]: how many turns have been written to the ring.
    marks: Floats
    open_missed: Singles  # [slot, feature]: the hits without a value. It has no slots until one is missing.
    missed: Singles  # [turn, slot, feature]

    @classmethod
    def empty(cls, dial: Dial, depth: int, width: int, gaps: bool = False) -> "Ledger":
        slots, coarse = dial.slots, dial.slots * dial.coarse
        return cls(
            np.zeros(slots),
            np.zeros((slots, width)),
            np.zeros((coarse, width)),
            np.zeros((0, slots), np.float32),
            np.zeros((0, slots, width), np.float32),
            np.zeros((0, coarse, width), np.uint16),
            np.zeros((0, 3, width)),
            np.zeros(depth, np.int64),
            np.zeros(1, np.int64),
            np.zeros((3, width)),
            np.zeros((slots * gaps, width), np.float32),
            np.zeros((0, slots * gaps, width), np.float32),
        )

    @property
    def width(self) -> int:
        return int(self.marks.shape[1])

    @property
    def used_width(self) -> int:
        """Up to the last column that has not always been zero. Unlike `width`, batching does not alter it."""
        return int(np.flatnonzero(self.marks[QUANTUM]).max(initial=-1)) + 1

    @property
    def order(self) -> Ints:
        """The places of the closed turns, oldest first."""
        closed, depth = int(self.closed[0]), len(self.numbers)
        return np.arange(max(0, closed - depth), closed) % depth

    @property
    def has_gaps(self) -> bool:
        return len(self.open_missed) > 0

    @property
    def is_cramped(self) -> bool:
        """Whether the ring must grow before the open turn can close."""
        return bool(len(self.means) <= self.closed[0] < len(self.numbers) and self.open_hits.any())

    def with_room(self, turns: int = 1) -> "Ledger":
        """For so many more turns, as far as its depth allows. It shares all else with this one."""
        size = max(len(self.means), min(len(self.numbers), int(self.closed[0]) + turns))
        return self._replace(**{name: _grown(getattr(self, name), 0, size) for name in _RING})

    def with_gaps(self) -> "Ledger":
        if self.has_gaps:
            return self
        return self._replace(
            open_missed=np.zeros(self.open_means.shape, np.float32), missed=np.zeros_like(self.means)
        )

    def widened(self, width: int) -> "Ledger":
        """New features have been missing so far if any value has, and otherwise zero."""
        names = *_OPEN, "means", "scatter", "units", "marks", "missed"
        wider = self._replace(**{name: _grown(getattr(self, name), -1, width) for name in names})
        if self.has_gaps:
            wider.open_missed[:, self.width :] = self.open_hits[:, None]
            wider.missed[:, :, self.width :] = self.hits[:, :, None]
        return wider

    def rebuilt(self, dial: Dial, depth: int) -> "Ledger":
        """The same past, in as many slots or fewer, and to another depth."""
        new = Ledger.empty(dial, depth, self.width, self.has_gaps).with_room(len(self.order))
        new.marks[:] = self.marks
        target = np.arange(len(self.open_hits)) * dial.slots // len(self.open_hits)

        def load(hits: Floats, means: Floats, squares: Floats, missed: Singles) -> None:
            np.add.at(new.open_hits, target, hits)
            own = _own_hits(hits, missed)
            if self.has_gaps:
                np.add.at(new.open_missed, target, missed)
            total = _own_hits(new.open_hits, new.open_missed)[target]
            np.add.at(new.open_means, target, means * (own / np.maximum(total, 1)))
            if dial.coarse:
                between = own * (means - new.open_means[target]) ** 2
                np.add.at(new.open_squares, target, between + squares if len(squares) else between)

        for place in self.order[-depth:]:
            hits, (centre, unit, widest) = self.hits[place].astype(np.float64), self.units[place]
            scatter = (self.scatter[place] / _LEVELS) ** 2 * widest
            squares = scatter**2 * _own_hits(hits, self.missed[place])[: len(scatter)]
            load(hits, centre + unit * self.means[place], squares, self.missed[place])
            close_turn(new, self.numbers[place])
        load(self.open_hits, self.open_means, self.open_squares, self.open_missed)
        return new

    def with_turn_closed(self, number: int) -> "Ledger":
        copy = Ledger._make(array.copy() for array in self).with_room()
        close_turn(copy, number)
        return copy

    def state(self) -> State:
        """Of the open turn, only the slots that have been hit."""
        hit = self.open_hits > 0
        return self._asdict() | {name: slots[hit] for name in _OPEN if len(slots := getattr(self, name))}

    @classmethod
    def from_state(cls, state: State) -> "Ledger":
        arrays, hit = {name: array.copy() for name, array in state.items()}, state["open_hits"] > 0
        for name, ring in zip(_OPEN, ("means", "scatter", "missed"), strict=True):
            arrays[name] = np.zeros(state[ring].shape[1:], state[name].dtype)
            if len(arrays[name]):
                arrays[name][hit] = state[name]
        return cls(**arrays)

    def turns(self, columns: Ints, latest: int = 0) -> Iterator[tuple[Ints, Turns]]:
        """All of them, or the `latest` few, for each group of these columns that miss the same values.

        A group is given by its places among the columns. One that has had no value is left out.
        """
        order = self.order[-latest:]
        groups: dict[bytes, list[int]] = {}
        for place, column in enumerate(columns.tolist()):
            groups.setdefault(self.missed[order, :, column].tobytes() if self.has_gaps else b"", []).append(
                place
            )
        for places in groups.values():
            hits = self.hits[order].astype(np.float64)
            if self.has_gaps:
                hits -= self.missed[order, :, columns[places[0]]]
            if (used := hits.any(axis=1)).any():
                yield np.array(places), self._turns(columns[places], order[used], hits[used])

    def _turns(self, columns: Ints, order: Ints, hits: Floats) -> Turns:
        centres, units, widest = self.units[order][:, :, columns].transpose(1, 2, 0)
        centre = np.sort(centres, axis=1)[:, len(order) // 2]
        sizes = np.sort(np.abs(centres - centre[:, None]) + units + widest, axis=1)
        # The usual turn sets the unit, unless another is so much larger that its squares would overflow.
        usual = sizes[:, len(order) // 2]
        unit = np.where(usual > 0, np.maximum(usual, 1e-30 * sizes[:, -1]), sizes[:, -1])
        unit[unit < 1e-300] = 1.0
        scale = unit[:, None]
        means = np.ascontiguousarray(self.means[order][:, :, columns].transpose(2, 0, 1), np.float64)
        means *= (units / scale)[..., None]
        means += ((centres - centre[:, None]) / scale)[..., None]
        means[:, hits == 0] = np.nan
        scatter = np.zeros((len(columns), len(order), 1))
        if self.scatter.shape[1]:
            roots = np.ascontiguousarray(self.scatter[order][:, :, columns].transpose(2, 0, 1)) / _LEVELS
            scatter = roots * roots * (widest / scale)[..., None]
        quantum = np.minimum(self.marks[QUANTUM, columns], 4 * unit) / unit
        whole = self.marks[FRACTIONAL, columns] == 0
        return Turns(means, scatter, hits, self.numbers[order], centre, unit, quantum, whole)


def _grown(array: NDArray[Any], axis: int, size: int) -> NDArray[Any]:
    """With zeros added. Those that are never written to may take no memory."""
    shape = list(array.shape)
    shape[axis] = size
    grown = np.zeros(shape, array.dtype)
    grown[tuple(slice(length) for length in array.shape)] = array
    return grown


def _own_hits(hits: Floats, missed: Singles) -> Floats:
    """[slot, feature], or with one column for all while nothing is missing."""
    return hits[:, None] - missed if len(missed) else hits[:, None]


@inline
def record(ledger: Ledger, row: Floats, slot: int) -> None:
    ledger.open_hits[slot] += 1
    share, marks, means = 1 / ledger.open_hits[slot], ledger.marks, ledger.open_means
    coarse = len(ledger.open_squares) > 0
    for feature in range(min(len(row), marks.shape[1])):
        value = row[feature]
        if len(ledger.open_missed):
            if value != value:
                ledger.open_missed[slot, feature] += 1
                continue
            share = 1 / (ledger.open_hits[slot] - ledger.open_missed[slot, feature])
        gap = value - means[slot, feature]
        means[slot, feature] += gap * share
        if coarse:
            ledger.open_squares[slot, feature] += gap * (value - means[slot, feature])
        move = abs(value - marks[LAST, feature])
        if move > 0 and (move < marks[QUANTUM, feature] or marks[QUANTUM, feature] == 0):
            marks[QUANTUM, feature] = move
        marks[LAST, feature] = value
        if value < 0 or value != np.floor(value):
            marks[FRACTIONAL, feature] = 1.0


@hot_kernel
def close_turn(ledger: Ledger, number: int) -> bool:
    """Move the open turn to the ring. Returns False if there is no room for it yet."""
    hits, means, squares = ledger.open_hits, ledger.open_means, ledger.open_squares
    first, missed = 0, ledger.open_missed
    while first < len(hits) and hits[first] == 0:
        first += 1
    if first == len(hits):
        return True
    place = ledger.closed[0] % len(ledger.numbers)
    if place >= len(ledger.means):
        return False
    for feature in range(means.shape[1]):
        centre, unit, widest, is_first = 0.0, 0.0, 0.0, True
        for slot in range(len(hits)):
            own = hits[slot] - (missed[slot, feature] if len(missed) else 0.0)
            if own > 0:
                centre, is_first = means[slot, feature] if is_first else centre, False
                unit = max(unit, abs(means[slot, feature] - centre))
                if len(squares):
                    squares[slot, feature] = math.sqrt(max(0.0, squares[slot, feature]) / own)
                    widest = max(widest, squares[slot, feature])
        for slot in range(len(hits)):
            gap = means[slot, feature] - centre
            own = hits[slot] - (missed[slot, feature] if len(missed) else 0.0)
            ledger.means[place, slot, feature] = gap / unit if own and unit else 0.0
            if len(missed):
                ledger.missed[place, slot, feature], missed[slot, feature] = missed[slot, feature], 0
            means[slot, feature] = 0.0
            if len(squares):
                root = math.sqrt(squares[slot, feature] / widest) if widest else 0.0
                ledger.scatter[place, slot, feature] = int(root * _LEVELS + 0.5)
                squares[slot, feature] = 0.0
        units = ledger.units[place]
        units[0, feature], units[1, feature], units[2, feature] = centre, unit, widest
    for slot in range(len(hits)):
        ledger.hits[place, slot], hits[slot] = hits[slot], 0.0
    ledger.numbers[place] = number
    ledger.closed[0] += 1
    return True
