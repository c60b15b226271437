"""Period means against direct calculations with xarray, in every calendar and stamping."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xclimens
from tests.support import computing_nothing, oracle
from xclimens import DataWarning
from xclimens.ensemble.averages import climatology
from xclimens.ensemble.fields import read_field

PERIODS = {"baseline": (1961, 1970), "future": (1981, 1990)}


def series(freq="MS", calendar="standard", start=1960, stop=1991, use_cftime=True):
    time = xr.date_range(
        f"{start:04d}-01-01",
        f"{stop + 1:04d}-01-01",
        freq=freq,
        calendar=calendar,
        use_cftime=use_cftime,
        inclusive="left",
    )
    tas = xr.DataArray(
        np.random.default_rng(0).normal(280, 1, (3, len(time), 2)),
        coords={"model": list("abc"), "time": time, "region": ["north", "south"]},
        name="tas",
        attrs={"units": "K"},
    )
    return tas.copy(data=(tas + 10 * np.cos(tas.time.dt.month / 2)).values)


def direct(data, period, months=range(1, 13), monthly=True):
    """Each year's mean by brute force, then their mean."""
    months, yearly = list(months), []
    year = data.time.dt.year + (data.time.dt.month > months[-1])
    for target in range(period[0], period[1] + 1):
        part = data.isel(time=(year == target) & data.time.dt.month.isin(months))
        weight = part.time.dt.days_in_month if monthly else xr.ones_like(part.time, float)
        yearly.append(part.weighted(weight).mean("time"))
    return xr.concat(yearly, "year").mean("year").transpose("model", ...)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian", "all_leap"])
@pytest.mark.parametrize("freq", ["MS", "D"])
@pytest.mark.parametrize(("season", "months"), [(None, range(1, 13)), ("DJF", [12, 1, 2])])
def test_means_match_a_direct_calculation(calendar, freq, season, months):
    data = series(freq, calendar, stop=1970)
    found = data.ens.periods(baseline=(1961, 1964), future=(1967, 1970), season=season)
    expected = direct(data, (1961, 1964), months, monthly=freq == "MS")
    np.testing.assert_allclose(found.present, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("season", "months"),
    [
        ("jjas", [6, 7, 8, 9]),
        ([1, 2, 12], [12, 1, 2]),
        ([1, 7], [1, 7]),
        ([11, 2], [11, 2]),
        ("ONDJFMAMJJAS", [10, 11, 12, *range(1, 10)]),
    ],
)
def test_other_seasons(season, months):
    found = series().ens.periods(season=season, **PERIODS)
    np.testing.assert_allclose(found.future, direct(series(), PERIODS["future"], months))


@pytest.mark.parametrize("start", [1, 2290])
def test_dates_that_datetime64_cannot_hold(start):
    data = series(calendar="noleap", start=start, stop=start + 9)
    found = data.ens.periods(baseline=(start, start + 4), future=(start + 5, start + 9))
    np.testing.assert_allclose(found.present, direct(data, (start, start + 4)))


@pytest.mark.parametrize("use_cftime", [True, False])
@pytest.mark.parametrize("stamp", ["middle", "end", "next"])
def test_a_month_is_the_same_however_it_is_stamped(stamp, use_cftime):
    data = series(use_cftime=use_cftime)
    edges = xr.date_range("1960", periods=data.time.size + 1, freq="MS", use_cftime=use_cftime)
    time = {
        "middle": edges[:-1] + datetime.timedelta(14.5),
        "end": edges[1:] - datetime.timedelta(1),
        "next": edges[1:],
    }[stamp]
    ds = data.assign_coords(time=time).to_dataset()
    ds["time_bnds"] = ("time", "bnds"), np.stack([edges[:-1], edges[1:]], axis=1)
    expected = data.ens.periods(season="DJF", **PERIODS)
    xr.testing.assert_equal(ds.ens.periods(season="DJF", **PERIODS), expected)
    if stamp == "next":
        with pytest.warns(DataWarning, match="next month's start"):
            ds.tas.ens.periods(**PERIODS)


@pytest.mark.parametrize(
    "baseline",
    [
        slice(1961, 1970),
        slice("1961", "1970"),
        ("1961-01-01", "1970-12-31"),
        [1961, 1970],
        slice("1960-12-01", "1970-02-28"),
        slice(pd.Timestamp("1960-09-01"), "1970-06"),
    ],
)
def test_ways_to_write_a_period(baseline):
    found = series().ens.periods(baseline=baseline, future=slice(1981, None), season="DJF")
    np.testing.assert_allclose(found.present, direct(series(), (1961, 1970), [12, 1, 2]))
    np.testing.assert_allclose(found.future, direct(series(), (1981, 1991), [12, 1, 2]))


