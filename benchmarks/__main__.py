"""Run every benchmark, and print the table that the manual's performance page holds."""

from __future__ import annotations

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import Row, main, rows_of

BENCHMARKS = (
    "start_up",
    "kcc",
    "gibbs",
    "climwip",
    "ar_test",
    "bma",
    "lmc_fsa",
    "evaluate",
    "scale",
    "combine",
    "suite",
)


def measure(quick: bool = False) -> Iterator[Row]:
    """One after another, each in a new process so that none inherits another's memory."""
    for name in BENCHMARKS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield from pool.submit(rows_of, name, quick).result()


if __name__ == "__main__":
    main(measure)
