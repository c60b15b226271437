import numpy as np
import pytest
import xarray as xr

from xclimens.datasets import simulate_fields


def test_observations_are_the_truth_with_gaps():
    ds = simulate_fields(missing=0.25)
    xr.testing.assert_identical(ds, simulate_fields(missing=0.25))
    seen = ds.tas_obs.notnull().values
    assert seen.mean() == pytest.approx(0.75, abs=0.001)
    np.testing.assert_array_equal(ds.tas_obs.values[seen], ds.true_tas.values[:60][seen])
    assert simulate_fields(missing=0).tas_obs.notnull().all()
    assert "Simulated" in ds.attrs["source"]


def test_the_truth_shares_each_models_weather_by_its_weight():
    ds = simulate_fields(resolution=10)
    models, truth = ds.tas.diff("time"), ds.true_tas.diff("time")
    slope = (models * truth).mean(truth.dims) / (models**2).mean(truth.dims)
    np.testing.assert_allclose(slope, ds.true_weight, atol=0.02)


def test_noise_range_sets_the_correlation():
    def neighbours(noise_range):
        steps = simulate_fields(noise_range=noise_range).tas.sel(lat=0).diff("time")
        return float(xr.corr(steps, steps.roll(lon=1)))

    assert neighbours(0) == pytest.approx(0, abs=0.05)
    assert neighbours(4000) == pytest.approx(np.exp(-((2213 / 4000) ** 2)), abs=0.08)


def test_observations_must_fall_within_the_years():
    with pytest.raises(ValueError, match="last_observed"):
        simulate_fields(years=(1900, 2000))
