"""Compiles or loads the common kernels, so that no stream waits for that."""

from dataclasses import replace

import numpy as np

from gstream_kernels.adjustments.dither import add_dither, steps_of
from gstream_kernels.adjustments.scaling import learn_weights
from gstream_kernels.arrays import Floats
from gstream_kernels.changes import course, ending, scores
from gstream_kernels.changes.comparison import Comparison
from gstream_kernels.channels.knn_channel import KnnChannel
from gstream_kernels.channels.recent import Recent
from gstream_kernels.observations.departures import Departures
from gstream_kernels.observations.gaps import scattered
from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.offline.permutation import scan_for_change
from gstream_kernels.online.fault import Fault
from gstream_kernels.online.stream import Stream
from gstream_kernels.parameters.detector_options import DetectorOptions
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.seasons import model as seasons
from gstream_kernels.thresholds import peaks
from gstream_kernels.thresholds.simulation import summarise
from gstream_kernels.thresholds.table import index_of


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
    ending.features_came_back(rows[400:600], 100, 150, 180)
    Departures.of(rows, rows)


def warm_up() -> None:
    """On small streams that have a cycle, dependence and a change."""
    steps = np.arange(90)
    waves = np.sin(steps[:, None] / 2 + np.arange(4)) + (3 * (steps % 2) + 30 * (steps >= 70))[:, None]
    counts = np.round(20 * waves + 30)
    graph = Rule.from_options(DetectorOptions(window=30, k=3, history=60, period=(2,), threshold=3.0))
    Stream(graph).feed(counts)
    channel = KnnChannel(graph, "M", None, Recent(graph))
    list(channel.advance(Batch(counts[:60], steps[:60], steps[:60])))
    index_of(summarise(channel.scanner), graph.scales)
    scan_for_change(channel.scanner, shuffles=1)
    learn_weights(waves)
    steps_of(counts)
    add_dither(waves.copy(), steps, np.ones(4), 0)

    others = replace(graph, arl=100, periods=(), channels=("feature", "novelty"), graded=True)
    for rows in counts, waves:  # They are held in single and in double precision.
        (stream := Stream(others)).feed(rows)
    for row in waves[:3]:  # By the compiled step.
        stream.feed(row[None])
    _warm_up_explanations(waves)
    Stream(others.skipping_missing()).feed(np.where((steps[:, None] + np.arange(4)) % 7, waves, np.nan))
    seasons.warm_up()


def _warm_up_explanations(waves: Floats) -> None:
    """The kernels that only some changes reach. These rows have a step at 70."""
    rows = np.vstack([waves, waves[:20]])
    step = Comparison.of(waves, 70)
    scores.of_cells(step)
    scores.confirm(waves, step, 0, scores.of_features(step, waves[0]))
    course.drifts(waves[:, 0], 70, 1.0)
    course.end_of_excursion(rows, 70, 80)
    ending.features_came_back(rows, 70, 80, 95)
    scattered(np.where(waves > 0, waves, np.nan))
    Departures.of(waves, waves)
    peaks.add_peak(record := peaks.new_record(1.0), 1.0, 70, 0)
    peaks.run_length_of(record, 1.0)
    fault = Fault.starting(None, step, 70, 30)
    fault.explains(step, "location", 90, 30)
    fault.explains_novelty(step, 90)
