import numpy as np
import pytest
from scipy.signal import lfilter

import gstream
from gstream_kernels.channels.knn_channel import KnnChannel
from gstream_kernels.channels.pace import Pace


def steps(gaps, width=10, memory=0.3):
    """After 400 quiet rows, a large change of every feature after each gap. Also returns their places."""
    random, lengths = np.random.default_rng(0), [400, *gaps]
    levels = 2 * random.normal(size=(len(lengths), width))
    noise = lfilter([1], [1, -memory], random.normal(size=(sum(lengths), width)), axis=0)
    return levels.repeat(lengths, axis=0) + noise, np.cumsum(lengths)[:-1]


def looks_and_alarms(rows, monkeypatch, **settings):
    looks, crossing = [], KnnChannel.crossing
    with monkeypatch.context() as patch:
        patch.setattr(KnnChannel, "crossing", lambda self: looks.append(self.count) or crossing(self))
        alarms = gstream.Detector(**settings).update_many(rows)
    return np.unique(looks), alarms


def test_a_restless_stream_gets_few_looks_and_each_change_is_still_placed(monkeypatch):
    rows, changes = steps([80] * 20)
    looks, alarms = looks_and_alarms(rows, monkeypatch, channels=["graph"])
    placed = np.array([alarm.change_index for alarm in alarms])
    assert np.abs(placed[:, None] - changes).min(axis=0).max() <= 2
    assert np.diff(looks[looks > changes[9]]).min() == 50


def test_a_stream_that_has_settled_gets_full_attention_again(monkeypatch):
    rows, changes = steps([80] * 10 + [1000, 100])
    looks, alarms = looks_and_alarms(rows, monkeypatch, channels=["graph"], arl=1e7)
    assert alarms[-1].change_index == changes[-1]
    assert (looks[looks > alarms[-1].index][:6] - alarms[-1].index - 1).tolist() == [0, 1, 2, 4, 8, 12]


def test_a_stream_that_does_not_wander_is_never_hurried(monkeypatch):
    rows, changes = steps([80] * 12, memory=0.0)
    looks, _ = looks_and_alarms(rows, monkeypatch, channels=["graph"])
    assert np.diff(looks[looks > changes[1]]).max() == 4


def test_an_ungraded_rule_looks_at_every_crossing(monkeypatch):
    rows, changes = steps([80] * 10, memory=0.0)
    looks, _ = looks_and_alarms(rows, monkeypatch, k=5, adjust="none")
    assert set(range(changes[1], len(rows))) <= set(looks.tolist())


@pytest.mark.parametrize(("wanders", "allowed"), [(True, [500, 900]), (False, list(range(500, 1000, 50)))])
def test_only_a_hurried_stream_that_wanders_learns_again_less_often(wanders, allowed):
    pace, found = Pace(200, [400, 420, 440], wanders=wanders), []
    for count in range(500, 1000, 50):
        found += [count] * pace.may_relearn(count)
        pace.note_change(count)
    assert found == allowed
