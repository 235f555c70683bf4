"""One key's stream: its detector, and where it stands on the timeline."""

from dataclasses import dataclass, field

import numpy as np

from gstream_kernels.rule import Rule
from gstream_kernels.stream import Stream
from gstream_kernels.table import Table
from gstream_operators.detecting.messages import Report
from gstream_operators.observing.grid import Bounds
from gstream_operators.observing.partials import Partials
from gstream_operators.observing.recipe import Recipe
from gstream_operators.packing import pack, unpack


@dataclass(slots=True)
class Watched:
    detector: Stream
    first_slot: int
    last_record: int
    """The slot of the latest record."""
    frontier: int
    """The earliest slot that the stream can still take."""
    bounds: Bounds | None
    points: list[Partials] = field(default_factory=list)
    """A grid's records, while the history that decides its bounds is incomplete."""

    def observations_held(self, recipe: Recipe) -> int:
        if not self.points:
            return 0
        return self.frontier - self.first_slot if recipe.bucketed else sum(map(len, self.points))

    def fit_bounds(self, recipe: Recipe) -> Partials:
        """Settle the grid's bounds from the history, and hand back the records that waited for them."""
        assert recipe.grid
        waited = Partials.join(self.points)
        in_history = waited.slot < self.first_slot + recipe.history
        points = waited[in_history if recipe.bucketed else slice(recipe.history)].counts
        assert points
        self.bounds = recipe.grid.fit(points.cells)
        self.points = []
        if recipe.bucketed:
            self.frontier = self.first_slot  # The detector has yet to see any of these buckets.
        return waited

    def report(self, number: int, recipe: Recipe) -> Report:
        status, held = self.detector.status(), self.observations_held(recipe)
        return Report(
            stream=number,
            observations=status.observations + held,
            monitored=status.monitored,
            missing_history=status.missing_history - held,
            thresholds=status.thresholds,
            adjustments=status.adjustments,
            warnings=status.warnings,
            bounds=self.bounds,
            trace=self.detector.trace().to_bytes(),
        )

    def to_bytes(self) -> bytes:
        facts = {"slots": (self.first_slot, self.last_record, self.frontier), "bounds": self.bounds}
        points = Partials.join(self.points).arrays() if self.points else {}
        return pack(facts, {"detector": np.frombuffer(self.detector.to_bytes(), np.uint8), **points})

    @classmethod
    def from_bytes(cls, rule: Rule, table: Table | None, data: bytes) -> "Watched":
        facts, arrays = unpack(data)
        detector = Stream.from_bytes(rule, table, arrays.pop("detector").tobytes())
        first_slot, last_record, frontier = facts["slots"]
        bounds = facts["bounds"] and tuple(facts["bounds"])
        return cls(
            detector,
            first_slot,
            last_record,
            frontier,
            bounds,
            [Partials.from_arrays(arrays)] if arrays else [],
        )
