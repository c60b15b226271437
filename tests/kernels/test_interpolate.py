"""Bilinear interpolation, against SciPy's."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from xclimens.kernels.interpolate import bilinear, latitude_stencil, longitude_stencil


def regrid(values, lat, lon, to_lat, to_lon):
    return bilinear(values, latitude_stencil(lat, to_lat), longitude_stencil(lon, to_lon))


def scipy_regrid(values, lat, lon, to_lat, to_lon):
    interpolate = RegularGridInterpolator((lat, lon), values, bounds_error=False)
    return interpolate(tuple(np.meshgrid(to_lat, to_lon, indexing="ij")))


@pytest.mark.parametrize("west", [0.0, -180.0, 7.5, 375.0])
def test_a_global_grid_wraps_in_any_order_and_convention(west):
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(np.linspace(-1, 1, 13))), west + np.arange(0, 360, 15.0)
    values = rng.normal(size=(13, 24))
    to_lat, to_lon = rng.uniform(-90, 90, 30), rng.uniform(-360, 360, 200)
    tiled = np.tile(values, 5), lat, west + np.arange(-1080, 720, 15.0)
    rows, columns = rng.permutation(13), rng.permutation(24)
    result = regrid(values[rows][:, columns], lat[rows], lon[columns], to_lat, to_lon)
    np.testing.assert_allclose(result, scipy_regrid(*tiled, to_lat, to_lon), atol=1e-2)
    assert np.median(abs(result - scipy_regrid(*tiled, to_lat, to_lon))) < 1e-12


@pytest.mark.parametrize("centre", [0.0, 180.0, -70.0])
@pytest.mark.parametrize("columns", [2, 3, 9])
def test_a_regional_grid_is_not_extrapolated(centre, columns):
    lat, lon = np.linspace(30, 50, 5), centre + np.linspace(-20, 20, columns)
    values = np.random.default_rng(0).normal(size=(5, columns))
    to_lat, to_lon = np.arange(-89.0, 90, 4), centre + np.arange(-179.0, 180, 4)
    result = regrid(values, lat, lon % 360, to_lat, (to_lon + 180) % 360 - 180)
    np.testing.assert_allclose(result, scipy_regrid(values, lat, lon, to_lat, to_lon), atol=1e-12)


def test_a_hole_in_a_grid_is_not_bridged():
    axis = np.array([0.0, 1, 2, 3, 30, 31, 32, 33])
    result = regrid(
        np.ones((8, 8)), axis, axis, np.array([1.5, 3, 15, 30]), np.array([1.5, 3, 15, 30])
    )
    inside = np.array([True, True, False, True])
    np.testing.assert_array_equal(np.isfinite(result), np.outer(inside, inside))


def test_the_last_rows_of_a_global_grid_cover_the_poles():
    lat, lon = np.arange(-87.5, 90, 5), np.arange(0.0, 360, 90)
    result = regrid(np.outer(lat, np.ones(4)), lat, lon, np.array([-90.0, 89.0]), lon)
    np.testing.assert_array_equal(result[:, 0], [-87.5, 87.5])


def test_its_own_grid_in_float32_changes_nothing_even_beside_nan():
    lat, lon = 45.1 + np.arange(6) / 12, -74.3 + np.arange(7) / 12
    values = np.random.default_rng(0).normal(size=(2, 6, 7)).astype(np.float32)
    values[:, 2, 3] = np.nan
    result = regrid(values, lat, lon, lat.astype(np.float32), (lon % 360).astype(np.float32))
    np.testing.assert_array_equal(result, values, strict=True)


def test_a_repeated_meridian_is_one_meridian():
    lat, lon = np.array([0.0, 10.0]), np.arange(0.0, 361, 90)
    values = np.array([[0.0, 1, 2, 3, 0]] * 2)
    np.testing.assert_allclose(
        regrid(values, lat, lon, lat, np.array([-45.0, 45.0]))[0], [1.5, 0.5]
    )
