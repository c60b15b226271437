"""Each messy form of input gives the clean ensemble, or an error that says what to do."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xclimens
from tests.support import computing_nothing, oracle
from xclimens import DataWarning, combine

PERIODS = {"baseline": (2000, 2001), "future": (2003, 2004)}
LAT, LON = np.array([-30.1, 0.1, 30.3]), np.array([10.1, 100.1, 190.1, 280.1])
CALENDARS = ["standard", "noleap", "360_day", "julian", "all_leap"]


def run(seed=0, calendar="standard", freq="MS", first=1999, last=2004):
    """A simulated run with a strong annual cycle, so that a wrong month or weight shows."""
    ends = f"{first}-01-01", f"{last + 1}-01-01"
    time = xr.date_range(*ends, freq=freq, calendar=calendar, use_cftime=True, inclusive="left")
    cycle = 20 * np.cos(np.asarray(time.month) * np.pi / 6)[:, None, None]
    values = 280 + cycle + np.random.default_rng(seed).normal(0, 3, (len(time), 3, 4))
    coords = {"time": time, "lat": LAT, "lon": LON}
    return xr.DataArray(values, coords=coords, name="tas", attrs={"units": "K"})


def years(data, first, last):
    return data.sel(time=slice(str(first), str(last)))


def direct_mean(data, period, months=range(1, 13), daily=False):
    """The mean of yearly means in the run's own calendar, December going with January for DJF."""
    time = data.time.dt
    year = time.year + ((time.month == 12) & (len(months) == 3))
    days = time.month.isin(list(months)) * (1 if daily else time.days_in_month)
    span = range(period[0], period[1] + 1)
    return sum(data.weighted(days * (year == y)).mean("time") for y in span) / len(span)


def assert_period_means(ensemble, runs, daily=False, periods=PERIODS):
    for season, months in [(None, range(1, 13)), ("DJF", [12, 1, 2])]:
        means = ensemble.ens.periods(season=season, **periods)
        for name, data in runs.items():
            for variable, period in zip(["present", "future"], periods.values(), strict=True):
                expected = direct_mean(data, period, months, daily)
                np.testing.assert_allclose(means[variable].sel(model=name), expected, atol=1e-10)


def stamped_at_the_next_start(data):
    following = data.indexes["time"].shift(1, "MS")
    bounds = (("time", "bnds"), np.stack([data.time.values, following.values], axis=1))
    return data.assign_coords(time=following).to_dataset().assign(time_bnds=bounds)


def with_unnamed_axes(data):
    data = data.rename(lat="y", lon="x").drop_vars(["y", "x"])
    return data.assign_coords(
        phi=("y", LAT, {"units": "degrees_north"}), lam=("x", LON, {"units": "degrees_east"})
    )


FORMS = {
    "dataset": lambda d: d.to_dataset(),
    "unnamed": lambda d: d.rename(None),
    "other name": lambda d: d.rename("t2m"),
    "datetime64": lambda d: d.convert_calendar("standard", use_cftime=False),
    "mid-month": lambda d: d.assign_coords(time=d.indexes["time"].shift(14, "D")),
    "month's end": lambda d: d.assign_coords(time=d.indexes["time"].shift(1, "ME")),
    "next start with bounds": stamped_at_the_next_start,
    "other time name": lambda d: d.rename(time="valid_time"),
    "reversed time": lambda d: d.isel(time=slice(None, None, -1)),
    "parts": lambda d: [years(d, 1999, 2001), years(d, 2002, 2004)],
    "parts out of order": lambda d: (years(d, 2002, 2004), years(d, 1999, 2001)),
    "interleaved parts": lambda d: [d[d.time.dt.month <= 6], d[d.time.dt.month > 6]],
    "a part a month": lambda d: [d[[k]] for k in range(len(d))],
    "a last part of one month": lambda d: [d[:-1], d[-1:]],
    "parts in two units": lambda d: [d[:30], (d[30:] - 273.15).assign_attrs(units="deg_C")],
    "Celsius": lambda d: (d - 273.15).assign_attrs(units="Celsius"),
    "degF": lambda d: (d * 1.8 - 459.67).assign_attrs(units="degF"),
    "no units": lambda d: d.drop_attrs(),
    "longitude from -180": lambda d: d.assign_coords(lon=(d.lon + 180) % 360 - 180).sortby("lon"),
    "descending latitude": lambda d: d.sortby("lat", ascending=False),
    "long names": lambda d: d.rename(lat="latitude", lon="longitude"),
    "axes known by their units": with_unnamed_axes,
    "float32 coordinates": lambda d: d.assign_coords(lat=LAT.astype("f4"), lon=LON.astype("f4")),
    "transposed": lambda d: d.transpose("lon", "time", "lat"),
    "scalar height": lambda d: d.assign_coords(height=1.5),
    "height of length one": lambda d: d.expand_dims(height=[1.5]),
    "intake-esm's dimensions": lambda d: d.expand_dims(source_id=["x"], dcpp_init_year=[np.nan]),
    "extras": lambda d: d.to_dataset().assign(
        pr=d * 0, lat_bnds=(("lat", "bnds"), np.c_[LAT - 15, LAT + 15]), crs=0
    ),
}


