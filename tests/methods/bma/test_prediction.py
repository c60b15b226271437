import numpy as np
import pytest
import xarray as xr

import xclimens
from tests.kernels.bma import dense
from tests.support import computing_nothing, oracle
from xclimens import DataWarning


def dense_component(fit, ds, k, weights):
    """Mean and variance of the sums `weights` (sum, time, lat, lon), over the draws of model k."""
    one = fit.isel(model=k)
    step = float(fit.knot_time[1] - fit.knot_time[0])
    knots = fit.knot_lat, fit.knot_lon, float(fit.knot_time[0]) + step * np.arange(-30, 40)
    points = np.meshgrid(ds.time.dt.year + 0.5, ds.lat, ds.lon, indexing="ij")
    delta = [float(one[name]) for name in ("kappa", "space_range", "time_range")]
    kernel = dense.kernel_matrix(points, knots, *delta)
    fitted = dense.kernel_matrix([x[:20] for x in points], (*knots[:2], fit.knot_time), *delta)
    kernel *= np.linalg.norm(fitted) / np.linalg.norm(kernel[: len(fitted)])
    y, z = ds.tas[k].values.ravel().astype(float), ds.tas_obs.values.ravel().astype(float)
    seen, weights = np.flatnonzero(np.isfinite(z)), weights.reshape(len(weights), -1)
    past, wanted = kernel[seen], weights @ kernel
    covariance = past @ past.T + float(one.residual_variance) * np.eye(seen.size)
    gain = np.linalg.solve(covariance, past @ wanted.T).T
    kriging_variance = ((wanted - gain @ past) * wanted).sum(axis=1)
    names = "weight", "intercept", "slope", "noise_variance"
    w, a, b, psi = (one[f"{name}_draws"].values.ravel() for name in names)
    lines = a + b * y[:, None]
    means = weights @ lines + gain @ (z[seen, None] - lines[seen])
    mean = np.average(means, axis=1, weights=w)
    variance = np.average((means - mean[:, None]) ** 2, axis=1, weights=w) + kriging_variance
    return mean, variance + np.average(psi, weights=w) * np.square(weights).sum(axis=1)


@pytest.mark.filterwarnings("ignore:The fitted slopes have collapsed")
@pytest.mark.parametrize("gaps", [True, False])
def test_kriging_and_averages_match_dense_formulas(small, gaps):
    ds = small if gaps else small.assign(tas_obs=small.tas_obs.fillna(small.true_tas[:20].values))
    fit = ds.ens.bma(anomalies=False, slope="fit", knots=(3, 4, 3), chains=2, seed=0, workers=1)
    year, area = ds.time.dt.year.values, np.cos(np.radians(ds.lat.values))[:, None] * np.ones(8)
    cells, area = np.eye(32).reshape(32, 4, 8), area[None] / area.sum()
    steps = np.eye(year.size)[(year >= 2005) & (year <= 2024)]
    mean, before = steps.mean(axis=0, keepdims=True), (year <= 2008) / 18
    for options, in_time, in_space in (
        ({}, steps, cells),
        ({"average": "time"}, mean, cells),
        ({"average": "space"}, steps, area),
        ({"average": ["space", "time"]}, mean, area),
        ({"baseline": (1991, 2008)}, steps - before, cells),
        ({"baseline": (1991, 2008), "average": "both"}, mean - before, area),
    ):
        found = fit.ens.predict(ds, period=(2005, 2024), **options)
        assert ("change" if "baseline" in options else "prediction") in found
        found = found.transpose("model", "time", "lat", "lon", missing_dims="ignore").isel(model=1)
        weights = np.einsum("at,bij->abtij", in_time, in_space).reshape(-1, *ds.tas.shape[1:])
        expected = dense_component(fit, ds, 1, weights)
        np.testing.assert_allclose(found.component_mean.values.ravel(), expected[0], 0, 1e-8)
        np.testing.assert_allclose(found.component_sd.values.ravel() ** 2, expected[1], 0, 1e-8)


def test_without_delta_the_change_is_each_models_own(small):
    fit = small.ens.bma(baseline=(1991, 2000), spacetime=False, inference="ml")
    found = fit.ens.predict(small, period=(2041, 2060), average="time")
    tas = small.tas.astype(float)
    change = tas[:, 50:].mean("time") - tas[:, :10].mean("time") + fit.intercept
    xr.testing.assert_allclose(found.component_mean, change)
    xr.testing.assert_allclose(found.change, change.weighted(fit.weight).mean("model"))
    np.testing.assert_allclose(found.component_sd[:, 0, 0] ** 2, fit.noise_variance / 20)
    assert found.change.attrs["units_metadata"] == "temperature: difference"


