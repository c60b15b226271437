import numpy as np
import pytest
import xarray as xr

import xclimens
from tests.support import oracle
from xclimens import DataWarning

PERIODS = {"baseline": (1961, 1990), "future": (2070, 2099)}
TRAIN = (1971, 2010)


@pytest.fixture(scope="module")
def grid():
    """Yearly fields on rows of unequal area, in which past and future warming go together."""
    rng = np.random.default_rng(0)
    year, models = np.arange(1951, 2100), 16
    rate = 0.02 * (1 + 0.25 * rng.normal(size=(models + 1, 1, 1, 1)))
    values = 288 + rng.normal(size=(models + 1, 1, 4, 3)) + rate * (year - 1951)[:, None, None]
    values += 0.2 * rng.normal(size=values.shape)
    return xr.Dataset(
        {
            "tas": (("model", "year", "lat", "lon"), values[1:], {"units": "K"}),
            "tas_obs": (("year_obs", "lat", "lon"), values[0, 5:65], {"units": "K"}),
        },
        coords={
            "model": [f"m{k}" for k in range(models)],
            "year": year,
            "year_obs": year[5:65],
            "lat": [10.0, 30, 50, 70],
            "lon": [0.0, 120, 240],
        },
    )


def fit_of(ds, **options):
    return ds.ens.climwip(**{**PERIODS, "train": TRAIN, **options})


def by_the_formula(ds, sigma_d, sigma_s):
    def diagnostics(data):
        data = data.sel(year=slice(*TRAIN))
        return data.mean("year"), data.polyfit("year", 1).polyfit_coefficients.sel(degree=1)

    def rms(difference):
        return np.sqrt((difference**2).weighted(np.cos(np.radians(ds.lat))).mean(["lat", "lon"]))

    d = s = 0
    observed = diagnostics(ds.tas_obs.rename(year_obs="year"))
    for models, obs in zip(diagnostics(ds.tas), observed, strict=True):
        to_obs, between = rms(models - obs).values, rms(models - models.rename(model="b")).values
        d += to_obs / np.median(to_obs) / 2
        s += between / np.median(between[between > 0]) / 2
    weight = np.exp(-((d / sigma_d) ** 2)) / np.exp(-((s / sigma_s) ** 2)).sum(axis=1)
    return d, s, weight / weight.sum()


def change_of(tas):
    before, after = (tas.sel(year=slice(*years)).mean("year") for years in PERIODS.values())
    return after - before


def test_the_weights_follow_the_formula(grid):
    fit = fit_of(grid, sigma_performance=0.6, sigma_independence=0.7)
    d, s, weight = by_the_formula(grid, 0.6, 0.7)
    np.testing.assert_allclose(fit.distance, d)
    np.testing.assert_allclose(fit.model_distance, s)
    np.testing.assert_allclose(fit.weight, weight)
    product = fit.performance * fit.independence
    np.testing.assert_allclose(product / product.sum(), weight)
    np.testing.assert_allclose(fit.change, change_of(grid.tas).weighted(fit.weight).mean("model"))


def test_sigma_is_the_smallest_at_which_the_perfect_models_are_covered(grid):
    change = change_of(grid.tas).weighted(np.cos(np.radians(grid.lat))).mean(["lat", "lon"]).values
    sigmas, inside = np.arange(10, 201) / 100, []
    for k in range(len(change)):
        obs = grid.tas.isel(model=k, drop=True).rename(year="year_obs")
        others = grid[["tas"]].drop_isel(model=k).assign(tas_obs=obs)
        d, s, _ = by_the_formula(others, 1, 0.5)
        weight = np.exp(-((d / sigmas[:, None]) ** 2)) / np.exp(-((s / 0.5) ** 2)).sum(axis=1)
        below = weight @ (np.delete(change, k) < change[k]) / weight.sum(axis=1)
        inside.append((below > 0.1) & (below < 0.9))
    coverage = np.mean(inside, axis=0)
    first = np.flatnonzero(coverage >= 0.8)[0]
    fit = fit_of(grid)
    assert first > 0
    assert fit.sigma_performance == sigmas[first]
    assert fit.perfect_model_coverage == pytest.approx(coverage[first])


