"""Small data sets with planted changes, and ways to run the pipeline on them."""

import asyncio
import subprocess
import sys
from contextlib import contextmanager
from datetime import datetime
from itertools import pairwise
from unittest import mock

import numpy as np
import polars as pl

import gstream
from gstream.config.settings import option_name
from gstream_kernels.errors import InputError
from gstream_operators.store.run_view import RunView

START = datetime(2024, 1, 1)
GSTREAM = [sys.executable, "-m", "gstream"]
DETECTOR = {"window": 30, "k": 3, "min_lag": 5, "arl": 2000, "threshold": "skew", "adjust": "none"}
KEYED = DETECTOR | {"time": "t", "key": "key", "workers": 0}
BY_DEFAULT = {"time": "t", "key": "key", "workers": 0}
"""The default detector, with every channel. It needs `lasting_records`."""
KINDS = {
    "rows": {"features": ["x", "y"]},
    "means": {"features": ["x", "y"], "every": "1h"},
    "counts": {"count_by": "kind", "weight": "w", "every": "1h"},
    "grid": {"grid": ["lon", "lat"], "cells": "4x4", "every": "1h"},
    "edges": {"edges": ["kind", "to"], "undirected": True, "every": "1h"},
}


def records(keys=4, hours=150, rate=6, seed=0, regime=None):
    """In order of time, with many equal times. Key i changes throughout at hour 60 + 7 * (i % 8).

    With a `regime`, it changes back and forth every so many hours instead.
    """
    random = np.random.default_rng(seed)
    count = keys * hours * rate
    key, minute = random.integers(keys, size=count), np.sort(random.integers(hours * 6, size=count)) * 10
    changed = minute >= 60 * (60 + 7 * (key % 8))
    if regime:
        changed = np.maximum(minute // 60 - 7 * (key % 8), 0) // regime % 2 == 1
    return pl.DataFrame(
        {
            "t": np.datetime64(START, "us") + minute.astype("timedelta64[m]"),
            "key": [f"k{number}" for number in key],
            "x": random.normal(size=count) + 3 * changed,
            "y": random.normal(size=count) * 10.0 ** random.integers(-9, 1, size=count),
            "w": random.random(count),
            "kind": [f"c{number}" for number in random.integers(3, size=count) + 3 * changed],
            "to": [f"c{number}" for number in random.integers(2, size=count)],
            "lon": -74 + np.where(changed, random.normal(0.02, 0.003, count), random.normal(0, 0.02, count)),
            "lat": 40.7 + random.normal(0, 0.02, count) / (1 + 5 * changed),
        }
    )


def lasting_records():
    """Long enough for the default history. x has gaps, y stops in k0, and k1 is silent for a day."""
    frame, hour = records(hours=400, rate=3, regime=260), (pl.col("t") - START).dt.total_hours()
    return frame.with_columns(
        x=pl.when(pl.col("w") > 0.2).then("x"), y=pl.when((pl.col("key") != "k0") | (hour < 330)).then("y")
    ).filter((pl.col("key") != "k1") | ~hour.is_between(340, 364))


def cut(frame, pieces, seed=0):
    """The frame in consecutive pieces of random sizes."""
    edges = [
        0,
        *np.sort(np.random.default_rng(seed).choice(np.arange(1, len(frame)), pieces - 1, False)),
        None,
    ]
    return [frame[first:stop] for first, stop in pairwise(edges)]


async def feed(frames):
    for frame in frames:
        yield frame


def watched(source, **settings):
    async def collect():
        return [alarm async for alarm in gstream.watch(source, **settings)]

    return asyncio.run(collect())


def backfilled(data, out, **settings):
    gstream.monitor(data, out=out, **settings)
    return stored(out)


def stored(out):
    """A run's alarms, whole but for the mode."""
    with RunView(out) as view:
        return [alarm.to_dict() | {"mode": None} for alarm in view.alarms()]


def summary(out):
    with RunView(out) as view:
        return view.summary()


def streams(out):
    with RunView(out) as view:
        return {stream.key: stream for stream in view.streams()}


def progress(out):
    """The summary of a run in another process, or None while it has stored nothing."""
    try:
        return summary(out)
    except InputError:
        return None


def arguments(**settings):
    words = []
    for name, value in settings.items():
        text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        words.append(option_name(name) if value is True else f"{option_name(name)}={text}")
    return words


def command(*words, **options):
    return subprocess.run(
        [*GSTREAM, *map(str, words)], capture_output=True, text=True, timeout=240, **options
    )


@contextmanager
def blobs_in_files():
    """A small run then keeps its blobs as a large one does, and sweeps at every commit."""
    with (
        mock.patch("gstream_operators.store.backlog.LEAST_FILE_BYTES", 0),
        mock.patch("gstream_operators.store.streams.FEWEST_KEYS_FOR_FILES", 0),
        mock.patch.multiple("gstream_operators.store.blobs", SLACK_BYTES=0, COMMITS_BETWEEN_SWEEPS=1),
    ):
        yield
