"""The model as a stream uses it: what it finds and when, and what it leaves of the rows."""

import numpy as np
import pytest
from scipy.stats import kstest

from gstream_kernels.observations.ring_buffer import Batch
from gstream_kernels.parameters.detector_options import DetectorOptions
from gstream_kernels.parameters.stopping_rule import Rule
from gstream_kernels.seasons.model import SeasonalModel
from gstream_kernels.serialization import pack
from tests.kernels.seasons.streams import DAY, HOUR, MINUTE, busy, clock, days_of, noise, run


def hosts(form, ticks, seed=0, jitter=0.0, width=3):
    """The noise follows the level."""
    random = np.random.default_rng(seed)
    return (1 + 4 * busy(form, ticks, random, jitter))[:, None] * (10 + noise(random, len(ticks), width))


def scores(rows, reference):
    middle = np.median(reference, axis=0)
    return (rows - middle) / (1.4826 * np.median(np.abs(reference - middle), axis=0))


def assert_white(rows):
    """The bounds are 4.5 standard errors, and a normal value lies beyond 5.7 once in 80 million."""
    z = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    assert np.abs(z).max() < 5.7
    assert abs((z[1:] * z[:-1]).mean()) < 4.5 / np.sqrt(z.size)
    assert kstest(z.ravel(), "norm").pvalue > 1e-5