@pytest.mark.parametrize("lazy", [False, True], ids=["in memory", "chunked"])
@pytest.mark.parametrize("form", FORMS)
def test_a_messy_run_gives_the_clean_ensemble(form, lazy):
    a, b = run(0).assign_coords(height=2.0), run(1)
    if lazy:
        with computing_nothing():
            result = combine({"a": a, "b": FORMS[form](b.chunk(time=25, lon=3))})
        assert result.tas.chunks is not None
    else:
        result = combine({"a": a, "b": FORMS[form](b)})
    expected = xr.DataArray(
        np.stack([a, b]),
        coords={
            "model": ["a", "b"],
            "time": xr.date_range("1999", periods=72, freq="MS"),
            "lat": LAT,
            "lon": LON,
        },
    )
    xr.testing.assert_allclose(result, expected.to_dataset(name="tas"), rtol=0, atol=1e-11)
    assert result.tas.attrs == {"units": "K"}


@pytest.mark.parametrize("form", FORMS)
def test_the_messy_run_may_come_first_and_is_not_modified(form):
    messy = FORMS[form](run(0))
    parts = messy if isinstance(messy, list | tuple) else [messy]
    before = [part.copy(deep=True) for part in parts]
    (result,) = combine({"a": messy, "b": run(0)}).data_vars.values()
    np.testing.assert_allclose(result[0], result[1], atol=1e-11)
    assert result.size == 2 * run(0).size
    for part, copy in zip(parts, before, strict=True):
        xr.testing.assert_identical(part, copy)


@pytest.mark.parametrize("first", [1999, 2299])
def test_monthly_runs_are_averaged_in_their_own_calendars(first):
    runs = {c: run(k, c, first=first, last=first + 5) for k, c in enumerate(CALENDARS)}
    periods = {"baseline": (first + 1, first + 2), "future": (first + 4, first + 5)}
    ensemble = combine(runs)
    assert ensemble.sizes["time"] == 72
    assert_period_means(ensemble, runs, periods=periods)


def test_own_calendars_survive_a_file_and_a_second_combination(tmp_path):
    runs = {c: run(k, c) for k, c in enumerate(CALENDARS)}
    combine(runs).to_netcdf(tmp_path / "ensemble.nc")
    saved = xr.load_dataset(tmp_path / "ensemble.nc")
    assert_period_means(saved, runs)
    assert_period_means(combine({name: saved.sel(model=name) for name in runs}), runs)


@pytest.mark.parametrize("freq", ["MS", "D"])
def test_a_run_may_change_calendar_between_parts(freq):
    past, future = run(0, "noleap", freq, last=2001), run(1, "360_day", freq, first=2002)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No daily axis")
        means = combine({"a": [past, future]}).ens.periods(**PERIODS)
    daily = freq == "D"
    np.testing.assert_allclose(means.present[0], direct_mean(past, (2000, 2001), daily=daily))
    np.testing.assert_allclose(means.future[0], direct_mean(future, (2003, 2004), daily=daily))