def test_a_winter_cut_by_the_start_of_the_record_is_dropped():
    found = series().ens.periods(baseline=(1960, 1963), future=(1981, 1990), season="DJF")
    np.testing.assert_allclose(found.present, direct(series(), (1961, 1963), [12, 1, 2]))


def test_integer_years():
    data = series("YS")
    found = data.groupby("time.year").mean().ens.periods(**PERIODS)
    np.testing.assert_allclose(found.present, data.sel(time=slice("1961", "1970")).mean("time"))


def test_a_model_is_used_where_it_covers_enough_and_named_where_not():
    data = series()
    data.loc["a", "1990-07":] = np.nan
    data.loc["b", "1989-07":, "south"] = np.nan
    with pytest.warns(DataWarning, match=r"years: b \(in 1 of 2 cells\)\.") as caught:
        found = data.ens.periods(**PERIODS)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    np.testing.assert_allclose(found.future[0], direct(data, (1981, 1989))[0])
    assert found.left_out.values.tolist() == [[False, False], [False, True], [False, False]]
    lenient = data.ens.periods(min_coverage=0.8, **PERIODS)
    np.testing.assert_allclose(lenient.future[1, 1], direct(data, (1981, 1988))[1, 1])


def test_daily_data_may_miss_a_day_but_not_a_fortnight():
    data = series("D", use_cftime=False)
    data.loc[:, "1964-02-29"] = np.nan
    data.loc[:, "1985-01-01":"1985-01-14"] = np.nan
    found = data.ens.periods(**PERIODS)
    np.testing.assert_allclose(found.present, direct(data, (1961, 1970), monthly=False))
    yearly = data.groupby("time.year").mean().sel(year=slice(1981, 1990)).drop_sel(year=1985)
    np.testing.assert_allclose(found.future, yearly.mean("year"))


def test_float32_is_accumulated_in_float64():
    data = series("D").astype(np.float32)
    xr.testing.assert_equal(data.ens.periods(**PERIODS), data.astype(float).ens.periods(**PERIODS))


@pytest.mark.parametrize("chunks", [{"time": 1}, {"time": 17, "model": 2}, {"region": 1}])
@pytest.mark.parametrize("season", [None, "DJF"])
def test_chunks_change_no_bit(chunks, season):
    data = series().drop_sel(time=series().time.sel(time="1965"))
    options = {"obs": data.isel(model=0, drop=True) + 0.5, "season": season, "min_coverage": 0.7}
    with computing_nothing():
        lazy = data.chunk(chunks).ens.periods(**options, **PERIODS)
    xr.testing.assert_identical(lazy.compute(), data.ens.periods(**options, **PERIODS))


@pytest.mark.parametrize("chunks", [-1, 192, (6, 372, 6)], ids=["shared", "own", "inner"])
def test_periods_that_fill_much_of_a_chunk_change_no_bit(chunks):
    data, periods = series(), {"baseline": (1961, 1975), "future": (1976, 1990)}
    oracle("dask")
    lazy = data.chunk(time=chunks).ens.periods(**periods)
    xr.testing.assert_identical(lazy.compute(), data.ens.periods(**periods))


class File:
    """Notes how many time steps each read of ``values`` takes."""

    def __init__(self, values):
        self.values, self.steps = values, []
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, at):
        self.steps.append(self.values[at].shape[1])
        return self.values[at]


def test_a_short_period_is_all_that_is_read_of_a_long_chunk():
    data = series()
    file = File(data.values)
    lazy = data.copy(data=oracle("dask.array").from_array(file, -1, meta=np.ndarray))
    climatology(read_field(lazy), (1961, 1965)).compute()
    assert file.steps == [60]


