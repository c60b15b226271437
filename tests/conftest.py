"""Real data and oracles: skipped with a reason where they are absent, but required in CI."""

import os
from pathlib import Path

import pytest

from tests.support import unavailable


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data, laid out as datasets/README.md describes."""
    folder = os.environ.get("XCLIMENS_DATA_DIR")
    if not folder or not Path(folder).is_dir():
        unavailable("real data: set XCLIMENS_DATA_DIR (see datasets/README.md)")
    return Path(folder)