def test_a_small_ensemble_reports_the_coverage_that_it_could_reach(grid):
    few = grid.isel(model=slice(6))
    reached = fit_of(few).ens.summary().perfect_model_coverage
    assert reached <= 4 / 6  # The warmest and the coolest are never inside.
    for sigma in (0.2, 0.5, 1, 2):
        assert fit_of(few, sigma_performance=sigma).perfect_model_coverage <= reached


def test_a_near_copy_shares_its_originals_weight(grid):
    options = {"sigma_performance": 100, "sigma_independence": 0.05}
    copy = (grid.tas.isel(model=[0]) + 1e-4).assign_coords(model=["copy"])
    fit = fit_of(xr.concat([grid.tas, copy], "model"), obs=grid.tas_obs, **options)
    np.testing.assert_allclose(16 * fit.weight, [0.5, *[1] * 15, 0.5], rtol=1e-3)


def test_a_tiny_sigma_picks_the_closest_model(grid):
    fit = fit_of(grid, sigma_performance=1e-3)
    assert fit.weight[fit.distance.argmin("model")] == 1


def test_units_order_and_chunks_do_not_matter(grid):
    oracle("dask")
    obs = (grid.tas_obs * 1.8 - 459.67).assign_attrs(units="degF").sortby("lat", ascending=False)
    other = fit_of(grid.tas.transpose("lon", "year", ...).chunk(year=40, model=5), obs=obs)
    np.testing.assert_allclose(other.weight, fit_of(grid).weight, rtol=1e-8)


def test_train_defaults_to_the_shared_years_and_need_not_hold_the_baseline(grid):
    late = grid.sel(year_obs=slice(1985, None))
    fit = fit_of(late, train=None)
    assert fit.attrs["train"] == "1985 to 2015"
    xr.testing.assert_equal(fit.weight, fit_of(grid, train=(1985, 2015)).weight)


def test_the_rounding_left_in_anomalies_is_not_a_diagnostic(grid):
    tas = grid.tas - grid.tas.sel(year=slice(*TRAIN)).mean("year")
    obs = grid.tas_obs - grid.tas_obs.sel(year_obs=slice(*TRAIN)).mean("year_obs")
    jitter = 1e-6 * xr.DataArray(np.arange(16), dims="model")
    fits = [fit_of(tas + shift, obs=obs) for shift in (0, jitter)]
    np.testing.assert_allclose(fits[0].weight, fits[1].weight)


def test_models_are_compared_over_the_observed_years_only(grid):
    gappy = grid.assign(tas_obs=grid.tas_obs.where(grid.year_obs != 2009))
    spiked = gappy.assign(tas=grid.tas.where((grid.year != 2009) | (grid.model != "m3"), 320))
    xr.testing.assert_equal(fit_of(gappy).weight, fit_of(spiked).weight)


def test_gaps_leave_a_model_out_only_where_they_are(grid):
    hole = (grid.model == "m2") & (grid.lat == 10) & (grid.year > 2050)
    late = (grid.model == "m5") & (grid.year > 1995) & (grid.year < 2010)
    ds = grid.assign(tas=grid.tas.where(~hole & ~late & (grid.lon != 0)))
    with pytest.warns(DataWarning) as caught:
        fit = fit_of(ds)
    assert ["m2" in str(w.message) for w in caught] == [True, False, False]
    area = np.cos(np.radians(grid.lat.values))
    assert f"rest on {area[1:].sum() / area.sum():.0%} of the observed" in str(caught[2].message)
    assert "m5" in str(caught[1].message)
    assert fit.weight.sel(model="m5") == 0
    assert fit.weight.sum() == pytest.approx(1)
    expected = change_of(ds.tas).weighted(fit.weight).mean("model")
    np.testing.assert_allclose(fit.change, expected)
    table = fit.ens.summary()
    np.testing.assert_array_equal(table.p50.isnull(), expected.isnull())
    np.testing.assert_array_equal(table.n_models.sel(lon=120), [14, 15, 15, 15])
    np.testing.assert_array_equal(table.n_left_out.sel(lon=120), [2, 1, 1, 1])


