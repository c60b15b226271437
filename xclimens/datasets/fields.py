"""Simulated yearly fields whose observations follow the model-averaging mixture."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xclimens.errors import check_count, check_number
from xclimens.kernels import sphere
from xclimens.kernels.bma import lattice

_WEATHER_SD = 0.8  # K
_KAPPA, _SPACE_RANGE = 0.03, 4000.0  # K2, km
_WAVES = 150


def simulate_fields(
    *,
    models: int = 4,
    resolution: float = 20.0,
    years: tuple[int, int] = (1961, 2100),
    last_observed: int = 2020,
    missing: float = 0.1,
    noise_range: float = 0.0,
    seed: int | np.random.Generator = 0,
) -> xr.Dataset:
    r"""Simulate yearly temperatures on a globe from several models, and a truth that mixes them.

    Each model :math:`Y_k` has its own bias, warming and weather. At each point the truth follows
    model :math:`k` with probability :math:`w_k`, as :func:`xclimens.bma` assumes:

    .. math:: Z = a_k + Y_k + \delta + \epsilon, \qquad \epsilon \sim N(0, \psi_k),

    where :math:`\delta` is one smooth error, made on the default knots, that all models share.

    Parameters
    ----------
    models
        How many.
    resolution
        The grid's step in degrees.
    years, last_observed
        The first and last year of the models, and the last of the observations.
    missing
        The share of observations that are NaN, mostly in early years and at high latitudes.
    noise_range
        The distance in km over which the weather, the noise and the choice of model are
        correlated. With 0 they are independent from cell to cell.
    seed
        An int or a NumPy Generator.

    Returns
    -------
    xarray.Dataset
        ``tas(model, time, lat, lon)`` and ``tas_obs(time_obs, lat, lon)`` in degC. The truth is
        ``true_tas(time, lat, lon)``, which is :math:`Z` in all years with no gaps; ``true_weight``,
        ``true_intercept`` and ``true_noise_variance`` for each model; and ``true_kappa``,
        ``true_space_range`` and ``true_time_range``.

    Examples
    --------
    >>> import xclimens
    >>> ds = xclimens.datasets.simulate_fields()
    >>> dict(ds.tas.sizes)
    {'model': 4, 'time': 140, 'lat': 9, 'lon': 18}
    """
    models = check_count("models", models)
    resolution = check_number("resolution", resolution, above=0, below=91)
    for name, value, below in (("missing", missing, 1), ("noise_range", noise_range, np.inf)):
        if value != 0:
            check_number(name, value, above=0, below=below)
    if not years[0] < last_observed <= years[1]:
        raise ValueError(
            f"last_observed={last_observed} must come after the first of years={years}, and not "
            "after the last."
        )
    rng = np.random.default_rng(seed)
    rows = round(180 / resolution)
    lats = (np.arange(rows) + 0.5) * 180 / rows - 90
    lons = (np.arange(2 * rows) + 0.5) * 180 / rows - 180
    lat, lon = (x.ravel() for x in np.meshgrid(lats, lons, indexing="ij"))
    year = np.arange(years[0], years[1] + 1)
    observed = last_observed - years[0] + 1

    weight = np.arange(models, 0, -1) / (models * (models + 1) / 2)
    intercept, psi = rng.normal(0, 1, models), rng.uniform(0.15, 0.3, models)
    sensitivity = 1 + 0.15 * rng.permutation(np.linspace(-1, 1, models))
    polar = np.sin(np.radians(lat)) ** 2
    curve = 2.2 * (np.tanh((year - 2040) / 55) + 0.82)
    warming = np.outer(curve, 0.85 + 0.9 * polar * (lat > 0))
    noise = _Noise(lat, lon, year.size, noise_range, rng)

    label = np.searchsorted(ndtri(np.cumsum(weight)[:-1]), noise.draw())
    truth, time_range = _delta(lat, lon, year + 0.5, observed, rng)
    truth += np.sqrt(psi)[label] * noise.draw()
    tas = np.empty((models, *warming.shape), np.float32)
    for k in range(models):
        unbiased = 27 - 45 * polar + sensitivity[k] * warming + _WEATHER_SD * noise.draw()
        tas[k] = unbiased - intercept[k]
        truth += np.where(label == k, unbiased, 0.0)

    # Stations open as the years go by, the polar ones last; a few reports are lost at random.
    opening = 2.5 * missing * (polar + rng.random(lat.size))
    lateness = opening - np.linspace(0, 1, observed)[:, None]
    lateness[rng.random(lateness.shape) < 0.02 * missing] = 6
    obs = np.where(lateness > np.quantile(lateness, 1 - missing), np.nan, truth[:observed])

    def field(dims: tuple[str, ...], values: np.ndarray, long_name: str) -> xr.Variable:
        grid = values.reshape(*values.shape[:-1], lats.size, lons.size).astype("f4", copy=False)
        return xr.Variable((*dims, "lat", "lon"), grid, {"long_name": long_name, "units": "degC"})

    def known(values: np.ndarray | float, long_name: str, units: str) -> xr.Variable:
        dims = ("model",) * np.ndim(values)
        return xr.Variable(dims, values, {"long_name": f"True {long_name}", "units": units})

    stamps = (year - 1970).astype("datetime64[Y]").astype("datetime64[s]")
    return xr.Dataset(
        {
            "tas": field(("model", "time"), tas, "Simulated air temperature"),
            "tas_obs": field(("time_obs",), obs, "Simulated observations of air temperature"),
            "true_tas": field(("time",), truth, "Simulated true air temperature"),
            "true_weight": known(weight, "model weight", "1"),
            "true_intercept": known(intercept, "intercept of the raw values", "K"),
            "true_noise_variance": known(psi, "noise variance", "K2"),
            "true_kappa": known(_KAPPA, "squared amplitude of the kernel", "K2"),
            "true_space_range": known(_SPACE_RANGE, "spatial range", "km"),
            "true_time_range": known(time_range, "temporal range", "year"),
        },
        coords={
            "model": [f"sim-{k + 1:0{len(str(models))}d}" for k in range(models)],
            "lat": ("lat", lats, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", lons, {"standard_name": "longitude", "units": "degrees_east"}),
            "time": stamps,
            "time_obs": stamps[:observed],
        },
        attrs={
            "title": "Simulated temperature fields",
            "source": "Simulated by xclimens.datasets.simulate_fields; no real model or place.",
        },
    )


class _Noise:
    """Standard normal fields, independent between years and correlated as exp(-d^2 / range^2)."""

    def __init__(
        self, lat: np.ndarray, lon: np.ndarray, years: int, scale: float, rng: np.random.Generator
    ) -> None:
        self.shape, self.rng, self.waves = (years, lat.size), rng, None
        if scale > 0:
            numbers = rng.normal(0, np.sqrt(2) * sphere.EARTH_RADIUS / scale, (_WAVES, 3))
            phase = numbers @ sphere.unit_vectors(lat, lon).T
            self.waves = np.concatenate([np.cos(phase), np.sin(phase)]) / np.sqrt(_WAVES)

    def draw(self) -> np.ndarray:
        if self.waves is None:
            return self.rng.standard_normal(self.shape)
        return self.rng.standard_normal((self.shape[0], len(self.waves))) @ self.waves


def _delta(
    lat: np.ndarray, lon: np.ndarray, times: np.ndarray, observed: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The smooth error, and its temporal range, which is the spacing of the time knots."""
    knots = lattice.span(lat, lon, times[:observed], lattice.DEFAULT_KNOTS)
    time_range = float(knots.time[1] - knots.time[0])
    in_time = lattice.factor(knots.extended(times, time_range).squared_lags(times), time_range)
    in_space = lattice.factor(knots.squared_distances(lat, lon), _SPACE_RANGE)
    white = rng.normal(0, np.sqrt(_KAPPA), (in_time.shape[1], knots.places))
    return in_time @ white @ in_space.T, time_range
