import numpy as np
import pytest
from scipy.stats import rankdata

from gstream_kernels.changes.temperament import Temperament


def plain_temperament(rows):
    block = min(20, len(rows) // 5)
    rows = rows[-1000:]
    rows = rows[len(rows) % block :, np.ptp(rows, axis=0) > 0]
    ranks, count = 2 * rankdata(rows, axis=0), len(rows)
    covariances = np.atleast_2d(np.cov(ranks.T, bias=True))
    total, own = np.trace(covariances), np.sum(np.diag(covariances) ** 2)
    features = total**2 / max(own, np.sum(covariances**2) - (total**2 - own) / count)
    means = ranks.reshape(-1, block, rows.shape[1]).mean(axis=1)
    ratio = block * means.var(axis=0, ddof=1).sum() / total
    ties = (np.mean(rows[:, None] == rows) * count - 1) / (count - 1)
    return max(0, ratio - 1 - 3 * np.sqrt(2 / (len(means) - 1) / features)), ties, rows.shape[1] <= 2


@pytest.mark.parametrize("shape", [(33, 2), (207, 12), (1300, 5)])
@pytest.mark.parametrize("grain", [1e-9, 3])
def test_the_temperament_is_that_of_the_plain_ranks(shape, grain):
    rows = np.round(np.random.default_rng(0).normal(size=shape).cumsum(axis=0) / grain)
    rows[:, 0] = 7
    assert Temperament.of(rows)[:3] == pytest.approx(plain_temperament(rows))
