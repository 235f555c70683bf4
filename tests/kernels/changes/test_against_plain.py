"""The compiled explanations, against the versions in `plain/`, on many kinds of rows and changes."""

import collections

import numpy as np
import pytest

from gstream_kernels.changes import course, ending, heatmap, onset
from gstream_kernels.changes.account import Lead, Stretch, account_of
from gstream_kernels.changes.attribution import moves
from gstream_kernels.changes.comparison import Comparison
from gstream_kernels.changes.contrast import Contrast
from gstream_kernels.channels.evidence import _standardised
from gstream_kernels.observations import gaps
from gstream_kernels.online.fault import Fault
from tests.kernels.changes.plain import account as plain_account
from tests.kernels.changes.plain import comparison as plain_comparison
from tests.kernels.changes.plain import course as plain_course
from tests.kernels.changes.plain import fault as plain_fault
from tests.kernels.changes.plain import gaps as plain_gaps

pytestmark = pytest.mark.slow
SORTS = "noise", "metrics", "gaps", "counts"


def changed(sort, seed):
    """Rows, and the split at which a few of their features change, each in one of several ways."""
    random = np.random.default_rng([SORTS.index(sort), seed])
    count, width = int(random.integers(24, 130)), int(random.choice([1, 3, 16, 17, 35]))
    split = int(random.integers(8, count - 8)) if seed % 10 else [1, 2, count - 2, count - 1][seed // 10 % 4]
    rows, later = random.normal(size=(count, width)), count - split
    if sort != "noise":
        rows += random.normal(size=(count, width)).cumsum(axis=0) * random.choice([0, 0.3], width)
    ways = random.integers(6, size=width) if random.random() < 0.3 else [random.integers(6)] * width
    for column, way in zip(rows.T[: random.choice([1, 3, width])], ways, strict=False):
        after, size = column[split:], random.choice([-9, 1, 4, 30])
        pulse, ramp = np.arange(later) < later // 3, np.arange(later) / later
        options = after + size, after * size, after / 9, after[0], after + size * pulse, after + size * ramp
        after[:] = options[way]
    if sort == "counts":
        return random.poisson(np.abs(8 + rows / 2) * random.uniform(0.1, 2, width)) * 1.0, split
    if sort != "noise":
        rows[:, 1::5] = np.round(rows[:, 1::5])
        rows[: random.choice([split, count]), 2::7] = 1
        rows = (rows + random.choice([0, 5, 300], width)) * 10.0 ** random.integers(-6, 7, width)
    if sort == "gaps":
        rows[random.random(rows.shape) < random.choice([0, 0.1, 0.6, 0.97], width)] = np.nan
        rows[split:, 7::9] = rows[:split, 8::9] = np.nan
    return rows, split


def cases(count, sorts=SORTS):
    return (changed(sort, seed) for sort in sorts for seed in range(count))


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-11 * np.abs(expected).max(initial=1))


def assert_same_comparison(found, expected):
    for row, expected_row in zip(found.table, expected[:8], strict=True):
        assert_close(row, expected_row)


def test_comparisons():
    for rows, split in cases(40):
        assert_same_comparison(Comparison.of(rows, split), plain_comparison.Comparison.of(rows, split))


@pytest.mark.parametrize("split", [0, 5, -1])
def test_a_split_must_leave_rows_on_both_sides(split):
    with pytest.raises(ValueError, match="no split"):
        Comparison.of(np.ones((5, 2)), split)


@pytest.mark.parametrize("unit", [2.0**-700, 2.0**480])
def test_units_change_nothing(unit):
    for rows, split in cases(10, ["noise"]):
        found, expected = Comparison.of(rows * unit, split).table, Comparison.of(rows, split).table
        np.testing.assert_array_equal(found[:4] / unit, expected[:4])
        np.testing.assert_array_equal(found[4:7], expected[4:7])
        assert Contrast.of_rows(rows * unit, split) == Contrast.of_rows(rows, split)


