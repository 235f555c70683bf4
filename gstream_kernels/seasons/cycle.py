"""One dial's part of the model: when to search, fit and drop, and what is not yet known."""

import math
import zlib
from typing import Any

import numpy as np

from gstream_kernels.arrays import Floats, Ints
from gstream_kernels.seasons import levels
from gstream_kernels.seasons.dial import Dial
from gstream_kernels.seasons.ledger import QUANTUM, Ledger
from gstream_kernels.seasons.profile import CENTRE, SATURDAY, UNIT, Profile, fit_profile, joined
from gstream_kernels.seasons.residuals import (
    CLOCK_FIELDS,
    COUNT,
    DUE,
    FITTED_TO,
    MISFITS,
    NEVER,
    OFFSET,
    REFITS,
    SEED,
    TURN,
    advance,
)
from gstream_kernels.seasons.search import chance_of_repeats
from gstream_kernels.seasons.summer_time import no_evidence
from gstream_kernels.serialization import State

_FIRST_CHANCE, _LEAST_CHANCE = 1e-3, 1e-7
"""Of finding a cycle that is not there, at the first search and at the least. It falls with each search."""
_CHANCE_TO_JOIN = 1e-4
"""Of a feature's joining, by chance, a cycle that others have shown."""
_CHANCE_TO_STAY = 0.2
_TURNS_BETWEEN_FITS, _ROWS_BETWEEN_FITS = 56, 4000
"""An old stream that fits well is searched and fitted in full only when both have passed."""
_TURNS_TO_GLANCE, _ROWS_BETWEEN_GLANCES = 4, 1000
"""Meanwhile its features without a cycle are searched, over the latest turns alone."""
_FEW_ROWS = 1000
"""So young a stream loses little by learning its past again, whenever a feature joins or leaves its cycle."""
_VALUES_AT_ONCE, _MOST_GROUPS = 80_000, 8
"""A larger ledger is fitted again in groups of features, one before each row, so that no row takes long."""
_NO_FEATURES = np.zeros(0, np.int64)
_STORED = (
    "searches",
    "age",
    "begun",
    "next_fit",
    "seen",
    "learnt",
    "short",
    "long",
    "suspected",
    "pending",
    "waiting",
    "unknown",
)


