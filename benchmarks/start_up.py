"""The cost of importing, and of ``python -m xclimens`` with and without compilation."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row, best_time, main, release_folder

_IMPORT = (
    "import time; a = time.perf_counter(); import xarray; b = time.perf_counter();"
    "import xclimens; print(b - a, time.perf_counter() - b)"
)


def measure(quick: bool = False) -> Iterator[Row]:
    """Each in a fresh interpreter."""
    printed = [subprocess.check_output([sys.executable, "-c", _IMPORT]) for _ in range(3)]
    xarray, ours = (min(map(float, t)) for t in zip(*(p.split() for p in printed), strict=True))
    yield Row("`import xclimens`, after xarray", f"{ours:.3f} s", f"`import xarray` {xarray:.2f} s")

    ours_runs, earlier_runs = _runs(None, quick), _runs(release_folder(), quick)
    cases = "first run", "first run, processor time", "later runs"
    for case, now, before in zip(cases, ours_runs, earlier_runs, strict=True):
        yield Row(
            f"`python -m xclimens`, {case}",
            f"{now:.1f} s",
            f"first release: {before:.1f} s",
            f"{now / before:.2f}x the time",
        )


def _runs(folder: Path | None, quick: bool) -> tuple[float, float, float]:
    """The wall and processor seconds with an empty cache, then the wall seconds with a full one."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | ({} if quick else {"NUMBA_CACHE_DIR": cache})

        def command() -> None:
            subprocess.check_output([sys.executable, "-m", "xclimens"], env=env, cwd=folder)

        before = sum(os.times()[2:4])
        first = best_time(command, 1)
        return first, sum(os.times()[2:4]) - before, best_time(command)


if __name__ == "__main__":
    main(measure)
