from itertools import pairwise

import polars as pl
import pytest

from gstream_operators.filesystem.listing import InputFile, find_files
from gstream_operators.filesystem.polars_private import expand_paths, parquet_footer
from gstream_operators.filesystem.row_groups import group_ends, stated_extremes


def test_polars_still_lists_a_glob_without_reading_it(write, tmp_path):
    paths = [write("not Parquet", name) for name in ("a.parquet", "deep/er/b.parquet")]
    write("x", "c.csv")
    assert sorted(expand_paths(f"{tmp_path}/**/*.parquet")) == list(map(str, paths))


def test_polars_still_shows_a_footer(tmp_path):
    pl.DataFrame({"t": [3, 1, 7, 9, 8], "x": 0.5}).write_parquet(
        path := tmp_path / "a.parquet", row_group_size=2
    )
    [source] = find_files(path)
    ends, least, most = stated_extremes(source, pl.scan_parquet(path), "t")
    groups = [pl.read_parquet(path)["t"][start:end] for start, end in pairwise([0, *ends])]
    assert ends == group_ends(source)
    assert len(groups) > 1
    assert (least.to_list(), most.to_list()) == (
        [each.min() for each in groups],
        [each.max() for each in groups],
    )


@pytest.mark.parametrize("least", [0, -5])
def test_an_objects_extremes_are_found_without_its_inner_row_groups(least, tmp_path):
    times = pl.Series("t", [*range(2500), least, *range(2501, 3000)]).cast(pl.Datetime("ms", "UTC"))
    times.to_frame().write_parquet(path := tmp_path / "a.parquet", row_group_size=500)
    start = parquet_footer(str(path), ["t"])["row_groups"][2]["columns"][0]["chunk_offset"]
    path.write_bytes((data := path.read_bytes())[:start] + bytes(100) + data[start + 100 :])
    with pytest.raises((pl.exceptions.PolarsError, OSError)):
        pl.read_parquet(path)
    ends, *extremes = stated_extremes(InputFile("a", "s3://bucket/a"), pl.scan_parquet(path), "t")
    assert (ends, [each.item() for each in extremes]) == ([3000], [times.min(), times.max()])
