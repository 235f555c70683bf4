"""Files that are rewritten in place: which of their rows an earlier version has already brought.

A new file under an old name may hold new rows alone, as after rotation, or repeat old ones, as an export
does. Each piece leaves an *ending*: by key, its first time, and its rows from a little before its last. A new
version that shows itself to be a rewrite loses the rows that the endings of earlier versions account for.
"""

import io
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl

from gstream_operators.buckets.coding import Keys, last_and_latest
from gstream_operators.formats.piece import Piece
from gstream_operators.records.records import KEY, LABELS, POSITION, TIME, Records, find_values
from gstream_operators.store.file_log import Ending, Endings

MOST_ROWS = 20_000
"""In a piece's ending, unless more lie at their keys' very last times."""
_OUTDATED = 20  # An ending that will be outdated has that many times fewer.
ROWS_WITHOUT_TIMES = 16
_MOST_ENDINGS = 8  # Of one path, before they are merged.
_NEARLY_ALL = 0.9
_SLOT, _ROW = [KEY, TIME], [KEY, TIME, "hash"]
_TIME, _COUNT = pl.col(TIME), pl.col("count")


def can_be_rewritten(piece: Piece) -> bool:
    return piece.bookmark is not None and piece.file is not None and not piece.file.remote


def ending_of(
    records: Records, reach: int, known: Keys | None = None, *, is_followed: bool = False
) -> bytes | None:
    """`reach` is how far before its key's last time a row can still be in an open bucket.

    If the piece `is_followed` by more of its file, and is in time order, a later ending outdates this one.
    """
    if records.frame.is_empty():
        return None
    rows = _timed(records)
    reach = reach if TIME in records.frame else ROWS_WITHOUT_TIMES
    times = rows[TIME].to_numpy()
    keys, _, last = known or Keys.of(rows[KEY], times)
    if is_sorted := records.is_in_order:
        first, start = times[keys.firsts], int(times.searchsorted(last.min() - reach))
    else:
        first, start = -last_and_latest(keys, -times)[1], 0
    ages = last.take(keys.codes[start:]) - times[start:]
    ages = ages[recent := np.flatnonzero(ages <= reach)]
    most = MOST_ROWS // _OUTDATED if is_followed and is_sorted else MOST_ROWS
    if len(recent) > most:
        reach = max(0, int(np.partition(ages, most)[most]) - 1)
        recent = recent[ages <= reach]
    codes = keys.codes[start + recent]
    rows = rows[start + recent].with_columns(first=first[codes], last=last[codes])
    ending = (
        _hashed(rows, records)
        .group_by(pl.col(KEY).cast(pl.String), TIME, "hash")
        .agg(pl.col("first").min(), floor=pl.col("last").max() - reach, count=pl.len().cast(pl.Int64))
    )
    return _to_bytes(ending)


class Rewrites:
    def __init__(self, endings: Endings) -> None:
        self._endings = endings

    def is_suspect(self, piece: Piece) -> bool:
        """Whether another file has been read under this one's name."""
        mark = piece.bookmark
        return mark is not None and can_be_rewritten(piece) and self._endings.has_others(mark.path, mark.id)

    def without_repeats(self, number: int, piece: Piece, records: Records) -> Records:
        """Call in the order of reading. The same object comes back if no row is a repeat."""
        if piece.bookmark is None or records.frame.is_empty() or not self.is_suspect(piece):
            return records
        versions = self._versions(piece.bookmark.path, before=number)
        own = versions.pop(piece.bookmark.id, [])
        if not versions:
            return records
        overlap = _Overlap(records, _latest(map(_whole, versions.values())), [each.data for each in own])
        if not (any(each.is_rewrite for each in own) or overlap.shows_a_rewrite()):
            return records
        repeats = overlap.repeats()
        if repeats.is_empty():
            return records
        last = records.frame[POSITION].gather(repeats).max()
        keep = pl.repeat(True, records.frame.height, eager=True).scatter(repeats, False)
        set_aside = records.set_aside.filter(pl.col(POSITION) > last)
        return replace(records, frame=records.frame.filter(keep), set_aside=set_aside)

    def keep(self, number: int, piece: Piece, ending: bytes | None, *, is_rewrite: bool) -> None:
        if ending is not None and piece.bookmark is not None:
            self._endings.add(piece.bookmark.path, Ending(number, piece.bookmark.id, is_rewrite, ending))

    def tidy(self, path: str, version: str) -> None:
        """Merge a path's endings into two: this version's and the others'. None of them may be staged."""
        if self._endings.count(path) <= _MOST_ENDINGS:
            return
        versions = self._versions(path)
        own, merged = versions.pop(version, []), []
        if versions:
            merged.append(Ending(-1, "", False, _to_bytes(_latest(map(_whole, versions.values())))))
        if own:
            merged.append(Ending(-1, version, any(each.is_rewrite for each in own), _to_bytes(_whole(own))))
        self._endings.replace(path, merged)

    def _versions(self, path: str, before: int | None = None) -> dict[str, list[Ending]]:
        versions: dict[str, list[Ending]] = {}
        for ending in self._endings.of(path):
            if before is None or ending.piece < before:
                versions.setdefault(ending.version, []).append(ending)
        return versions


