"""Excerpts hold what a stream was given, say truly what was expected, and change nothing that it finds."""

import numpy as np
import pytest

from gstream_kernels.excerpts.excerpt import BAND, TOTAL, Excerpt
from gstream_kernels.excerpts.excerpter import Excerpter
from gstream_kernels.excerpts.nearness import nearness
from gstream_kernels.observations.departures import Departures
from gstream_kernels.observations.validation import SparseRows
from gstream_kernels.online.stream import Stream
from gstream_kernels.serialization import pack, unpack
from tests.kernels.online.test_pages import new_stream

FIVE_MINUTES = 300 * 10**6


def excerpted(rows, clock=None, number=0, **settings):
    """The stream, its alarms, and all its cuts with the latest."""
    stream, excerpter, cuts = new_stream(**settings), Excerpter(number), []
    changes = excerpter.feed(stream, rows, None, clock, cuts)
    return stream, changes, cuts + excerpter.latest(stream)


def shifted(count=1500, width=4, at=900, by=4.0, seed=0):
    rows = np.random.default_rng(seed).normal(size=(count, width)) + 100 * np.arange(width)
    rows[at:, width - 2] += by
    return rows


def test_departures_agree_with_a_plain_computation():
    random = np.random.default_rng(0)
    usual, shown = random.normal(5, 2, (2, 60, 6))
    usual[random.random(usual.shape) < 0.1] = shown[random.random(shown.shape) < 0.1] = np.nan
    levels, spreads = np.nanmean(usual, axis=0), np.nanstd(usual, axis=0, ddof=1)
    running, furthest = np.zeros((2, 6))
    for gaps in np.nan_to_num(shown - levels):
        running = 7 / 9 * running + 2 / 9 * gaps
        furthest = np.max([furthest, abs(gaps), 8**0.5 * abs(running)], axis=0)
    assert np.allclose(Departures.of(usual, shown), [levels, spreads, furthest / spreads])


@pytest.mark.parametrize("settings", [{}, {"thin": 3}, {"window": 50}, {"channels": ("feature",)}])
@pytest.mark.parametrize("number", [0, 11])
def test_blocks_hold_every_observation_once_and_the_alarms_are_the_streams_own(settings, number):
    rows = shifted(count=2000, at=1200)
    _, changes, cuts = excerpted(rows, number=number, **settings)
    assert changes
    assert changes == new_stream(**settings).events(rows)
    blocks = [Excerpt.from_bytes(cut.excerpt.to_bytes()) for cut in cuts if cut.block is not None]
    times, thin = np.concatenate([block.times for block in blocks]), settings.get("thin", 1)
    assert times.tolist() == list(range(0, times[-1] + 1, thin))
    assert np.allclose(np.concatenate([block.seen for block in blocks]), rows[times], rtol=1e-6, atol=1e-6)
    (latest,) = (cut.excerpt for cut in cuts if cut.block is None and not cut.alarm)
    assert latest.times[0] <= times[-1] + thin
    assert latest.times[-1] > len(rows) - 1 - thin


def test_batches_and_restarts_change_no_excerpt():
    rows, random = shifted(), np.random.default_rng(1)
    stream, excerpter, cuts = new_stream(), Excerpter(5), []
    for part in np.split(rows, np.sort(random.choice(len(rows), 40))):
        excerpter.feed(stream, part, None, None, cuts)
        stream = Stream.from_bytes(stream.rule, stream.table, stream.to_bytes())
        excerpter = Excerpter.from_state(unpack(pack(excerpter.state()), "It", "excerpt"))
    pieced, whole = cuts + excerpter.latest(stream), excerpted(rows, number=5)[2]
    assert any(cut.alarm for cut in whole)
    assert [(each.to_bytes(), *rest) for each, *rest in pieced] == [
        (each.to_bytes(), *rest) for each, *rest in whole
    ]


def test_an_alarms_excerpt_has_its_driver_against_the_level_before_the_change():
    _, changes, cuts = excerpted(shifted(width=40))
    page = next(change for change in changes if change.page)
    (excerpt,) = (cut.excerpt for cut in cuts if cut.alarm == (page.statistic, page.time, page.index))
    assert excerpt.columns[0] == 38
    off = ((excerpt.seen - excerpt.expected) / excerpt.deviations)[:, 0]
    before, after = off[excerpt.times < 900], off[excerpt.times >= 900]
    assert min(len(before), len(after)) > 60
    assert abs(before.mean()) < 0.5
    assert after.mean() == pytest.approx(4, abs=1)


