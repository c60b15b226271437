"""The cost of importing, and of ``python -m xclimens`` with and without compilation."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.common import Row, best_time, main

_IMPORT = (
    "import time; a = time.perf_counter(); import xarray; b = time.perf_counter();"
    "import xclimens; print(b - a, time.perf_counter() - b)"
)


def measure(quick: bool = False) -> Iterator[Row]:
    """Each in a fresh interpreter."""
    printed = [subprocess.check_output([sys.executable, "-c", _IMPORT]) for _ in range(3)]
    xarray, ours = (min(map(float, t)) for t in zip(*(p.split() for p in printed), strict=True))
    yield Row("`import xclimens`, after xarray", f"{ours:.3f} s", f"`import xarray` {xarray:.2f} s")

    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | ({} if quick else {"NUMBA_CACHE_DIR": cache})

        def command() -> None:
            subprocess.check_output([sys.executable, "-m", "xclimens"], env=env)

        yield Row("`python -m xclimens`, first run", f"{best_time(command, 1):.1f} s")
        yield Row("`python -m xclimens`, later runs", f"{best_time(command):.1f} s")


if __name__ == "__main__":
    main(measure)
