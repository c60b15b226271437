"""A simulated ensemble of regional temperatures, with a known truth."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xclimens.errors import check_count

_YEARS = np.arange(1951, 2101)
_LAST_OBSERVED = 2020
_BASELINE, _FUTURE = (1961, 1990), (2070, 2099)
_GLOBAL_WARMING = 2.8  # K, from the baseline to the future
_EARTH_AREA = 5.1e8  # km2


def simulate_regions(
    *, models: int = 12, regions: int = 8, seed: int | np.random.Generator = 0
) -> xr.Dataset:
    r"""Simulate monthly regional temperatures from several models, and observations of the truth.

    The layout is that of ``load("cmip6_regions")``. In region :math:`r`, model :math:`m` gives

    .. math:: T_{mr}(t) = \mu_r + b_{mr} + c_{mr}(t) + s_{mr}\,\Delta_r\,g(t) + e_{mr}(t),

    with a bias :math:`b`, a seasonal cycle :math:`c`, a sensitivity :math:`s` of mean 1, and noise
    :math:`e` that persists from month to month and from year to year. The warming curve :math:`g`
    averages 0 over 1961-1990 and 1 over 2070-2099. The observations have :math:`b = 0` and
    :math:`s = 1`, so the models scatter about the truth. They differ in skill, and those of one
    family share part of their errors.

    Parameters
    ----------
    models, regions
        How many of each.
    seed
        An int or a NumPy Generator.

    Returns
    -------
    xarray.Dataset
        ``tas(model, region, time)`` for 1951-2100 and ``tas_obs(region, time_obs)`` for 1951-2020,
        both monthly, in degC. The truth is ``true_baseline(region)``, :math:`\mu`, and
        ``true_change(region)``, :math:`\Delta`: the forced change from 1961-1990 to 2070-2099,
        the same in every season. Regions have ``lat``, ``lon`` and ``area``; models, ``family``.

    Examples
    --------
    >>> import xclimens
    >>> ds = xclimens.datasets.simulate_regions()
    >>> dict(ds.tas.sizes)
    {'model': 12, 'region': 8, 'time': 1800}
    """
    models, regions = check_count("models", models), check_count("regions", regions)
    rng = np.random.default_rng(seed)

    # Regions of equal area from north to south, a golden angle apart in longitude.
    sine = 1 - (2 * np.arange(regions) + 1) / regions
    lat, lon = np.degrees(np.arcsin(sine)), (137.5 * np.arange(regions) + 180) % 360 - 180
    polar = sine**2
    true_baseline = 27 - 36 * polar + rng.normal(0, 1.5, regions)
    pattern = (1 + 0.9 * polar * (sine > 0)) * rng.uniform(0.85, 1.15, regions)
    true_change = _GLOBAL_WARMING * pattern / pattern.mean()
    amplitude = -(8 + 5 * np.sign(sine)) * sine  # Northern winters are cold in January.
    variability = 0.35 + 1.1 * polar

    family = 2 * np.arange(models) // 3  # A pair, a single model, a pair, ...
    error_scale = rng.uniform(0.5, 1.5, (models, 1))

    def errors(columns: int) -> np.ndarray:
        shared = rng.standard_normal((family[-1] + 1, columns))[family]
        return error_scale * (0.6 * shared + 0.8 * rng.standard_normal((models, columns)))

    bias = 0.5 * errors(1) + (0.6 + 1.2 * polar) * errors(regions)
    sensitivity = 1 + 0.16 * errors(1) + 0.08 * errors(regions)
    model_amplitude = amplitude * (1 + 0.1 * errors(regions))

    time = np.arange(f"{_YEARS[0]}-01", f"{_YEARS[-1] + 1}-01", dtype="datetime64[M]")
    warming = _warming_curve()
    cycle = _seasonal_cycle(time)

    def series(mean: np.ndarray, swing: np.ndarray, change: np.ndarray) -> np.ndarray:
        months = _red_noise(rng, (*mean.shape, time.size), memory=0.3)
        years = _red_noise(rng, (*mean.shape, _YEARS.size), memory=0.5).repeat(12, axis=-1)
        noise = variability[:, None] * (months + 0.3 * years)
        return mean[..., None] + swing[..., None] * cycle + change[..., None] * warming + noise

    tas = series(true_baseline + bias, model_amplitude, sensitivity * true_change)
    observed = 12 * (_LAST_OBSERVED - _YEARS[0] + 1)
    tas_obs = series(true_baseline, amplitude, true_change)[:, :observed]

    def temperature(long_name: str, kind: str = "on_scale") -> dict[str, str]:
        return {"long_name": long_name, "units": "degC", "units_metadata": f"temperature: {kind}"}

    stamps = time.astype("datetime64[ns]")
    return xr.Dataset(
        {
            "tas": (("model", "region", "time"), tas, temperature("Simulated air temperature")),
            "tas_obs": (
                ("region", "time_obs"),
                tas_obs,
                temperature("Simulated observations of air temperature"),
            ),
            "true_baseline": ("region", true_baseline, temperature("True climate of 1961-1990")),
            "true_change": (
                "region",
                true_change,
                temperature("True forced change from 1961-1990 to 2070-2099", "difference"),
            ),
        },
        coords={
            "model": _names("sim", models),
            "family": ("model", _names("family", family[-1] + 1)[family]),
            "region": _names("zone", regions),
            "lat": ("region", lat, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("region", lon, {"standard_name": "longitude", "units": "degrees_east"}),
            "area": ("region", np.full(regions, _EARTH_AREA / regions), {"units": "km2"}),
            "time": stamps,
            "time_obs": stamps[:observed],
        },
        attrs={
            "title": "Simulated regional temperatures",
            "source": "Simulated by xclimens.datasets.simulate_regions; no real model or place.",
        },
    )


def _names(stem: str, count: int) -> np.ndarray:
    """Return labels that sort in their own order."""
    return np.array([f"{stem}-{i + 1:0{len(str(count))}d}" for i in range(count)])


def _warming_curve() -> np.ndarray:
    """Return an S-shaped monthly curve that averages 0 in the baseline and 1 in the future."""
    year = _YEARS.repeat(12)
    curve = np.tanh((year + np.tile(np.arange(12), _YEARS.size) / 12 - 2035) / 55)
    start, end = (curve[(year >= a) & (year <= b)].mean() for a, b in (_BASELINE, _FUTURE))
    return (curve - start) / (end - start)


def _seasonal_cycle(time: np.ndarray) -> np.ndarray:
    """Return a cosine that peaks in January, and averages 0 when months count by their length."""
    following = time + np.timedelta64(1, "M")
    days = (following.astype("datetime64[D]") - time.astype("datetime64[D]")).astype(float)
    cycle = np.cos(2 * np.pi * np.arange(time.size) / 12)
    return cycle - np.average(cycle, weights=days)


def _red_noise(rng: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """Return stationary AR(1) series of unit variance along the last axis."""
    noise = rng.standard_normal((shape[-1], *shape[:-1]))
    noise[1:] *= np.sqrt(1 - memory**2)
    for step in range(1, len(noise)):
        noise[step] += memory * noise[step - 1]
    return np.moveaxis(noise, 0, -1)
