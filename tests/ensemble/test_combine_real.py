"""Real files go into `combine` as they are, and match a calculation straight from netCDF4."""

import importlib.util
from pathlib import Path

import cftime
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from tests.support import oracle, unavailable
from xclimens import DataWarning, combine


def read(paths, name):
    """Values with NaN for fill values, their dates, and the latitudes and longitudes."""
    values, dates = [], []
    for path in paths:
        with oracle("netCDF4").Dataset(path) as file:
            file.set_auto_mask(False)  # Some files in Celsius keep a valid_range in kelvin.
            raw = file[name][:].astype(float)
            values.append(np.where(raw < 1e19, raw, np.nan))
            if "time" in file.variables:
                time = file["time"]
                # CESM2 stamps each day at its end, which only the bounds show.
                bounded = "time_bnds" in file.variables
                middle = file["time_bnds"][:].mean(axis=1) if bounded else time[:]
                dates += list(cftime.num2date(middle, time.units, time.calendar))
            axes = np.array(file["lat"][:]), np.array(file["lon"][:])
    return np.concatenate(values), dates, axes


def interpolate(values, axes, lat, lon):
    lat = np.clip(np.asarray(lat, float), axes[0][0], axes[0][-1])  # The last row covers the pole.
    fields = np.moveaxis(values, (-2, -1), (0, 1))
    points = tuple(np.meshgrid(lat, lon, indexing="ij"))
    result = RegularGridInterpolator(axes, fields, bounds_error=False)(points)
    return np.moveaxis(result, (0, 1), (-2, -1))


def test_the_quebec_ensemble(data_dir):
    paths = {p.stem: p for p in sorted((data_dir / "quebec-ensemble").glob("*.nc"))}
    assert len(paths) == 5
    ensemble = combine(paths)
    with pytest.warns(DataWarning, match="Left out.*CNRM-CM5"):
        means = ensemble.ens.periods(baseline=(1971, 2000), future=(2071, 2100))
    for name, path in paths.items():
        values, dates, _ = read([path], "tg_mean")
        year = np.array([date.year for date in dates])
        for variable, first in [("present", 1971), ("future", 2071)]:
            chosen = values[(year >= first) & (year < first + 30)]
            expected = chosen.mean(axis=0) if len(chosen) else np.nan
            np.testing.assert_allclose(means[variable].sel(model=name), expected, atol=1e-9, rtol=0)


def test_native_cmip5_grids_against_cru(data_dir):
    paths = {p.name.split("_")[3]: p for p in sorted((data_dir / "cmip5-patterns").glob("*.nc"))}
    with pytest.raises(ValueError, match="grid="):
        combine(paths)
    cru = xr.load_dataset(data_dir / "cru-absolute/absolute.nc", decode_times=False)
    ensemble = combine(paths, grid=cru)
    assert dict(ensemble.climatology.sizes) == {"model": 22, "lat": 36, "lon": 72}
    for name, path in paths.items():
        values, _, (lat, lon) = read([path], "climatology")
        wrapped = np.c_[values[:, -1], values, values[:, 0]]
        axes = lat, np.r_[lon[-1] - 360, lon, lon[0] + 360]
        expected = interpolate(wrapped, axes, cru.lat, cru.lon % 360)
        np.testing.assert_allclose(
            ensemble.climatology.sel(model=name), expected, atol=1e-4, rtol=0
        )
    error = ensemble.climatology - cru.tem.mean("time")
    assert error.shape == (22, 36, 72)
    assert (abs(error).weighted(np.cos(np.radians(cru.lat))).mean(["lat", "lon"]) < 2.5).all()


def cmip6_files(table):
    spec = importlib.util.find_spec("esmvaltool_sample_data")  # Importing it would need Iris.
    if spec is None:
        unavailable("pip install --no-deps esmvaltool-sample-data")
    runs = {}
    for path in sorted(Path(spec.origin).parent.rglob(f"ta_{table}_*.nc")):
        runs.setdefault(path.name.split("_")[2], []).append(path)
    return runs


@pytest.mark.slow
@pytest.mark.parametrize("case", ["monthly", "daily", "daily with 360 days"])
def test_cmip6_series_in_five_calendars(case):
    runs = cmip6_files("Amon" if case == "monthly" else "day")
    assert len(runs) > 30
    # Each file is a few cells by the pole. Every model has one of these points within its own.
    grid = {"lat": [88.75], "lon": [1.0, 1.3]}
    if case == "daily with 360 days":
        with pytest.warns(DataWarning, match="KACE-1-0-G.*averaged to months"):
            ensemble = combine(runs, grid=grid)
    else:
        runs = {name: p for name, p in runs.items() if case == "monthly" or "KACE" not in name}
        ensemble = combine(runs, grid=grid)
    periods = {"present": (1961, 1990), "future": (1991, 2014)}
    if case != "monthly":
        periods = {"present": (2000, 2000), "future": (2001, 2002)}
    # The lower level, 1000 hPa, is often below ground, which these files mark with a fill value.
    with pytest.warns(DataWarning, match="Left out"):
        means = ensemble.ens.periods(baseline=periods["present"], future=periods["future"])

    for name, paths in runs.items():
        values, dates, axes = read(paths, "ta")
        series = interpolate(values[:, 1], axes, grid["lat"], grid["lon"])
        year = np.array([date.year for date in dates])
        days = np.array([date.daysinmonth if case == "monthly" else 1 for date in dates])
        for variable, (first, last) in periods.items():
            yearly = [
                np.average(series[year == y], axis=0, weights=days[year == y])
                for y in range(first, last + 1)
            ]
            result = means[variable].sel(model=name).isel(plev=1)
            assert result.notnull().any()
            np.testing.assert_allclose(result, np.mean(yearly, axis=0), atol=1e-4, rtol=0)
