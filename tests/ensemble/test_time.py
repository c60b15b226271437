"""Time bounds decide which month a stamp stands for, in every run of an ensemble."""

import numpy as np
import pytest
import xarray as xr

from tests.support import oracle
from xclimens.ensemble.fields import read_field


def run(last=2002, *, late=True, use_cftime=True):
    """Monthly values that count the months, stamped at each month's end or start."""
    calendar = "noleap" if use_cftime else "standard"
    edges = xr.date_range(
        "2000-01-01", f"{last + 1}-01-01", freq="MS", calendar=calendar, use_cftime=use_cftime
    ).values
    variables = {
        "tas": ("time", 2000 * 12.0 + np.arange(edges.size - 1)),
        "time_bnds": (("time", "bnds"), np.stack([edges[:-1], edges[1:]], axis=1)),
    }
    return xr.Dataset(variables, {"time": edges[1:] if late else edges[:-1]})


def concat(*runs):
    return xr.concat(runs, "model", data_vars="all", join="outer")


@pytest.mark.parametrize("use_cftime", [True, False])
def test_bounds_count_where_the_first_model_has_ended(use_cftime):
    field = read_field(concat(run(2001, use_cftime=use_cftime), run(use_cftime=use_cftime)))
    np.testing.assert_array_equal(field.time.index, field.data[1])


@pytest.mark.parametrize("late", [True, False])
def test_one_stamp_for_different_months_is_refused(late):
    with pytest.raises(ValueError, match=r"stamped at the end.*combine"):
        read_field(concat(run(late=late), run(late=not late)))


@pytest.mark.parametrize("calendar", ["julian", "standard"])
def test_bounds_count_after_the_stamps_changed_calendar(calendar):
    field = read_field(run().convert_calendar(calendar))
    np.testing.assert_array_equal(field.time.index, field.data)


def test_a_day_stamped_at_its_last_second_keeps_its_date():
    starts = xr.date_range("2000-01-01", periods=3).values
    ends = starts + np.timedelta64(86399, "s")
    variables = {"tas": ("time", [1, 2, 3]), "time_bnds": (("time", "bnds"), np.c_[starts, ends])}
    assert read_field(xr.Dataset(variables, {"time": ends})).time.day.tolist() == [1, 2, 3]


def test_the_undecoded_bounds_of_xclims_ensembles_count(tmp_path):
    create_ensemble = oracle("xclim.ensembles").create_ensemble
    oracle("netCDF4")
    late, early = tmp_path / "late.nc", tmp_path / "early.nc"
    for path in (late, early):
        ds = run(late=path == late)
        ds.time.attrs["bounds"] = "time_bnds"
        ds.to_netcdf(path, encoding={"time": {"units": "days since 1850-01-01"}})
    for path in (late, early):
        field = read_field(create_ensemble([path, path]))
        np.testing.assert_array_equal(field.time.index, field.data[1])
    with pytest.raises(ValueError, match="stamped at the end"):
        read_field(create_ensemble([early, late]))
