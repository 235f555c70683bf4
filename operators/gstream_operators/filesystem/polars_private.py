"""All that gstream uses of Polars' private API."""

import json
from typing import Any


def expand_paths(pattern: str) -> list[str]:
    """The objects that match a glob. Polars' public scans list a store only by reading every object in it."""
    from polars.io._expand_paths import _expand_paths  # Here, so that only listings fail if it moves.

    return _expand_paths(pattern).collect().to_series().to_list()


def parquet_footer(path: str, columns: list[str]) -> dict[str, Any]:
    """A local file's row groups, with these columns' statistics. No public function of Polars shows them."""
    from polars._plr import _parquet_metadata_pruned_json

    return dict(json.loads(_parquet_metadata_pruned_json(path, columns, columns)))
