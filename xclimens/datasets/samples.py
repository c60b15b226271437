"""The real samples, by name."""

from __future__ import annotations

import xarray as xr

from xclimens.datasets.cmip5 import cmip5_grid, iberia_daily
from xclimens.datasets.cmip6 import cmip6_regions
from xclimens.errors import check_option, require


def load(name: str, *, scenario: str | None = None) -> xr.Dataset:
    """Load a sample of real data, downloading its files on first use.

    Each file has a pinned address and is checked against its SHA-256. The environment variable
    ``XCLIMENS_DATA_DIR`` names the cache, by default the user's cache folder; one that already
    holds the files works offline and read-only. Reading needs the ``data`` extra.

    Parameters
    ----------
    name
        ``"cmip6_regions"`` (41 MB)
            Monthly ``tas(model, region, time)`` of 34 CMIP6 models in the 58 AR6 regions,
            1850-2100, and annual ``tas_obs(region, time_obs)``, 1951-2018, in degC. Regions have
            ``lat``, ``lon`` and ``area``; models have ``family`` and ``variant``.
        ``"cmip5_grid"`` (10 MB)
            The 1961-1990 climatology ``tas(model, lat, lon)`` of 22 CMIP5 models on a 5-degree
            grid, in degC, and their warming per degree of global warming, ``pattern``; with
            ``tas_obs``, ``land`` and ``altitude``.
        ``"iberia_daily"`` (1 MB)
            Daily ``tas(time, lat, lon)`` of CNRM-CM5 over Iberia, in K, for the winters (DJF) of
            1983-2002 and, under RCP8.5, 2081-2100.
    scenario
        For ``"cmip6_regions"``: ``"ssp245"`` (the default) or ``"ssp585"``.

    Returns
    -------
    xarray.Dataset
        In memory. Its ``source``, ``references`` and ``license`` attributes say whom to credit.

    Examples
    --------
    >>> import xclimens
    >>> ds = xclimens.datasets.load("cmip6_regions", scenario="ssp585")  # doctest: +SKIP
    """
    check_option("name", name, ("cmip6_regions", "cmip5_grid", "iberia_daily"))
    if name == "cmip6_regions":
        scenario = "ssp245" if scenario is None else scenario
        check_option("scenario", scenario, ("ssp245", "ssp585"))
    elif scenario is not None:
        raise ValueError(f"Only 'cmip6_regions' takes a scenario; leave it out for {name!r}.")

    # Before any download, so that nobody waits for files that cannot be read.
    if name != "iberia_daily":
        require("netCDF4", "data")
    if name != "cmip5_grid":
        require("rdata", "data")

    if scenario is not None:
        return cmip6_regions(scenario)
    return cmip5_grid() if name == "cmip5_grid" else iberia_daily()
