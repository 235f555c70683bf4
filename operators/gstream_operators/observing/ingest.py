"""One piece's records, turned into partial sums. Needs no shared state, so it runs on any node."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gstream_kernels.arrays import Ints
from gstream_kernels.snapshot import encode_object
from gstream_operators.hashing import stable_hash
from gstream_operators.observing.grid import as_points
from gstream_operators.observing.partials import Partials
from gstream_operators.observing.recipe import Recipe
from gstream_operators.observing.timeline import NEVER
from gstream_operators.reading.plan import ReadPlan
from gstream_operators.reading.records import (
    KEY,
    LABELS,
    LATITUDE,
    LONGITUDE,
    POSITION,
    TIME,
    VALUES,
    VERBATIM,
    WEIGHT,
    Records,
    refuse_bad_rows,
)
from gstream_operators.tally import Tally

LATE = "late"
_SLOT, _CELL, _ROW = "slot", "cell", "row"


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


@dataclass(frozen=True)
class Ingested:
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
    tally: Tally
    left_out: pl.DataFrame
    """Bad and late rows: source, position, reason and value."""


def ingest(records: Records, plan: ReadPlan, recipe: Recipe, gate: Gate, *, split_tail: bool) -> Ingested:
    if recipe.metric.first == "root of shares":
        records = _without_negatives(records, plan)
    frame = records.frame
    if plan.clock == "none":
        frame = frame.with_columns(pl.repeat(0, pl.len(), dtype=pl.Int64).alias(TIME))
    if gate.since is not None:
        frame = frame.filter(pl.col(TIME) >= gate.since)
    if gate.before is not None:
        frame = frame.filter(pl.col(TIME) < gate.before)
    overlap = records.frame.height - frame.height
    frame = frame.with_columns(pl.Series(_SLOT, recipe.timeline.slots(frame[TIME].to_numpy())))
    left_out = records.set_aside
    if plan.clock != "none" and (late := _late(frame, gate)) is not None:
        left_out = pl.concat([left_out, _describe_late(frame.filter(late), records.source, plan)])
        frame = frame.filter(~late)
    reasons = dict(records.set_aside["reason"].value_counts().iter_rows())
    tally = Tally(
        frame.height, records.filtered, left_out.height - records.set_aside.height, overlap, reasons
    )

    heard = frame.select(KEY, TIME).with_row_index(_ROW).group_by(KEY).max().sort(_ROW)
    latest = heard[TIME].to_numpy()
    earliest = frame.select(pl.col(TIME).min()).item()
    labels: dict[int, str] = {}
    tail = None
    if split_tail and plan.clock != "none" and frame.height:
        in_tail = frame[TIME] == latest.max()
        body = frame.height - int(in_tail.sum())
        tail = _partials(frame.filter(in_tail), heard[KEY], recipe, labels)
        frame = frame.filter(~in_tail) if in_tail[:body].any() else frame[:body]  # A slice copies nothing.
    return Ingested(
        keys=heard[KEY].cast(pl.String).to_list(),
        latest=latest,
        rows_after=tally.used - 1 - heard[_ROW].to_numpy().astype(np.int64),
        earliest=earliest,
        partials=_partials(frame, heard[KEY], recipe, labels),
        tail=tail,
        tail_rows=tally.used - frame.height,
        labels=list(labels.items()),
        tally=tally,
        left_out=left_out,
    )


def _without_negatives(records: Records, plan: ReadPlan) -> Records:
    """One such row would otherwise stop the whole run at its stream."""
    if not {VALUES, WEIGHT} & set(records.frame.columns):
        return records
    least = pl.col(VALUES).arr.min() if VALUES in records.frame.columns else pl.col(WEIGHT)
    records = records.setting_aside(least < 0, "negative value, which hellinger cannot take", least)
    if plan.options.strict:
        refuse_bad_rows(records.set_aside)
    return records


def _late(frame: pl.DataFrame, gate: Gate) -> pl.Series | None:
    if frame.is_empty() or frame.select(pl.col(_SLOT).min()).item() >= gate.frontiers.max(initial=NEVER):
        return None
    frontiers = frame[KEY].cast(pl.String).replace_strict(gate.keys, pl.Series(gate.frontiers), default=NEVER)
    late = frame[_SLOT] < frontiers
    return late if late.any() else None


def _describe_late(rows: pl.DataFrame, source: str, plan: ReadPlan) -> pl.DataFrame:
    """Late rows as they are kept: each whole record, as JSON, under the user's own column names."""
    request = plan.request
    names = dict(zip(LABELS, request.labels, strict=False))
    names |= dict(zip((LONGITUDE, LATITUDE), request.coordinates or (), strict=False))
    names |= {
        column: name for column, name in ((WEIGHT, request.weight), (VERBATIM, request.verbatim)) if name
    }
    values = []
    for row in rows.iter_rows(named=True):
        record = {"/".join(request.keys) or KEY: str(row[KEY]), request.time: plan.format_time(row[TIME])}
        record |= {name: row[column] for column, name in names.items()}
        record |= dict(zip(plan.feature_names, row.get(VALUES, ()), strict=False))
        values.append(json.dumps(record, ensure_ascii=False, default=str))
    return rows.select(source=pl.lit(source), position=POSITION, reason=pl.lit(LATE), value=pl.Series(values))