def test_deltas_variance_neither_vanishes_nor_depends_on_the_request(small, small_fit):
    whole = small_fit.ens.predict(small)
    sd = whole.component_sd.mean(["model", "lat", "lon"])
    assert sd[-10:].min() > sd[:20].max()
    part = small_fit.ens.predict(small.isel(lat=[2], lon=[1, 5]), period=(2012, 2013))
    xr.testing.assert_allclose(part, whole.sel(part.coords), rtol=1e-9)


FORMS = {
    "future only": lambda tas: tas.sel(time=slice("2030", None)),
    "kelvin": lambda tas: (tas.astype(float) + 273.15).assign_attrs(units="K"),
    "future only, in kelvin": lambda tas: (tas[:, 40:].astype(float) + 273.15).assign_attrs(
        units="K"
    ),
    "already anomalies": lambda tas: (tas.astype(float) - tas[:, 0]).assign_attrs(tas.attrs),
    "reordered": lambda tas: tas[::-1, :, ::-1].transpose("lon", "time", "model", "lat"),
    "years": lambda tas: tas.assign_coords(time=tas.time.dt.year),
    "renamed": lambda tas: tas.rename(model="source_id"),
    "extra model": lambda tas: xr.concat([tas, tas[:1].assign_coords(model=["other"])], "model"),
    "members": lambda tas: tas.expand_dims(member=2),
}


@pytest.mark.parametrize("form", FORMS)
def test_new_fields_as_people_have_them(small, small_fit, form):
    options = {"period": (2041, 2060), "average": "time"}
    clean = small_fit.ens.predict(small, **options)
    found = small_fit.ens.predict(FORMS[form](small.tas), **options)
    order = clean.weight.dims
    xr.testing.assert_allclose(found.reindex_like(clean).transpose(*order), clean.transpose(*order))


def test_new_fields_on_another_scale_do_not_pass_for_change(small, small_fit):
    future = small.tas[:, 40:]
    kelvin = (future + 273.15).assign_attrs(units="degC")
    raw = small.ens.bma(anomalies=False, spacetime=False, inference="ml")
    for fit in (small_fit, raw):
        for new in (kelvin, kelvin.drop_attrs(deep=False)):
            with pytest.raises(ValueError, match="one seems to be in K"):
                fit.ens.predict(new)
    with pytest.warns(DataWarning, match="looks like anomalies"):
        small_fit.ens.predict((future - small.tas[:, :20].mean("time")).assign_attrs(units="degC"))
    with pytest.warns(DataWarning, match="only one of the two has a 'units'"):
        small_fit.ens.predict((1000 * small.tas).drop_attrs(deep=False))
    small_fit.ens.predict(future.drop_attrs(deep=False))
    small_fit.ens.predict(future.isel(lat=1, lon=1))


def test_a_place_that_is_273_above_the_rest_is_no_error_without_units(small):
    ds = small.drop_attrs()
    fit = ds.ens.bma(anomalies=False, spacetime=False, inference="ml")
    wetter, plain = (fit.ens.predict(ds.tas + rise).prediction for rise in (273, 0))
    np.testing.assert_allclose(wetter - plain, 273, atol=1e-3)


def test_chunked_fields_on_another_scale_raise_when_computed(small, small_fit):
    oracle("dask")
    kelvin = (small.tas[:, 40:] + 273.15).assign_attrs(units="degC").chunk(lat=2)
    with computing_nothing():
        lazy = small_fit.ens.predict(kelvin, average="time")
    with pytest.raises(ValueError, match="one seems to be in K"):
        lazy.change.compute()


def test_the_fits_own_baseline_changes_nothing(small, small_fit):
    named = small_fit.ens.predict(small, baseline=(1991, 2010))
    xr.testing.assert_identical(named, small_fit.ens.predict(small))


