"""One piece's records, turned into partial sums. Needs no shared state, so it runs on any node."""

import json
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gstream_kernels.arrays import Ints, Words
from gstream_kernels.metrics.spec import LARGEST_VALUE, MetricSpec
from gstream_kernels.observations.narrowing import as_small_counts, fits_single_precision
from gstream_kernels.serialization import encode_object
from gstream_operators.buckets.bucket_spec import BucketSpec
from gstream_operators.buckets.coding import Keys, coding
from gstream_operators.buckets.counts import Counts, narrowest
from gstream_operators.buckets.dealing import deal
from gstream_operators.buckets.declared_order import ADVICE, OUT_OF_ORDER, DeclaredOrder
from gstream_operators.buckets.feature_spec import FeatureSpec
from gstream_operators.buckets.grid import as_points
from gstream_operators.buckets.grouping import Sorting, sorting, stable_order
from gstream_operators.buckets.partials import Partials
from gstream_operators.buckets.readings import Readings
from gstream_operators.buckets.timeline import NEVER
from gstream_operators.hashing import stable_hash
from gstream_operators.records.plan import ReadPlan, names_of
from gstream_operators.records.records import (
    FEATURE,
    KEY,
    LABELS,
    LATITUDE,
    LONGITUDE,
    POSITION,
    READING,
    TIME,
    VALUES,
    VERBATIM,
    WEIGHT,
    Records,
    find_values,
    left_out_rows,
    refuse_bad_rows,
)
from gstream_operators.records.row_counts import RowCounts

LATE = "late"
ONLY_THE_CELL = " (the rest of the row is used)"
_SLOT, _STREAM = "slot", "stream"


@dataclass(frozen=True)
class Gate:
    """Which records the run can still use."""

    keys: pl.Series
    frontiers: Ints
    """For each key, the earliest slot that its stream has not yet passed."""
    since: int | None = None
    """For a feed, the cutover."""
    before: int | None = None
    """For a file, the cutover."""
    order: DeclaredOrder | None = None


@dataclass(frozen=True)
class Aggregated:
    keys: list[str]
    latest: Ints
    """Each key's latest time."""
    rows_after: Ints
    """How many rows follow each key's last one."""
    earliest: int | None
    partials: Partials
    """In order of slot. A stream is a place in `keys`. Without a clock, every slot is 0."""
    tail: Partials | None
    """If asked for, the rows at the piece's latest time, kept apart because a feed may claim them."""
    tail_rows: int
    labels: list[tuple[int, str]]
    """The number and the name, as a JSON list, of each category or edge."""
    tally: RowCounts
    left_out: pl.DataFrame
    """Bad and late rows, and bad cells: source, position, reason, value, key, and time as it is shown."""
    notes: tuple[str, ...]
    mark: int | None = None
    """Under a declared order, the time that the input has reached."""
    out_of_order: int = 0
    """Those of the late rows that break it."""


def aggregate(
    records: Records,
    plan: ReadPlan,
    spec: BucketSpec,
    gate: Gate,
    *,
    split_tail: bool,
    known: Keys | None = None,
) -> Aggregated:
    """`known` may be the keys of these records, or of more from which some have been set aside."""
    if spec.metric.least > -LARGEST_VALUE:
        records = _within_range(records, plan, spec.metric)
    frame = records.frame
    if plan.clock == "none":
        frame = frame.with_columns(pl.repeat(0, pl.len(), dtype=pl.Int64).alias(TIME))
    if gate.since is not None:
        frame = frame.filter(pl.col(TIME) >= gate.since)
    if gate.before is not None:
        frame = frame.filter(pl.col(TIME) < gate.before)
    overlap = records.frame.height - frame.height
    frame = frame.with_columns(pl.Series(_SLOT, spec.timeline.slots(frame[TIME].to_numpy())))
    left_out, mark, notes = records.set_aside, None, records.notes
    if gate.order is not None:
        broken, mark = gate.order.judge(frame[TIME].to_numpy(), frame[_SLOT].to_numpy(), spec.timeline)
        if broken is not None:
            left_out = pl.concat(
                [left_out, _describe_late(frame.filter(broken), records.source, plan, OUT_OF_ORDER)]
            )
            frame, notes = frame.filter(~broken), (*notes, ADVICE)
    out_of_order = left_out.height - records.set_aside.height
    if plan.clock != "none" and (late := _late(frame, gate)) is not None:
        left_out = pl.concat([left_out, _describe_late(frame.filter(late), records.source, plan, LATE)])
        frame = frame.filter(~late)
    tally = RowCounts(
        used=frame.height,
        filtered=records.filtered,
        late=left_out.height - records.set_aside.height,
        overlap=overlap,
        set_aside=_by_reason(records.set_aside),
        empty=records.empty,
        bad_cells=_by_reason(records.bad_cells),
    )
    if tally.bad_cells:
        cells = records.bad_cells.with_columns(pl.col("reason") + ONLY_THE_CELL)
        left_out = pl.concat([left_out, cells]).sort(POSITION, maintain_order=True)

    times, is_known = frame[TIME].to_numpy(), known and len(known.coding.codes) == frame.height
    keys, last_rows, latest = known if known and is_known else Keys.of(frame[KEY], times)
    names = frame[KEY].gather(keys.firsts).cast(pl.String).to_list()
    frame = frame.with_columns(pl.Series(_STREAM, keys.codes))
    labels: dict[int, str] = {}
    tail = None
    if split_tail and plan.clock != "none" and frame.height:
        in_tail = frame[TIME] == latest.max()
        body = frame.height - int(in_tail.sum())
        tail = _partials(frame.filter(in_tail), spec, labels)
        frame = frame.filter(~in_tail) if in_tail[:body].any() else frame[:body]  # A slice copies nothing.
    partials = _partials(frame, spec, labels)
    return Aggregated(
        keys=names,
        latest=latest,
        rows_after=tally.used - 1 - last_rows,
        earliest=int(times.min()) if len(times) else None,
        partials=partials,
        tail=tail,
        tail_rows=tally.used - frame.height,
        labels=list(labels.items()),
        tally=tally,
        left_out=_with_shown_times(left_out, plan),
        notes=notes + _counter_notes(plan, partials, tail),
        mark=mark,
        out_of_order=out_of_order,
    )


