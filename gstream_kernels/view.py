"""A stream's window as one set of adjustments shows it: adjusted rows, their distances and their graphs."""

from dataclasses import dataclass

import numpy as np

from gstream_kernels.adjusting.adjustment import Adjustment
from gstream_kernels.arrays import Singles
from gstream_kernels.dense import DenseStore
from gstream_kernels.metrics import METRICS
from gstream_kernels.past import Batch, Past
from gstream_kernels.rule import Rule
from gstream_kernels.scanner import Scanner
from gstream_kernels.snapshot import State

_LEAD = 100
"""Observations before the window that filters run over, where the regime has them."""


@dataclass
class View:
    adjustment: Adjustment | None
    store: DenseStore
    scanner: Scanner

    @classmethod
    def of(cls, rule: Rule, past: Past, regime: int, adjustment: Adjustment | None) -> "View":
        """The view of the latest window. Filters start afresh where the regime does, at observation `regime`."""
        first = past.count - rule.window
        if adjustment:
            start = max(regime, past.first, first - _LEAD)
            parts = [past.between(first, start), past.between(start, past.count)]
            rows = np.vstack([adjustment.start(part) for part in parts if len(part.rows)])[-rule.window :]
        else:
            rows = past.between(first, past.count).rows
        store = DenseStore.suited_to(
            rows[max(0, regime - first) :], rule.window, METRICS[rule.metric].squared
        )
        scanner = Scanner(rule.window, rule.scales, rule.xi)
        scanner.fill(store.append(rows, first), first)
        return cls(adjustment, store, scanner)

    def measure(self, batch: Batch) -> Singles:
        """Store the stream's next rows, and return their distances for the scanner to take in."""
        if batch.rows.shape[1] > len(self.store.centre):
            self.store.widen(batch.rows.shape[1])
        rows = self.adjustment.apply(batch) if self.adjustment else batch.rows
        return self.store.append(rows, self.scanner.position)

    def state(self) -> State:
        """The graphs are left out: they follow from the rest."""
        position = self.scanner.position
        return {
            "adjustment": self.adjustment and self.adjustment.state(),
            "centre": self.store.centre,
            "scale": self.store.scale,
            "rows": self.store.narrowed(position),
            "tags": self.scanner.tags,
            "position": position,
        }

    @classmethod
    def from_state(cls, rule: Rule, state: State) -> "View":
        first = state["position"] - rule.window
        store = DenseStore(rule.window, state["centre"], state["scale"], METRICS[rule.metric].squared)
        scanner = Scanner(rule.window, rule.scales, rule.xi)
        scanner.fill(store.restore(state["rows"], first), first, state["tags"])
        return cls(state["adjustment"] and Adjustment.from_state(state["adjustment"]), store, scanner)
