"""Simulated daily temperatures on a small grid, with a known change and autocorrelation."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xclimens.errors import check_count

_FIRST, _LAST, _CHANGE_FROM = 1981, 2010, 1996


def simulate_daily(
    *, models: int | None = None, lat: int = 6, lon: int = 8, seed: int | np.random.Generator = 0
) -> xr.Dataset:
    r"""Simulate 30 years of daily temperatures whose mean steps up half-way in the eastern cells.

    In each cell, independently of the others,

    .. math:: T_t = c_{\text{month}(t)} + \Delta\,[t \ge 1996] + e_t, \qquad
              e_t = \rho\,e_{t-1} + a_t,

    with a mean :math:`c` for each calendar month and Gaussian noise :math:`a` that gives :math:`e`
    a standard deviation of 2 K.

    Parameters
    ----------
    models
        How many models, which differ in their noise and by a bias. Default: no model dimension.
    lat, lon
        How many cells along each.
    seed
        An int or a NumPy Generator.

    Returns
    -------
    xarray.Dataset
        ``tas(time, lat, lon)`` for 1981-2010, float32 in K. The truth is ``true_change(lat, lon)``,
        :math:`\Delta`, which is 0 in the western half and rises to 2 K in the east, and
        ``true_correlation(lat, lon)``, :math:`\rho`, from 0.5 in the south to 0.8 in the north.

    Examples
    --------
    >>> import xclimens
    >>> dict(xclimens.datasets.simulate_daily().tas.sizes)
    {'time': 10957, 'lat': 6, 'lon': 8}
    """
    runs = 1 if models is None else check_count("models", models)
    shape = check_count("lat", lat), check_count("lon", lon)
    rng = np.random.default_rng(seed)
    days = np.arange(f"{_FIRST}-01-01", f"{_LAST + 1}-01-01", dtype="datetime64[D]")
    north, east = np.meshgrid(np.linspace(0, 1, lat), np.arange(1, lon + 1), indexing="ij")
    correlation = 0.5 + 0.3 * north
    change = 2 * np.maximum(east - lon // 2, 0) / (lon - lon // 2)

    tas = rng.standard_normal((runs, len(days), *shape), np.float32)
    tas[:, 1:] *= np.sqrt(1 - correlation**2)
    for t in range(1, len(days)):
        tas[:, t] += correlation * tas[:, t - 1]
    tas *= 2
    month = days.astype("datetime64[M]").astype(int) % 12
    cycle = -np.cos(2 * np.pi * np.arange(12) / 12)[:, None, None] * (6 + 6 * north)
    tas += (290 - 14 * north + cycle).astype(np.float32)[month]
    tas[:, days >= np.datetime64(f"{_CHANGE_FROM}-01-01")] += change
    if models is not None:
        tas += rng.standard_normal((runs, 1, 1, 1))

    cells = ("lat", "lon")
    temperature = {"standard_name": "air_temperature", "long_name": "simulated air temperature"}
    difference = {"units": "K", "units_metadata": "temperature: difference"}
    ds = xr.Dataset(
        {
            "tas": (("model", "time", *cells), tas, {**temperature, "units": "K"}),
            "true_change": (cells, change, {"long_name": "step in the mean in 1996", **difference}),
            "true_correlation": (
                cells,
                correlation,
                {"long_name": "lag-1 correlation", "units": "1"},
            ),
        },
        {
            "model": [f"model-{k + 1:02d}" for k in range(runs)],
            "time": days.astype("datetime64[ns]"),
            "lat": ("lat", 35 + 30 * (np.arange(lat) + 0.5) / lat, {"units": "degrees_north"}),
            "lon": ("lon", 40 * (np.arange(lon) + 0.5) / lon, {"units": "degrees_east"}),
        },
        {"title": "Simulated daily temperatures", "source": "simulated by xclimens; not real data"},
    )
    return ds.isel(model=0, drop=True) if models is None else ds