def test_the_default_standard_error_is_that_of_autocorrelated_noise_about_a_trend():
    rng, years, phi = np.random.default_rng(0), np.arange(1801, 2001), 0.5
    noise = rng.normal(size=(len(years), 400))
    noise[0] /= np.sqrt(1 - phi**2)
    for t in range(1, len(years)):
        noise[t] += phi * noise[t - 1]
    obs = xr.DataArray(noise + 0.05 * years[:, None], {"year": years, "site": np.arange(400)})
    models = xr.concat([obs + 1, obs - 1], "model")
    found = models.ens.periods(obs=obs, baseline=(1801, 2000), future=(1971, 2000))
    assert found.obs_se.mean() == pytest.approx(1 / (1 - phi) / np.sqrt(len(years)), rel=0.05)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"future": (2070, 2099)}, "outside 'tas', which spans 1960-01 to 1991-12"),
        (None, {"future": (1985, 1999)}, "has 7 of those 15 years"),
        (None, {"future": (1990, 1981)}, "ends before it starts"),
        (None, {"future": 1990}, "first and last year"),
        (None, {"future": ("1981", "soon")}, "neither a year nor a date"),
        (None, {"future": None}, "Give both periods"),
        (None, {"season": "winter"}, "not a run of month initials"),
        (None, {"season": "J"}, "could start in several months"),
        (None, {"season": (6, 8)}, "could mean a range"),
        (None, {"season": [0, 1]}, "from 1 to 12"),
        (None, {"min_coverage": 90}, "min_coverage must be"),
        (None, {"model_dim": "run"}, "not a dimension"),
        (lambda d: d.resample(time="YS").mean(), {"season": "DJF"}, "'tas' is annual"),
        (lambda d: d.resample(time="QS").mean(), {}, "neither daily, monthly nor annual"),
        (lambda d: d.sel(time=d.time.dt.season == "JJA"), {}, r"holds months \[6, 7, 8\]"),
        (lambda d: d.isel(time=[*range(384), 20]), {}, "duplicate times.*1961-09"),
        (lambda d: d.isel(time=0), {}, "needs a time axis"),
        (lambda d: d.drop_vars("time"), {}, "no dates or years"),
        (lambda d: d.rename(model="member_id"), {}, "holds runs of one model"),
        (lambda d: d.assign_coords(model=list("aab")), {}, "repeats a"),
        (lambda d: d.where(d.time.dt.year != 1965, -999), {}, "'tas' holds -999"),
        (lambda d: d.where(d < 291, -999.9).assign_attrs(units="mm/day"), {}, "holds -999.9"),
        (
            lambda d: d.sel(region="north"),
            {"obs": series().sel(model="a", region="south")},
            "is for region 'south', and the models for 'north'",
        ),
        (lambda d: d.assign_attrs(scale_factor=0.01), {}, "still packed"),
        (lambda d: xr.Dataset({"tas": d, "pr": d}), {}, "Several variables fit: tas, pr"),
        (
            lambda d: d.assign_coords(time=("time", np.arange(384), {"units": "days since 1960"})),
            {},
            "Decode it",
        ),
    ],
)
def test_errors_name_the_cause(change, options, message):
    data = change(series()) if change else series()
    with pytest.raises(ValueError, match=message):
        data.ens.periods(**{**PERIODS, **options})


def test_observed_climatologies_need_a_standard_error_and_get_no_offset_on_it():
    obs = xr.DataArray([44.0, 50.0], {"region": ["south", "north"]}, attrs={"units": "degF"})
    with pytest.raises(ValueError, match="Pass obs_se="):
        series().ens.periods(obs=obs, **PERIODS)
    error = xr.DataArray(0.9, attrs={"units": "degF"})
    found = series().ens.periods(obs=obs, obs_se=error, **PERIODS)
    np.testing.assert_allclose(found.obs, [283.15, 273.15 + 12 / 1.8])
    np.testing.assert_allclose(found.obs_se, 0.5)
    with pytest.warns(DataWarning, match="read in the models' units"):
        series().ens.periods(obs=obs, obs_se=0.9, **PERIODS)


def test_observations_with_several_variables_say_how_to_choose():
    data = series()
    obs = xr.Dataset({"tmp": data[0], "stn": data[0] * 0}).drop_vars("model")
    with pytest.raises(ValueError, match=r"tmp, stn\. Pass one variable"):
        data.ens.periods(obs=obs, **PERIODS)


def test_a_model_left_in_other_units_of_precipitation_is_named():
    rain = (series() / 100).assign_attrs(units="mm/day")
    rain.ens.periods(**PERIODS)
    rain[1] /= 86400  # As after xr.concat, which keeps the first model's attributes.
    with pytest.warns(DataWarning, match=r"baselines of b are .*kg m-2 s-1"):
        rain.ens.periods(**PERIODS)


def test_models_rescaled_without_their_units_do_not_pass_against_observations():
    rain = (series() / 100).assign_attrs(units="mm/day")
    obs = rain.isel(model=0, drop=True)
    rain.ens.periods(obs=obs, obs_se=0.1, **PERIODS)
    stale = rain.assign_attrs(units="kg m-2 s-1")
    with pytest.warns(DataWarning, match="about 86400 from the models"):
        stale.ens.periods(obs=obs, obs_se=xr.DataArray(0.1), **PERIODS)


@pytest.mark.parametrize("dim", ["realization", "member"])
def test_the_spread_of_an_ensemble_of_observations_joins_their_error(dim):
    ds, offsets = xclimens.datasets.simulate_regions(), xr.DataArray([-0.3, 0.0, 0.3], dims=dim)
    years = {"baseline": (1961, 1990), "future": (2070, 2099)}
    one = ds.ens.periods(**years)
    several = ds.ens.periods(obs=(ds.tas_obs + offsets).assign_attrs(ds.tas_obs.attrs), **years)
    np.testing.assert_allclose(several.obs, one.obs)
    np.testing.assert_allclose(several.obs_se, np.hypot(one.obs_se, 0.3))
