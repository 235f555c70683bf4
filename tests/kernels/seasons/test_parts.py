"""The fast paths, against slow and obvious ones."""

import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import stats

from gstream_kernels.seasons.counts import count_score
from gstream_kernels.seasons.cycle import Cycle
from gstream_kernels.seasons.dial import Dial
from gstream_kernels.seasons.period_estimate import estimate_period, variogram
from gstream_kernels.seasons.robust import mean, median
from gstream_kernels.seasons.search import chance_of_repeats
from gstream_kernels.seasons.shapes import fit_spreads
from tests.kernels.seasons.streams import busy, clock, noise


@numba.njit
def score(count, rate, variance, draw):
    """Only compiled code may call a routine."""
    return count_score(count, rate, variance, draw)


def ledger_of(rows, length, slots):
    cycle = Cycle(Dial(length, slots, 1, 0, length, slots < length, False))
    cycle.take(rows, np.arange(len(rows)), searching=False)
    return cycle.ledger, cycle.dial


@pytest.mark.parametrize("slots", [12, 4])
def test_the_ledger_holds_each_slots_mean_and_scatter(slots):
    rows = 1e6 + noise(np.random.default_rng(0), 30 * 48 + 1, 3)
    ledger, dial = ledger_of(rows, 48, 12)
    ((_, turns),) = ledger.rebuilt(dial._replace(slots=slots), 22).turns(np.arange(3))
    cells = rows[8 * 48 : -1].T.reshape(3, 22, slots, -1)
    centre, unit = turns.centre[:, None, None], turns.unit[:, None, None]
    assert np.abs(centre + unit * turns.means - cells.mean(axis=3)).max() < 1e-5
    assert np.abs(unit * turns.scatter - cells.std(axis=3)).max() < 1e-3
    assert list(turns.numbers) == list(range(8, 30))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, for an empty slot.
@pytest.mark.parametrize("slots", [12, 4])
def test_the_ledger_passes_over_missing_values(slots):
    random = np.random.default_rng(0)
    rows = 1e6 + noise(random, 10 * 48 + 1, 3)
    rows[random.random(rows.shape) < [0.6, 0, 0]] = np.nan
    ledger, dial = ledger_of(rows, 48, 12)
    groups = list(ledger.rebuilt(dial._replace(slots=slots), 22).turns(np.arange(3)))
    assert [list(places) for places, _ in groups] == [[0], [1, 2]]
    turns, cells = groups[0][1], rows[:-1, 0].reshape(10, slots, -1)
    np.testing.assert_array_equal(turns.hits, (cells == cells).sum(axis=2))
    np.testing.assert_allclose(turns.centre + turns.unit * turns.means[0], np.nanmean(cells, axis=2), 0, 1e-5)
    np.testing.assert_allclose(
        turns.unit * turns.scatter[0], np.nan_to_num(np.nanstd(cells, axis=2)), 0, 1e-3
    )


@pytest.mark.parametrize("persistence", [0, 0.8, 0.99])
def test_the_search_is_not_too_bold(persistence):
    random = np.random.default_rng(0)
    ledgers = [ledger_of(noise(random, 4 * 48 + 1, 100, persistence), 48, 48)[0] for _ in range(30)]
    chances = np.concatenate(
        [chance_of_repeats(next(each.turns(np.arange(100)))[1], 1)[0] for each in ledgers]
    )
    assert (chances < np.log(0.01)).sum() <= stats.binom.isf(1e-4, len(chances), 0.02)


def test_summaries_skip_missing_values():
    random = np.random.default_rng(0)
    values = np.where(random.random((5, 12, 14)) < 0.3, np.nan, random.standard_normal((5, 12, 14)))
    for axis in 1, 2:
        assert np.allclose(median(values, axis), np.nanmedian(values, axis))
        assert np.allclose(mean(values, axis), np.nanmean(values, axis))


@pytest.mark.parametrize(
    ("rate", "dispersion", "error"), [(0.2, 1.01, 1e-3), (6, 3, 1e-3), (35, 1.5, 1e-3), (90, 4, 0.03)]
)
def test_a_counts_score_is_its_normal_quantile(rate, dispersion, error):
    law = stats.nbinom(rate / (dispersion - 1), 1 / dispersion)
    for count in law.ppf([0.001, 0.1, 0.5, 0.9, 0.999]):
        exact = stats.norm.ppf(law.cdf(count - 1) + 0.3 * law.pmf(count))
        assert score(count, rate, rate * dispersion, 0.3) == pytest.approx(exact, abs=error)


def test_a_stretch_with_its_own_noise_is_found():
    truth = np.where(np.arange(96) // 24 == 1, 4.0, 1.0)
    sizes = truth * np.abs(np.random.default_rng(0).standard_normal((20, 96))).mean(axis=0)
    fitted = fit_spreads(sizes[None], np.full((1, 96), 20.0), np.ones((1, 96)), np.zeros(1), np.ones(1))
    assert fitted[0] * np.sqrt(np.pi / 2) == pytest.approx(truth, rel=4 * 0.76 / np.sqrt(24 * 20))


@pytest.mark.parametrize(("count", "lags"), [(50, 50), (200, 134), (1200, 801)])
def test_the_variogram(count, lags):
    values = np.random.default_rng(0).random((2, count))
    slow = [((values[:, lag:] - values[:, : count - lag]) ** 2).mean(axis=1) for lag in range(lags)]
    assert np.allclose(variogram(values, lags), np.transpose(slow))


@pytest.mark.parametrize("form", ["office", "job", "smooth"])
@pytest.mark.parametrize("persistence", [0, 0.8])
def test_a_day_is_estimated_without_its_clock(form, persistence):
    for seed in range(3):
        ticks = clock(5, start=seed / 3)
        rows = 20 * busy(form, ticks)[:, None] + noise(
            np.random.default_rng(seed), len(ticks), 3, persistence
        )
        assert estimate_period(rows) == 288


@pytest.mark.parametrize("rows", [np.zeros((500, 2)), np.eye(500), np.arange(500.0)[:, None], np.eye(3)])
def test_no_period_is_estimated_where_there_is_none(rows):
    assert estimate_period(rows) is None


@pytest.mark.slow
def test_warm_up_compiles_every_kernel_for_its_only_signature():
    script = """
import sys
from gstream_kernels.seasons.model import warm_up
from tests.kernels.seasons.test_model import eventful, run

kernels = {
    value
    for name, module in list(sys.modules.items()) if name.startswith("gstream_kernels.seasons.")
    for value in vars(module).values() if getattr(value, "__module__", "") == name
    and getattr(value, "targetoptions", {}).get("nogil")
}
warm_up()
print(*(len(kernel.signatures) for kernel in kernels))
for name in "hourly", "irregular", "two periods", "estimated":
    rows, ticks, options = eventful(name)
    run(rows, ticks, **options)
print(*(len(kernel.signatures) for kernel in kernels))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert set(done.stdout.split()) == {"1"}
