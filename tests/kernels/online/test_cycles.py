"""The default detector on hosts with cycles, at the run length that a fleet's budget gives each."""

import numpy as np
import pytest

from benchmarks.cycles import DAY, FLEETS, Habits, host
from benchmarks.scenarios import daily_counts, hourly_counts
from gstream.threshold_tables.lookup import load_table
from gstream_kernels.observations.validation import SparseRows
from gstream_kernels.online.stream import Stream
from gstream_kernels.parameters.detector_options import DetectorOptions
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.seasons.residuals import OFFSET

ARL = 200 * 7 * DAY
NOT_KNOWN = "cycle, if it has one, is not yet known"


def new_stream(**options):
    rule = Rule.from_options(DetectorOptions(**{"arl": ARL} | options))
    return Stream(rule, load_table(rule))


def ticks(times):
    return times.astype("M8[us]").astype(np.int64)


def sparse(rows):
    places, columns = np.nonzero(rows)
    starts = np.searchsorted(places, np.arange(len(rows) + 1))
    return SparseRows(starts, columns.astype(np.uint64), rows[places, columns])


def pages(rows, times, since=3 * DAY, **options):
    changes = new_stream(**options).feed(rows, clock=ticks(times))
    return [change for change in changes if change.page and change.index >= since]


@pytest.mark.parametrize("name", FLEETS)
def test_habits_do_not_page_from_the_fourth_day(name):
    each = host(FLEETS[name], np.random.default_rng(1))
    assert pages(each.rows, each.times) == []


@pytest.mark.parametrize("weekend", [0, 1, 2])
@pytest.mark.parametrize("move", [-12, 12])
def test_the_clocks_change_on_a_sunday_whether_or_not_weekends_are_known(weekend, move):
    sunday = (7 * weekend + 6) * DAY
    each = host(Habits(), np.random.default_rng(2), days=7 * weekend + 10)
    each.rows[sunday:] += np.roll(each.means, move, axis=0)[sunday:] - each.means[sunday:]
    assert pages(each.rows, each.times) == []


@pytest.mark.parametrize("name", ["office hours", "noise follows level", "counts"])
@pytest.mark.parametrize("hour", [5, 12])
def test_a_fault_pages_once_against_what_was_expected_then(name, hour):
    each = host(FLEETS[name], np.random.default_rng(3), days=11)
    fault = slice(8 * DAY + 12 * hour, 8 * DAY + 12 * hour + 24)
    usual, spread = each.means[fault.start, 1], each.spreads[fault.start, 1]
    each.rows[fault, 1] += round(5 * spread)
    (page,) = pages(each.rows, each.times)
    driver = page.drivers[0]
    assert fault.start <= page.index < fault.stop
    assert driver.column == 1
    assert driver.before == pytest.approx(usual, abs=spread)
    assert driver.after == pytest.approx(usual + 5 * spread, abs=spread)


