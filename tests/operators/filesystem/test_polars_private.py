from itertools import pairwise

import polars as pl

from gstream_operators.filesystem.listing import find_files
from gstream_operators.filesystem.polars_private import expand_paths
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
