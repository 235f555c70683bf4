"""A stream's window as one set of adjustments shows it: adjusted rows, their distances and their graphs."""

from dataclasses import dataclass

from gstream_kernels.adjustments.adjustment import Adjustment
from gstream_kernels.adjustments.regimes import Regimes
from gstream_kernels.arrays import Floats, Singles
from gstream_kernels.distances.dense import DenseStore
from gstream_kernels.distances.dense_no_copy import NoCopyStore
from gstream_kernels.distances.pairwise import PairwiseStore
from gstream_kernels.knn.scanner import Scanner
from gstream_kernels.metrics.spec import MetricSpec
from gstream_kernels.observations.ring_buffer import Batch, RingBuffer
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State

_LEAD = 100
"""Observations before the window that filters run over, where the regime has them."""

Store = DenseStore | NoCopyStore | PairwiseStore


def store_for(rows: Floats, size: int, kind: MetricSpec) -> DenseStore | PairwiseStore:
    return PairwiseStore.suited_to(rows, size) if kind.pairwise else DenseStore.suited_to(rows, size, kind)


def _scanner_over(store: Store, rule: Rule) -> Scanner:
    remeasure = store.remeasure if isinstance(store, DenseStore) and store.remeasures_cheaply else None
    return Scanner(rule.window, rule.scales, rule.xi, remeasure)


def prepared(batch: Batch, kind: MetricSpec) -> Batch:
    return batch._replace(rows=kind.prepare(batch.rows)) if kind.transform else batch


@dataclass
class AdjustedWindow:
    kind: MetricSpec
    adjustment: Adjustment | None
    store: Store
    scanner: Scanner
    sound: int  # The first observation whose adjustment can be trusted.

    @classmethod
    def of(
        cls, rule: Rule, kind: MetricSpec, adjustment: Adjustment | None, regimes: Regimes, past: RingBuffer
    ) -> "AdjustedWindow":
        """The view of the latest window of the past, which `regimes` holds prepared."""
        held, first = len(regimes.past.times), past.count - rule.window
        rows, sound = regimes.past.rows, 0
        if adjustment:
            skipped = 0 if adjustment.has_cycles else max(0, min(regimes.settled, held - rule.window) - _LEAD)
            rows, sound = adjustment.replay(regimes.since(skipped))
            sound += past.count - len(rows)
        store = store_for(rows[-min(rule.window, held - regimes.start) :], rule.window, kind)
        rows = rows[-rule.window :]
        scanner = _scanner_over(store, rule)
        scanner.fill(store.append(rows, first), first)
        if (
            not adjustment
            and isinstance(store, DenseStore)
            and NoCopyStore.suits(rule.window, past.width, kind)
        ):
            return cls(
                kind, None, NoCopyStore(past, rule.window, store.centre, store.scale, kind), scanner, 0
            )
        return cls(kind, adjustment, store, scanner, sound)

    def measure(self, batch: Batch) -> Singles:
        """Store the stream's next rows, and return their distances for the scanner to take in."""
        batch = prepared(batch, self.kind)
        rows = self.adjustment.apply(batch) if self.adjustment else batch.rows
        self.scanner.prepare()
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
    def from_state(cls, rule: Rule, kind: MetricSpec, past: RingBuffer, state: State) -> "AdjustedWindow":
        first = past.count - rule.window
        store: Store
        if kind.pairwise:
            store = PairwiseStore(rule.window, state["store"]["scale"])
            distances = store.append(past.between(first, past.count).rows, first)
        elif "rows" not in (stored := state["store"]):
            store = NoCopyStore(past, rule.window, stored["centre"], stored["scale"], kind)
            distances = store.append(past.between(first, past.count).rows, first)
        else:
            store, distances = DenseStore.from_state(state["store"], first, kind)
        scanner = _scanner_over(store, rule)
        scanner.fill(distances, first, state["tags"])
        return cls(
            kind,
            state["adjustment"] and Adjustment.from_state(state["adjustment"]),
            store,
            scanner,
            state["sound"],
        )
