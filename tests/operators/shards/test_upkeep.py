from collections import Counter

import pytest

from gstream_operators.shards import upkeep
from gstream_operators.shards.messages import Finding, Reply
from gstream_operators.shards.upkeep import ReportPace, Upkeep


def shard(streams):
    return Upkeep(range(streams), lambda stream: b"state", lambda stream, reply: reply.reports.append(stream))


def step(schedule, number, streams, rows=1, alarmed=()):
    schedule.note_moved(range(streams), number)
    reply = Reply(events=[Finding(stream, None, None) for stream in alarmed])
    return schedule.end_step(reply, streams * rows, streams * rows * 400, save=True)


@pytest.mark.parametrize(
    ("streams", "rows", "steps"), [(100, 1, 1000), (100, 500, 20), (5000, 50, 20), (50_000, 50, 5)]
)
def test_a_round_saves_each_stream_once_and_never_with_a_step(streams, rows, steps):
    schedule, saved = shard(streams), Counter()
    for number in range(1, 2 * steps + 2):
        reply = step(schedule, number, streams, rows)
        assert not reply.snapshots
        while reply.has_snapshots_due:
            saved.update(list((reply := schedule.page(0, save=False)).snapshots))
        assert reply.oldest_unsaved_step >= number - steps
    assert (len(saved), min(saved.values())) == (streams, 2)
    assert saved.total() <= 2 * streams + streams / steps


def test_the_reports_of_new_and_alarmed_streams_come_unasked_and_first():
    def unasked(reply):
        reports = reply.reports
        while reply.has_pressing_reports:
            reports += (reply := schedule.page(0, save=False)).reports
        return reports

    schedule = shard(300)
    assert unasked(step(schedule, 1, 300)) == list(range(300))
    reply = step(schedule, 2, 300, alarmed=range(200, 300))
    assert len(reply.reports) == upkeep.REPORTS_PER_STEP
    assert unasked(reply) == list(range(200, 300))
    assert (page := schedule.page(3, save=False)).reports == [0, 1, 2]
    assert page.reports_due == 197


def test_a_small_shard_reports_with_every_step():
    assert step(shard(3), 1, 3).reports == [0, 1, 2]


def test_reports_keep_their_pace_between_ticks_and_catch_up_when_those_stop():
    now = [0.0]
    pace, spent = ReportPace(lambda: now[0]), Counter()
    for second in range(1, 1000):
        now[0] = second
        for _ in range(5 * (second % 60 == 1 and second < 600)):  # A tick may come as several steps.
            pace.note_step_begun()
            pace.note_step_ended()
        spent[second // 60] += (allowed := pace.allowed())
        pace.spend(allowed)
    assert {spent[minute] for minute in range(2, 12)} == {60 * upkeep.REPORTS_PER_SECOND}
    assert spent[13] == 60 * upkeep.REPORTS_AT_ONCE