class _Overlap:
    """The rows of a new version's piece that lie within the times of the earlier versions."""

    def __init__(self, records: Records, earlier: pl.DataFrame, own: list[bytes]) -> None:
        self._records, self._is_unique = records, earlier["count"].max() == 1
        rows = _timed(records).with_row_index("row")
        spans = earlier.group_by(KEY).agg(pl.col("first", "floor").first(), last=_TIME.max())
        rows = rows.with_columns(pl.col(KEY).cast(pl.String)).join(spans, on=KEY, maintain_order="left")
        self._goes_on = bool((rows[TIME] > rows["last"]).any())
        self._older = rows.filter(pl.col("first") <= _TIME, pl.col("floor") > _TIME)["row"]

        # What this version has brought in its earlier pieces is owed no more.
        paid = [_from_bytes(data).select(*_ROW, count=-_COUNT) for data in own]
        owed = pl.concat([earlier.select(*_ROW, "count"), *paid]).filter(
            pl.col(KEY).is_in(rows[KEY].unique().implode())
        )
        by_row, by_slot = (owed.group_by(names).agg(_COUNT.sum()) for names in (_ROW, _SLOT))
        self._owed = int(by_slot.filter(_COUNT > 0)["count"].sum())
        recent = _hashed(rows.filter(_TIME.is_between("floor", "last")), records)
        self._recent = (
            recent.join(by_row, on=_ROW, how="left", maintain_order="left")
            .select("row", *_SLOT, is_same=pl.int_range(pl.len()).over(_ROW) < _COUNT.fill_null(0))
            .sort("is_same", descending=True, maintain_order=True)
            .join(by_slot, on=_SLOT, how="left", maintain_order="left")
            .with_columns(is_owed=pl.int_range(pl.len()).over(_SLOT) < _COUNT.fill_null(0))
        )

    def shows_a_rewrite(self) -> bool:
        """One equal measurement tells. Events that are only counted can be alike across a rotation."""
        frame, same, older = self._records.frame, self._recent.filter("is_same"), len(self._older)
        is_telling = self._is_unique and bool(set(frame.columns) - {KEY, TIME, POSITION, *LABELS})
        if same.height >= _NEARLY_ALL * self._owed and same[TIME].n_unique() > 1:
            return True
        if TIME not in frame:
            return False
        if is_telling and same.height and same.height + older >= _NEARLY_ALL * (self._recent.height + older):
            return True
        return older > 1 and (not self._goes_on or 2 * self._recent["is_owed"].sum() >= self._owed)

    def repeats(self) -> pl.Series:
        """A row whose values were corrected is a repeat too."""
        return pl.concat([self._older, self._recent.filter("is_owed")["row"]]).sort()


def _timed(records: Records) -> pl.DataFrame:
    """Without times, positions stand for them."""
    frame = records.frame
    return frame if TIME in frame else frame.with_columns(pl.col(POSITION).alias(TIME))


def _hashed(rows: pl.DataFrame, records: Records) -> pl.DataFrame:
    """Polars' hash may change with its version. Times and counts then still tell most repeats."""
    contents = [name for name in records.frame.columns if name not in (KEY, TIME, POSITION)]
    hashed = rows.select(TIME, *contents)
    if wide := find_values(hashed):  # The same numbers, in whichever precision a file has them.
        values = hashed.get_column(wide[0])
        hashed = hashed.with_columns(values.cast(pl.Array(pl.Float64, values.dtype.size)))  # type: ignore[attr-defined]
    return rows.with_columns(hash=hashed.hash_rows())


def _whole(endings: list[Ending]) -> pl.DataFrame:
    """The ending of one version, from those of its pieces."""
    return _merged((_from_bytes(each.data) for each in endings), _COUNT.sum())


def _latest(versions: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """The ending of several versions, which may hold the same rows."""
    return _merged(versions, _COUNT.max())


def _merged(endings: Iterable[pl.DataFrame], count: pl.Expr) -> pl.DataFrame:
    return (
        pl.concat(endings)
        .with_columns(pl.col("first").min().over(KEY), pl.col("floor").max().over(KEY))
        .filter(pl.col("floor") <= _TIME)
        .group_by(_ROW)
        .agg(pl.col("first", "floor").first(), count)
    )


def _to_bytes(ending: pl.DataFrame) -> bytes:
    return ending.write_ipc_stream(None, compression="lz4").getvalue()


def _from_bytes(data: bytes) -> pl.DataFrame:
    return pl.read_ipc_stream(io.BytesIO(data))
