"""The short cuts in checking and counting rows, against doing it row by row."""

import math
from collections import Counter
from datetime import datetime
from unittest import mock

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from gstream_operators.buckets import declared_order
from gstream_operators.buckets.timeline import Timeline
from gstream_operators.intake import rewrites
from gstream_operators.options.durations import Duration
from gstream_operators.records.cells import Extremes, contiguous
from gstream_operators.records.outlying_dates import Calendar
from gstream_operators.records.parse import read
from gstream_operators.records.records import KEY, POSITION, SET_ASIDE_SCHEMA, TIME, VALUES, Records
from gstream_operators.sources.feed_pieces import frame_piece
from gstream_operators.values.clock import Clock
from gstream_operators.values.dates import DAY
from gstream_operators.values.limits import MAX_MAGNITUDE
from tests.operators.helpers import plan_for, seeded

EDGES = [0.0, 5e-324, 1.0, 90.0, 90.000001, 180.0, 180.000001, MAX_MAGNITUDE, 2 * MAX_MAGNITUDE, math.inf]
degrees = st.one_of(st.floats(1, 90), st.sampled_from([*EDGES, math.nan]))
signed = st.one_of(degrees, degrees.map(lambda value: -value))
columns = st.one_of(
    st.lists(signed, max_size=5),
    st.lists(degrees, max_size=5),
    st.lists(degrees.map(lambda value: -value), max_size=5),
)
moments = st.builds(
    lambda day, offset: day * DAY + offset,
    st.one_of(st.integers(-3, 3), st.integers(-20_000, 40_000)),
    st.one_of(st.sampled_from([0, 1, DAY - 1]), st.integers(0, DAY - 1)),
)


@pytest.fixture(scope="module")
def plan():
    frame = pl.DataFrame({"t": [datetime(2024, 1, 1)], "lon": [1.0], "lat": [1.0]})
    return plan_for(frame, time="t", coordinates=("lon", "lat"))


