import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from gstream_kernels.errors import InputError
from gstream_operators.buckets.coding import coding, last_and_latest
from gstream_operators.buckets.counts import Counts, starts_of
from gstream_operators.buckets.dealing import deal
from gstream_operators.buckets.grid import Grid, as_points
from gstream_operators.buckets.partials import Partials
from gstream_operators.hashing import stable_hash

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


CELLS = {
    "grid": lambda random: np.arange(901, dtype=np.uint16),
    "hashes": lambda random: np.r_[
        np.arange(50), np.arange(50) << 50, random.integers(2**63, size=50)
    ].astype(np.uint64),
}
WEIGHTS = VALUES | {
    "ones": lambda random, shape: np.ones(shape),
    "bytes and zeros": lambda random, shape: random.choice([0.0, 1.0, 255.0], shape),
    "past two bytes": lambda random, shape: random.choice([3.0, 65_535.0], shape),
    "halves": lambda random, shape: random.choice([0.5, 1.0], shape),
}


def entries(rows):
    counts = rows.counts
    return [
        (int(rows.stream[row]), int(rows.slot[row]), int(counts.cells[entry]), float(counts.weights[entry]))
        for row in range(len(rows))
        for entry in range(counts.starts[row], counts.starts[row + 1])
    ]


@pytest.mark.parametrize("cells", CELLS.values(), ids=CELLS)
@pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)
def test_counts_are_those_of_fsum_however_rows_are_ordered_cut_and_merged(cells, weights):
    random = np.random.default_rng(0)
    starts = starts_of(random.integers(12, size=1000))
    counts = Counts(starts, random.choice(cells(random), starts[-1]), weights(random, starts[-1]))
    keyed = random_partials(random, VALUES["ordinary"], 1000)
    rows = Partials(keyed.stream, keyed.slot, counts=counts)
    groups = defaultdict(list)
    for *place, weight in entries(rows):
        groups[tuple(place)].append(weight)

    narrow = replace(rows, counts=counts.narrowed())
    parts = [narrow[part] for part in np.array_split(random.permutation(len(rows)), 9)]
    while len(parts) > 1:
        stored = Partials.from_bytes(parts.pop().to_bytes())
        parts.insert(0, Partials.join([stored[40:], parts.pop().condensed(), stored[:40]]))
    for partials in (rows, narrow, parts[0], parts[0].condensed()):
        found = entries(partials.totals())
        assert sorted(found) == sorted((*place, math.fsum(values)) for place, values in groups.items())
        assert found == sorted(found, key=lambda row: row[:2])


@pytest.mark.parametrize("pool", [range(-3, 4), (0, 2**40, -(2**63), 2**63 - 1), ("007", "7", "東京", "NA")])
@pytest.mark.parametrize("count", [0, 1, 500])
@pytest.mark.parametrize("width", [1, 2])
def test_codes_follow_the_order_of_first_appearance(pool, count, width):
    random = np.random.default_rng(0)
    columns = [pl.Series(pool).gather(random.integers(len(pool), size=count)) for _ in range(width)]
    times, rows = random.integers(-99, 99, count), list(zip(*columns, strict=True))
    places = [[at for at, row in enumerate(rows) if row == value] for value in dict.fromkeys(rows)]
    found = coding(*columns)
    assert [np.flatnonzero(found.codes == code).tolist() for code in range(len(found.firsts))] == places
    assert found.firsts.tolist() == [own[0] for own in places]
    last, latest = last_and_latest(found, times)
    assert (last.tolist(), latest.tolist()) == (
        [own[-1] for own in places],
        [times[own].max() for own in places],
    )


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
    flipped = [data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in range(len(data))]
    for damaged in [*flipped[:8], *flipped[12:], *(data[:length] for length in range(len(data)))]:
        with pytest.raises(InputError, match="damaged"):
            Partials.from_bytes(damaged)
    for other_version in flipped[8:12]:
        with pytest.raises(InputError, match=r"damaged|has format"):
            Partials.from_bytes(other_version)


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


@pytest.mark.parametrize("dtype", [np.uint32, np.uint64])
def test_dealing_is_a_stable_sort_by_slot_and_stream(dtype):
    random = np.random.default_rng(0)
    slots, streams = random.choice([-3, -2, 4, 9], 500), random.choice([0, 1, 5], 500).astype(np.int32)
    values = random.integers(np.iinfo(dtype).max, size=500, dtype=dtype)
    buckets = defaultdict(list)
    for slot, stream, value in zip(slots, streams, values, strict=True):
        buckets[slot, stream].append(value)
    dealt = deal(values, slots, streams)
    found = zip(dealt.slots, dealt.streams, np.split(dealt.values, dealt.edges[1:-1]), strict=True)
    assert [((slot, stream), list(own)) for slot, stream, own in found] == sorted(buckets.items())
    assert deal(values, slots * 1000, streams) is None
