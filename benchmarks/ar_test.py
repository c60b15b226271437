"""``ar_test`` on a grid of daily values, beside Welch's test, statsmodels and one plain sum."""

from __future__ import annotations

import importlib
import tracemalloc
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import stats

import xclimens  # noqa: F401 (registers .ens)
from benchmarks.common import Row, best_time, main


def measure(quick: bool = False) -> Iterator[Row]:
    """Fifteen years against fifteen, float32, time first, through the accessor."""
    years, lat, lon = (6, 8, 16) if quick else (30, 64, 128)
    x = np.random.default_rng(0).standard_normal((360 * years, lat * lon), np.float32)
    for t in range(1, len(x)):
        x[t] += 0.7 * x[t - 1]
    x += 280
    time = xr.date_range("2001-01-01", periods=len(x), calendar="360_day", use_cftime=True)
    tas = xr.DataArray(x.reshape(-1, lat, lon), {"time": time}, ("time", "lat", "lon"), name="tas")
    periods = {"baseline": (2001, 2000 + years // 2), "future": (2001 + years // 2, 2000 + years)}
    halves = np.split(x, 2)
    size = f"ar_test, {len(x):,} x {lat * lon:,} float32"

    tas.ens.ar_test(**periods)
    one = best_time(lambda: tas.ens.ar_test(**periods, workers=1), 7)
    every = best_time(lambda: tas.ens.ar_test(**periods), 7)
    welch = best_time(lambda: stats.ttest_ind(*halves, equal_var=False))
    plain = best_time(lambda: x.sum(0), 7)
    for threads, ours in (("one thread", one), ("all cores", every)):
        case, took = f"{size}, {threads}", f"{ours:.3f} s"
        yield Row(case, took, f"SciPy's Welch test {welch:.3f} s", f"{welch / ours:.1f}x faster")
        yield Row(case, took, f"`x.sum(0)` {plain:.3f} s", f"{ours / plain:.1f}x as long")

    case = f"{size}, one thread"
    try:
        yule_walker = importlib.import_module("statsmodels.regression.linear_model").yule_walker
    except ModuleNotFoundError:
        yield Row(case, f"{one:.3f} s", "statsmodels is not installed")
    else:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            loop = best_time(lambda: [yule_walker(s, 5, "mle") for h in halves for s in h.T], 1)
        peer = f"statsmodels' `yule_walker` in a loop {loop:.2f} s"
        yield Row(case, f"{one:.3f} s", peer, f"{loop / one:.0f}x faster")

    tracemalloc.start()
    tas.ens.ar_test(**periods)
    extra = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Row(
        f"{size}, extra memory",
        f"{extra / 1e6:.1f} MB",
        f"the input {x.nbytes / 1e6:.0f} MB",
        f"{extra / x.nbytes:.1%}",
    )

    x[::97, ::5] = np.nan
    tas.ens.ar_test(**periods)
    gappy = best_time(lambda: tas.ens.ar_test(**periods, workers=1))
    yield Row(f"{size} with missing values, one thread", f"{gappy:.3f} s")


if __name__ == "__main__":
    main(measure)
