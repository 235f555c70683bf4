"""A shard that is given a tick at a time, and so uses its fleet, against one that is given all at once."""

import numpy as np
import pytest

from gstream.threshold_tables.lookup import load_table
from gstream_kernels.online.stream import Stream
from gstream_kernels.parameters.detector_options import DetectorOptions
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.silence.alarm import LEARNT
from gstream_operators.buckets.bucket_spec import BucketSpec
from gstream_operators.buckets.feature_spec import FeatureSpec
from gstream_operators.buckets.partials import Partials
from gstream_operators.buckets.timeline import Timeline
from gstream_operators.shards import fleet
from gstream_operators.shards.messages import Finding
from gstream_operators.shards.shard import Shard
from gstream_operators.shards.tunings import Era, Tuning, Tunings

STREAMS, TICKS, WIDTH, MINUTE = 12, 700, 40, 60_000_000
FEATURES = FeatureSpec(tuple((f"x{at}", ()) for at in range(WIDTH)))


def records(dtype):
    """Streams that change, miss ticks, lose a feature, begin late, and expire and come back."""
    random = np.random.default_rng(0)
    values = random.normal(size=(TICKS, STREAMS, WIDTH)).astype(dtype)
    values[400:, ::3] += 2
    values[450:, 1, 7] += 6
    values[500:, 2, 5] = values[0, 6, 0] = values[300:340, 6, 1] = values[[100, 433], 7, 3] = np.nan
    present = np.ones((TICKS, STREAMS), bool)
    present[:, 3] = random.random(TICKS) < 0.8
    present[:200, 4] = present[250:360, 5] = False
    ticks, streams = np.nonzero(present)
    return Partials((3 * streams).astype(np.int32), ticks * MINUTE, values[present])


def run(rows, ticks_per_step, timezone):
    rule = Rule.from_options(DetectorOptions(window=50)).skipping_missing()
    timeline = Timeline("zoned" if timezone else "naive", timezone, None)
    spec = BucketSpec(
        timeline, rule.kind, (WIDTH,), False, False, None, None, rule.history, 100 * MINUTE, FEATURES
    )
    tunings = Tunings.of(Tuning(rule.arl, 0.0, LEARNT)).followed_by(
        Era(555 * MINUTE, Tuning(50.0, 0.0, LEARNT))
    )
    shard, alarms = Shard(), {}
    shard.begin(spec, tunings, rule, load_table(rule))
    for number, first in enumerate(range(0, TICKS, ticks_per_step)):
        until = min(TICKS, first + ticks_per_step) * MINUTE
        reply = shard.step(number, rows[(rows.slot >= first * MINUTE) & (rows.slot < until)], until, False)
        for event in reply.events:
            if isinstance(event, Finding):
                alarms[event.stream, event.change.statistic, event.change.time] = event.change
    return alarms, shard.flush(0, save=True).snapshots


@pytest.mark.parametrize(("dtype", "timezone"), [(np.float32, None), (np.float64, "Asia/Tokyo")])
def test_a_fleet_gives_the_alarms_and_snapshots_of_a_backfill(dtype, timezone, monkeypatch):
    rows = records(dtype)
    alarms, snapshots = run(rows, TICKS, timezone)
    assert {"M", "feature", "silence"} <= {statistic for _, statistic, _ in alarms}
    assert len(snapshots) == STREAMS
    monkeypatch.setattr(fleet, "_VALUES_PER_CALL", 7 * WIDTH)
    assert run(rows, 5, timezone) == (alarms, snapshots)

    by_python, events = [], Stream.events
    monkeypatch.setattr(
        Stream, "events", lambda self, rows, *rest: by_python.append(len(rows)) or events(self, rows, *rest)
    )
    assert run(rows, 1, timezone) == (alarms, snapshots)
    assert sum(by_python) < len(rows) / 5
