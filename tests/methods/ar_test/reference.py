"""Simulated series, and Katz's recipe for one series written straight from the paper."""

import itertools

import numpy as np
import xarray as xr
from scipy import linalg, signal


def red_noise(shape, coefficients=(0.6,), seed=0):
    """An autoregression along the first axis."""
    noise = np.random.default_rng(seed).standard_normal((shape[0] + 100, *shape[1:]))
    return signal.lfilter([1], np.r_[1, np.negative(coefficients)], noise, axis=0)[100:].copy()


def labelled(values, time=None, dims=("time", "cell")):
    time = np.arange(len(values)) + 1901 if time is None else time
    return xr.DataArray(values, {"time": time}, dims[: values.ndim], "tas", {"units": "K"})


def series(years, frequency="D", cells=5, calendar="noleap", seed=0):
    """Daily or monthly values from 2001, near 280 and with an annual cycle."""
    time = xr.date_range(
        "2001-01-01", f"{2001 + years}-01-01", freq=frequency, calendar=calendar, inclusive="left"
    )
    cycle = 280 + 10 * np.cos(np.asarray(time.month) * np.pi / 6)
    return labelled(red_noise((len(time), cells), (0.8, -0.2), seed) + cycle[:, None], time)


def katz(runs, max_order=5, order=None):
    """Order, coefficients, noise variance and standard error from runs of residuals."""
    runs = [
        np.array(list(values))
        for run in runs
        for missing, values in itertools.groupby(run, np.isnan)
        if not missing
    ]
    n = sum(map(len, runs))
    c = [sum(r[k:] @ r[: len(r) - k] for r in runs if len(r) > k) / n for k in range(max_order + 1)]
    fits = []
    for p in range(max_order + 1) if order is None else [order]:
        phi = np.linalg.solve(linalg.toeplitz(c[:p]), c[1 : p + 1]) if p else np.zeros(0)
        noise = (c[0] - phi @ c[1 : p + 1]) * n / (n - p - 1)
        fits.append((n * np.log(noise) + (p + 1) * np.log(n), p, phi, noise))
    _, p, phi, noise = min(fits)
    return p, np.pad(phi, (0, max_order - p)), noise, np.sqrt(noise / n) / (1 - phi.sum())


def assert_fit(fit, expected):
    for name, value in zip(("order", "coefficient", "noise_variance", "se"), expected, strict=True):
        np.testing.assert_allclose(fit[name], value, rtol=1e-9, atol=1e-12, err_msg=name)