def test_a_day_that_does_not_start_is_a_fall_though_nothing_moved():
    each = host(Habits(), np.random.default_rng(4), days=10)
    day = slice(8 * DAY, 9 * DAY)
    each.rows[day] -= each.means[day] - each.means[0]
    (page,) = pages(each.rows, each.times)
    driver = page.drivers[0]
    spread = each.spreads[0, driver.column]
    assert driver.before == pytest.approx(each.means[8 * DAY + DAY // 2, driver.column], abs=2 * spread)
    assert driver.after == pytest.approx(each.means[0, driver.column], abs=2 * spread)


def test_alarms_and_status_say_which_cycle_is_not_yet_known():
    """At the default run length. A stream of one day, whose morning was as large, vouches for no more."""
    each, stream = host(Habits(True), np.random.default_rng(5), days=25), new_stream(arl=10_000)
    said, remarks = [], {}
    for day in 1, 9, 23:
        each.rows[day * DAY + 30 : day * DAY + 50, 3] += 30
    for start, stop in (0, 1.5), (1.5, 12.5), (12.5, 25):
        part = slice(int(start * DAY), int(stop * DAY))
        changes = stream.feed(each.rows[part], clock=ticks(each.times[part]))
        remarks |= {change.index // DAY: change.remark for change in changes if change.page}
        said.append([text for text in stream.status().adjustments if "not yet known" in text])
    assert said == [["daily cycle not yet known"], ["weekly cycle not yet known"], []]
    assert f"daily {NOT_KNOWN}" in remarks[1]
    assert f"weekly {NOT_KNOWN}" in remarks[9]
    assert NOT_KNOWN not in remarks[23]


def test_features_that_join_a_cycle_late_are_not_said_to_narrow():
    """At this run length the feature channel may raise 0.05 alarms in each run."""
    options = {"window": 50, "metric": "manhattan", "period": (7,), "arl": 1000}
    runs = [new_stream(**options).feed(daily_counts(0.3)(np.random.default_rng(n))(200)) for n in range(8)]
    assert sum(change.statistic == "feature" for run in runs for change in run) <= 1


def test_a_daily_stream_that_wanders_pages_for_each_of_its_holidays():
    random, holidays = np.random.default_rng(6), range(120, 500, 70)
    rates = np.full(20, 300) * np.where(np.arange(500)[:, None] % 7 > 4, 0.6, 1)
    rates = rates * np.exp(0.02 * random.standard_normal((500, 1)).cumsum(axis=0))
    for day in holidays:
        rates[day : day + 10, random.permutation(20)[:10]] *= 0.5
    days = np.datetime64("2024-01-01") + np.arange(500)
    found = pages(sparse(random.poisson(rates).astype(float)), days, since=0, window=50, arl=10_000)
    assert all(any(0 <= page.index - day < 10 for page in found) for day in holidays)


@pytest.mark.parametrize("form", [np.asarray, sparse])
def test_batches_and_restarts_change_no_alarm(form):
    random = np.random.default_rng(7)
    each = host(Habits(True, True, True, counts=form is sparse, start=2.6), random, days=20)
    rows, clock = np.hstack([each.rows, random.poisson(each.means[:, :2])])[::3], ticks(each.times[::3])
    rows[:330, 4] = rows[:900, 5] = 0
    rows[650:, 1] *= 2
    rows[1400:1420, 2] += 40
    expected, pieced, found = new_stream(arl=500).events(form(rows), clock=clock), new_stream(arl=500), []
    for part in np.split(np.arange(len(rows)), np.unique(random.integers(1, len(rows), 60))):
        found += pieced.events(form(rows[part]), clock=clock[part])
        pieced = pieced.copy()
    assert "weekly cycle removed" in pieced.status().adjustments
    assert len({change.index for change in found}) > 2
    assert found == expected


def test_weekends_are_found_from_stated_periods_alone():
    rows = hourly_counts(10, 20)(np.random.default_rng(1))(1200)
    stream = new_stream(history=672, period=(24, 168))
    assert stream.feed(rows) == []
    assert "cycle of 168 removed" in stream.status().adjustments


def smooth_days(seed, days):
    """Four features with a wave of 1 to 6 times their noise."""
    random, steps = np.random.default_rng(seed), np.arange(days * DAY)
    angle = 2 * np.pi * (steps[:, None] / DAY - 0.35)
    rows = (
        50
        + [4, 6, 2, 1] * (np.sin(angle) + 0.3 * np.sin(2 * angle + 1))
        + random.normal(size=(len(steps), 4))
    )
    return rows, np.datetime64("2024-03-04") + steps * np.timedelta64(5, "m")


@pytest.mark.slow
def test_smooth_days_do_not_move_the_clock_by_chance():
    """A slot whose spread was fitted too small once made an outlier, and that looked like summer time."""
    moved = 0
    for seed in range(60):
        (rows, times), stream = smooth_days(seed, 5), new_stream(channels=("feature",))
        stream.feed(rows, clock=ticks(times))
        moved += stream.parts.cycles[0].clock[OFFSET] != 0
    assert moved == 0


@pytest.mark.slow
def test_a_cyclic_feature_that_stays_stuck_pages_once():
    counts = []
    for seed in range(20):
        rows, times = smooth_days(seed, 12)
        rows[8 * DAY + 14 * seed :, 0] = rows[8 * DAY + 14 * seed, 0]
        counts.append(len(pages(rows, times)))
    assert counts == [1] * 20


def test_a_long_period_is_removed_once_for_all_channels():
    steps = np.arange(2600)[:, None]
    rows = 8 * np.sin(steps * 2 * np.pi / 250 + np.arange(3)) + np.random.default_rng(0).normal(
        size=(2600, 3)
    )
    rows[2400:] += 3
    stream = new_stream(period=(250,), arl=1e5)
    stream.feed(rows[:600])  # Before the cycle is known.
    restored = stream.copy()
    for each in stream, restored:
        each.feed(rows[600:1000])
        assert next(change.change_index for change in each.feed(rows[1000:])) == 2400
        assert each.state()["watches"][0]["learner"]["dials"] == []
