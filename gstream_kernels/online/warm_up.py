"""Compiles or loads the common kernels, so that no stream waits for that."""

from dataclasses import replace

import numpy as np

from gstream_kernels.channels.knn_channel import KnnChannel
from gstream_kernels.channels.recent import Recent
from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.observations.stand_ins import completed
from gstream_kernels.online.stream import Stream
from gstream_kernels.parameters.detector_options import DetectorOptions
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.seasons import model as seasons
from gstream_kernels.thresholds.simulation import summarise


def warm_up_for(rule: Rule) -> None:
    """A waveform needs none of the other channels' kernels, and they need none of its."""
    if "waveform" in rule.channels:
        _warm_up_waveform()
    else:
        warm_up()


def _warm_up_waveform() -> None:
    steps = np.arange(1000)
    rows = np.sin(steps[:, None] / 2 + np.arange(2)) * np.where(steps < 500, 20, 200)[:, None]
    for each in rows, np.round(rows):
        stream = Stream(Rule.from_options(DetectorOptions(waveform=True)))
        stream.feed(each)
        stream.copy()  # Restoring has a kernel of its own.


def warm_up() -> None:
    """On small streams that have a cycle, dependence and a change."""
    steps = np.arange(90)
    waves = np.sin(steps[:, None] / 2 + np.arange(4)) + (3 * (steps % 2) + 30 * (steps >= 70))[:, None]
    counts = np.round(20 * waves + 30)
    graph = Rule.from_options(DetectorOptions(window=30, k=3, history=60, period=(2,), threshold=3.0))
    Stream(graph).feed(counts)
    channel = KnnChannel(graph, "M", None, Recent(graph))
    list(channel.advance(Batch(counts[:60], steps[:60], steps[:60])))
    summarise(channel.scanner)

    others = replace(graph, arl=100, periods=(), channels=("feature", "novelty"), graded=True)
    for rows in counts, waves:  # They are held in single and in double precision.
        (stream := Stream(others)).feed(rows)
    for row in waves[:3]:  # By the compiled step.
        stream.feed(row[None])
    completed(np.where(steps[:, None] % 7, waves, np.nan))
    seasons.warm_up()