class Cycle:
    def __init__(self, dial: Dial) -> None:
        self.dial = dial
        self.ledger = Ledger.empty(dial, dial.depth(0, found=False), 0)
        self.profile = Profile.empty(dial)
        self.clock = np.zeros(CLOCK_FIELDS, np.int64)
        self.clock[[TURN, DUE, FITTED_TO]] = NEVER
        self.tracks, self.summer = levels.at_home(0), no_evidence(0)
        self.searches = 0
        self.age = 0.0  # In turns. Gaps do not count while the stream is young.
        self.begun = 0  # The turn at which it last grew older.
        self.next_fit = 0.0  # An age.
        self.seen = [0] * dial.kinds  # Whole turns of each kind, counted while the stream is young.
        self.learnt = [0] * dial.kinds  # As of the latest full search.
        self.short = self.long = False  # Whether the cycle of one turn has been found, and that of all kinds.
        self.suspected = False  # Whether the latest search came near to finding one.
        self.pending: Ints | None = None  # The cyclic columns, where they wait for a review.
        # The groups of columns that have yet to be fitted again. An empty last one stands for the verdict.
        self.waiting: list[Ints] = []
        self.unknown: str | None = None
        self.unknown = self._unknown()

    @property
    def found(self) -> bool:
        return len(self.profile.columns) > 0

    @property
    def descriptions(self) -> tuple[str, ...]:
        shown = zip(self.dial.names, (self.short, self.long), strict=True)
        return tuple(f"{name} removed" for name, known in shown if known and self.found)

    def rows_before_search(self, ticks: Ints) -> int:
        """For a stated cycle, whose ticks only rise."""
        if self.waiting:
            return 0
        return int(np.searchsorted(ticks, max(int(self.clock[DUE]) * self.dial.length, NEVER)))

    def take(self, rows: Floats, ticks: Ints, searching: bool = True) -> tuple[Floats, Floats | None]:
        """Stops before a search, and after the row that follows it if there is then news."""
        out = self._output(rows)
        if not self.ledger.has_gaps and np.isnan(rows).any():
            self.ledger = self.ledger.with_gaps()
        done = 0
        while done < len(rows):
            if done and self.waiting and not len(self.waiting[0]) and searching:
                break
            stop = self._make_room(rows, done)
            stop = done + 1 if self.waiting else stop
            done += self._advance(self.clock, rows[done:stop], ticks[done:stop], out, done)
            if done == stop:
                if self.waiting and self.pending is None:
                    self._go_on_fitting()
                    rows = rows if self.pending is None else rows[:done]
                continue
            if self.ledger.is_cramped:
                self.ledger = self.ledger.with_room()
                continue
            turn = (int(ticks[done]) - self.dial.origin + int(self.clock[OFFSET])) // self.dial.length
            if self.clock[TURN] < turn < self.clock[DUE]:
                if not self._fit_in_groups(self.profile.columns, judged=False):
                    self._fit(self.ledger, self.profile.columns)
                self.clock[TURN] = turn
                self.clock[REFITS] += 1
                continue
            if done and searching:
                break
            unknown = self.unknown
            self._begin(turn, rows[done], searching)
            if searching and (self.pending is not None or self.unknown != unknown):
                rows = rows[:1]
        return (out[0, :done], out[1, :done]) if out.size else (rows[:done], None)

    def lend(self) -> tuple[Any, ...]:
        """For a kernel that takes rows within a turn."""
        return tuple(self.dial), self.clock, tuple(self.ledger), tuple(self.profile), self.tracks, self.summer

    def look_back(self) -> None:
        """Search now, with the open turn too, unless a cycle is known or waiting."""
        if self.pending is None and not self.found and self.ledger.closed[0]:
            ledger = self.ledger.with_turn_closed(int(self.clock[TURN]))
            if len(columns := self._search(ledger, full=True)):
                self.pending = columns

    def replay(self, rows: Floats, ticks: Ints) -> tuple[Floats, Floats | None]:
        """Adopt what is pending, and adjust the latest rows as if the profile had not been fitted to them."""
        clock = self.clock.copy()
        clock[FITTED_TO] = self.clock[TURN] - 1
        if self.pending is not None:
            if self.waiting:  # The profile is new already.
                self.waiting = []
            elif self.ledger.open_hits.sum() > 1:
                clock[FITTED_TO] = clock[TURN]
                self._fit(self.ledger.with_turn_closed(int(clock[TURN])), self.pending)
            else:
                self._fit(self.ledger, self.pending)
            self.long = self.found and bool(self.profile.shapes.any())
            self.short = self.found and (self.short or not self.long)
            self.pending, self.unknown = None, self._unknown()
        if not self.found:
            return rows, None
        clock[SEED] += 2
        out = self._output(rows)
        self.tracks = levels.at_home(len(self.tracks))
        self._advance(clock, rows, ticks, out, 0)
        self.tracks[:, levels.MISFIT] = 0
        return out[0], out[1]

    def _output(self, rows: Floats) -> Floats:
        if not self.found:
            return np.empty((2, 0, 0))
        out = np.zeros((2, *rows.shape))
        out[0] = rows
        return out

    def _advance(self, clock: Ints, rows: Floats, ticks: Ints, out: Floats, start: int) -> int:
        adjusted, removed = out[0, start:], out[1, start:]
        state = self.ledger, self.profile, self.tracks, self.summer
        return advance(self.dial, clock, *state, rows, ticks, adjusted, removed)

    def _make_room(self, rows: Floats, start: int) -> int:
        """Widen the ledger. Returns the first later row that is too wide for its slots."""
        stop = len(rows)
        while rows.shape[1] > self.dial.widest:
            wide = np.asarray(rows[start:, self.dial.widest :].any(axis=1))
            if not wide[0]:
                stop = start + int(wide.argmax()) if wide.any() else stop
                break
            self.dial = self.dial.for_width(int(np.flatnonzero(rows[start])[-1]) + 1)
            self.ledger = self.ledger.rebuilt(self.dial, len(self.ledger.numbers))
            self._fit(self.ledger, self.profile.columns)
        if (width := min(rows.shape[1], self.dial.widest)) > self.ledger.width:
            self.ledger = self.ledger.widened(width)
        return stop

    def _begin(self, turn: int, row: Floats, searching: bool) -> None:
        """Between two turns: search, and fit what is known."""
        dial, ledger = self.dial, self.ledger
        if ledger.closed[0]:
            self._grow_older(turn)
        if searching and len(ledger.order) > 1:
            kind = turn % dial.kinds
            full = self.age >= self.next_fit or self.learnt[kind] < 2 <= self.seen[kind]
            if full:
                longest = max(_TURNS_BETWEEN_FITS, _ROWS_BETWEEN_FITS / dial.rows)
                self.next_fit = self.age + (0.1 if self.age < 3.5 else min(0.7 * self.age, longest))
                self.learnt = list(self.seen)
            columns = self._search(ledger, full)
            if (
                full
                or self.clock[MISFITS] > 1 + self.clock[REFITS]
                or len(columns) > len(self.profile.columns)
            ):
                self.clock[REFITS] += not full
                self._decide(columns)
        width = max(ledger.used_width, len(np.trim_zeros(row, "b")))
        depth = dial.depth(width, self.found or self.pending is not None)
        if depth != len(ledger.numbers):
            self.ledger = ledger.rebuilt(dial, depth)
        wait = math.ceil(self.next_fit - self.age)
        if len(self.profile.columns) < width:
            wait = min(wait, max(_TURNS_TO_GLANCE - 1, _ROWS_BETWEEN_GLANCES // dial.rows))
        self.clock[TURN], self.clock[DUE] = turn, turn + (1 if self._young else max(1, wait))
        self.unknown = self._unknown()

    @property
    def _young(self) -> bool:
        return self.age < 3 * self.dial.kinds + 2

    def _grow_older(self, turn: int) -> None:
        ledger, last = self.ledger, self.ledger.order[-1]
        if self._young:
            covers = np.count_nonzero(ledger.hits, axis=1)
            cover = covers[last] / (covers.max() if ledger.closed[0] > 1 else self.dial.slots)
            self.age += float(cover)
            self.seen[int(self.clock[TURN]) % self.dial.kinds] += int(cover > 0.5)
        else:
            self.age += max(1, turn - self.begun)
        self.begun = turn
        if not self.found:  # Streams must not share their noise, or they would raise false alarms together.
            self.clock[SEED] = zlib.crc32(ledger.means[last, :, : ledger.used_width].tobytes())

    def _search(self, ledger: Ledger, full: bool) -> Ints:
        """The columns that are cyclic now. Only a `full` search drops any."""
        columns, cyclic = np.flatnonzero(ledger.marks[QUANTUM]), self.profile.columns
        width = len(columns)
        if not full:
            columns = np.setdiff1d(columns, cyclic)
        if len(ledger.order) < 2 or not len(columns):
            return cyclic
        self.searches += 1
        latest = 0 if full else max(_TURNS_TO_GLANCE, 100 // self.dial.slots)
        short, long = np.zeros((2, len(columns)))
        for places, turns in ledger.turns(columns, latest):
            short[places], long[places] = chance_of_repeats(turns, self.dial.kinds)
        chance, known = np.minimum(short, long), np.isin(columns, cyclic)
        # Two turns of a few slots can show little, so there the first searches are bolder.
        patience = max(self.searches**3, 30 * (self.dial.slots >= 12))
        limit = math.log(max(_FIRST_CHANCE / patience, _LEAST_CHANCE) / width)
        shown = chance < limit
        self.suspected = bool(chance.min() < math.log(_FIRST_CHANCE / width))
        if shown.any():
            self.short |= bool((short < limit).any())
            # A feature is the likelier to be cyclic, the more of the others are.
            share = len(np.union1d(columns[shown], cyclic)) / width
            shown |= chance < math.log(_CHANCE_TO_JOIN * share * (1 if self.found else 30))
        stays = (chance < math.log(_CHANCE_TO_STAY)) | (len(ledger.order) < len(ledger.numbers))
        stays |= (ledger.units[ledger.order[-1], 1, columns] == 0) & (chance == 0)  # It is stuck.
        return np.union1d(np.setdiff1d(cyclic, columns), columns[shown | (known & stays)])

    def _decide(self, columns: Ints) -> None:
        """A change that the channels would take for the stream's own waits for a review."""
        if bool(len(columns)) != self.found or len(columns) > 2 * len(self.profile.columns):
            self.pending, self.waiting = columns, []
        elif self.found:
            steady = self.clock[COUNT] >= _FEW_ROWS or np.array_equal(columns, self.profile.columns)
            if steady and self._fit_in_groups(columns, judged=True):
                return
            before = self.profile, self.tracks, self.summer
            self._fit(self.ledger, columns)
            old, new = before[0], self.profile
            shows = new.alters_any_but(old.columns) or old.alters_any_but(new.columns)
            if shows and self.clock[COUNT] < _FEW_ROWS:
                self.pending, (self.profile, self.tracks, self.summer) = columns, before
            elif new.shapes.any() and not self.long:  # This row has had its fit, so the next has the review.
                self.waiting = [_NO_FEATURES, _NO_FEATURES]

    def _fit_in_groups(self, columns: Ints, judged: bool) -> bool:
        """Begins to, if there is much to fit. If it is `judged`, a new kind of turn brings a review."""
        dial, old = self.dial, self.profile.columns
        values = len(columns) * dial.slots * len(self.ledger.order) * (1 + (dial.kinds > 1))
        groups = min(-(-values // _VALUES_AT_ONCE), _MOST_GROUPS, dial.rows // 4, len(columns))
        if groups < 2 or not len(kept := np.flatnonzero(np.isin(old, columns))):
            return False
        self.profile, self.tracks, self.summer = (
            self.profile.only(kept),
            self.tracks[kept],
            no_evidence(len(kept)),
        )
        self.waiting = [columns[group::groups].copy() for group in range(groups)] + [_NO_FEATURES] * judged
        self.clock[MISFITS] = 0
        return True

    def _go_on_fitting(self) -> None:
        group, *later = self.waiting
        if len(group):
            others = np.flatnonzero(~np.isin(self.profile.columns, group))
            self._fit(self.ledger, group, others)
        elif not later and self.profile.shapes.any() and not self.long:
            self.pending, later = self.profile.columns, self.waiting
        self.waiting = later

    def _fit(self, ledger: Ledger, columns: Ints, others: Ints = _NO_FEATURES) -> None:
        """The `others` are features of the present profile that stay as they are."""
        earlier, groups = self.profile, list(ledger.turns(columns))
        fits = [fit_profile(self.dial, turns, columns[places], earlier) for places, turns in groups]
        if len(others):
            fits.append((earlier.only(others), np.ones(len(others))))
        self.clock[MISFITS], self.waiting = 0, []
        self.profile, ratios = joined(fits) if fits else (Profile.empty(self.dial), np.zeros(0))
        columns = self.profile.columns
        kept, was = np.intersect1d(columns, earlier.columns, assume_unique=True, return_indices=True)[1:]
        old, new, tracks = earlier.traits[was], self.profile.traits[kept], levels.at_home(len(columns))
        moves = (old[:, CENTRE] - new[:, CENTRE]) / new[:, UNIT]
        tracks[kept] = levels.carried_over(self.tracks[was], moves, old[:, UNIT] / new[:, UNIT], ratios[kept])
        tracks[columns.searchsorted(earlier.columns[others])] = self.tracks[others]
        self.tracks, self.summer = tracks, no_evidence(len(columns))

    def _unknown(self) -> str | None:
        dial = self.dial
        if not dial.clocked:
            turns = 3 if dial.kinds == 1 and not self.found else 2 * dial.kinds * (dial.kinds > 1)
            return "stated" if self.age < turns else None
        if not dial.is_daily:
            return "weekly" if not self.found and self.age < 2.9 else None
        if not self.found:
            doubtful = self.suspected or sum(self.seen[:SATURDAY]) < 2
            return "daily" if self.age < 2.9 or (doubtful and self.age < 7) else None
        if self.age < 2.9 and len(self.profile.columns) < np.count_nonzero(self.ledger.marks[QUANTUM]):
            return "daily"
        return "weekly" if self.learnt[int(self.clock[TURN]) % dial.kinds] < 2 and self.age < 21 else None

    def state(self) -> State:
        arrays = {"clock": self.clock, "tracks": self.tracks, "summer": self.summer}
        parts = {
            "dial": self.dial._asdict(),
            "ledger": self.ledger.state(),
            "profile": self.profile._asdict(),
        }
        plain = {name: getattr(self, name) for name in _STORED} | {"seen": list(self.seen)}
        return plain | arrays | parts

    @classmethod
    def from_state(cls, state: State) -> "Cycle":
        cycle = cls(Dial(**state["dial"]))
        for name in _STORED:
            setattr(cycle, name, state[name])
        cycle.seen = list(cycle.seen)
        cycle.clock, cycle.tracks, cycle.summer = (
            state[name].copy() for name in ("clock", "tracks", "summer")
        )
        cycle.ledger = Ledger.from_state(state["ledger"])
        cycle.profile = Profile(**state["profile"])
        return cycle
