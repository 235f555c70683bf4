"""A reply that has crossed between processes, against the same one that has not."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from gstream_kernels.changes.change import Change, Driver, Evidence
from gstream_operators.shards.messages import Finding, Reply


def change(times):
    random, times = np.random.default_rng(0), np.array(times, np.int64)
    heatmap, means = random.integers(256, size=(4, 4), dtype=np.uint8), random.normal(size=(2, 3))
    columns, values = np.array([2**63 + 1, 5, 7], np.uint64), np.ones(len(times), np.float32)
    evidence = Evidence(heatmap, np.arange(4), 1.5, values, times, columns, *means, 9, 3)
    return Change(
        "Z", 9, 7, 9, 90, 70, 90, 5.0, 4.0, 5, True, "location", 2.0, (Driver(5, 0, 1, 1, 1, 3),), evidence
    )


def sent(reply):
    return pickle.loads(pickle.dumps(reply))


@pytest.mark.parametrize("times", [[], [4, 4], [0, 10, 10, 13], [0, 1, 4, 9], np.arange(100) ** 2])
def test_a_finding_arrives_whole_with_the_gap_of_its_first_state(times):
    finding = Finding(3, change([0, 1000]), None, first=change(times))
    [arrived] = sent(sent(Reply([finding]))).events
    gaps = np.diff(np.array(times[-32:], np.int64))
    assert arrived == finding
    assert arrived.digest.gap == (int(np.median(gaps[gaps > 0])) if gaps.any() else None)
    assert np.frombuffer(arrived.digest.columns, np.uint64).tolist() == [2**63 + 1, 5, 7]
    assert arrived.digest.data == arrived.change.evidence.to_bytes() == finding.change.evidence.to_bytes()
    np.testing.assert_equal(vars(replace(arrived.change.evidence)), vars(finding.change.evidence))
    assert type(arrived.change.evidence) is Evidence
    assert arrived.change.evidence.to_bytes() == arrived.digest.data


def test_frontiers_arrive_as_arrays():
    assert [each.tolist() for each in sent(Reply(frontiers={7: -1, 2: 2**60})).moved] == [[7, 2], [-1, 2**60]]
