"""Draws what an observation costs each detector."""

from pathlib import Path

from benchmarks.speed.peers import NAMES
from benchmarks.speed.results import figure


def draw(rates: dict[str, float], path: Path) -> None:
    from matplotlib.figure import Figure

    names = sorted(rates, key=rates.__getitem__, reverse=True)
    labels = [NAMES[name].replace("`", "") for name in names]
    colours = ["#1f6feb" if label.startswith("gstream") else "#9aa4af" for label in labels]
    page = Figure(figsize=(8, 3.2), layout="constrained")
    axes = page.subplots()
    bars = axes.barh(labels, [rates[name] for name in names], color=colours, log=True)
    axes.bar_label(bars, [figure(rates[name]) for name in names], padding=3)
    axes.set(
        xlabel="Microseconds for one observation of 100 values, on one core",
        xlim=(1, 3 * max(rates.values())),
    )
    axes.spines[["top", "right"]].set_visible(False)
    page.savefig(path, dpi=110)
