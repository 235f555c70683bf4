"""Draws what an observation costs gstream and alibi-detect on each set of data."""

from pathlib import Path

import numpy as np

from benchmarks.speed.results import figure

_COLOURS = {"gstream, default detector": "#1f6feb", "alibi-detect, online MMD": "#9aa4af"}


def draw(bars: dict[str, tuple[float, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    page = Figure(figsize=(8, 3.6), layout="constrained")
    axes, places = page.subplots(), np.arange(len(bars))
    for side, (label, colour) in enumerate(_COLOURS.items()):
        costs = [pair[side] for pair in bars.values()]
        drawn = axes.barh(places + 0.4 * side, costs, 0.38, color=colour, label=label)
        axes.bar_label(drawn, [figure(cost) for cost in costs], padding=3)
    axes.set_yticks(places + 0.2, list(bars))
    axes.set_xlabel("Microseconds for one observation, on one core")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    page.legend(loc="outside upper center", ncols=2, frameon=False)
    page.savefig(path, dpi=110)