@pytest.mark.parametrize(
    ("calendars", "first", "axis"),
    [
        (["standard", "noleap", "julian"], 1999, "proleptic_gregorian"),
        (["standard", "noleap", "julian"], 2099, "julian"),  # Only there is 2100 a leap year.
        (["noleap", "all_leap"], 1999, "all_leap"),
        (["360_day"], 1999, "360_day"),
    ],
)
def test_daily_runs_keep_every_day(calendars, first, axis):
    runs = {c: run(k, c, "D", first, first + 5) for k, c in enumerate(calendars)}
    ensemble = combine(runs)
    assert ensemble.time.dt.calendar == axis
    for name, data in runs.items():
        np.testing.assert_array_equal(ensemble.tas.sel(model=name).dropna("time"), data)
    periods = {"baseline": (first + 1, first + 2), "future": (first + 4, first + 5)}
    assert_period_means(ensemble, runs, daily=True, periods=periods)


@pytest.mark.parametrize("chunks", [None, 100])
def test_daily_runs_beside_a_360_day_one_become_months(chunks):
    runs = {c: run(k, c, "D") for k, c in enumerate(CALENDARS)}
    given = {c: d if chunks is None else d.chunk(time=chunks) for c, d in runs.items()}
    given["noleap"] = [given["noleap"][:410], given["noleap"][410:]]  # Cut in mid-February.
    with computing_nothing(), pytest.warns(DataWarning, match="360_day.*averaged to months"):
        ensemble = combine(given)
    assert ensemble.sizes["time"] == 72
    assert_period_means(ensemble, runs, daily=True)


def test_annual_runs_are_aligned_by_year():
    a, b, c = run(0, freq="YS"), run(1, "360_day", "YE", first=2001), run(2, freq="YS", last=2002)
    by_year = c.assign_coords(time=c.time.dt.year).rename(time="year")
    tas = combine({"a": a, "b": b, "c": by_year}).tas
    assert tas.time.dt.year.values.tolist() == list(range(1999, 2005))
    missing = np.full((2, 3, 4), np.nan)
    np.testing.assert_array_equal(tas, [a, np.r_[missing, b], np.r_[c, missing]])
    assert combine({"c": by_year}).time.values.tolist() == list(range(1999, 2003))


@pytest.mark.parametrize(
    "arrange",
    [list, lambda parts: parts[::-1], lambda parts: xr.concat(parts, "time")],
    ids=["in order", "reversed", "already joined"],
)
def test_the_later_part_wins_an_overlap(arrange):
    past, future = run(0, last=2002), run(1, first=2002)
    with pytest.warns(DataWarning, match="overlap in b, and the later") as caught:
        tas = combine({"a": run(2), "b": arrange([past, future])}).tas
    assert len(caught) == 1
    np.testing.assert_array_equal(tas.sel(model="b"), np.r_[past[:36], future])


def test_members_are_matched_by_label_and_averaged():
    r1, r2, r3, other = (run(seed) for seed in range(4))
    past = xr.concat([r1, r2], "member_id").assign_coords(member_id=["r1", "r2"])
    runs = {
        "a": [years(past, 1999, 2001), years(past, 2002, 2004).sel(member_id=["r2", "r1"])],
        "b": r3.assign_coords(member_id="r3"),
        "c": other.expand_dims(member=["r2"]),
    }
    ensemble = combine(runs)
    assert ensemble.member_id.values.tolist() == ["r1", "r2", "r3"]
    np.testing.assert_array_equal(ensemble.tas.sel(model="a", member_id="r2"), r2)
    assert_period_means(ensemble, {"a": (r1 + r2) / 2, "b": r3, "c": other})


def test_members_without_labels_are_numbered():
    r1, r2, r3 = (run(seed) for seed in range(3))
    ensemble = combine({"a": r3, "b": xr.concat([r1, r2], "realization")})
    assert ensemble.tas.dims == ("model", "member", "time", "lat", "lon")
    assert_period_means(ensemble, {"a": r3, "b": (r1 + r2) / 2})


