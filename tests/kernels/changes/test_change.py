"""How a change and its evidence are copied and stored."""

import dataclasses
import pickle
import zlib

import numpy as np
import pytest

from gstream_kernels.changes.change import Change, Driver, Evidence
from gstream_kernels.changes.trace import BINS, TraceRecorder
from gstream_kernels.errors import InputError
from gstream_kernels.serialization import pack


@pytest.fixture
def change():
    steps, values = np.arange(4), np.linspace(0, 1, 4)
    heatmap = np.eye(4, dtype=np.uint8)
    evidence = Evidence(
        heatmap, steps, 2.0, values.astype("f4"), steps, steps.astype("u8"), values, -values, 2, 2
    )
    drivers = (Driver(3, 0.0, 1.0, 0.5, 0.25, 2.0),)
    return Change("M", 9, 7, 9, 90, 70, 90, 5.0, 4.0, 3, True, "location", 1.5, drivers, evidence)


def test_an_update_is_a_replacement(change):
    fields = {"open": False, "ending": "recovered"}
    assert vars(change.updated(**fields)) == vars(dataclasses.replace(change, **fields))
    assert change.open
    with pytest.raises(TypeError, match="no colour"):
        change.updated(colour="red")


def test_a_change_survives_pickling(change):
    copy = pickle.loads(pickle.dumps(change))
    assert copy == change
    assert copy.drivers[0].spread_after == 0.25
    assert copy.evidence.to_bytes() == change.evidence.to_bytes()


def test_evidence_is_read_from_either_container(change):
    stored = change.evidence.to_bytes()
    for data in stored, zlib.compress(pack(vars(change.evidence), version=4), 1):
        np.testing.assert_equal(vars(Evidence.from_bytes(data)), vars(change.evidence))
        for damaged in data[:-9], data[1:], b"":
            with pytest.raises(InputError, match="This evidence"):
                Evidence.from_bytes(damaged)


@pytest.mark.parametrize("count", [-3, 0, 5, BINS, BINS + 7, 3 * BINS])
@pytest.mark.parametrize("most", [0, 1, 10, BINS, 1000])
def test_the_latest_values_of_a_trace(count, most):
    recorder, steps = TraceRecorder.empty(), np.arange(max(0, count))
    recorder.add(0, steps.reshape(-1, 1, 1) * 1.0, 0, 1.0, steps)
    np.testing.assert_array_equal(recorder.latest(count, most), steps[max(0, count - min(most, BINS)) :])