def _partials(frame: pl.DataFrame, keys: pl.Series, recipe: Recipe, labels: dict[int, str]) -> Partials:
    """Also adds the categories or edges that it meets to `labels`."""
    if recipe.counts:
        weights = frame[WEIGHT].to_numpy() if WEIGHT in frame.columns else np.broadcast_to(1.0, frame.height)
        partials = replace(_keyed(frame, keys, weights[:, np.newaxis]), cell=_cells(frame, recipe, labels))
    elif VERBATIM in frame.columns:
        objects = np.array(
            [json.dumps(encode_object(each)) for each in frame[VERBATIM].to_list()], dtype=object
        )
        partials = replace(_keyed(frame, keys, np.empty((frame.height, 0))), objects=objects)
    else:
        records = np.ones(frame.height, dtype=np.int64) if recipe.bucketed else None
        partials = replace(_keyed(frame, keys, frame[VALUES].to_numpy()), records=records)
    return partials.condensed() if recipe.condenses else partials.sorted_by(partials.slot)


def _cells(frame: pl.DataFrame, recipe: Recipe, labels: dict[int, str]) -> NDArray[np.uint64]:
    if recipe.grid is None:
        return _number(frame.select(label for label in LABELS if label in frame.columns), recipe, labels)
    points = as_points(frame[LONGITUDE].to_numpy(), frame[LATITUDE].to_numpy())
    return (
        points if recipe.bounds is None else recipe.grid.cells(points, [recipe.bounds], np.zeros(1, np.intp))
    )


def _keyed(frame: pl.DataFrame, keys: pl.Series, values: NDArray[Any]) -> Partials:
    if len(keys) < 2 or frame.is_empty():
        streams = np.zeros(frame.height, dtype=np.int32)
    else:
        streams = frame[KEY].replace_strict(keys, pl.Series(np.arange(len(keys), dtype=np.int32))).to_numpy()
    return Partials(streams, frame[_SLOT].to_numpy(), values)


def _number(columns: pl.DataFrame, recipe: Recipe, labels: dict[int, str]) -> NDArray[np.uint64]:
    """A number for each row's category or edge that follows from its name alone."""
    distinct = columns.unique()
    numbers = []
    for names in distinct.cast(pl.String).iter_rows():
        ends = sorted(names) if recipe.undirected else names
        numbers.append(stable_hash(*ends))
        labels[numbers[-1]] = json.dumps(ends)
    numbered = distinct.with_columns(pl.Series(_CELL, numbers, dtype=pl.UInt64))
    return columns.join(numbered, on=columns.columns, how="left", maintain_order="left")[_CELL].to_numpy()