def _counter_notes(plan: ReadPlan, *parts: Partials | None) -> tuple[str, ...]:
    names = (name for part in parts if part and part.readings for name in part.readings.names)
    if not any(plan.counters.kind(name) == "named" for name in names):
        return ()
    return (
        "Features that are named as counters, such as by _total, are monitored as rates. See --counters.",
    )


def _by_reason(faults: pl.DataFrame) -> dict[str, int]:
    return dict(faults["reason"].value_counts().iter_rows()) if faults.height else {}


def _within_range(records: Records, plan: ReadPlan, metric: MetricSpec) -> Records:
    """One such row would otherwise stop the whole run at its stream."""
    if wide := find_values(records.frame):
        least = pl.nth(records.frame.columns.index(wide[0])).arr.min().cast(pl.Float64)
    elif scalars := {READING, WEIGHT} & set(records.frame.columns):
        least = pl.col(scalars.pop())
    else:
        return records
    what = f"value below {metric.least:g}" if metric.least else "negative value"
    records = records.setting_aside(least < metric.least, f"{what}, which {metric.name} cannot take", least)
    if plan.options.strict:
        refuse_bad_rows(records.set_aside)
    return records


def _late(frame: pl.DataFrame, gate: Gate) -> pl.Series | None:
    if frame.is_empty() or frame[_SLOT].to_numpy().min() >= gate.frontiers.max(initial=NEVER):
        return None
    frontiers = frame[KEY].cast(pl.String).replace_strict(gate.keys, pl.Series(gate.frontiers), default=NEVER)
    late = frame[_SLOT] < frontiers
    return late if late.any() else None


def _describe_late(rows: pl.DataFrame, source: str, plan: ReadPlan, reason: str) -> pl.DataFrame:
    """Late rows as they are kept: each whole record, as JSON, under the user's own column names."""
    request = plan.request
    names = dict(zip(LABELS, request.labels, strict=False))
    names |= dict(zip((LONGITUDE, LATITUDE), request.coordinates or (), strict=False))
    names |= {
        column: name for column, name in ((WEIGHT, request.weight), (VERBATIM, request.verbatim)) if name
    }
    if request.long:
        names |= {FEATURE: "/".join(request.long[:-1]), READING: request.long[-1]}
    wide, features = find_values(rows) or (VALUES, None)
    features, values = features or list(names_of(plan.planned)), []
    for row in rows.iter_rows(named=True):
        record = {"/".join(request.keys) or KEY: str(row[KEY]), request.time: plan.format_time(row[TIME])}
        record |= {name: row[column] for column, name in names.items()}
        record |= {name: x for name, x in zip(features, row.get(wide, ()), strict=False) if not math.isnan(x)}
        values.append(json.dumps(record, ensure_ascii=False, default=str))
    return left_out_rows(rows, source, pl.lit(reason), pl.lit(pl.Series(values)))


def _with_shown_times(left_out: pl.DataFrame, plan: ReadPlan) -> pl.DataFrame:
    if left_out.is_empty() or plan.clock not in ("zoned", "naive"):
        return left_out
    shown = {time: plan.format_time(time) for time in left_out[TIME].unique().drop_nulls()}
    return left_out.with_columns(pl.Series(TIME, map(shown.get, left_out[TIME]), pl.String))


