import os
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session", autouse=True)
def _own_table_cache(tmp_path_factory):
    """Threshold tables that tests build stay out of the user's cache."""
    os.environ["GSTREAM_CACHE"] = str(tmp_path_factory.mktemp("tables"))


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real data sets are not beside the checkout")
    return SHARED_DATA