def test_accounts():
    kinds, random = collections.Counter(), np.random.default_rng(0)
    for sort in SORTS:
        for seed in range(70):
            rows, split = changed(sort, seed)
            cycle = np.outer(np.sin(np.arange(len(rows))), np.nanmax(rows, axis=0, initial=0))
            stretch = Stretch(rows, rows, None) if seed % 7 else Stretch(rows, rows + cycle, cycle)
            column = int(random.integers(rows.shape[1]))
            lead = Lead(column, *(random.random(2) < 0.2).tolist()) if seed % 2 else None
            ids = np.arange(rows.shape[1], dtype=np.uint64) * 7 if sort == "counts" and seed % 4 < 2 else None
            arguments = stretch, split, [None, "location", "spread"][seed % 3], lead, ids
            found, (kind, moved, comparison) = account_of(*arguments), plain_account.account_of(*arguments)
            assert found.kind == kind
            assert len(found.moves.drivers) == len(moved.drivers)
            # Rounding decides the order of features that have one score.
            assert_close([each.score for each in found.moves.drivers], [each.score for each in moved.drivers])
            named = {driver.column: driver for driver in moved.drivers}
            for driver in found.moves.drivers:
                if driver.score > moved.drivers[-1].score * 1.000001 or driver.column in named:
                    assert_close(driver[1:], named[driver.column][1:])
            for part, expected in zip(found.moves[1:], moved[1:], strict=True):
                assert_close(part, expected)
            assert_same_comparison(found.comparison, comparison)
            np.testing.assert_array_equal(found.comparison.frozen, comparison.frozen)
            kinds[kind] += 1
    assert min(kinds[kind] for kind in ("location", "spread", "stuck", "drift")) > 3


def test_of_many_columns_those_that_moved_most_are_kept():
    rows = np.random.default_rng(0).normal(size=(30, 1200))
    rows[:, ::20] = 0
    arguments = Stretch(rows, rows, None), 20, "location", None, np.arange(1200, dtype=np.uint64) + 5
    columns = account_of(*arguments).moves.columns
    assert len(columns) == 1024
    np.testing.assert_array_equal(columns, plain_account.account_of(*arguments)[1].columns)


@pytest.mark.parametrize("kind", ["location", "spread"])
def test_ungraded_moves(kind):
    for rows, split in cases(30, ["noise", "metrics", "counts"]):
        rows[:, 3::4] = 0
        for ids in None, np.arange(rows.shape[1], dtype=np.uint64) * 7:
            arguments = rows, rows / np.abs(rows).max(), split, kind, ids
            for part, expected in zip(moves(*arguments), plain_account.moves(*arguments), strict=True):
                assert_close(part, expected)


def test_contrasts():
    for rows, split in cases(40, ["noise", "metrics", "counts"]):
        for resume in split, (split + len(rows)) // 2:
            rest = np.delete(rows, np.s_[split:resume], axis=0)
            expected = plain_account.contrast_of((rest - rest[0]) / (np.ptp(rest, axis=0).max() or 1), split)
            assert Contrast.of_rows(rows, split, resume) == pytest.approx(expected, rel=1e-7, abs=1e-13)