@pytest.mark.parametrize("form", ["office", "job", "smooth"])
@pytest.mark.parametrize(("minutes", "start"), [(1, 0.0), (5, 2.6), (15, 5.3), (60, 0.9)])
def test_a_day_is_known_from_the_fourth(form, minutes, start):
    ticks = clock(9, minutes * MINUTE, start)
    result, fourth = run(hosts(form, ticks, minutes), ticks), 3 * 1440 // minutes
    assert result.model.descriptions == ("daily cycle removed",)
    assert set(result.unknown[: fourth // 3]) == {"daily"}
    if (form, minutes) == ("job", 60):  # One row a day. Three spikes share an hour by chance once in 576.
        fourth = int(np.argmax(days_of(ticks) >= 5)) + 1
        assert set(result.unknown[:fourth]) == {"daily"}
    assert "daily" not in result.unknown[fourth:]
    assert_white(result.rows[fourth:])


@pytest.mark.parametrize(("minutes", "start"), [(5, 0.0), (15, 3.4), (60, 1.0)])
def test_a_weekend_is_known_from_the_third(minutes, start):
    ticks = clock(28, minutes * MINUTE, start)
    result, days = run(hosts("weekdays", ticks, minutes), ticks), days_of(ticks)
    unknown = np.array(result.unknown)
    assert set(unknown[(days > 12.1) & (days < 13.9)]) == {"weekly"}
    assert set(unknown[days > 19]) == {None}
    assert "weekly cycle removed" in result.model.descriptions
    assert_white(result.rows[days > 19])


@pytest.mark.parametrize("form", ["office", "weekdays"])
def test_edges_that_come_a_little_early_or_late_leave_no_spikes(form):
    ticks = clock(21)
    assert_white(run(hosts(form, ticks, jitter=4), ticks).rows[3 * 288 :])


@pytest.mark.parametrize("form", ["office", "job"])
@pytest.mark.parametrize("move", [HOUR, -HOUR])
def test_summer_time(form, move):
    ticks = clock(24)
    rows = hosts(form, ticks + move * (days_of(ticks) > 16))
    assert_white(run(rows, ticks).rows[14 * 288 :])


def test_a_weak_cycle_that_goes_on_at_its_first_weekend_is_followed():
    ticks = clock(7)
    rows = 1.5 * busy("smooth", ticks)[:, None] + noise(np.random.default_rng(0), len(ticks), 3)
    z = scores(adjusted := run(rows, ticks).rows, adjusted[4 * 288 : 5 * 288])
    assert np.abs(z[5 * 288 :].reshape(-1, 48, 3).mean(axis=1)).max() < 4.5 / np.sqrt(48)


def test_gaps():
    ticks = clock(14)
    days = days_of(ticks)
    ticks = ticks[(np.random.default_rng(1).random(len(ticks)) > 0.1) & ((days < 7.4) | (days > 9.1))]
    assert_white(run(hosts("office", ticks), ticks).rows[days_of(ticks) > 4])


def test_counts_look_alike_by_night_and_by_day():
    ticks = clock(14)
    share = busy("office", ticks)
    rows = np.random.default_rng(0).poisson(0.3 + 20 * share[:, None] * np.ones(3)).astype(float)
    adjusted, by_day = run(rows, ticks).rows[4 * 288 :], share[4 * 288 :] > 0
    assert_white(adjusted)
    assert adjusted[by_day].std() == pytest.approx(adjusted[~by_day].std(), rel=0.1)


def test_rows_keep_their_units():
    ticks = clock(10)
    wave = 40 * (busy("smooth", ticks)[:, None] - 0.5)
    result = run(500 + wave + 2 * noise(np.random.default_rng(0), len(ticks), 2), ticks)
    late = slice(7 * 288, None)
    assert result.rows[late].mean() == pytest.approx(500, abs=0.4)
    assert result.rows[late].std() == pytest.approx(2, rel=0.1)
    assert (result.seasonal - wave)[late].std() < 2 / np.sqrt(4)


@pytest.mark.parametrize("day", [3, 9, 16])
@pytest.mark.parametrize("hours", [2, 7])
def test_a_fault_shows_and_has_no_echo(day, hours):
    ticks = clock(day + 9)
    rows, fault = hosts("office", ticks, day), np.arange(12 * hours) + day * 288 + 114
    rows[fault, 0] -= 35
    z = scores(adjusted := run(rows, ticks).rows, adjusted[3 * 288 :])[:, 0]
    assert z[fault].mean() < -4
    for later in 1, 2, 7:
        assert abs(z[fault + later * 288].mean()) < 4.5 / np.sqrt(len(fault))


@pytest.mark.parametrize("form", ["office", "smooth"])
def test_a_lasting_step_stays_a_step(form):
    ticks, step = clock(30), 10 * 288 + 240
    rows = 100 + 30 * busy(form, ticks)[:, None] + noise(np.random.default_rng(0), len(ticks), 2)
    rows[step:, 0] += 8
    adjusted = run(rows, ticks).rows[:, 0]
    after = adjusted[step : step + 19 * 288] - adjusted[3 * 288 : step].mean()
    assert np.abs(after.reshape(-1, 72).mean(axis=1) - 8).max() < 1


def test_features_without_the_cycle_are_left_alone():
    ticks = clock(12)
    rows = hosts("office", ticks, width=5)
    rows[:, 1], rows[:, 2], rows[:, 3] = 0, 7.5, noise(np.random.default_rng(5), len(ticks), 1)[:, 0]
    rows[100:, 4] = rows[99, 4]
    result = run(rows, ticks)
    assert result.model.descriptions
    assert np.array_equal(result.rows[:, 1:], rows[:, 1:])


@pytest.mark.parametrize("kind", ["normal", "cauchy", "dependent", "walk", "counts"])
@pytest.mark.parametrize("minutes", [5, 60, None])
def test_rows_without_a_cycle_pass_unchanged(kind, minutes):
    for seed in range(3):
        random, shape = np.random.default_rng(seed), (4000, 4)
        rows = {
            "normal": random.standard_normal(shape),
            "cauchy": random.standard_cauchy(shape),
            "dependent": noise(random, *shape, 0.95),
            "walk": random.standard_normal(shape).cumsum(axis=0),
            "counts": random.poisson(0.2, shape).astype(float),
        }[kind]
        ticks = minutes and clock(200, minutes * MINUTE)[:4000]
        result = run(rows, ticks, history=1000)
        assert np.array_equal(result.rows, rows)
        assert not result.reviews
        assert result.unknown[-1] is None


def test_adjust_none_removes_nothing():
    ticks = clock(5)
    assert np.array_equal(run(rows := hosts("office", ticks), ticks, adjust="none").rows, rows)


def repeating(periods, count, seed=0):
    random = np.random.default_rng(seed)
    parts = [5 * random.standard_normal((period, 2))[np.arange(count) % period] for period in periods]
    return sum(parts) + noise(random, count, 2)


def test_a_stated_period_needs_no_clock():
    result = run(repeating([37], 2000), period=(37,))
    assert result.model.descriptions == ("cycle of 37 removed",)
    assert (result.unknown[0], result.unknown[200]) == ("stated", None)
    assert_white(result.rows[200:])


def test_a_period_is_found_in_a_long_history():
    result = run(repeating([91], 3000), history=1000)
    assert result.model.descriptions == ("cycle of 91 removed",)
    assert result.model.keep == 0
    assert set(result.unknown) == {None}
    assert_white(result.reviews[0][1])
    assert_white(result.rows[1000:])


def eventful(name):
    random = np.random.default_rng(3)
    if name in ("stated", "two periods", "estimated"):
        periods = (10, 37) if name == "two periods" else (37,)
        return repeating(periods, 900), None, {"period": () if name == "estimated" else periods}
    ticks = clock(23, HOUR, 2.3)
    if name == "irregular":
        ticks = np.sort(random.integers(ticks[0], ticks[0] + 9 * DAY, 1000))
    rows = hosts("weekdays", ticks + HOUR * (days_of(ticks) > 17), width=4)
    rows[300:, 0] += 30
    rows[:, 2] = random.poisson(rows[:, 2] / 5)
    rows[:150, 3] = 0
    return rows, ticks, {"trimming": True}


@pytest.mark.parametrize("name", ["hourly", "irregular", "stated", "two periods", "estimated"])
def test_batching_and_restoring_change_no_bit(name):
    rows, ticks, options = eventful(name)
    whole, random = run(rows, ticks, **options), np.random.default_rng(0)
    assert whole.model.descriptions
    for sizes, restoring in (lambda: 1, True), (lambda: int(random.integers(1, 90)), False):
        other = run(rows, ticks, sizes, restoring, **options)
        assert other.rows.tobytes() == whole.rows.tobytes()
        assert np.array_equal(other.seasonal, whole.seasonal)
        assert other.unknown == whole.unknown
        assert [count for count, _ in other.reviews] == [count for count, _ in whole.reviews]
        assert pack(other.model.state()) == pack(whole.model.state())


@pytest.mark.parametrize("scale", [1e-150, 1e140])
def test_extreme_units(scale):
    ticks = clock(8, 15 * MINUTE)
    assert_white(run(scale * hosts("office", ticks), ticks).rows[3 * 96 :] / scale)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "most"), [("none", 220_000), ("weekdays", 1 << 20)])
