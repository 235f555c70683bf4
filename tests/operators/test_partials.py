import math
from collections import defaultdict

import numpy as np
import pytest

from gstream_kernels.errors import InputError
from gstream_operators.hashing import stable_hash
from gstream_operators.observing.grid import Grid, as_points
from gstream_operators.observing.partials import Partials

VALUES = {
    "ordinary": lambda random, shape: random.normal(size=shape),
    "large offset": lambda random, shape: 1e9 + random.normal(size=shape),
    "any size": lambda random, shape: random.normal(size=shape) * 10.0 ** random.integers(-320, 150, shape),
    "cancelling": lambda random, shape: random.choice([1e100, -1e100, 1.0, 2.0**-53, 2.0**-106, -0.0], shape),
}


def random_partials(random, values, count=3000):
    return Partials(
        stream=random.integers(4, size=count, dtype=np.int32),
        slot=random.geometric(0.2, count) - 3,
        values=values(random, (count, 3)),
        records=np.ones(count, dtype=np.int64),
    )


@pytest.mark.parametrize("values", VALUES.values(), ids=VALUES)
@pytest.mark.parametrize("seed", range(3))
def test_means_are_those_of_fsum_however_rows_are_ordered_cut_and_merged(values, seed):
    random = np.random.default_rng(seed)
    rows = random_partials(random, values)
    groups = defaultdict(list)
    for stream, slot, row in zip(rows.stream, rows.slot, rows.values, strict=True):
        groups[stream, slot].append(row)
    means = [
        [math.fsum(column) / len(group) for column in zip(*group, strict=True)]
        for _, group in sorted(groups.items())
    ]

    parts = [rows[part] for part in np.array_split(random.permutation(len(rows)), 9)]
    while len(parts) > 1:
        parts.insert(0, Partials.join([parts.pop().condensed(), Partials.from_bytes(parts.pop().to_bytes())]))
    for partials in (rows, parts[0], parts[0].condensed()):
        assert partials.totals().values.tobytes() == (np.array(means) + 0.0).tobytes()


def test_counts_are_summed_by_cell_whatever_the_cells_numbers():
    random = np.random.default_rng(0)
    numbers = np.r_[np.arange(50), np.arange(50) << 50, random.integers(2**63, size=50)].astype(np.uint64)
    rows = random_partials(random, VALUES["ordinary"], 20_000)
    rows = Partials(rows.stream, rows.slot, rows.values[:, :1], cell=random.choice(numbers, len(rows)))
    groups = defaultdict(list)
    for *place, value in zip(rows.stream, rows.slot, rows.cell, rows.values[:, 0], strict=True):
        groups[tuple(place)].append(value)
    totals = rows.condensed().totals()
    found = list(zip(totals.stream, totals.slot, totals.cell, totals.values[:, 0], strict=True))
    assert sorted(found) == sorted((*place, math.fsum(values)) for place, values in groups.items())
    assert found == sorted(found, key=lambda row: row[:2])


def test_condensing_leaves_a_few_rows_for_each_bucket():
    rows = random_partials(np.random.default_rng(0), VALUES["ordinary"], 20_000)
    assert len(rows.condensed()) <= 3 * len(rows.totals()) < 1000


@pytest.mark.parametrize("widths", [(3,), (3, 3), (3, 63), (31, 31), (63, 63)])
def test_sorting_is_stable_for_keys_of_any_width(widths):
    random = np.random.default_rng(0)
    pools = [random.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), 3000) for bits in widths]
    keys = [random.choice(pool, 5000) for pool in pools]
    rows = Partials(np.arange(5000, dtype=np.int32), keys[0], np.zeros((5000, 1)))
    assert rows.sorted_by(*keys).stream.tolist() == sorted(
        range(5000), key=lambda row: [key[row] for key in keys]
    )


def test_any_damage_to_stored_rows_is_noticed():
    data = random_partials(np.random.default_rng(0), VALUES["ordinary"], 5).to_bytes()
    flipped = [data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in range(8, len(data))]
    for damaged in [*flipped, *(data[:length] for length in range(len(data)))]:
        with pytest.raises(InputError, match="damaged"):
            Partials.from_bytes(damaged)


def test_hashes_are_fixed_for_good_and_tell_where_names_are_cut():
    assert stable_hash("東京") == 7261873585719205313
    assert stable_hash("a", "bc") != stable_hash("ab", "c")


def test_cells_agree_with_a_histogram():
    lon, lat = np.random.default_rng(0).normal(size=(2, 5000))
    lon[:2], lat[:2] = (-1, 2), (-2, 1)
    counts = np.bincount(Grid(5, 3).cells(as_points(lon, lat), [(-1, -2, 2, 1)], np.array([0])).astype(int))
    inside = np.histogram2d(lat, lon, (3, 5), ((-2, 1), (-1, 2)))[0].ravel()
    assert counts.tolist() == [*inside, 5000 - inside.sum()]


def test_fitted_bounds_ignore_outliers_and_enclose_a_single_place():
    lon, lat = np.random.default_rng(0).uniform(10, 11, (2, 1000))
    lon[:5] = 170
    assert Grid(30, 30).fit(as_points(lon, lat)) == pytest.approx((10, 10, 11, 11), abs=0.03)
    west, south, east, north = Grid(30, 30).fit(as_points(np.full(3, -74.0), np.full(3, 40.0)))
    assert west < -74 < east
    assert south < 40 < north
