import numpy as np
import xarray as xr

from xclimens.datasets import simulate_daily


def test_the_stated_truth_is_in_the_data():
    ds = simulate_daily()
    step = ds.true_change * (ds.time.dt.year >= 1996)
    by_month = (ds.tas - step).groupby("time.month")
    noise = by_month - by_month.mean()
    # Each tolerance is over four standard errors, for 10,957 days at a correlation of up to 0.8.
    np.testing.assert_allclose(noise.std("time"), 2, atol=0.12)
    np.testing.assert_allclose(
        xr.corr(noise, noise.shift(time=1), "time"), ds.true_correlation, atol=0.035
    )
    left = noise.sel(time=slice("1996", None)).mean("time") - noise.sel(time=slice("1995")).mean(
        "time"
    )
    np.testing.assert_allclose(left, 0, atol=0.5)
    assert (ds.true_change == 0).mean() == 0.5
    assert "simulated" in ds.attrs["source"]


def test_models_and_seed():
    ds = simulate_daily(models=2, lat=1, lon=1, seed=3)
    assert ds.tas.dims == ("model", "time", "lat", "lon")
    assert ds.tas.dtype == np.float32
    xr.testing.assert_identical(ds, simulate_daily(models=2, lat=1, lon=1, seed=3))
    assert not ds.tas.equals(simulate_daily(models=2, lat=1, lon=1, seed=4).tas)