def test_memory_is_bounded(form, most):
    ticks = clock(50)
    assert len(pack(run(hosts(form, ticks, width=100), ticks).model.state())) < most


def test_a_young_stream_stores_only_the_slots_that_it_has_seen():
    ticks = clock(0.2, MINUTE)
    assert len(pack(run(hosts("none", ticks, width=10), ticks).model.state())) < 15_000


@pytest.mark.slow
def test_a_wide_stream_is_fitted_in_groups_whatever_its_batches():
    ticks = clock(24, 30 * MINUTE)
    rows = hosts("weekdays", ticks, width=110)
    whole = run(rows, ticks)
    assert whole.model.descriptions == ("daily cycle removed", "weekly cycle removed")
    assert_white(whole.rows[21 * 48 :])
    random = np.random.default_rng(0)
    other = run(rows, ticks, lambda: int(random.integers(1, 5)), True)
    assert other.rows.tobytes() == whole.rows.tobytes()
    assert [count for count, _ in other.reviews] == [count for count, _ in whole.reviews]

    model, groups = SeasonalModel(Rule.from_options(DetectorOptions()), clocked=True), 0
    for row in range(len(rows)):
        model.take(Batch(rows, ticks, ticks).cut(row, row + 1))
        if model.wants_review:
            model.review(Batch(rows, ticks, ticks).cut(max(0, row - 399), row + 1))
        groups = max(groups, *(len(cycle.waiting) for cycle in model.cycles), 0)
        assert (model.rows_before_review == 0) == any(cycle.waiting for cycle in model.cycles)
    assert groups > 1
