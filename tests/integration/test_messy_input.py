"""Each messy form of input, given to each method: the clean result, or a message that says why."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.integration.cases import (
    METHODS,
    MODELS,
    SMALL_AND_SHORT,
    assert_same,
    clean,
    ensemble,
    in_units,
    run,
    takes_obs,
)
from tests.support import oracle
from xclimens import DataWarning

pytestmark = SMALL_AND_SHORT


def past_2262(ds):
    def later(dim):
        return xr.date_range("2360", periods=ds.sizes[dim], freq="MS", use_cftime=True)

    periods = {"baseline": (2361, 2380), "future": (2401, 2420), "train": (2361, 2390)}
    return ds.assign_coords(time=later("time"), time_obs=later("time_obs")), periods


def stamped_next_month(ds):
    ends = ds.indexes["time"] + pd.offsets.MonthBegin()
    ds = ds.assign(time_bnds=(("time", "bnds"), np.stack([ds.time, ends], axis=1)))
    return ds.assign_coords(time=("time", ends, {"bounds": "time_bnds"}))


def western_longitudes(data):
    return data.assign_coords(lon=(data.lon + 180) % 360 - 180).sortby("lon")


def foreign_obs(ds):
    obs = western_longitudes(ds.tas_obs).isel(lat=slice(None, None, -1)).transpose()
    obs = obs.assign_coords(lat=obs.lat.astype("f4"), lon=obs.lon.astype("f4"), height=1.5)
    obs = in_units(obs.rename(lat="latitude", lon="longitude", time_obs="time"), "Celsius")
    return ds.tas.assign_coords(height=2.0), {"obs": obs.to_dataset(name="tmp")}


def like_intake_esm(ds):
    runs = xr.concat([ds.tas, ds.tas * np.nan], pd.Index(["r1", "r2"], name="member_id"))
    return ds.assign(tas=runs.assign_attrs(units="K")).rename(model="source_id")


def like_xclim(ds):
    runs = {name: ds[["tas"]].sel(model=name, drop=True) for name in MODELS}
    return oracle("xclim.ensembles").create_ensemble(runs), {"obs": ds.tas_obs}


SAME = {
    "julian calendar": lambda ds: ds.assign_coords(time=ds.tas.convert_calendar("julian").time),
    "dates past 2262": past_2262,
    "stamped mid-month": lambda ds: ds.assign_coords(time=ds.time + np.timedelta64(350, "h")),
    "stamped at the month's end": lambda ds: ds.assign_coords(
        time=ds.indexes["time"] + pd.offsets.MonthEnd()
    ),
    "stamped next month, with bounds": stamped_next_month,
    "unsorted times": lambda ds: ds.roll(time=100, time_obs=7, roll_coords=True),
    "periods as dates": lambda ds: (ds, {"baseline": slice("1961-01-01", "1980-12-31")}),
    "models in degC": lambda ds: ds.assign(tas=in_units(ds.tas, "degC")),
    "all in degF": lambda ds: ds.assign({name: in_units(ds[name], "degF") for name in ds}),
    "float32": lambda ds: ds.astype(np.float32),
    "longitudes from -180": western_longitudes,
    "descending latitude": lambda ds: ds.isel(lat=slice(None, None, -1)),
    "long coordinate names": lambda ds: ds.rename(lat="latitude", lon="longitude"),
    "time last": lambda ds: ds.transpose("lon", "model", "lat", ...),
    "observations from elsewhere": foreign_obs,
    "extra variables": lambda ds: ds.assign(
        orog=ds.lat * ds.lon, lat_bnds=ds.lat + xr.DataArray([-15, 15], dims="bnds"), crs=0
    ),
    "members padded with NaN": like_intake_esm,
    "from xclim": like_xclim,
    "chunked": lambda ds: ds.chunk(time=200, lat=3),
}


def apply(form, ds):
    changed = form(ds)
    return changed if isinstance(changed, tuple) else (changed, {})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", SAME)
def test_a_messy_form_gives_the_clean_result(form, method):
    if form == "chunked":
        oracle("dask")
    ds, options = apply(SAME[form], ensemble())
    before = ds.copy(deep=True)
    assert_same(method, run(method, ds, **options).compute(), clean(method))
    xr.testing.assert_identical(ds, before)


def winter_means(data):
    time = next(dim for dim in data.dims if dim.startswith("time"))
    days = data[time].dt.days_in_month.where(data[time].dt.season == "DJF", 0)
    year = (data[time].dt.year + (data[time].dt.month == 12)).rename("winter")
    means = (data * days).groupby(year).sum() / days.groupby(year).sum()
    return means[{"winter": slice(1, -1)}].rename(winter=time).assign_attrs(units="K")


@pytest.mark.parametrize("method", [name for name in METHODS if not name.startswith("ar_")])
@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_winters_in_any_calendar_equal_their_means_along_integer_years(calendar, method):
    ds = ensemble()
    months = xr.date_range(
        "1960", periods=ds.time.size, freq="MS", calendar=calendar, use_cftime=True
    )
    ds = ds.assign_coords(time=months)
    yearly = xr.Dataset({name: winter_means(data) for name, data in ds.items()})
    assert_same(method, run(method, ds, season="DJF"), run(method, yearly))


def spoil(value, name="tas"):
    def form(ds):
        ds[name][{"lat": 1, "lon": 1, "time" if name == "tas" else "time_obs": 30}] = value
        return ds

    return form


def other_obs(change):
    return lambda ds: (ds.tas, {"obs": change(ds.tas_obs)})


def without_units(ds):
    return ds.assign(tas_obs=ds.tas_obs - 273.15).drop_attrs()


REFUSED = {
    "a season of annual data": (
        lambda ds: (
            ds.isel(time=slice(6, None, 12), time_obs=slice(6, None, 12)),
            {"season": "DJF"},
        ),
        "is annual",
    ),
    "a period outside the record": (
        lambda ds: (ds, {"baseline": (1901, 1930), "train": (1901, 1930)}),
        "1960-01 to",
    ),
    "a misspelt season": (lambda ds: (ds, {"season": "DFJ"}), "month initials"),
    "duplicate times": (lambda ds: ds.isel(time=[*range(732), 40]), "duplicate times.*combine"),
    "an infinity": (spoil(np.inf), "'tas' holds infinite"),
    "a fill value": (spoil(1e20), "'tas' holds 1e\\+20"),
    "two variables": (lambda ds: ds[["tas"]].assign(pr=ds.tas), "Several variables"),
}
REFUSED_OBS = {
    "a fill value in the observations": (spoil(-999, "tas_obs"), "'tas_obs' holds -999"),
    "an amount against a rate": (
        lambda ds: ds.assign(
            tas=ds.tas.assign_attrs(units="kg m-2 s-1"), tas_obs=ds.tas_obs.assign_attrs(units="mm")
        ),
        "amount and the other a rate",
    ),
    "K against degC, without units": (without_units, "in K and the other in degC"),
    "another grid": (
        other_obs(lambda obs: obs.assign_coords(lon=obs.lon + 10)),
        r"combine\(.*grid=",
    ),
    "fewer cells": (
        other_obs(lambda obs: obs.isel(lat=slice(1, None))),
        "lacks 1 of the models' 5",
    ),
    "members alone": (lambda ds: ds.rename(model="member_id"), "runs of one model"),
}


@pytest.mark.parametrize(
    ("form", "method"),
    [(form, method) for form in REFUSED for method in METHODS]
    + [(form, method) for form in REFUSED_OBS for method in METHODS if takes_obs(method)],
)
def test_what_cannot_be_read_is_refused_by_name(form, method):
    change, message = (REFUSED | REFUSED_OBS)[form]
    ds, options = apply(change, ensemble())
    if (method, change) == ("bma", without_units):  # It fits anomalies, in which the gap cancels.
        np.testing.assert_allclose(run(method, ds).change, clean(method).change, atol=1e-3)
        return
    with pytest.raises(ValueError, match=message):
        run(method, ds, **options)


@pytest.mark.parametrize(
    "method", ["rea", "gibbs", "gibbs_multivariate", "bma", "climwip", "evaluate"]
)
def test_one_model_is_too_few(method):
    with pytest.raises(ValueError, match="models"):
        run(method, ensemble().isel(model=[0]))


def one_warning(caught, pattern):
    return sum(bool(re.search(pattern, str(warning.message))) for warning in caught) == 1


@pytest.mark.parametrize("method", [name for name in METHODS if name != "lmc_fsa"])
def test_two_identical_models_are_named(method):
    ds = ensemble()
    ds.tas[4] = ds.tas[1]
    with pytest.warns(DataWarning) as caught:
        run(method, ds)
    assert one_warning(caught, "birch and fir")


@pytest.mark.parametrize("method", ["rea", "gibbs", "gibbs_multivariate", "climwip"])
def test_a_model_that_ends_too_early_is_named_and_weighs_nothing(method):
    ds = ensemble()
    ds.tas.loc["cedar", "2010":] = np.nan
    with pytest.warns(DataWarning) as caught:
        fit = run(method, ds)
    assert one_warning(caught, "Left out.*cedar")
    assert (fit.weight.sel(model="cedar") == 0).all()
    assert_same(method, fit, run(method, ds.drop_sel(model="cedar")))


@pytest.mark.parametrize("method", METHODS)
def test_masked_cells_are_nan_and_leave_the_others_alone(method):
    ds = ensemble()
    masked = run(method, ds.where(ds.lat < 60))
    assert_same(method, masked, run(method, ds.isel(lat=slice(-1))))
    assert masked[METHODS[method][2][0]].isel(lat=-1).isnull().all()
    assert "weight" not in masked or masked.weight.notnull().all()


def test_lmc_fsa_says_when_it_has_too_many_loadings_for_the_cells():
    # Varying loadings for six models are 63 coefficients, and there are only 30 cells.
    with pytest.raises(ValueError, match=r"6 models at 30 locations.*varying=False"):
        ensemble().ens.lmc_fsa(baseline=(1961, 1980), knots=6, blocks=2, inference="laplace")
