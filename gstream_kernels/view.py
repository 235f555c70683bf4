"""A stream's window as one set of adjustments shows it: adjusted rows, their distances and their graphs."""

from dataclasses import dataclass

from gstream_kernels.adjusting.adjustment import Adjustment
from gstream_kernels.adjusting.regimes import Regimes
from gstream_kernels.arrays import Floats, Singles
from gstream_kernels.borrowing import BorrowingStore
from gstream_kernels.dense import DenseStore
from gstream_kernels.lagged import LaggedStore
from gstream_kernels.metrics import MetricKind
from gstream_kernels.past import Batch, Past
from gstream_kernels.preparing import prepare
from gstream_kernels.rule import Rule
from gstream_kernels.scanner import Scanner
from gstream_kernels.snapshot import State

_LEAD = 100
"""Observations before the window that filters run over, where the regime has them."""

Store = DenseStore | BorrowingStore | LaggedStore


def store_for(rows: Floats, size: int, kind: MetricKind) -> DenseStore | LaggedStore:
    return LaggedStore.suited_to(rows, size) if kind.pairwise else DenseStore.suited_to(rows, size, kind)


def prepared(batch: Batch, kind: MetricKind) -> Batch:
    return batch._replace(rows=prepare(batch.rows, kind)) if kind.first else batch


@dataclass
class View:
    kind: MetricKind
    adjustment: Adjustment | None
    store: Store
    scanner: Scanner
    sound: int  # The first observation whose adjustment can be trusted.

    @classmethod
    def of(
        cls, rule: Rule, kind: MetricKind, adjustment: Adjustment | None, regimes: Regimes, past: Past
    ) -> "View":
        """The view of the latest window of the past, which `regimes` holds prepared."""
        held, first = len(regimes.past.times), past.count - rule.window
        rows, sound = regimes.past.rows, 0
        if adjustment:
            skipped = 0 if adjustment.has_cycles else max(0, min(regimes.settled, held - rule.window) - _LEAD)
            rows, sound = adjustment.replay(regimes.since(skipped))
            sound += past.count - len(rows)
        store = store_for(rows[-min(rule.window, held - regimes.start) :], rule.window, kind)
        rows = rows[-rule.window :]
        scanner = Scanner(rule.window, rule.scales, rule.xi)
        scanner.fill(store.append(rows, first), first)
        if (
            not adjustment
            and isinstance(store, DenseStore)
            and BorrowingStore.suits(rule.window, past.width, kind)
        ):
            return cls(
                kind, None, BorrowingStore(past, rule.window, store.centre, store.scale, kind), scanner, 0
            )
        return cls(kind, adjustment, store, scanner, sound)

    def measure(self, batch: Batch) -> Singles:
        """Store the stream's next rows, and return their distances for the scanner to take in."""
        batch = prepared(batch, self.kind)
        rows = self.adjustment.apply(batch) if self.adjustment else batch.rows
        return self.store.append(rows, self.scanner.position)

    def state(self) -> State:
        """The distances and graphs are left out: they follow from the rest."""
        return {
            "adjustment": self.adjustment and self.adjustment.state(),
            "store": self.store.state(self.scanner.position),
            "tags": self.scanner.tags,
            "sound": self.sound,
        }

    @classmethod
    def from_state(cls, rule: Rule, kind: MetricKind, past: Past, state: State) -> "View":
        first = past.count - rule.window
        store: Store
        if kind.pairwise:
            store = LaggedStore(rule.window, state["store"]["scale"])
            distances = store.append(past.between(first, past.count).rows, first)
        elif "rows" not in (stored := state["store"]):
            store = BorrowingStore(past, rule.window, stored["centre"], stored["scale"], kind)
            distances = store.append(past.between(first, past.count).rows, first)
        else:
            store, distances = DenseStore.from_state(state["store"], first, kind)
        scanner = Scanner(rule.window, rule.scales, rule.xi)
        scanner.fill(distances, first, state["tags"])
        return cls(
            kind,
            state["adjustment"] and Adjustment.from_state(state["adjustment"]),
            store,
            scanner,
            state["sound"],
        )
