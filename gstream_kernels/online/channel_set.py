"""A stream's channels, with the seasonal model in front of them and the pager behind."""

from dataclasses import replace
from typing import Any

import numpy as np

from gstream_kernels.arrays import Floats
from gstream_kernels.changes.change import Change, Trace
from gstream_kernels.changes.status import StreamStatus
from gstream_kernels.changes.temperament import Temperament
from gstream_kernels.changes.trace import PEAK, THRESHOLD, stride_after
from gstream_kernels.channels.channel import Layout
from gstream_kernels.channels.completion import REVIEW, Completion
from gstream_kernels.channels.feature.feature_channel import FeatureChannel
from gstream_kernels.channels.knn_channel import KnnChannel
from gstream_kernels.channels.recent import Recent
from gstream_kernels.channels.registry import CHANNELS
from gstream_kernels.channels.waveform.waveform_channel import WaveformChannel
from gstream_kernels.express.lending import Numbering, lenders_among, loan_of
from gstream_kernels.observations.ring_buffer import NEVER, Batch, RingBuffer
from gstream_kernels.observations.stand_ins import completed
from gstream_kernels.online.alarm_tracker import AlarmTracker
from gstream_kernels.online.budget import threshold_share
from gstream_kernels.online.pager import Pager
from gstream_kernels.online.parts import Parts
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.seasons.dial import DAY
from gstream_kernels.seasons.model import SeasonalModel
from gstream_kernels.serialization import State
from gstream_kernels.thresholds.table import Table

_LONG_PERIOD = 200
"""The graph replays six turns of its own cycles whenever it learns. Longer ones are removed before it."""
_DOUBT_OF_STAND_INS = 0.5
"""They share the sampling error of the values that they are drawn from, so the graph crosses more often."""