def test_a_wide_stream_keeps_the_features_that_departed_and_stays_within_its_size():
    _, _, cuts = excerpted(shifted(width=300, by=2.0, at=850), window=500)
    (block,) = (cut.excerpt for cut in cuts if cut.block == 3)
    assert (block.columns[0], len(block.columns), block.width, len(block.times)) == (298, 8, 300, 256)
    assert max(len(cut.excerpt.to_bytes()) for cut in cuts) < 24_000


def test_the_band_follows_a_daily_cycle_and_its_noise():
    steps = np.arange(288 * 12)
    day = np.sin(2 * np.pi * steps / 288)[:, None]
    rows = 50 + 30 * day + (2 + day) * np.random.default_rng(0).normal(size=(len(steps), 4))
    late = [cut.excerpt for cut in excerpted(rows, steps * FIVE_MINUTES)[2] if (cut.block or 0) >= 10]
    times, expected, deviations = (
        np.concatenate([getattr(each, name) for each in late]) for name in ("times", "expected", "deviations")
    )
    assert np.abs(expected - 50 - 30 * day[times]).mean() < 1  # Half the noise, in a swing of 60.
    assert deviations[day[times, 0] > 0.7].mean() > 1.8 * deviations[day[times, 0] < -0.7].mean()
    assert deviations.mean() == pytest.approx(2, rel=0.2)
    assert (np.abs(rows[times] - expected) > BAND * deviations).mean() < 0.01


def test_counts_are_named_by_their_ids_and_have_a_total():
    counts = np.random.default_rng(0).poisson([3, 9, 27], (500, 3)) + 1.0
    rows = SparseRows(np.arange(0, 1501, 3), np.tile(np.array([70, 8, 900], np.uint64), 500), counts.ravel())
    latest = excerpted(rows, metric="manhattan")[2][-1].excerpt
    seen = dict(zip(latest.columns, latest.seen[-1], strict=True))
    assert seen == {70: counts[-1, 0], 8: counts[-1, 1], 900: counts[-1, 2], TOTAL: counts[-1].sum()}


def test_packing_keeps_small_moves_of_large_values():
    rows = np.random.default_rng(0).normal(size=(300, 3)) * [1, 1e-30, 1e60] + [1e12, 0, 0]
    excerpt = excerpted(rows)[2][-1].excerpt
    assert (np.abs(Excerpt.from_bytes(excerpt.to_bytes()).seen - rows[100:]) < 1e-3 * rows.std(axis=0)).all()


def test_nearness_rises_with_a_shift_and_passes_one_as_it_pages():
    assert nearness(excerpted(shifted(count=100))[0].parts) is None
    for seed in range(5):
        stream, shares = new_stream(arl=1e5), []
        rows = shifted(by=1.5, at=600, seed=seed)
        stream.feed(rows[:600])
        for row in rows[600:]:
            if any(change.page for change in stream.feed(row[None])):
                break
            shares.append(nearness(stream.parts).share)
        assert shares[0] < 0.8
        assert nearness(stream.parts).share >= 1 > np.median(shares)


def test_an_excursion_across_the_end_of_a_block_is_not_expected_to_go_on():
    rows = shifted(at=970, by=10.0)
    rows[1010:, 2] -= 10
    (block,) = (cut.excerpt for cut in excerpted(rows)[2] if cut.block == 5)
    assert block.times[0] == 1000
    assert block.levels[2] == pytest.approx(200, abs=0.5)


def test_a_long_batch_has_only_the_blocks_cut_that_would_be_kept():
    cuts = excerpted(shifted(count=20_050, at=900))[2]
    assert [cut.block for cut in cuts if cut.block is not None] == list(range(100 - 64, 100))
    assert any(cut.alarm and cut.alarm.index < 1000 for cut in cuts)


def test_missing_cells_stay_missing_and_a_late_feature_keeps_its_own_column():
    rows = shifted(count=700, by=0)
    rows[np.random.default_rng(0).random(rows.shape) < 0.2] = rows[:450, 0] = rows[300:310] = np.nan
    stream, excerpter, cuts = new_stream(), Excerpter(), []
    stream = Stream(stream.rule.skipping_missing(), stream.table)
    excerpter.feed(stream, rows, None, None, cuts)
    for excerpt, *_ in cuts + excerpter.latest(stream):
        given = rows[excerpt.times][:, excerpt.columns]
        assert np.array_equal(excerpt.seen, given, equal_nan=True)
        assert excerpt.missing.tolist() == np.isnan(given).sum(axis=1).tolist()
    assert excerpt.columns[-1] == 0
