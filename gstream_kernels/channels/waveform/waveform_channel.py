"""The `waveform` channel. Its value is the logarithm of the rows between values so large, with no change.

It looks at the signal every `STRIDE` rows, and places a change at the start of a block.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.changes.account import Stretch
from gstream_kernels.changes.change import Change
from gstream_kernels.changes.ending import stretch_came_back
from gstream_kernels.changes.trace import BINS, TraceRecorder
from gstream_kernels.channels.channel import ChangePoint, Crossing, Explanation, Layout
from gstream_kernels.channels.recent import Recent
from gstream_kernels.channels.waveform import run_length
from gstream_kernels.channels.waveform.edge_scan import K
from gstream_kernels.channels.waveform.envelope import BEFORE, BLOCK, FEWEST, HELD, LEVEL, Envelope
from gstream_kernels.channels.waveform.explanation import describe
from gstream_kernels.channels.waveform.patches import LOOK_BACK, Patches
from gstream_kernels.channels.waveform.shapes import REACH, Shapes
from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.serialization import State
from gstream_kernels.thresholds.table import Table

STRIDE = 2 * BLOCK
FOLLOWED = 256
"""Rows after its detection for which a change is followed, at most."""
MOST_SHAPES = 8
"""Columns whose shapes are compared. Each costs a search of its whole memory."""
_SHAPE = -1  # In place of one of the envelope's features.
# A step in the envelope that has lasted fewer blocks may be a burst, and only a share of its score counts.
_LASTING, _BRIEF_SHARE = 15, 1 / 3


def waveform_channels(rule: Rule, table: Table | None, recent: Recent) -> list["WaveformChannel"]:
    return [WaveformChannel(rule, recent)]


class _Finding(NamedTuple):
    value: float = 0.0
    position: int = 0
    cause: int = _SHAPE


class _Followed(NamedTuple):
    """The latest change, while it shows."""

    earliest: int
    detected: int
    cause: int


class WaveformChannel:
    statistic = "waveform"
    pauses_at_every_crossing, is_hurried = True, False

    def __init__(self, rule: Rule, recent: Recent) -> None:
        self._rule, self._recent = rule, recent
        self.threshold = math.log(rule.arl)
        self.recorder = TraceRecorder.empty()
        self.count = self.regime = 0
        self._shapes: dict[int, Shapes] = {}  # By column.
        self._envelope = Envelope(0)  # Until the first rows tell the width.
        self._times = np.zeros(HELD, np.int64)  # Of the latest blocks' first rows.
        self._value = 0.0
        self._followed: _Followed | None = None
        self._patches: Patches | None = None  # From the first missing value on.
        self._new = self._old = _Finding()  # Since the latest change, and since the one before it.

    @property
    def has_passed(self) -> bool:
        return self._followed is None

    def run_length(self) -> float | None:
        """Of the open alarm's own change. The one before it may still show more strongly."""
        is_new = self._followed is None or self._followed.detected == self.count
        return math.exp(min((self._new if is_new else self._old).value, 700.0))

    def restate(self, past: Batch) -> None:
        """No cycle is removed from a waveform."""

    def patched(self, batch: Batch) -> Iterator[Batch]:
        """Rows that may have gaps, made whole. Each part must be taken in before the next is asked for."""
        ring, done = self._recent.raw, 0
        self._patches = self._patches or Patches(np.zeros(0, np.int64), [])
        while done < len(batch.times):
            part = batch.cut(done, done + STRIDE - self.count % STRIDE)
            done += len(part.times)
            past = ring.between(max(0, self.count - LOOK_BACK), self.count).rows
            rows = part.rows[:, : ring.width if self.count >= STRIDE else None]  # Later columns are too late.
            yield part._replace(rows=self._patches.fill(past, rows, self.count))

    def advance(self, batch: Batch) -> Iterator[bool]:
        done, total = 0, len(batch.times)
        while done < total:
            start, followed = self.count, self._followed
            part = batch.cut(done, done + STRIDE - start % STRIDE)
            done += len(part.times)
            self.count += len(part.times)
            values = np.full((len(part.times), 1, 1), self._value)
            crossed = self.count % STRIDE == 0 and self._look()
            values[-1] = self._value
            if (skipped := max(0, self._rule.history - start)) < len(values):
                monitored = start + skipped - self._rule.history
                self.recorder.add(monitored, values[skipped:], 0, self.threshold, part.times[skipped:])
            if crossed or done == total or followed != self._followed:
                yield crossed

    def _look(self) -> bool:
        """Take in the latest stride. Returns whether it ends in a crossing."""
        if self.count == STRIDE:
            self._envelope = Envelope(self._recent.raw.width)
        rows, times, _ = self._recent.raw.between(max(0, self.count - STRIDE - 1), self.count)
        self._extend_shapes(rows[1:] - rows[:-1] if len(rows) > STRIDE else np.diff(rows, 1, 0, rows[:1]))
        self._envelope.extend(rows[-STRIDE:])
        self._times = np.concatenate([self._times[STRIDE // BLOCK :], times[-STRIDE::BLOCK]])

        if self.count <= self._rule.history:
            if self.count + STRIDE > self._rule.history:
                self._pass_over_changes()
            return False
        self._new = self._find(self.regime)
        if (
            self._patches
            and self._new.value > self.threshold
            and self._patches.has_seam_near(self._new.position)
        ):
            self.regime, self._new, self._followed = max(self.regime, self._new.position), _Finding(), None
        self._old = _Finding()
        if self._followed and self.count - self._followed.detected <= FOLLOWED:
            self._old = self._find(self._followed.earliest)
        if self._old.value <= self.threshold:
            self._followed = None
        self._value = max(self._new.value, self._old.value)
        return self._value > self.threshold

    def _pass_over_changes(self) -> None:
        """Those of the history raise no alarm. It is judged whole, for part of a slow wave looks like one."""
        while (found := self._find(self.regime)).value > self.threshold and found.position > self.regime:
            self.regime = found.position

    def _extend_shapes(self, steps: Floats) -> None:
        """The first columns to move are compared, for good. Of too many at once, they are evenly spaced."""
        if free := min(MOST_SHAPES, self._recent.raw.width) - len(self._shapes):
            moved = [at for at in np.flatnonzero(steps.any(axis=0)).tolist() if at not in self._shapes]
            taken = min(free, len(moved))
            self._shapes |= {
                moved[i * len(moved) // taken]: Shapes(self.count - STRIDE) for i in range(taken)
            }
        for column, shapes in self._shapes.items():
            shapes.extend(steps[:, column])

    def _find(self, start: int) -> _Finding:
        """The likeliest change among the rows from `start` on."""
        shape = _Finding()
        for column, shapes in self._shapes.items():
            if len(profile := shapes.profile(start)):
                profile *= self._envelope.stirring(column, len(profile))
                at = int(profile.argmax())
                value = run_length.of_shapes(float(profile[at]), len(self._shapes))
                shape = max(shape, _Finding(value, self.count - (len(profile) - at) * BLOCK))
        step = self._envelope.scan(start)
        share = 1.0 if step.lag > _LASTING else _BRIEF_SHARE if step.lag > FEWEST else 0.0
        value = run_length.of_envelope(share * step.score, self._recent.raw.width)
        if value > shape.value or run_length.of_envelope(step.score, self._recent.raw.width) > self.threshold:
            # Where both see a change, the envelope places it better.
            return _Finding(max(value, shape.value), self.count - step.onset * BLOCK, step.feature)
        return shape

    def crossing(self) -> Crossing | None:
        value, position, _ = self._new
        if value <= self.threshold or position <= self.regime:
            return None
        return Crossing(value, K, ChangePoint(position, value))

    def reconsider(self, change: int) -> bool:
        return False

    def locate(self, earliest: int) -> ChangePoint | None:
        """Only shapes place a change better with time, and only while no later change competes."""
        if not self._followed:
            return None
        value, position, cause = self._old
        movable = cause == self._followed.cause == _SHAPE and self._new.value <= self.threshold
        return ChangePoint(position if movable else self.regime, value)

    def begin_regime(self, position: int) -> None:
        self._followed = _Followed(self.regime, self.count, self._new.cause)
        self.regime = position

    def move_regime(self, position: int) -> None:
        self.regime = position

    def explain(self, earliest: int, layout: Layout) -> Explanation:
        assert self._followed is not None
        after = (self.count - self.regime) // BLOCK
        before = min((self.regime - earliest) // BLOCK, max(BEFORE, min(after, REACH // BLOCK - after)))
        blocks = self._envelope.latest(before + after)
        values = self.recorder.latest(self.count - self._rule.history, min(BINS, self._recent.span))
        course = values, self._recent.raw.between(self.count - len(values), self.count).times
        moved_level = self._followed.cause == LEVEL
        return describe(blocks, self._times[-before - after :], before, moved_level, self._shapes, course)

    def is_back(self, change: Change, earliest: int, seen: int, latest: int) -> bool:
        """As far as the envelope shows. A change of shape alone is taken to last."""
        latest = max(seen, min(latest, self.count - FEWEST * BLOCK))
        start = max(earliest, self.regime - BEFORE * BLOCK) // BLOCK
        blocks = self._envelope.latest(self._envelope.count - start)
        rows, start = (
            blocks.reshape(-1, blocks.shape[2]).T.astype(np.float64),
            self._envelope.count - blocks.shape[2],
        )
        marks = (position // BLOCK - start for position in (self.regime, seen, latest))
        return bool(stretch_came_back(Stretch(rows, rows, None), change, *marks))

    def time(self, position: int) -> int:
        if position >= self.count - self._recent.span:
            return self._recent.raw.time(position)
        return int(self._times[position // BLOCK - self._envelope.count])

    def state(self) -> State:
        return {
            "count": self.count,
            "shapes": [(column, shapes.state()) for column, shapes in self._shapes.items()],
            "envelope": self._envelope.state(),
            "times": self._times,
            "value": self._value,
            "patches": self._patches and self._patches.state(),
            "regime": self.regime,
            "followed": self._followed,
            "recorder": self.recorder._asdict(),
        }

    def restore(self, state: State) -> None:
        self.count = state["count"]
        self._shapes = {column: Shapes.from_state(shapes) for column, shapes in state["shapes"]}
        self._envelope = Envelope.from_state(state["envelope"])
        self._times, self._value, self.regime = state["times"], state["value"], state["regime"]
        self._patches = state["patches"] and Patches(**state["patches"])
        self._followed = state["followed"] and _Followed(*state["followed"])
        self.recorder = TraceRecorder(**state["recorder"])
