"""The wait for the README's tests with nothing compiled, beside the first release's own tests."""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import ROOT, Row, main, unpack_release


def _run(folder: Path, quick: bool) -> tuple[float, str]:
    """The seconds of the tests in ``folder``, and a line about them."""
    command = [sys.executable, "-m", "pytest", "-n", "2", "-q", "-p", "no:cacheprovider"]
    command += ["tests/test_scheduler.py"] * quick
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(folder)}
        start = time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
        seconds = time.perf_counter() - start
    outcome = re.sub(r" in [\d.]+s.*", "", done.stdout.splitlines()[-1])
    return seconds, f"{seconds:.0f} s; {outcome}"


def measure(quick: bool = False) -> Iterator[Row]:
    """The tests on real data are among them if ``XCLIMENS_DATA_DIR`` is set."""
    now, ours = _run(ROOT, quick)
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(Path(folder))
        before, theirs = _run(Path(folder), quick)
    case, peer = "`pytest -n 2`, with nothing compiled", f"first release: {theirs}"
    yield Row(case, ours, peer, f"{now / before:.2f}x the time")


if __name__ == "__main__":
    main(measure)