@pytest.mark.parametrize("one_unit", [False, True])
def test_standard_rows(one_unit):
    for rows, split in cases(20, ["metrics", "counts"]):
        moved = rows - rows[split // 2]
        units = np.maximum(moved[split // 2 : split].std(axis=0), 1e-3 * np.abs(moved).max(axis=0))
        expected = plain_comparison.ratio(moved, np.abs(moved).max() if one_unit else units)
        assert_close(_standardised(rows, split // 2, split, one_unit), expected)


def test_excursions_and_endings():
    ends, endings = [], []
    for rows, split in cases(60):
        seen = split + max(1, (len(rows) - split) // 4)
        ends.append(course.end_of_excursion(rows, split, seen))
        assert ends[-1] == plain_course.end_of_excursion(rows, split, seen)
        if (latest := (seen + len(rows)) // 2) < len(rows):
            endings.append(ending.features_came_back(rows, split, seen, latest))
            assert endings[-1] == plain_course.features_came_back(rows, split, seen, latest)
            distances = np.abs(np.nan_to_num(rows[:, :1] - rows[:, 0]))
            marks = split, seen, latest
            assert ending.came_back(distances, *marks) == plain_course.came_back(distances, *marks)
    assert 10 < ends.count(None) < len(ends) - 10
    assert min(endings.count(each) for each in (None, False, True)) > 10


def test_onsets():
    for rows, split in cases(25):
        for of_spread in False, True:
            evidence = onset.feature_evidence(rows[:, -1], of_spread)
            assert_close(evidence, plain_course.feature_evidence(rows[:, -1], of_spread))
            within, allowed = slice(max(1, split - 16), split + 9), np.full(len(rows), -np.inf)
            allowed[within] = evidence[within]
            allowed[of_spread & (allowed < allowed.max() - onset.PLAUSIBLE)] = -np.inf
            expected = plain_course.best_split(rows, allowed)
            assert onset.best_split(rows, evidence, within, of_spread) == pytest.approx(expected)


def test_fills():
    for rows, split in cases(30, ["gaps"]):
        np.testing.assert_array_equal(gaps.stretched(rows), plain_gaps.stretched(rows))
        np.testing.assert_array_equal(gaps.scattered(rows), plain_gaps.scattered(rows))
        expected = plain_gaps.stretched_by_side(rows, split)
        np.testing.assert_array_equal(gaps.stretched_by_side(rows, split), expected)


def shades_of(distances, mean):
    runs = np.split(np.arange(len(distances)), heatmap.run_edges(len(distances))[1:-1])
    cells = np.array([[mean(distances[np.ix_(a, b)][a[:, None] != b]) for b in runs] for a in runs])
    ordered = np.sort(cells[cells == cells])
    low, high = ordered[len(ordered) // 100], ordered[-1 - len(ordered) // 100]
    return np.nan_to_num(np.round(255 * np.clip((cells - low) / (high - low or 1), 0, 1)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("size", "width"), [(5, 2), (37, 1), (64, 17), (100, 3), (200, 40), (333, 16)])
def test_heatmaps(size, width):
    random = np.random.default_rng(size)
    rows = random.normal(size=(size, width)) + np.arange(size)[:, None] / 50
    rows = np.round(rows) if width < 3 else rows
    squares = ((rows[:, None] - rows) ** 2).sum(axis=2)
    found = [(heatmap.of_rows(rows), shades_of(squares, lambda each: np.sqrt(each.mean())))]
    expected, capacity = shades_of(np.sqrt(squares), np.mean), size + 11
    for oldest, squared in (0, True), (size // 2, True), (capacity - 1, False):
        slots, ring = (oldest + np.arange(size)) % capacity, np.full((capacity, capacity), 1e30, np.float32)
        ring[np.ix_(slots, slots)] = squares if squared else np.sqrt(squares)
        np.fill_diagonal(ring, np.nan)
        found.append((heatmap.of_distances(ring, oldest, size, squared), expected))
    for shades, expected in found:
        assert np.abs(shades - expected).max() <= 1
        assert width < 3 or np.mean(shades != expected) < 0.002  # Ties may all lie between two shades.


def test_equal_distances_have_one_shade():
    ring = np.full((208, 208), 2, np.float32)
    np.fill_diagonal(ring, np.nan)
    assert not heatmap.of_distances(ring, 77, 200, squared=True).any()


def test_faults():
    answers = collections.Counter()
    for seed in range(40):
        random = np.random.default_rng(seed)
        width, position = int(random.choice([2, 6, 20])), 0
        states = random.choice([0, 0, 0, 1, 5, 10], (3, width)), random.choice([1, 1, 1, 1, 0, 4], (3, width))
        level, spread, faults = np.zeros(width), np.ones(width), [None, None]
        for step in range(16):
            old, pick = level + spread * random.normal(size=(50, width)), random.integers(5)
            if pick < 3:
                level, spread = pick * states[0][pick] / 2, states[1][pick] if pick else np.ones(width)
            else:
                level = level * random.choice([1, 1.3, 2])
            rows = np.vstack([old, level + spread * random.normal(size=(20, width))])
            rows = rows[:, : width - (step < 2)]  # A feature joins.
            frozen, position = np.ptp(rows[45:], axis=0) == 0, position + int(random.choice([20, 100, 600]))
            expected = plain_comparison.Comparison.of(rows, 50)._replace(frozen=frozen)
            changes = Comparison.of(rows, 50, frozen), expected
            known = False
            if step:
                kind, pairs = random.choice(["location", "drift"]), list(zip(faults, changes, strict=True))
                known, plainly = (fault.explains(change, kind, position, 100) for fault, change in pairs)
                as_novelty = {fault.explains_novelty(change, position) for fault, change in pairs}
                assert (known, len(as_novelty)) == (plainly, 1)
                answers[known, *as_novelty] += 1
            for at, sort in enumerate((Fault, plain_fault.Fault)):
                if known:
                    faults[at].goes_on(changes[at], position, 100, novel=step % 2)
                else:
                    faults[at] = sort.starting(faults[at], changes[at], position, 100)
            for name, value in vars(faults[1]).items():
                np.testing.assert_allclose(getattr(faults[0], name), value, rtol=1e-6, atol=1e-9)
    assert len(answers) == 4
