"""Timing and the table that every benchmark prints."""

from __future__ import annotations

import argparse
import importlib
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple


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