def test_a_sample_taken_apart_is_put_together_again():
    ds = xclimens.datasets.simulate_regions(models=3)[["tas", "tas_obs"]]
    order = np.random.default_rng(0).permutation(8)
    runs = {name: ds.sel(model=name) for name in ds.model.values}
    runs["sim-2"] = runs["sim-2"].isel(region=order)
    result = combine(runs)
    xr.testing.assert_equal(result, ds)
    assert result.attrs == ds.attrs


def test_several_variables_may_come_from_different_parts():
    def rain(seed, units, scale):
        return (run(seed) * scale).rename("pr").assign_attrs(units=units)

    result = combine(
        {"a": [run(0), rain(1, "mm/day", 1)], "b": [rain(2, "kg m-2 s-1", 1 / 86400), run(3)]}
    )
    np.testing.assert_allclose(result.pr, [run(1), run(2)])
    np.testing.assert_array_equal(result.tas, [run(0), run(3)])


def test_anomalies_get_no_offset():
    anomaly = (run(0) - 280).assign_attrs(units="K", units_metadata="temperature: difference")
    tas = combine({"a": anomaly.drop_attrs().assign_attrs(units="degC"), "b": anomaly}).tas
    np.testing.assert_array_equal(tas[0], tas[1])
    assert tas.attrs["units_metadata"] == "temperature: difference"


def test_a_rate_without_units_is_not_taken_on_trust():
    with pytest.warns(DataWarning, match="no units in b, and is read as 'mm/day'"):
        combine({"a": run(0).assign_attrs(units="mm/day"), "b": run(1).drop_attrs()})


def test_float32_stays_float32_and_integers_can_be_padded():
    single = run(0).astype("f4")
    assert combine({"a": single, "b": single[:40]}).tas.dtype == np.float32
    whole = run(0).astype(int)
    assert combine({"a": whole, "b": whole[:40]}).tas[1, 40:].isnull().all()


def test_paths_wildcards_and_stores_are_read(tmp_path):
    oracle("zarr")
    runs = {"a": run(0), "b": run(1, "noleap"), "c": run(2)}
    runs["a"].to_netcdf(tmp_path / "a[1].nc")
    for first in (1999, 2002):
        years(runs["b"], first, first + 2).to_netcdf(tmp_path / f"b_{first}.nc")
    runs["c"].to_dataset().to_zarr(tmp_path / "c", zarr_format=2)
    paths = {"a": tmp_path / "a[1].nc", "b": str(tmp_path / "b_*.nc"), "c": tmp_path / "c"}
    lazy = combine(paths | {"c": runs["c"].chunk()})
    xr.testing.assert_identical(lazy.compute(), combine(runs))
    result = combine(paths)
    (tmp_path / "a[1].nc").unlink()
    xr.testing.assert_identical(result, combine(runs))


