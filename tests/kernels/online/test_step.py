"""The compiled step, which takes rows that come a few at a time, against the channels' own batches."""

import copy
import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.signal import lfilter

from gstream import InputError
from gstream.threshold_tables.lookup import load_table
from gstream_kernels.online.channel_set import ChannelSet
from gstream_kernels.online.stream import Stream
from gstream_kernels.parameters.detector_options import DetectorOptions
from gstream_kernels.parameters.stopping_rule import Rule

COUNT, HOUR = 1500, 3_600_000_000


def stream(**settings):
    rule = Rule.from_options(DetectorOptions(**{"window": 50, "arl": 300} | settings))
    rule = rule.skipping_missing() if rule.kind.takes_missing else rule
    return Stream(rule, load_table(rule) if rule.needs_table else None)


def telemetry(width, kind="doubles"):
    """With a step, a spike, a stuck feature, a wider spread, and then a change every 30 rows."""
    random = np.random.default_rng(width)
    rows = random.normal(size=(COUNT, width))
    if kind == "dependent":
        rows = lfilter([1], [1, -0.9], rows + random.normal(size=(COUNT, 1)), axis=0) * 3.0 ** (
            np.arange(width) % 4
        )
    if kind.startswith("cyclic"):
        rows += 5 * np.sin(np.arange(COUNT) * np.pi / 12)[:, None]
    rows[600:] += 2
    rows[750, 0] += 40
    rows[850:900, -1] = rows[850, -1]
    rows[1000:1060] *= 3
    rows[1100:] += 4 * random.normal(size=(14, width)).repeat(30, axis=0)[:400]
    if kind == "tied":
        return np.round(rows / 2)
    if kind in ("singles", "singles at first"):
        rows[: COUNT if kind == "singles" else 700] = rows[: COUNT if kind == "singles" else 700].astype(
            np.float32
        )
    if kind == "a late gap":
        rows[1300, 0] = np.nan
    if kind.endswith("gaps"):
        rows[random.random(rows.shape) < 0.02 / width] = np.nan
        rows[0, 0] = rows[[300, 301, 1200]] = rows[400:480, 1] = np.nan
    return rows


def fed(watched, rows, clock, sizes):
    events, done = [], 0
    sizes = itertools.cycle(sizes)
    while done < len(rows):
        size = next(sizes)
        stamps = None if clock is None else clock[done : done + size]
        events += watched.events(rows[done : done + size], stamps, stamps)
        done += size
    return events


def assert_alike(events, expected):
    assert events == expected
    assert [each.evidence.to_bytes() for each in events] == [each.evidence.to_bytes() for each in expected]


@pytest.fixture
def batched(monkeypatch):
    """The sizes of the batches that did not go through the compiled step."""
    sizes, take = [], ChannelSet.take
    monkeypatch.setattr(
        ChannelSet, "take", lambda self, batch: sizes.append(len(batch.rows)) or take(self, batch)
    )
    return sizes


@pytest.mark.parametrize(
    ("width", "kind", "step", "settings"),
    [
        (1, "doubles", None, {}),
        (40, "doubles", None, {}),
        (40, "singles", HOUR // 60, {"window": 200}),
        (40, "singles at first", None, {}),
        (5, "tied", HOUR, {}),
        (12, "dependent", HOUR // 12, {}),
        (6, "cyclic", HOUR, {}),
        (40, "cyclic", HOUR, {}),
        (6, "cyclic", None, {"history": 200}),
        (6, "cyclic", HOUR, {"channels": ("feature", "novelty")}),
        (6, "a late gap", HOUR, {}),
        (40, "gaps", None, {}),
        (6, "gaps", None, {"channels": ("feature",)}),
        (6, "gaps", None, {"k": 5, "threshold": "skew"}),
        (6, "cyclic with gaps", HOUR, {}),
        (6, "doubles", None, {"channels": ("graph",), "min_severity": 1}),
        (40, "doubles", None, {"k": 5, "threshold": "skew", "adjust": "none"}),
        (6, "dependent", None, {"k": 3, "threshold": 3.5, "statistic": ("Z",), "window": 300}),
        (6, "doubles", None, {"metric": "manhattan"}),
    ],
)
def test_rows_one_by_one_give_the_alarms_and_the_state_of_a_batch(width, kind, step, settings, batched):
    rows, clock = telemetry(width, kind), step and np.arange(COUNT) * step
    whole = stream(**settings)
    expected = fed(whole, rows, clock, [COUNT])
    assert len({each.index for each in expected}) >= 3
    for sizes in [1], [3, 1, 20, 1, 1, 70]:
        batched.clear()
        singly = stream(**settings)
        assert_alike(fed(singly, rows, clock, sizes), expected)
        assert singly.to_bytes() == whole.to_bytes()
        if sizes == [1]:
            assert sum(batched) < singly.rule.history + COUNT / 4


@pytest.mark.parametrize(
    "settings", [{"thin": 2}, {"metric": "cosine"}, {"period": (24,)}, {"waveform": True}]
)
def test_what_the_step_cannot_serve_is_left_to_the_channels(settings):
    rows = telemetry(4, "cyclic")[:900]
    assert_alike(fed(stream(**settings), rows, None, [1]), fed(stream(**settings), rows, None, [900]))


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each)), Stream.copy]
)
def test_a_copy_shares_no_memory_with_a_stream_that_has_a_seat(copied):
    rows, original = telemetry(40), stream()
    fed(original, rows[:500], None, [1])
    twin = copied(original)
    expected = fed(original, rows[500:], None, [1])
    assert_alike(fed(twin, rows[500:], None, [1]), expected)
    assert twin.to_bytes() == original.to_bytes()


def test_streams_that_take_turns_on_several_threads_keep_to_their_own_windows():
    data = [telemetry(40)[:800] * sign + shift for sign, shift in ((1, 0), (-1, 3), (2, 1))]
    streams, events = [stream() for _ in data], [[] for _ in data]
    with ThreadPoolExecutor(1) as other_thread:
        for at, (watched, rows, found) in itertools.product(
            range(0, 800, 2), zip(streams, data, events, strict=True)
        ):
            found += watched.events(rows[at : at + 1])
            more = rows[at + 1 : at + 2]
            found += other_thread.submit(watched.events, more).result() if at % 3 else watched.events(more)
    for rows, found in zip(data, events, strict=True):
        assert_alike(found, stream().events(rows))


def test_a_refused_row_leaves_those_before_it_untaken():
    rows, watched = telemetry(6), stream()
    fed(watched, rows[:300], None, [1])
    before = watched.to_bytes()
    with pytest.raises(InputError, match="Observation 301 holds inf"):
        watched.events(np.array([rows[300], [np.inf] * 6]))
    assert watched.to_bytes() == before