def _partials(frame: pl.DataFrame, spec: BucketSpec, labels: dict[int, str]) -> Partials:
    """Also adds the categories or edges that it meets to `labels`."""
    if spec.counts:
        return _counted(frame, spec, labels)
    rows = Partials(frame[_STREAM].to_numpy(), frame[_SLOT].to_numpy())
    if VERBATIM in frame.columns:
        texts = [json.dumps(encode_object(each)) for each in frame[VERBATIM].to_list()]
        rows = replace(rows, objects=np.array(texts, dtype=object))
    elif READING in frame.columns:
        rows = replace(rows, readings=_long_readings(frame, spec.features))
    else:
        column, names = find_values(frame) or (VALUES, None)
        values = frame.get_column(column).to_numpy()
        if names is None and not spec.features.plans_counters and not np.isnan(values.min(initial=0)):
            records = np.ones(frame.height, dtype=np.int64) if spec.bucketed else None
            rows = replace(rows, values=_narrowed(values), records=records)
        else:
            readings = Readings.of_matrix(values)
            readings = replace(readings, values=_narrowed(readings.values))
            rows = replace(
                rows, readings=readings if names is None else _named(readings, names, spec.features)
            )
    if rows.readings and spec.features.has_counters(rows.readings.names):
        times = frame[TIME].to_numpy().repeat(np.diff(rows.readings.starts))
        rows = replace(rows, readings=replace(rows.readings, times=times))
    return rows.condensed() if spec.condenses else rows.sorted_by(rows.slot)


def _narrowed(values: NDArray[Any]) -> NDArray[Any]:
    fits = values.dtype == np.float32 or fits_single_precision(np.atleast_2d(values))
    return values.astype(np.float32, copy=False) if fits else values


def _long_readings(frame: pl.DataFrame, features: FeatureSpec) -> Readings:
    found, values = coding(frame[FEATURE]), _narrowed(frame[READING].to_numpy())
    names = frame[FEATURE].gather(found.firsts).cast(pl.String).to_list()
    ones = np.ones(frame.height, np.uint8)
    readings = Readings(np.arange(frame.height + 1), found.codes.view(np.uint32), values, ones, 0)
    return _named(readings, names, features)


def _named(readings: Readings, names: list[str], features: FeatureSpec) -> Readings:
    """Readings whose features are places in `names`, numbered as the whole run knows them."""
    planned = features.numbers
    others = {name: at for at, name in enumerate((n for n in names if n not in planned), len(planned))}
    numbers = narrowest(np.array([planned[name] if name in planned else others[name] for name in names], int))
    return replace(readings, features=numbers[readings.features], planned=len(planned), names=tuple(others))


def _counted(frame: pl.DataFrame, spec: BucketSpec, labels: dict[int, str]) -> Partials:
    """A row for each bucket or, where there are no buckets, for each record."""
    streams, slots = frame[_STREAM].to_numpy(), frame[_SLOT].to_numpy()
    cells, numbers = (_places(frame, spec), None) if spec.grid else _categories(frame, spec, labels)
    weights = np.ones(frame.height, dtype=np.uint8)
    if spec.bucketed and WEIGHT not in frame.columns and (dealt := deal(cells, slots, streams)):
        counts, streams, slots = Counts(dealt.edges, dealt.values, weights), dealt.streams, dealt.slots
    else:
        rows = (
            sorting(slots, streams)
            if spec.bucketed
            else Sorting(stable_order(slots), np.arange(frame.height + 1))
        )
        if WEIGHT in frame.columns:
            weights = rows.apply(as_small_counts(frame[WEIGHT].to_numpy()))
        counts, heads = Counts(rows.edges, rows.apply(cells), weights), rows.heads()
        streams, slots = streams[heads], slots[heads]
    counts = counts.condensed() if spec.condenses else counts
    counts = counts if numbers is None else replace(counts, cells=numbers[counts.cells])
    return Partials(streams, slots, counts=counts.narrowed())


def _places(frame: pl.DataFrame, spec: BucketSpec) -> NDArray[Any]:
    assert spec.grid
    points = as_points(frame[LONGITUDE].to_numpy(), frame[LATITUDE].to_numpy())
    return points if spec.bounds is None else spec.grid.cells(points, [spec.bounds], np.zeros(1, np.intp))


def _categories(frame: pl.DataFrame, spec: BucketSpec, labels: dict[int, str]) -> tuple[NDArray[Any], Words]:
    """A code for each row's category or edge, and for each code a number that follows from its name alone."""
    columns = frame.select(label for label in LABELS if label in frame.columns)
    found, numbers = coding(*columns), []
    for names in columns[found.firsts].cast(pl.String).iter_rows():
        ends = sorted(names) if spec.undirected else names
        numbers.append(stable_hash(*ends))
        labels[numbers[-1]] = json.dumps(ends)
    return found.codes.view(np.uint32), np.array(numbers, dtype=np.uint64)