FAULTS = {
    "other grid": (lambda d: d.assign_coords(lon=LON + 20), r"not those of 'a'.*grid="),
    "smaller grid": (lambda d: d[:, :2], r"2 steps along 'lat'.*grid="),
    "larger grid": (lambda d: d.reindex(lat=[*LAT, 60.5]), r"4 steps along 'lat'.*grid="),
    "no labels": (lambda d: d.drop_vars("lat"), "labels along 'lat'.*Label both"),
    "no longitude": (lambda d: d.mean("lon"), "no dimension 'lon'"),
    "levels": (lambda d: d.expand_dims(plev=[850, 500]), "2 steps along 'plev'.*Select"),
    "no time": (lambda d: d.mean("time"), "no time axis in the run 'b'"),
    "daily": (lambda d: run(freq="D"), "daily in 'b' and monthly in 'a'"),
    "other variable": (lambda d: d.to_dataset(name="pr").assign(ps=d), "share no variable"),
    "other quantity": (lambda d: d.assign_attrs(units="mm"), "'b'.*cannot be converted"),
    "bare Celsius": (lambda d: (d - 273.15).drop_attrs(), "'b'.*about 27. away"),
    "mislabelled Celsius": (lambda d: (d - 273.15).assign_attrs(units="K"), "about 27. away"),
    "fill value": (lambda d: d.where(d.lat > 0, 1e20), "'b'.*'tas' holds 1e.20"),
    "infinity": (lambda d: d.where(d.lat > 0, np.inf), "'b'.*'tas' holds infinite"),
    "an ensemble": (lambda d: d.expand_dims(model=["x", "y"]), "already has several models"),
    "no parts": (lambda d: [], "'b' is an empty list"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_what_cannot_be_combined_is_explained(fault):
    spoil, message = FAULTS[fault]
    with pytest.raises(ValueError, match=message):
        combine({"a": run(0).to_dataset(), "b": spoil(run(1))})


@pytest.mark.parametrize("fault", ["bare Celsius", "fill value"])
def test_checks_of_chunked_values_wait_for_the_computation(fault):
    spoil, message = FAULTS[fault]
    with computing_nothing():
        ensemble = combine({"a": run(0), "b": spoil(run(1)).chunk(time=30)})
    with pytest.raises(ValueError, match=message.removeprefix("'b'")):
        ensemble.compute()


def test_an_empty_first_run_does_not_hide_a_wrong_scale():
    with pytest.raises(ValueError, match=r"'c'.*about 273 away"):
        combine({"a": run(0) * np.nan, "b": run(1), "c": (run(2) - 273.15).drop_attrs()})


def test_a_missing_region_is_named():
    tas = xclimens.datasets.simulate_regions(models=2).tas
    with pytest.raises(ValueError, match="not in both: zone-8"):
        combine({"a": tas[0, :7], "b": tas[1]})


def test_arguments_of_the_wrong_kind_are_explained(tmp_path):
    with pytest.raises(TypeError, match="must map each model's name"):
        combine([run(0), run(1)])
    with pytest.raises(TypeError, match="'a' must be a Dataset"):
        combine({"a": run(0).values})
    with pytest.raises(TypeError, match="Name the runs with strings"):
        combine({("a", "r1"): run(0)})
    with pytest.raises(ValueError, match="nothing to combine"):
        combine({})
    with pytest.raises(FileNotFoundError, match=r"No file matches.*run 'a'"):
        combine({"a": tmp_path / "*.nc"})


def test_an_ensemble_too_large_for_memory_is_refused():
    grid = {"lat": np.linspace(-90, 90, 10**5), "lon": np.linspace(0, 359, 10**5)}
    with pytest.raises(MemoryError, match=r"GB.*chunks=\{\}"):
        combine({"a": run(0)}, grid=grid)


def test_runs_at_different_pressure_levels_are_pointed_out():
    run = xr.DataArray([250.0, 251.0], {"time": [2000, 2001]}, name="ta")
    with pytest.warns(xclimens.DataWarning, match="different levels of 'plev': 500.0, 850.0"):
        xclimens.combine({"a": run.assign_coords(plev=500.0), "b": run.assign_coords(plev=850.0)})


def test_a_fixed_field_in_every_part_does_not_stop_the_join():
    runs = {"a": run(0), "b": run(1)}
    files = {name: d.to_dataset().assign(gw=np.cos(d.lat)) for name, d in runs.items()}
    assert set(combine(files)) == {"tas", "gw"}
    files["b"] = [years(files["b"], 1999, 2001), years(files["b"], 2002, 2004)]
    ensemble = combine(files)
    assert set(ensemble) == {"tas"}
    assert_period_means(ensemble, runs)


def test_the_ensemble_outlives_its_files(tmp_path):
    oracle("netCDF4")
    run().assign_coords(height=2.0, row=("lat", [4, 5, 6])).to_netcdf(tmp_path / "a.nc")
    ensemble = combine({"a": tmp_path / "a.nc"})
    (tmp_path / "a.nc").unlink()
    assert (ensemble.height.item(), ensemble.row.values.tolist()) == (2, [4, 5, 6])
