"""The whole ``evaluate`` on the CMIP6 regions: its time, and the skill tables of the manual.

``python -m benchmarks.evaluate`` runs SSP2-4.5. ``--scenario ssp585`` changes the scenario, and
``--families`` holds each model's relatives out with it.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator

import xarray as xr

import xclimens
from benchmarks.common import Row
from xclimens.scheduler import thread_count


def run(quick: bool, scenario: str = "ssp245", families: bool = False) -> tuple[Row, xr.Dataset]:
    """Time every method, with every model held out. The quick run is small and simulated."""
    if quick:
        name, ds = "simulated", xclimens.datasets.simulate_regions(models=6, regions=4)
    else:
        name, ds = scenario, xclimens.datasets.load("cmip6_regions", scenario=scenario)
    start = time.perf_counter()
    scores = xclimens.evaluate(
        ds,
        baseline=(1951, 1980),
        train=(1951, 2018),
        future=(2081, 2099),
        family="family" if families else None,
        seed=0,
    )
    seconds = time.perf_counter() - start
    case = (
        f"evaluate: {scores.sizes['approach']} methods, {ds.sizes['model']} models, "
        f"{ds.sizes['region']} regions ({name}{', families out' * families})"
    )
    return Row(case, f"{seconds:.0f} s on {thread_count(None)} cores"), xclimens.summary(scores)


def measure(quick: bool = False) -> Iterator[Row]:
    """The time alone. No other package runs this comparison, so there is no peer."""
    yield run(quick)[0]


def skill_table(table: xr.Dataset) -> str:
    """The summary of ``evaluate`` in Markdown."""
    lines = ["| Method | CRPS ratio | Coverage | Width (K) |", "|---|---|---|---|"]
    lines += [
        f"| `{row.Index}` | {row.crps_ratio:.2f} ± {row.crps_ratio_se:.2f} "
        f"| {row.coverage:.0%} | {row.mean_width:.1f} |"
        for row in table.to_dataframe().itertuples()
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--scenario", choices=("ssp245", "ssp585"), default="ssp245")
    parser.add_argument("--families", action="store_true", help="hold relatives out together")
    timing, summary = run(**vars(parser.parse_args()))
    print(f"{timing.case}: {timing.ours}\n\n{skill_table(summary)}")
