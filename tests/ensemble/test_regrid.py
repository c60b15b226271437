"""`combine(grid=)`, against xarray's interpolation."""

import numpy as np
import pytest
import xarray as xr

from tests.support import computing_nothing
from xclimens import DataWarning, combine

GRID = xr.Dataset(coords={"lat": np.arange(80.0, -81, -20), "lon": np.arange(-177.0, 180, 21)})


def field(rows, columns, seed=0):
    coords = {
        "time": np.arange(2000, 2006),
        "lat": np.linspace(-88, 88, rows),
        "lon": np.linspace(0, 360, columns, endpoint=False),
    }
    values = np.random.default_rng(seed).normal(280, 5, (6, rows, columns))
    return xr.DataArray(values, coords=coords, name="tas", attrs={"units": "K"})


def interpolated(data, lat, lon):
    wrapped = xr.concat([data, data.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    return wrapped.interp(lat=lat, lon=lon % 360)


def curvilinear(data):
    lat, lon = xr.broadcast(data.lat, data.lon)
    data = data.rename(lat="y", lon="x").drop_vars(["y", "x"])
    return data.assign_coords(lat=(("y", "x"), lat.values), lon=(("y", "x"), lon.values))


def test_runs_on_their_own_grids_are_interpolated_across_the_seam():
    a, b = field(10, 12), field(19, 25, seed=1)
    messy = b.sortby("lat", ascending=False).rename(lon="longitude").transpose("longitude", ...)
    result = combine({"a": a, "b": messy}, grid=GRID)
    assert result.tas.dims == ("model", "time", "lat", "lon")
    xr.testing.assert_equal(result.lon, GRID.lon)
    np.testing.assert_allclose(result.tas, [interpolated(d, GRID.lat, GRID.lon) for d in (a, b)])


@pytest.mark.parametrize("chunks", [{"time": 2}, {"lat": 4, "lon": 5}])
def test_chunks_change_no_bit(chunks):
    runs = {"a": field(10, 12), "b": field(19, 25).astype("f4")}
    with computing_nothing():
        lazy = combine({name: data.chunk(chunks) for name, data in runs.items()}, grid=GRID)
    xr.testing.assert_identical(lazy.compute(), combine(runs, grid=GRID))


def test_a_grid_may_be_an_array_a_mapping_or_a_path(tmp_path):
    runs = {"a": field(10, 12)}
    array = (GRID.lat * GRID.lon).expand_dims(time=[1.0]).assign_coords(height=2.0).rename("x")
    array.to_netcdf(tmp_path / "grid.nc")
    for grid in (array, {"lat": GRID.lat.values, "lon": GRID.lon.values}, tmp_path / "grid.nc"):
        xr.testing.assert_identical(combine(runs, grid=grid), combine(runs, grid=GRID))


def test_a_grid_may_be_stations_or_one_point():
    data = field(10, 12)
    stations = xr.Dataset(
        {"lat": ("station", [51.5, -33.9]), "lon": ("station", [-0.1, 151.2])},
        coords={"station": ["north", "south"]},
    )
    result = combine({"a": data}, grid=stations).tas.sel(model="a")
    np.testing.assert_allclose(result, interpolated(data, stations.lat, stations.lon))
    point = combine({"a": data}, grid={"lat": 51.5, "lon": -0.1}).tas
    np.testing.assert_allclose(point.squeeze(), result.sel(station="north"))


def test_what_belongs_to_the_old_grid_is_left_behind():
    data = field(10, 12)
    ds = data.to_dataset().assign(
        gw=np.cos(np.radians(data.lat)), mean_tas=data.mean(["lat", "lon"])
    )
    result = combine({"a": ds.assign_coords(area=data[0].drop_vars("time"))}, grid=GRID)
    assert set(result.variables) == {"tas", "mean_tas", "model", "time", "lat", "lon"}


def test_a_run_that_misses_the_grid_is_named():
    data = field(10, 12)
    with pytest.warns(DataWarning, match="wholly outside the grid of b,"):
        result = combine({"a": data, "b": data[:, :, :3]}, grid={"lat": [0, 10], "lon": [200]})
    assert result.tas.notnull().any(["time", "lat", "lon"]).values.tolist() == [True, False]


def test_a_curvilinear_grid_is_combined_only_with_itself():
    data = curvilinear(field(10, 12))
    np.testing.assert_array_equal(combine({"a": data, "b": data + 1}).tas, [data, data + 1])
    for runs, grid in [
        ({"a": data}, GRID),
        ({"a": field(10, 12)}, data),
        ({"a": data, "b": curvilinear(field(19, 25))}, None),
        ({"a": data, "b": data.assign_coords(lon=data.lon + 1)}, None),
    ]:
        with pytest.raises(ValueError, match="xESMF"):
            combine(runs, grid=grid)


@pytest.mark.parametrize(
    ("data", "grid", "message"),
    [
        (field(10, 12), {"y": [0], "x": [0]}, "grid has no latitude and longitude"),
        (field(10, 12), {"lat": [120], "lon": [0]}, "'lat' of grid must be in degrees"),
        (field(10, 12).mean("lon"), GRID, "no latitude and longitude to regrid from"),
        (field(10, 12).where(lambda d: d.lon > 0, -999), GRID, "undecoded fill value"),
    ],
)
def test_what_cannot_be_regridded_is_explained(data, grid, message):
    with pytest.raises(ValueError, match=message):
        combine({"a": data}, grid=grid)