class ChannelSet:
    def __init__(self, rule: Rule, table: Table | None) -> None:
        self._rule, self._recent = rule, Recent(rule)
        channels = [
            channel
            for name in rule.channels
            for channel in CHANNELS[name](
                replace(rule, arl=self._aim(name, Temperament())), table, self._recent
            )
        ]
        self._trackers = [AlarmTracker(rule, channel) for channel in channels]
        self._lenders = lenders_among(rule, channels)
        self._baselines = [channel.baseline for channel in channels if isinstance(channel, KnnChannel)]
        self._pager = Pager(rule) if rule.graded else None
        self._seasons: SeasonalModel | None = None  # Only where features are compared, under a graded rule.
        self._completion: Completion | None = None
        self._clocked = False
        self._events: list[Change] = []
        if self._baselines:
            self._recent.shared = self._baselines[0].past

    def _aim(self, channel: str, temperament: Temperament) -> float:
        return self._rule.arl / threshold_share(self._rule, channel, temperament)

    def _aim_graph(self, pager: Pager) -> None:
        missing = 1 - self._recent.span / self._recent.reach  # Of the usual feature's values.
        for baseline in self._baselines:
            baseline.aim_at(self._aim("graph", pager.temperament) * (1 + _DOUBT_OF_STAND_INS * missing))
        for tracker in self._trackers:
            if isinstance(tracker.channel, KnnChannel):
                tracker.channel.pace.wanders = pager.temperament.wandering > 0

    def aim_again(self) -> None:
        """The thresholds that were restored are those of another run length."""
        for baseline in self._baselines:
            baseline.aim_again()

    @property
    def past(self) -> RingBuffer:
        """The latest observations, as the graph sees them."""
        return self._baselines[0].past if self._baselines else self._recent.shared

    @property
    def parts(self) -> Parts:
        cycles, channels = (
            self._seasons.cycles if self._seasons else (),
            [each.channel for each in self._trackers],
        )
        return Parts(self._rule, self.past, self._recent, cycles, channels, self._pager)

    def begin(self, clocked: bool, counts: bool) -> None:
        """Say what the observations will be like, before the first."""
        rule, recent = self._rule, self._recent
        self._clocked, recent.counts = clocked, counts
        if rule.graded and rule.kind.follows_differences:
            self._seasons = self._new_seasons()
            self.past.keep = max(self.past.keep, recent.span + recent.step)
            # The graph's own model of cycles knows the noise of counts, and serves a short period at once.
            seasonal = max(rule.periods) > _LONG_PERIOD * rule.thin if rule.periods else clocked
            recent.shares_adjusted = not self._baselines or (seasonal and not (counts or rule.kind.transform))
        for baseline in self._baselines:
            baseline.clocked, baseline.counts = clocked and not recent.shares_adjusted, counts
        self._leave_periods_to_seasons()

    def _leave_periods_to_seasons(self) -> None:
        for baseline in self._baselines:
            baseline.stated = () if self._recent.shares_adjusted else self._rule.periods

    def _new_seasons(self) -> SeasonalModel:
        rule = self._rule
        return SeasonalModel(
            replace(rule, adjust=rule.adjust and "waveform" not in rule.channels), self._clocked
        )

    def share_layout(self, layout: Layout) -> None:
        for tracker in self._trackers:
            tracker.layout = layout

    def take_with_gaps(self, batch: Batch) -> None:
        """NaN is a missing value, and a wider row brings features that have had no value."""
        if isinstance(channel := self._trackers[0].channel, WaveformChannel):
            for part in channel.patched(batch):
                self.take(part)
            return
        if not self._recent.has_gaps:  # They are allowed for from the very row that has the first.
            lacking = np.asarray(np.isnan(batch.rows).any(axis=1))
            lacking[0] |= self.past.count > 0 and batch.rows.shape[1] > self.past.width
            if first := int(lacking.argmax()) if lacking.any() else len(lacking):
                self.take(batch.cut(0, first))
            if first == len(lacking):
                return
            batch = batch.cut(first)
            self._recent.allow_gaps()
            self._attach_completion()
        self.take(batch)

    def _attach_completion(self) -> None:
        if self._baselines:
            self._completion = Completion(self._rule, self._recent, self._baselines)
            for tracker in self._trackers:
                if isinstance(tracker.channel, KnnChannel):
                    tracker.channel.completion = self._completion

    def take(self, batch: Batch) -> None:
        seasons, recent = self._seasons, self._recent
        if not (seasons or recent.has_gaps):
            for tracker in self._trackers:
                tracker.feed(batch)
            self._page()
            return
        if recent.has_gaps and batch.rows.shape[1] > recent.shared.width:
            self._add_features(batch.rows.shape[1])
        done, total, history = 0, len(batch.times), self._rule.history
        while done < total:
            count = self.past.count
            size = min(recent.step, history - count if count < history else total)
            if recent.has_gaps:
                size = min(size, REVIEW - count % REVIEW)
            raw = batch if total <= size and not done else batch.cut(done, done + size)
            rows, seasonal = seasons.take(raw) if seasons else (raw.rows, None)
            raw = raw if len(rows) == len(raw.times) else raw.cut(0, len(rows))
            self._step(raw, raw if seasonal is None else raw._replace(rows=rows), seasonal)
            done += len(rows)
            self._review_if_due()

    @property
    def may_lend(self) -> bool:
        recent = self._recent
        return bool(self._lenders) and recent.shared.count >= self._rule.history and not recent.counts

    @property
    def _rings(self) -> list[RingBuffer]:
        return [*self._recent.rings, self.past] if self._completion else self._recent.rings

    def loan(self, numbering: Numbering) -> tuple[tuple[Any, ...], int, int] | None:
        """What the compiled step needs, the count, and that at which to `resume`. None if it is no use."""
        count, seasons = self.past.count, self._seasons
        attend_at = min(
            *(ring.full_at for ring in self._rings),
            *(channel.attend_at for channel in self._lenders.values()),
            count + 1 if any(tracker.closes_next for tracker in self._trackers) else NEVER,
            count + seasons.rows_before_review if seasons else NEVER,
            count + REVIEW - count % REVIEW if self._recent.has_gaps else NEVER,
        )
        if attend_at <= count:
            return None
        parts = loan_of(self._rule, self._recent, seasons, self._lenders, numbering)
        return (parts, count, attend_at) if parts else None

    def catch_up(self, rows: int) -> None:
        """The compiled step has taken so many more."""
        for ring in self._rings:
            ring.catch_up(rows)
        for channel in self._lenders.values():
            channel.catch_up(rows)
        if self._seasons:
            self._seasons.catch_up(rows)

    def resume(self, outcomes: list[list[float]]) -> None:
        """Look at the latest row that the compiled step has taken."""
        for tracker, (place, channel) in zip(self._trackers, self._lenders.items(), strict=True):
            value, heed = outcomes[place]
            tracker.follow(channel.resume(value, int(heed)))
        self._page()
        self._review_if_due()

    def _review_if_due(self) -> None:
        seasons, count = self._seasons, self.past.count
        if seasons and (seasons.wants_review or count == self._rule.history):
            self._review(seasons)
        if self._recent.has_gaps and count % REVIEW == 0:
            self._review_gaps()

    def _add_features(self, width: int) -> None:
        self._recent.add_features(width)
        if self._completion:
            self._completion.add_features(width)
        if self._seasons:
            self._seasons.allow_gaps()

    def _review_gaps(self) -> None:
        recent, count = self._recent, self.past.count
        recent.hold(self.past.keep)
        if count % (4 * REVIEW) == 0:
            shares = (~np.isnan(recent.raw.between(max(0, count - recent.span), count).rows)).mean(axis=0)
            recent.stretch_reach(float(np.median(shares[shares > 0])))
            if self._pager:
                self._aim_graph(self._pager)
        if self._completion:
            self._completion.review()

    def _step(self, raw: Batch, adjusted: Batch, seasonal: Floats | None) -> None:
        recent = self._recent
        recent.extend(raw, adjusted, seasonal)
        for_graph = adjusted if recent.shares_adjusted else raw
        if recent.has_gaps or not self._baselines:
            recent.shared.extend(for_graph)
        if self._completion:
            for_graph = self._completion.complete(for_graph)
        for tracker in self._trackers:
            tracker.feed(for_graph if isinstance(tracker.channel, KnnChannel) else adjusted)
        self._page()

    def _review(self, seasons: SeasonalModel) -> None:
        """If a cycle has been found or dropped, what was learnt without knowing that is learnt again."""
        recent, history = self._recent, self._rule.history
        raw = recent.raw.between(recent.raw.first, recent.raw.count)
        if restated := seasons.review(raw):
            recent.restate(*restated)
            if not self._baselines or (recent.has_gaps and recent.shares_adjusted):
                recent.shared.overwrite(restated.rows)
            for tracker in self._trackers:
                if recent.shares_adjusted or not isinstance(tracker.channel, KnnChannel):
                    tracker.restate(raw._replace(rows=restated.rows))
            if self._completion and not recent.shares_adjusted:
                self._completion.draw_anew()
            self._page()
        recent.keep_up()
        if self._pager and (self.past.count == history or (restated and self.past.count > history)):
            temperament = self._temperament()._replace(cyclic=recent.has_cycle)
            # Novelty pages for a stream that wanders, but needs more observations than a slow one ever has.
            slow = self._clocked and not self._rule.periods and np.median(np.diff(raw.ticks)) >= DAY / 2
            self._pager.learn(temperament._replace(wandering=0.0) if slow else temperament, self.past.count)
            if slow:
                self._pager.forget_sooner()
            self._aim_graph(self._pager)

    def _temperament(self) -> Temperament:
        """Of the past that the channels have just learnt from."""
        for tracker in self._trackers:
            if isinstance(tracker.channel, FeatureChannel) and tracker.channel.temperament:
                return tracker.channel.temperament
        ring = self._recent.adjusted
        return Temperament.of(completed(ring.between(ring.first, ring.count).rows))

    def _page(self) -> None:
        sightings = [sighting for tracker in self._trackers for sighting in tracker.sightings]
        if not sightings:
            return
        for tracker in self._trackers:
            tracker.sightings.clear()
        sightings.sort(key=lambda sighting: sighting.position)
        for sighting in sightings:
            if self._completion and sighting.described:
                self._completion.note_change(
                    sighting.change.change_index // self._rule.thin, sighting.comparison
                )
        if not self._pager:
            self._events += [sighting.change for sighting in sightings]
            return
        unknown = self._seasons and self._seasons.unknown
        remark = f"The stream's {unknown} cycle, if it has one, is not yet known." if unknown else ""
        for sighting in sightings:
            self._events += self._pager.take(sighting, remark)

    def events(self) -> list[Change]:
        """The states that alarms have been through since the last call."""
        events, self._events = self._events, []
        if not self._pager and len(self._trackers) > 1:
            events.sort(key=lambda change: change.index)
        return events

    @property
    def can_turn_pairwise(self) -> bool:
        return bool(self._baselines) and self._rule.threshold != "simulate"

    def turn_pairwise(self, lagged: Floats) -> None:
        """Only the graph can go on without features."""
        for tracker in self._trackers[len(self._baselines) :]:
            tracker.close()
        self._page()
        self._drop_features()
        for baseline in self._baselines:
            baseline.turn_pairwise(lagged)

    def _drop_features(self) -> None:
        del self._trackers[len(self._baselines) :]
        self._rule, self._seasons = replace(self._rule, channels=("graph",)), None
        if self._pager:  # The graph now has the whole budget.
            self._pager.rule = self._rule
            self._aim_graph(self._pager)
        self._recent.restate(np.empty(0), None)
        self._recent.shared = RingBuffer(0)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._baselines[0].warnings if self._baselines else ()

    def status(self, observations: int) -> StreamStatus:
        rule, channels = self._rule, [tracker.channel for tracker in self._trackers]
        learnt = self.past.count >= rule.history
        adjustments = self._seasons.descriptions if self._seasons and learnt else ()
        status = StreamStatus(
            observations=observations,
            monitored=max(0, self.past.count - rule.history),
            missing_history=max(0, (rule.history - 1) * rule.thin + 1 - observations),
            thresholds={channel.statistic: channel.threshold for channel in channels} if learnt else {},
            adjustments=adjustments,
            warnings=self.warnings,
        )
        if self._baselines and (view := (first := self._baselines[0]).view):
            own = view.adjustment.descriptions if view.adjustment else ()
            status = status._replace(
                adjustments=tuple(dict.fromkeys((*adjustments, *own))),
                history=first.history,
                thinning=first.thinning,
                duplicated_share=view.scanner.duplicated_share(),
            )
        if self._seasons and learnt and (unknown := self._seasons.unknown):
            return status._replace(adjustments=(*status.adjustments, f"{unknown} cycle not yet known"))
        return status

    def trace(self) -> Trace:
        count = max(0, self.past.count - self._rule.history)
        stride = stride_after(count)
        bins = -(-count // stride)
        levels = np.array([tracker.channel.recorder.levels[:, :bins] for tracker in self._trackers])
        times = self._trackers[0].channel.recorder.times[:bins].copy()
        names = [tracker.channel.statistic for tracker in self._trackers]
        return Trace(names, stride, times, levels[:, PEAK], levels[:, THRESHOLD])

    def state(self) -> State:
        graded = self._pager and {
            "pager": self._pager.state(),
            "clocked": self._clocked,
            "seasons": self._seasons and self._seasons.state(),
            "recent": self._recent.state(),
            "past": None if self._baselines else self.past.state(),
        }
        gaps = None
        if self._recent.has_gaps:
            gaps = {
                "reach": self._recent.reach,
                "births": self._recent.births,
                "past": self._recent.shared.state() if self._baselines else None,
                "completion": self._completion and self._completion.state(),
            }
        return {"watches": [tracker.state() for tracker in self._trackers], "graded": graded, "gaps": gaps}

    def restore(self, state: State) -> None:
        if len(state["watches"]) < len(self._trackers):
            self._drop_features()
        for tracker, stored in zip(self._trackers, state["watches"], strict=True):
            tracker.restore(stored)
        if self._pager:
            graded = state["graded"]
            self._pager.restore(graded["pager"])
            self._recent.restore(graded["recent"])
            self._leave_periods_to_seasons()
            self._clocked = graded["clocked"]
            if graded["seasons"]:
                self._seasons = self._new_seasons()
                self._seasons.restore(graded["seasons"])
        self._recent.shared = self.past if self._baselines else RingBuffer.from_state(state["graded"]["past"])
        if gaps := state["gaps"]:
            recent = self._recent
            recent.has_gaps, recent.reach, recent.births = True, gaps["reach"], gaps["births"]
            self._attach_completion()
            if self._completion:
                recent.shared = RingBuffer.from_state(gaps["past"])
                self._completion.restore(gaps["completion"])
        if self._pager:
            self._aim_graph(self._pager)
