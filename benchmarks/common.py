"""Timing and the table that every benchmark prints."""

from __future__ import annotations

import argparse
import importlib
import inspect
import io
import pickle
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

RELEASE = "d7629e3"
ROOT = Path(__file__).parents[1]
_UNDER_RELEASE = """
import importlib, pathlib, pickle, sys
*paths, module, name, exchange = sys.argv[1:]
sys.path[:0], exchange = paths, pathlib.Path(exchange)
function = getattr(importlib.import_module(module), name)
exchange.write_bytes(pickle.dumps(function(*pickle.loads(exchange.read_bytes()))))
"""


class Row(NamedTuple):
    """One line of the performance table."""

    case: str
    ours: str
    peer: str = ""
    ratio: str = ""


def best_time(function: Callable[[], object], repeat: int = 3) -> float:
    """The shortest wall time of ``repeat`` calls, in seconds."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def rows_of(name: str, quick: bool) -> list[Row]:
    """Run the benchmark module ``name``."""
    return list(importlib.import_module(f"benchmarks.{name}").measure(quick))


def main(measure: Callable[[bool], Iterable[Row]]) -> None:
    """Print the rows of ``measure`` as a Markdown table, each as soon as it is known."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    quick = parser.parse_args().quick
    print("| Case | xclimens | Peer | Ratio |\n|---|---|---|---|", flush=True)
    for row in measure(quick):
        print(f"| {' | '.join(row)} |", flush=True)


def unpack_release(folder: Path, *paths: str) -> None:
    """Put these ``paths`` of the first release, or else all of it, into ``folder``."""
    archive = subprocess.check_output(["git", "archive", RELEASE, *paths], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def release_folder() -> Path:
    """A folder that holds the package as first released."""
    folder = Path(tempfile.gettempdir()) / f"xclimens-{RELEASE}"
    if not (folder / "xclimens").exists():
        unpack_release(folder, "xclimens")
    return folder


def released(function: Callable[..., T], *args: Any) -> T:
    """``function(*args)`` in a new process in which ``xclimens`` is the first release.

    The function must be at the top of a module of ``benchmarks`` that imports only what that
    release has; its arguments and result are pickled. It does its own timing.
    """
    folder = release_folder()
    module = f"benchmarks.{Path(inspect.getfile(function)).stem}"
    with tempfile.TemporaryDirectory() as scratch:
        exchange = Path(scratch) / "exchange"
        exchange.write_bytes(pickle.dumps(args))
        command = [str(folder), str(ROOT), module, function.__name__, str(exchange)]
        subprocess.run([sys.executable, "-c", _UNDER_RELEASE, *command], check=True, cwd=scratch)
        return pickle.loads(exchange.read_bytes())
