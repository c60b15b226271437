"""False alarms and power of ``ar_test`` on simulated pairs of series, as the manual's tables."""

from __future__ import annotations

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import signal, stats

import xclimens

WINTER, SUMMER = (0.853, -0.294), (1.114, -0.271)  # Katz (1982), section 4c, with the usual sign.
_SPIN_UP = 100


class Case(NamedTuple):
    """Two samples of one Gaussian autoregression."""

    coefficients: tuple[float, ...]
    #: Years; for daily or monthly values, winters.
    length: int
    step: str = "year"
    missing: float = 0.0
    control_length: int | None = None
    detrend: bool = False

    def label(self) -> str:
        sample = f"{self.length} years"
        if self.step != "year":
            sample = f"{self.length} winters of {self.step}s"
        sample += f" against {self.control_length}" if self.control_length else ""
        sample += f", {self.missing:.0%} missing" if self.missing else ""
        sample += ", `detrend=True`" if self.detrend else ""
        return f"{sample} | {', '.join(f'{phi:g}' for phi in self.coefficients)}"


AR1 = [Case((rho,), n) for n in (30, 90, 270) for rho in (0, 0.3, 0.6)]
HARD = [
    *(Case((rho,), 20) for rho in (0, 0.3, 0.6)),
    *(Case((0.85,), n) for n in (20, 30, 90, 270)),
    *(Case(phi, n) for phi in (WINTER, SUMMER) for n in (30, 270)),
    *(Case(phi, 3, "day") for phi in ((0.6,), (0.85,), WINTER, SUMMER)),
    *(Case((rho,), 30, missing=0.1) for rho in (0, 0.6, 0.85)),
    Case((0.85,), 270, missing=0.1),
    Case((0.85,), 3, "day", missing=0.1),
    *(Case((rho,), 30, "month") for rho in (0, 0.6)),
]
UNEVEN = [
    *(Case((rho,), 30, control_length=300) for rho in (0, 0.6, 0.85)),
    *(Case((rho,), 30, detrend=True) for rho in (0, 0.6, 0.85)),
]
POWER = [Case(phi, 270) for phi in ((0,), (0.3,), (0.6,), (0.85,), WINTER, SUMMER)]


def simulate(case: Case, length: int, pairs: int, rng: np.random.Generator) -> xr.DataArray:
    """One sample (time, pair) with noise of variance 1. Winters are independent of each other."""
    time: Any = np.arange(length) + 1701
    runs = 1
    if case.step != "year":
        frequency = "D" if case.step == "day" else "MS"
        time = xr.date_range(
            "2000-12-01", f"{2000 + length}-02-28", freq=frequency, calendar="noleap"
        )
        time, runs = time[np.isin(time.month, (12, 1, 2))], length
    spin_up = 20 if case.step == "month" else _SPIN_UP
    noise = rng.standard_normal((pairs, runs, spin_up + len(time) // runs))
    values = signal.lfilter([1], np.r_[1, np.negative(case.coefficients)], noise)[..., spin_up:]
    values = np.ascontiguousarray(values.reshape(pairs, -1).T)
    values[rng.random(values.shape) < case.missing] = np.nan
    return xr.DataArray(values, {"time": time}, ("time", "pair"), name="simulated")


def p_values(case: Case, pairs: int, shift: float = 0.0) -> dict[str, np.ndarray]:
    """Each method's p-values where it has one, for a change of ``shift`` true standard errors."""
    rng = np.random.default_rng([1982, *repr(case).encode()])
    before = simulate(case, case.control_length or case.length, pairs, rng)
    after = simulate(case, case.length, pairs, rng)
    after += shift * np.sqrt(2 / len(after)) / (1 - sum(case.coefficients))
    # From the moments, since ttest_ind loops over series that have NaN.
    moments = [
        m for x in (before, after) for m in (x.mean("time"), x.std("time", ddof=1), x.count("time"))
    ]
    welch = stats.ttest_ind_from_stats(*(m.values for m in moments), equal_var=False)
    found = {"welch": welch.pvalue}
    for method in ("katz", "calibrated"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xclimens.DataWarning)
            test = xclimens.ar_test(after, control=before, method=method, detrend=case.detrend)
        found[method] = test.p_value.dropna("pair").values
    return found


def rejections(case: Case, pairs: int, shift: float = 0.0) -> dict[str, float]:
    """The share of pairs rejected at 5%."""
    return {name: float(np.mean(p < 0.05)) for name, p in p_values(case, pairs, shift).items()}


def power(case: Case, pairs: int) -> dict[str, float]:
    """Rejections of two standard errors; ``"matched"`` is Katz's at the default's false alarms."""
    null, changed = p_values(case, pairs), p_values(case, pairs, shift=2)
    level = np.quantile(null["katz"], np.mean(null["calibrated"] < 0.05))
    rates = {name: float(np.mean(p < 0.05)) for name, p in changed.items()}
    return {**rates, "matched": float(np.mean(changed["katz"] < level))}


def iberia(splits: int) -> None:
    """Print how often halves of one period's real winters are found to differ."""
    tas = xclimens.datasets.load("iberia_daily").tas
    winter = (tas.time.dt.year + (tas.time.dt.month == 12)).values
    rng = np.random.default_rng(1982)

    def found(years: np.ndarray, method: Any) -> np.ndarray:
        odd, even = (tas[np.isin(winter, years[k::2])] for k in (0, 1))
        with warnings.catch_warnings(action="ignore", category=xclimens.DataWarning):
            return xclimens.ar_test(odd, control=even, method=method).significant.values

    print("| Winters | Method | Odd against even | Random halves | Where `variance_ratio` > 1.4 |")
    print("|---|---|--:|--:|--:|")
    for first in (1983, 2081):
        years = np.arange(first, first + 20)
        with warnings.catch_warnings(action="ignore", category=xclimens.DataWarning):
            high = xclimens.ar_fit(tas, period=(first, first + 19)).variance_ratio.values > 1.4
        orders = [rng.permutation(years) for _ in range(splits)]
        for method in ("calibrated", "chervin_schneider"):
            halves = np.array([found(order, method) for order in orders])
            error = halves.mean(axis=(1, 2)).std() / np.sqrt(splits)
            print(
                f'| {first}-{first + 19} | `"{method}"` | {found(years, method).mean():.0%} '
                f"| {halves.mean():.1%} ± {100 * error:.1f} "
                f"| {halves[:, high].mean():.1%} ({high.sum()} cells) |",
                flush=True,
            )


def main() -> None:
    """Print both tables in Markdown."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="few pairs, to check that it runs")
    parser.add_argument("--iberia", action="store_true", help="the table for real winters instead")
    arguments = parser.parse_args()
    if arguments.iberia:
        iberia(10 if arguments.quick else 500)
        return
    pairs = 200 if arguments.quick else 20_000
    methods = ["Welch", '`"katz"`', '`"calibrated"`']
    matched = '`"katz"` at equal false alarms'
    for title, cases, measure, columns in (
        ("False alarms at a nominal 5%", AR1 + HARD + UNEVEN, rejections, methods),
        ("Power against a change of two standard errors", POWER, power, [*methods, matched]),
    ):
        print(f"\n{title}, on {pairs:,} simulated pairs\n")
        print(f"| Samples | Coefficients | {' | '.join(columns)} |")
        print("|---|---|" + "--:|" * len(columns))
        for case in cases:
            rates = " | ".join(f"{rate:.1%}" for rate in measure(case, pairs).values())
            print(f"| {case.label()} | {rates} |", flush=True)


if __name__ == "__main__":
    main()
