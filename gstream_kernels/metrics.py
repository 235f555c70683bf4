"""The named distances, and what may be done to observations without changing them."""

from typing import NamedTuple


class MetricKind(NamedTuple):
    squared: (
        bool  # Sum squared differences, not absolute ones. The root changes no neighbour, so none is taken.
    )


METRICS = {
    "euclidean": MetricKind(squared=True),
    "manhattan": MetricKind(squared=False),
}
