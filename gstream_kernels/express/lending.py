"""Gathers a stream's loan from its parts, where the compiled step can do all that they would."""

from collections.abc import Sequence
from typing import Any

from gstream_kernels.arrays import Ints
from gstream_kernels.channels.channel import Channel, Lender
from gstream_kernels.channels.feature.feature_channel import FeatureChannel
from gstream_kernels.channels.knn_channel import KnnChannel
from gstream_kernels.channels.novelty.novelty_channel import NoveltyChannel
from gstream_kernels.channels.recent import Recent
from gstream_kernels.express.layout import EMPTY, FEATURE, GRAPH, NOVELTY, plain
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.seasons.model import SeasonalModel

Numbering = tuple[int, Ints]
"""A `Shape`'s `passed_over` and `columns`."""
SAME_NUMBERING: Numbering = (0, EMPTY.shape.columns)

_PLACES: dict[type, int] = {KnnChannel: GRAPH, FeatureChannel: FEATURE, NoveltyChannel: NOVELTY}
_NO_SEASONS, *_NO_CHANNELS = plain(EMPTY[-4:])


def lenders_among(rule: Rule, channels: Sequence[Channel]) -> dict[int, Lender]:
    """The channels by their places in a loan, in order. Empty if the step cannot serve this rule."""
    lenders: dict[int, Any] = {_PLACES[type(each)]: each for each in channels if type(each) in _PLACES}
    is_plain = rule.thin == 1 and not (rule.kind.pairwise or rule.kind.transform)
    return lenders if is_plain and len(lenders) == len(channels) else {}


def loan_of(
    rule: Rule,
    recent: Recent,
    seasons: SeasonalModel | None,
    lenders: dict[int, Lender],
    numbering: Numbering,
) -> tuple[Any, ...] | None:
    """The fields of a `Loan` from its shape on. None if the stream is in a state that the step lacks."""
    raw, adjusted, seasonal = recent.raw, recent.adjusted, recent.seasonal
    cycles = seasons.cycles if seasons else []
    if len(cycles) > 1 or any(cycle.ledger.width != raw.width for cycle in cycles):
        return None
    if any(cycle.found for cycle in cycles) != bool(seasonal):
        return None
    if seasonal and (adjusted.ring.itemsize, seasonal.ring.itemsize) != (8, 4):
        return None
    past, hidden = recent.shared, EMPTY.shape.hidden
    if isinstance(graph := lenders.get(GRAPH), KnnChannel) and graph.completion:
        past, hidden = graph.baseline.past, graph.completion.hidden
        if past.width != raw.width or (seasonal and recent.shares_adjusted and past.ring.itemsize == 4):
            return None
    channels = list(_NO_CHANNELS)
    for place, channel in lenders.items():
        channels[place] = channel.lend()
    if not all(channels):
        return None
    shape = (
        raw.width,
        rule.history,
        *numbering,
        hidden,
        float(rule.kind.least),
        not rule.periods,
        bool(cycles),
        bool(seasonal),
        bool(recent.shares_adjusted),
        *(place in lenders for place in (GRAPH, FEATURE, NOVELTY)),
    )
    rings = raw.lend(), adjusted.lend(), (seasonal or raw).lend(), past.lend()
    return (shape, *rings, cycles[0].lend() if cycles else _NO_SEASONS, *channels)
