"""The simulated regions hold the truth that they declare."""

import numpy as np
import pytest
import xarray as xr

from xclimens.datasets import simulate_regions


def period_mean(series, first, last):
    time = series[series.dims[-1]]
    days = time.dt.days_in_month * ((time.dt.year >= first) & (time.dt.year <= last))
    return series.weighted(days).mean(time.name)


def test_a_seed_fixes_the_sample():
    xr.testing.assert_identical(simulate_regions(seed=3), simulate_regions(seed=3))
    assert not simulate_regions(seed=3).tas.equals(simulate_regions(seed=4).tas)


def test_it_says_that_it_is_simulated_and_has_one_model_variable():
    ds = simulate_regions(models=1, regions=1)
    assert "Simulated" in ds.attrs["source"]
    assert [name for name in ds if "model" in ds[name].dims] == ["tas"]
    assert np.isfinite(ds.tas).all()


def test_the_models_scatter_about_the_truth():
    ds = simulate_regions(models=600, regions=3)
    baseline = period_mean(ds.tas, 1961, 1990)
    change = period_mean(ds.tas, 2070, 2099) - baseline
    for values, truth in [(baseline, ds.true_baseline), (change, ds.true_change)]:
        families = values.groupby("family").mean()
        error = (families.mean("family") - truth) / families.std("family")
        assert (abs(error) < 4 / np.sqrt(families.sizes["family"])).all()


def test_the_observations_are_the_truth_with_persistent_noise():
    ds = simulate_regions(models=1, regions=400)
    error = period_mean(ds.tas_obs, 1961, 1990) - ds.true_baseline
    assert abs(error.mean()) < 4 * error.std() / np.sqrt(400)
    assert error.std() < 0.3
    months = ds.tas_obs.values[:, :360].reshape(400, 30, 12)
    noise = (months - months.mean(axis=1, keepdims=True)).reshape(400, -1)
    assert 0.25 < np.corrcoef(noise[:, 1:].ravel(), noise[:, :-1].ravel())[0, 1] < 0.5


def test_the_hemispheres_have_opposite_seasons():
    ds = simulate_regions()
    months = ds.tas_obs.groupby("time_obs.month").mean()
    np.testing.assert_array_equal(months.sel(month=7) > months.sel(month=1), ds.lat > 0)


@pytest.mark.parametrize("size", ["models", "regions"])
def test_an_empty_sample_is_refused(size):
    with pytest.raises(ValueError, match=f"{size} must be a whole number"):
        simulate_regions(**{size: 0})