def test_one_fit_serves_several_scenarios(small, small_fit):
    hot = small.tas + (small.time.dt.year > 2030)
    both = xr.concat([small.tas, hot], xr.Variable("scenario", ["low", "high"]))
    found = small_fit.ens.predict(both, period=(2041, 2060), average=("time", "space"))
    np.testing.assert_allclose(found.ens.quantile([0.1, 0.8]).diff("scenario"), 1, atol=1e-5)
    assert found.ens.prob(above=float(found.change.mean())).diff("scenario") > 0.9
    assert found.ens.crps(float(found.change[0])).diff("scenario") > 0
    assert (found.ens.summary().lower < found.change).all()


def test_a_missing_model_hands_on_its_weight(small, small_fit):
    options = {"period": (2041, 2060), "average": "time"}
    with pytest.warns(DataWarning, match="lack sim-1,"):
        without = small_fit.ens.predict(small.isel(model=[1, 2]), **options)
    weight = small_fit.weight[1:] / small_fit.weight[1:].sum()
    np.testing.assert_allclose(without.weight[:, 0, 0], weight)

    tas = small.tas.copy()
    tas[0, -3:, 0] = np.nan
    tas[:, :, 3, 3] = np.nan
    with pytest.warns(DataWarning, match="lack sim-1,"):
        gappy = small_fit.ens.predict(tas, **options)
    xr.testing.assert_allclose(gappy.change[0], without.change[0])
    assert gappy.left_out.sum() == 8
    assert gappy.change.isnull().sum() == gappy.ens.summary().lower.isnull().sum() == 1
    assert (gappy.weight[:, 3, 3] == 0).all()


def test_an_area_mean_skips_masked_cells(small, small_fit):
    masked = small_fit.ens.predict(small.tas.where(small.lon < 0), average="space")
    cut = small_fit.ens.predict(small.sel(lon=slice(None, 0)), average="space")
    xr.testing.assert_allclose(masked, cut)


@pytest.mark.parametrize("average", [None, "time", "space", "both"])
def test_chunked_fields_stay_lazy(small, small_fit, average):
    oracle("dask")
    chunked = small.chunk(model=2, time=25, lat=3, lon=5)
    with computing_nothing():
        lazy = small_fit.ens.predict(chunked, period=(2001, 2040), average=average)
    assert all(variable.chunks is not None for variable in lazy.data_vars.values())
    eager = small_fit.ens.predict(small, period=(2001, 2040), average=average)
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-12)


@pytest.mark.parametrize("store", ["netCDF4", "zarr"])
@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
def test_a_saved_fit_gives_the_same_answers(small, small_fit, store, tmp_path):
    oracle(store)
    path = tmp_path / "fit"
    small_fit.to_zarr(path) if store == "zarr" else small_fit.to_netcdf(path)
    with xr.open_zarr(path) if store == "zarr" else xr.open_dataset(path) as saved:
        for call in (
            xclimens.summary,
            lambda fit: fit.ens.predict(small.tas[:, 40:], average="time"),
            lambda fit: fit.ens.cross_validate(boxes=0, decades=1),
        ):
            xr.testing.assert_equal(call(saved), call(small_fit))


def test_projecting_lasting_biases_warns(small):
    biased = small.assign(tas=small.tas + 3 * np.sin(np.radians(small.lon)).variable)
    fit = biased.ens.bma(anomalies=False, inference="ml")
    fit.ens.predict(biased, period=(2011, 2012))
    with pytest.warns(DataWarning, match="lasting local biases"):
        fit.ens.predict(biased, period=(2041, 2060))


def test_refusals(small, small_fit):
    for call, message in (
        (lambda: small_fit.ens.predict(small, average="area"), "'time', 'space'"),
        (lambda: small_fit.ens.predict(small, average=True), "'time', 'space'"),
        (lambda: small_fit.ens.predict(small, period=(2081, 2100)), "is outside"),
        (lambda: small_fit.ens.predict(small.isel(time=-1)), "no time axis"),
        (lambda: small_fit.ens.predict(small.assign_coords(model=list("abc"))), "none of the"),
        (lambda: small_fit.isel(lat=[0, 1]).ens.predict(small), "cut away"),
        (lambda: small_fit.isel(model=0).ens.predict(small), "one model"),
        (lambda: small_fit.ens.predict(small.tas.drop_vars(["lat", "lon"])), "need 'lat'"),
        (
            lambda: small_fit.ens.predict(small.tas[:, 40:].assign_coords(lon=small.lon + 9)),
            "Include the baseline years",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            call()