def test_observed_anomalies_beside_absolute_models_warn_in_one_series(grid):
    means = grid.mean(["lat", "lon"]) - 273.15
    series = xr.Dataset({name: data.assign_attrs(units="degC") for name, data in means.items()})
    fit_of(series)
    anomalies = (series.tas_obs - series.tas_obs.mean()).assign_attrs(units="degC")
    with pytest.warns(DataWarning, match="far outside the models'"):
        fit_of(series.assign(tas_obs=anomalies))


def test_scenarios_are_looped_over_and_a_single_series_will_do(grid):
    other = grid.tas.isel(model=slice(None, None, -1)).assign_coords(model=grid.model)
    both = xr.concat([grid.tas, other], "scenario")
    fit = fit_of(both, obs=grid.tas_obs)
    np.testing.assert_allclose(fit.weight.isel(scenario=0), fit_of(grid).weight)
    np.testing.assert_allclose(fit.weight.isel(scenario=1), fit_of(grid).weight[::-1])
    one = fit_of(grid.isel(lat=0, lon=0))
    np.testing.assert_allclose(one.weight, fit_of(grid.isel(lat=[0], lon=[0])).weight)


def test_a_climatology_is_the_only_diagnostic(grid):
    before = slice(*PERIODS["baseline"])
    obs = grid.tas_obs.sel(year_obs=before).mean("year_obs", keep_attrs=True)
    fit = fit_of(grid, obs=obs, train=None)
    error = (grid.tas.sel(year=before).mean("year") - obs) ** 2
    distance = error.weighted(np.cos(np.radians(grid.lat))).mean(["lat", "lon"]) ** 0.5
    np.testing.assert_allclose(fit.distance, distance / distance.median())
    with pytest.raises(ValueError, match="train= cannot apply"):
        fit_of(grid, obs=obs)


def test_the_result_survives_a_file(grid, tmp_path):
    oracle("netCDF4")
    fit = fit_of(grid)
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "fit.nc").ens.summary(), fit.ens.summary())
    assert all({"long_name", "units"} <= set(data.attrs) for data in fit.values())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds.isel(model=[0, 1]), {}, "at least 3 models"),
        (lambda ds: ds[["tas"]], {}, "no observations"),
        (lambda ds: ds, {"sigma_performance": 0}, "sigma_performance must be"),
        (lambda ds: ds, {"train": (2000, 2001)}, "too few for a trend"),
        (lambda ds: ds, {"train": (2000, 2050)}, "train .* is outside"),
        (lambda ds: ds.assign_coords(year_obs=ds.year_obs - 200), {"train": None}, "share 0"),
        (lambda ds: ds.assign(tas_obs=ds.tas_obs.drop_attrs() - 273), {}, "in K"),
    ],
)
def test_bad_input_is_named(grid, change, options, message):
    with pytest.raises(ValueError, match=message):
        xclimens.climwip(change(grid), **{**PERIODS, "train": TRAIN, **options})


def test_identical_models_are_flagged(grid):
    twins = xr.concat([grid.tas, grid.tas[:1].assign_coords(model=["twin"])], "model")
    with pytest.warns(DataWarning, match="m0 and twin"):
        fit = fit_of(twins, obs=grid.tas_obs)
    assert (fit.ens.summary().n_duplicate == 2).all()


def test_an_uncalibrated_sigma_that_leaves_one_model_is_pointed_out(grid):
    # Of four models, the highest and the lowest are never covered.
    few = grid.isel(model=range(4))
    near = few.tas.isel(model=0, drop=True) + 0.01
    with pytest.warns(DataWarning, match="could not be calibrated"):
        fit = fit_of(few, obs=near)
    assert fit.perfect_model_coverage <= 0.5
    assert fit.weight[0] > 0.75
