"""A stream's latest observations, as they came and as its channels see them, held once for all of them."""

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.changes.account import Stretch
from gstream_kernels.observations.ring_buffer import Batch, RingBuffer
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State

_SHORTEST_SPAN = 128
_STEPS = 48, 256
_MOST_SPANS = 4


class Recent:
    """It runs up to `step` observations ahead of a channel, which may read the `span` before its own count.

    While no cycle is removed and no value has been missing, the graph channel's past serves for all, and
    nothing is held twice. Here a missing value is NaN, and in the graph's past it has a stand-in.
    """

    def __init__(self, rule: Rule) -> None:
        self.span = max(rule.window, _SHORTEST_SPAN)
        self.step = int(np.clip(2 * rule.window - self.span, *_STEPS))
        self.shared = RingBuffer(max(rule.history, self.span + self.step))
        self.shares_adjusted = False  # Whether `shared` holds the adjusted rows, or the raw ones.
        self.counts = False
        self.has_gaps = False
        self.reach = self.span  # The observations that hold about a span of each feature's values.
        self.births = np.zeros(0, np.int64)  # With gaps: the position at which each feature joined.
        self._other: RingBuffer | None = None
        self._seasonal: RingBuffer | None = None

    @property
    def adjusted(self) -> RingBuffer:
        return self.shared if self.shares_adjusted or not self._other else self._other

    @property
    def has_cycle(self) -> bool:
        return self._seasonal is not None

    @property
    def raw(self) -> RingBuffer:
        return self._other if self.shares_adjusted and self._other else self.shared

    @property
    def seasonal(self) -> RingBuffer | None:
        return self._seasonal

    @property
    def rings(self) -> list[RingBuffer]:
        return [ring for ring in (self.shared, self._other, self._seasonal) if ring]

    def allow_gaps(self) -> None:
        """From now on `shared` is a ring of its own."""
        shared, self.has_gaps = self.shared, True
        self.shared = RingBuffer.holding(
            shared.between(shared.first, shared.count), shared.count, shared.keep
        )
        self.hold(self.span + self.step)
        self.births = np.zeros(shared.width, np.int64)

    def hold(self, rows: int) -> None:
        """With gaps: keep at least so many observations."""
        self.shared.keep = max(self.shared.keep, rows)
        for ring in self._other, self._seasonal:
            if ring:
                ring.keep = self.shared.keep

    def keep_up(self) -> None:
        """The graph may have chosen to keep more. Its past is restated from the raw rows, so those follow."""
        if self._other:
            self._other.keep = self.shared.keep

    def stretch_reach(self, share: float) -> None:
        """The usual feature has values in this share of the observations."""
        wanted = round(self.span / max(share, 1 / _MOST_SPANS))
        self.hold(wanted + self.step)
        held = self.shared.count - self.shared.first - self.step
        self.reach = min(wanted, max(self.span, held) if self.shared.first else wanted)

    def add_features(self, width: int) -> None:
        self.births = np.pad(self.births, (0, width - len(self.births)), constant_values=self.shared.count)
        for ring, value in (self.shared, np.nan), (self._other, np.nan), (self._seasonal, 0.0):
            if ring:
                ring.widen(width, value)

    def extend(self, raw: Batch, adjusted: Batch, seasonal: Floats | None) -> None:
        """Call it before `shared` is extended, which is for its owner to do."""
        if seasonal is not None and not self._other:
            self._part(np.zeros((self.shared.count - self.shared.first, self.shared.width)))
        if self._other and self._seasonal:
            self._other.extend(raw if self.shares_adjusted else adjusted)
            self._seasonal.extend(
                raw._replace(rows=_narrowed(np.zeros_like(raw.rows) if seasonal is None else seasonal))
            )

    def restate(self, adjusted: Floats, seasonal: Floats | None) -> None:
        """These replace all that is held. `shared` is for its owner to restate."""
        if seasonal is None:
            self._other = self._seasonal = None
            return
        self._part(seasonal)
        if not self.shares_adjusted:
            self.adjusted.overwrite(adjusted)

    def _part(self, seasonal: Floats) -> None:
        raw = self.raw
        past = raw.between(raw.first, raw.count)
        self._other = RingBuffer.holding(past, raw.count, self.shared.keep)
        self._seasonal = RingBuffer.holding(
            past._replace(rows=_narrowed(seasonal)),
            raw.count,
            self.shared.keep if self.has_gaps else self.span + self.step,
        )

    @property
    def first(self) -> int:
        """The earliest position that `stretch` can give."""
        return max(ring.first for ring in self.rings)

    def stretch(self, start: int, stop: int) -> Stretch:
        adjusted = self.adjusted.rows(start, stop)
        if not self._seasonal:
            return Stretch(adjusted, adjusted, None)
        return Stretch(adjusted, self.raw.rows(start, stop), self._seasonal.rows(start, stop))

    def state(self) -> State:
        return {
            "shares_adjusted": self.shares_adjusted,
            "counts": self.counts,
            "other": self._other and self._other.state(),
            "seasonal": self._seasonal and self._seasonal.state(),
        }

    def restore(self, state: State) -> None:
        self.shares_adjusted, self.counts = state["shares_adjusted"], state["counts"]
        self._other = state["other"] and RingBuffer.from_state(state["other"])
        self._seasonal = state["seasonal"] and RingBuffer.from_state(state["seasonal"])


def _narrowed(seasonal: Floats) -> Floats:
    """A cycle is known to few digits, so it is held in half the room."""
    return (
        seasonal.astype(np.float32).astype(np.float64) if np.abs(seasonal).max(initial=0) < 1e38 else seasonal
    )
