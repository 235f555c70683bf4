"""Cuts an excerpt from the observations that a stream still holds."""

from collections.abc import Sequence

import numpy as np

from gstream_kernels.arrays import Flags, Floats, Ints
from gstream_kernels.changes.account import Stretch
from gstream_kernels.channels.channel import Channel
from gstream_kernels.excerpts.excerpt import TOTAL, Course, Excerpt
from gstream_kernels.excerpts.nearness import page_level
from gstream_kernels.observations.departures import Departures
from gstream_kernels.online.parts import Parts
from gstream_kernels.seasons.noise import noise_factors

MOST_FEATURES = 8
_MOST_MISSING = 2
"""Of those, the places that go to features for having gone missing."""


def cut(parts: Parts, shown: range, usual: range, wanted: Sequence[int] | None = None) -> Excerpt:
    """The `shown` observations, against the level and the spread of the `usual` ones.

    Without `wanted` features they must be the latest. It then has those that departed furthest, and the
    statistics.
    """
    first, stop = min(shown.start, usual.start), max(shown.stop, usual.stop)
    if parts.has_values:
        whole = parts.recent.stretch(first, stop)
    else:
        whole = Stretch(empty := np.empty((stop - first, 0)), empty, None)
    here, before = (
        slice(shown.start - first, shown.stop - first),
        slice(usual.start - first, usual.stop - first),
    )
    width = whole.raw.shape[1] if parts.ids is None else min(whole.raw.shape[1], len(parts.ids))
    absent = np.isnan(whole.raw[:, :width]) if parts.recent.has_gaps else None
    has_total = parts.recent.counts and width > 1

    if wanted is not None:
        places = _places(parts, wanted, width)
    elif width > MOST_FEATURES - has_total:
        scores = Departures.of(whole.adjusted[before], whole.adjusted[here]).scores[:width]
        if absent is not None:
            scores[_gone_missing(absent[before], absent[here])] = np.inf
        places = (-scores).argsort(kind="stable")[: MOST_FEATURES - has_total]
    else:
        places = np.arange(width)
    columns = (places if parts.ids is None else parts.ids[places]).tolist()

    def chosen(rows: Floats) -> Floats:
        some = rows.take(places, axis=1)
        return np.column_stack([some, rows.sum(axis=1)]) if has_total else some

    raw, cycle, noise = chosen(whole.raw), None, None
    if whole.seasonal is not None and (seasonal := np.nan_to_num(chosen(whole.seasonal))).any():
        cycle, rest = seasonal[here], raw - seasonal
        noise = noise_factors(parts.cycles, parts.past.between(shown.start, shown.stop).ticks, places)
        if has_total:
            noise = np.column_stack([noise, _noise_of_total(raw, seasonal, before)[here]])
        levels, spreads, _ = Departures.of(rest[before], rest[:0])
        # The channels see the cycle's quiet and noisy hours alike, and so tell the spread over all of them.
        adjusted = np.where(np.isnan(raw), np.nan, chosen(whole.adjusted))
        spreads[: len(places)] = Departures.of(adjusted[before], rest[:0]).spreads[: len(places)]
    else:
        levels, spreads, _ = Departures.of(raw[before], raw[:0])
    history = parts.rule.history
    return Excerpt(
        times=parts.past.times(shown.start, shown.stop),
        columns=[*columns, TOTAL] if has_total else columns,
        seen=raw[here],
        levels=levels,
        spreads=spreads,
        cycle=cycle,
        noise=noise,
        missing=np.zeros(len(shown), np.int64) if absent is None else absent[here].sum(axis=1),
        width=width,
        unmonitored=min(len(shown), max(0, history - shown.start)),
        courses=[_course(parts, each, shown) for each in parts.channels if wanted is None and stop > history],
    )


def _places(parts: Parts, wanted: Sequence[int], width: int) -> Ints:
    if parts.ids is None or not width:
        return np.array([column for column in wanted if column < width], np.int64)
    return np.concatenate([np.zeros(0, np.int64), *(np.flatnonzero(parts.ids == each) for each in wanted)])


def _gone_missing(absent_before: Flags, absent: Flags) -> Ints:
    """A feature that has gone missing comes before one that has long been so."""
    lost = absent.mean(axis=0) - absent_before.mean(axis=0) / 2
    most = np.argsort(-lost, kind="stable")[:_MOST_MISSING]
    return np.compress(lost[most] > 0.1, most)


def _noise_of_total(raw: Floats, seasonal: Floats, before: slice) -> Floats:
    """The variance of a count follows its mean."""
    means = seasonal[:, -1] + (raw[before, -1] - seasonal[before, -1]).mean()
    means = np.maximum(means, max(1e-2 * means[before].mean(), 1e-9))
    return np.asarray(np.sqrt(means / means[before].mean()))


def _course(parts: Parts, channel: Channel, shown: range) -> Course:
    values = channel.recorder.latest(shown.stop - parts.rule.history, len(shown)).astype(np.float64)
    if len(values) < len(shown):
        values = np.concatenate((np.full(len(shown) - len(values), np.nan), values))
    return Course(channel.statistic, values, float(channel.threshold), page_level(parts, channel))
