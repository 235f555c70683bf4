"""Gaussian noise of 100 features, with real thresholds and their false alarms, beside other detectors."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.speed import peers
from benchmarks.speed.results import Result, figure
from benchmarks.speed.timing import in_batches, singly

PAPER = {"k": 5, "adjust": "none", "threshold": "skew"}
RULES = {"the default": ({}, 40), "the paper's rule": (PAPER, 150)}
PEERS = {
    "alibi-detect": "online MMD",
    "river": "ADWIN for each feature",
    "changepoint-online": "MDFocus",
}


def measure(work: Path, bars: dict[str, tuple[float, float]]) -> Iterator[Result]:
    rows = np.random.default_rng(0).normal(size=(200_000, 100))
    theirs = {peer: peers.microseconds(peer, work, [rows[:10_000]])[0] for peer in PEERS}
    for peer, method in PEERS.items():
        yield Result(f"Noise, d = 100: {peer}, {method}", f"{figure(theirs[peer])} µs")
    for name, (settings, target) in RULES.items():
        what, (own, alarms) = f"Noise, d = 100, {name}", in_batches([rows], **settings)
        if not settings:
            bars["noise, d = 100"] = own, theirs["alibi-detect"]
        detail = f"{figure(own)} µs, {alarms} false alarms"
        yield Result.at_least(
            f"{what}: rate over alibi-detect's", theirs["alibi-detect"] / own, target, "x", detail
        )
        steps = singly(rows[:30_000], **settings)
        yield Result.at_most(
            f"{what}: the slowest `update`", steps.max() / 1000, 20, " ms", f"mean {figure(steps.mean())} µs"
        )
