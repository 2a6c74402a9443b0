import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real data. Tests that need it skip without it, except in CI."""
    folder = os.environ.get("XSTBAYES_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder).resolve()
    if os.environ.get("XSTBAYES_REQUIRE_DATA"):
        pytest.fail("XSTBAYES_DATA must name the folder of real data in CI")
    pytest.skip("real data is absent: set XSTBAYES_DATA to its folder")
