"""Real data and oracles: skipped with a reason where they are absent, but required in CI."""

import gc
import os
from pathlib import Path

import pytest

from tests.support import unavailable

# Numba and the oracles leave millions of objects, which Python would scan again and again.
gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data, laid out as datasets/README.md describes."""
    folder = os.environ.get("XCLIMENS_DATA_DIR")
    if not folder or not Path(folder).is_dir():
        unavailable("real data: set XCLIMENS_DATA_DIR (see datasets/README.md)")
    return Path(folder)