@seeded(200)
@given(st.lists(moments, max_size=20))
@example([DAY, -1, 0, DAY - 1])
def test_a_calendar_counts_each_days_rows_in_order_or_not(plan, times):
    for order in (sorted(times), sorted(times, reverse=True), times):
        frame = pl.DataFrame({TIME: order}, {TIME: pl.Int64})
        calendar = Calendar.of(Records("a", frame, SET_ASIDE_SCHEMA.to_frame(), 0), plan)
        assert calendar.rows_by_day == dict(Counter(time // DAY for time in times))


@seeded(400)
@given(columns, st.sampled_from([90, 180]))
def test_the_extremes_tell_what_each_value_would(values, most):
    extremes = Extremes.of(np.array(values, np.float64))
    assert extremes.are_usable == all(abs(value) <= MAX_MAGNITUDE for value in values)
    assert extremes.on_one_side(most) == (
        all(0 < value <= most for value in values) or all(-most <= value < 0 for value in values)
    )


@seeded(150)
@given(columns, columns)
@example([0.0, 1.0], [0.0, 1.0])
@example([180.0, 100.0], [90.0, 100.0])
def test_exactly_the_possible_positions_are_kept(plan, longitudes, latitudes):
    points = [*zip(longitudes, latitudes, strict=False)]
    frame = pl.DataFrame(points, {"lon": pl.Float64, "lat": pl.Float64}, orient="row")
    records = read(frame_piece(frame.with_columns(t=datetime(2024, 1, 1))), plan)
    possible = [abs(x) <= 180 and abs(y) <= 90 and (x, y) != (0, 0) for x, y in points]
    assert records.frame[POSITION].to_list() == [row for row, kept in enumerate(possible, 1) if kept]
    assert records.set_aside.height == possible.count(False)


def test_runs_of_equal_times_read_as_they_do_one_by_one():
    written = [None, "2024-01-01 10:00", "never", "2024-01-01T10:00Z", None, "2024-01-02"]
    clock, column = Clock(kind="naive"), pl.Series(written).gather(np.arange(6).repeat(100))
    singly = [[each.item() for each in clock.read(pl.Series([text], dtype=pl.String))] for text in written]
    assert np.transpose([each.to_list() for each in clock.read(column)]).tolist() == [
        each for each in singly for _ in range(100)
    ]


@seeded(60)
@given(
    st.lists(
        st.lists(st.one_of(st.none(), st.floats(width=32)), min_size=2, max_size=2), min_size=1, max_size=4
    ),
    st.sampled_from(["columns", "list", "array"]),
    st.sampled_from(["skip", "zero", "set-aside"]),
)
def test_single_precision_is_read_as_the_same_numbers_in_double(rows, form, missing):
    def frame(rows, dtype):
        if form == "columns":
            return pl.DataFrame(rows, {"a": dtype, "b": dtype}, orient="row")
        return pl.DataFrame({"v": rows}, {"v": pl.List(dtype) if form == "list" else pl.Array(dtype, 2)})

    plan = plan_for(
        frame([[0.5, 1.5], [2.5, 0.25]], pl.Float64),
        missing=missing,
        features=("a", "b") if form == "columns" else ("v",),
    )
    single, double = (read(frame_piece(frame(rows, dtype)), plan) for dtype in (pl.Float32, pl.Float64))
    np.testing.assert_array_equal(single.frame[VALUES].to_numpy(), double.frame[VALUES].to_numpy())
    assert (single.set_aside.rows(), single.bad_cells.rows(), single.empty) == (
        double.set_aside.rows(),
        double.bad_cells.rows(),
        double.empty,
    )
    if np.isfinite(np.array(rows, float)).all():
        assert single.frame[VALUES].dtype.inner == pl.Float32


@pytest.mark.parametrize("dtype", [pl.Int8, pl.UInt32, pl.Int64, pl.UInt64, pl.Float64, pl.String])
@pytest.mark.parametrize("last", [7, None])
def test_a_column_in_chunks_keeps_its_values(dtype, last):
    column = pl.concat(
        [pl.Series("a", part, pl.Int64).cast(dtype) for part in ([1, 100], [3, last])], rechunk=False
    )
    assert column.n_chunks() == 2
    assert (contiguous(column).name, contiguous(column).to_list()) == ("a", column.to_list())


@seeded(150)
@given(
    st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 30)), min_size=1, max_size=40), st.booleans()
)
def test_an_ending_has_each_keys_latest_rows_in_order_or_not(rows, is_sorted):
    rows, reach, most = sorted(rows, key=lambda row: row[1]) if is_sorted else rows, 8, 12
    frame = pl.DataFrame(rows, [KEY, TIME], orient="row").with_row_index(POSITION)
    with mock.patch.object(rewrites, "MOST_ROWS", most):
        ending = rewrites.ending_of(Records("a", frame, SET_ASIDE_SCHEMA.to_frame(), 0), reach)
    times = {key: [time for other, time in rows if other == key] for key, _ in rows}
    while reach and sum(max(times[key]) - time <= reach for key, time in rows) > most:
        reach -= 1
    expected = Counter(
        (key, time, min(times[key]), max(times[key]) - reach)
        for key, time in rows
        if max(times[key]) - time <= reach
    )
    found = pl.read_ipc_stream(ending).select(KEY, TIME, "first", "floor", "count").rows()
    assert {row[:4]: row[4] for row in found} == expected


@seeded(150)
@given(st.lists(st.integers(0, 60), max_size=40), st.integers(-5, 30), st.integers(0, 8), st.booleans())
def test_a_row_is_out_of_order_once_a_run_of_earlier_rows_has_passed_its_bucket(
    times, mark, lateness, is_sorted
):
    times, timeline = (
        sorted(times) if is_sorted else times,
        Timeline("steps", None, Duration.parse("5", "--every")),
    )
    run, reached, expected = min(3, len(times)), mark, []
    for at, time in enumerate(times):
        expected.append(time // 5 < (reached - lateness) // 5)
        reached = max(reached, min(times[at + 1 - run : at + 1])) if at + 1 >= run else reached
    times = np.array(times, np.int64)
    with mock.patch.object(declared_order, "WITNESSES", 3):
        broken, found = declared_order.DeclaredOrder(mark, lateness, None).judge(times, times // 5, timeline)
    assert ([False] * len(times) if broken is None else broken.tolist(), found) == (expected, reached)
