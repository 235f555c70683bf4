"""A fleet that is large enough for its rows and snapshots to go to files, and its reports to take turns."""

import asyncio
import pickle

import numpy as np
import polars as pl
import pytest

import gstream
from benchmarks.speed.live_run import Fleet, live_run
from gstream.api import many_streams
from gstream.runtime.coordinator import Coordinator
from gstream_operators.store.run_view import RunView
from tests.harness.watching import wait_for
from tests.pipelines.helpers import KEYED, KINDS, backfilled, records, stored, summary

pytestmark = pytest.mark.slow


def evidence(out):
    with RunView(out) as view:
        return {alarm.id: view.evidence(alarm.id) for alarm in view.alarms()}


def test_a_kill_as_a_third_of_a_fleet_pages_changes_nothing(tmp_path):
    fleet, faults = Fleet(660, 100, "float32", history=260), [False] * 3 + [True] * 5
    fleet.write_history(tmp_path / "history")
    with live_run(fleet, tmp_path, fleet.history) as run:
        run.go_live()
        for is_faulty in faults[:5]:
            run.tick(is_faulty=is_faulty)
    assert list((tmp_path / "run" / "_blobs").iterdir())
    with live_run(fleet, tmp_path, run.next_tick) as run:
        for is_faulty in faults[5:]:
            run.tick(is_faulty=is_faulty)
        wait_for(lambda: summary(tmp_path / "run").observations == fleet.streams * run.next_tick, 120)

    ticks = [fleet.frame(at, 1, is_faulty=each) for at, each in enumerate(faults, fleet.history)]
    whole = pl.concat([pl.read_parquet(tmp_path / "history"), *ticks])
    expected = backfilled(whole, tmp_path / "whole", time="time", key="key", workers=0)
    assert len({alarm["key"] for alarm in expected if alarm["page"]}) >= fleet.streams // 3
    assert stored(tmp_path / "run") == expected
    assert evidence(tmp_path / "run") == evidence(tmp_path / "whole")


async def feed():
    yield records()


def test_a_slow_caller_holds_the_run_back_and_gets_every_alarm_with_its_evidence(
    expected, tmp_path, monkeypatch
):
    async def dawdle():
        alarms = []
        async for alarm in gstream.watch(feed(), out=tmp_path, **KEYED | KINDS["rows"] | {"workers": 1}):
            if not alarms:
                await asyncio.sleep(1)
                assert summary(tmp_path).state == "running"
            alarms.append(pickle.loads(pickle.dumps(alarm)))
        return alarms

    monkeypatch.setattr(many_streams, "_ALARMS_AHEAD", 1)
    alarms = asyncio.run(dawdle())
    assert sorted(alarm.id for alarm in alarms) == sorted(alarm["id"] for alarm in expected("rows"))
    for alarm in alarms:
        kept = gstream.Evidence.from_bytes(evidence(tmp_path)[alarm.id][0])
        np.testing.assert_array_equal(alarm.evidence.columns, kept.columns)
        assert alarm.evidence.heatmap.ndim == 2


def test_a_run_in_a_hurry_leaves_its_reports_to_the_next(tmp_path, monkeypatch):
    async def hurried(coordinator, *, save):
        coordinator.hurry(0)
        await flush(coordinator, save=False)

    flush, frame = Coordinator.flush, records(keys=400, hours=2)
    with monkeypatch.context() as patch:
        patch.setattr(Coordinator, "flush", hurried)
        gstream.monitor(frame, out=tmp_path, **KEYED, **KINDS["rows"])
    assert 0 < summary(tmp_path).streams_warming < 400
    gstream.monitor(frame[:0], out=tmp_path, **KEYED, **KINDS["rows"])
    assert (summary(tmp_path).streams_warming, summary(tmp_path).observations) == (400, len(frame))
