"""Every kind of result describes itself, survives a file, and answers the same afterwards."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.integration.cases import SMALL_AND_SHORT
from tests.integration.saved import KINDS, answers, make
from tests.support import oracle
from xclimens.results.attributes import FORMAT

pytestmark = SMALL_AND_SHORT
FORMATS = sorted(Path(__file__).parent.glob("format_*"))


@cache
def expected(kind):
    return answers(make(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_describes_itself(kind):
    reserved = {*dir(xr.Dataset), "method", "tolerance", "drop", "indexers"}
    tables = [table for call, table in expected(kind).items() if call != "scores"]
    for result in (make(kind), *tables):
        assert not reserved & {*result.variables, *result.dims}
        assert result.attrs["xclimens_format"] == FORMAT
        assert {"xclimens_method", "references", "history"} <= set(result.attrs)
        assert all(type(value) in (str, int, float) for value in result.attrs.values())
        for name, data in result.data_vars.items():
            assert data.attrs["long_name"], name
            assert data.attrs["units"], name
            if name in ("weight", "p_value", "pit", "r_hat", "correlation"):
                assert data.units == "1"
            if name == "change" and kind not in ("equal_relative", "ar_test_variance"):
                assert data.units_metadata == "temperature: difference"


@pytest.mark.filterwarnings("ignore:.*(Zarr V3|Zarr format 3)")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("store", ["netCDF4", "zarr"])
def test_a_reopened_result_gives_the_same_answers(kind, store, tmp_path):
    oracle(store)
    path = tmp_path / "result"
    if store == "zarr":
        oracle("dask")
        make(kind).to_zarr(path)
    else:
        make(kind).to_netcdf(path)
    with xr.open_zarr(path) if store == "zarr" else xr.open_dataset(path) as reopened:
        xr.testing.assert_identical(reopened.compute(), make(kind))
        for call, answer in answers(reopened).items():
            xr.testing.assert_equal(answer.compute(), expected(kind)[call])


@cache
def checker():
    suite = oracle("compliance_checker.suite").CheckSuite()
    suite.load_all_available_checkers()
    return suite


def complaints(checks):
    for check in checks:
        if check.value[0] < check.value[1]:
            yield from (*check.msgs, *complaints(check.children or []))


@pytest.mark.filterwarnings("ignore:The ioos_sos checker is deprecated")
@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_result_follows_the_cf_conventions(kind, tmp_path, monkeypatch):
    """The one exception is that of docs/results.md: names label dimensions such as `model`."""
    util = oracle("compliance_checker.cf.util")  # It scans the file anew for every variable.
    for name in ("coordinate_dimension_matrix", "get_auxiliary_coordinate_variables"):
        monkeypatch.setattr(util, name, cache(getattr(util, name)))
    make(kind).to_netcdf(tmp_path / "result.nc")
    with checker().load_dataset(str(tmp_path / "result.nc")) as file:
        checks, crashes = checker().run_all(file, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    assert not list(complaints(checks))
    assert set(crashes) <= {"check_coordinate_variables_strict_monotonicity"}


@pytest.mark.parametrize("kind", KINDS)
def test_a_newer_format_is_refused(kind):
    with pytest.raises(ValueError, match=rf"xclimens_format {FORMAT + 1}.*Upgrade"):
        answers(make(kind).assign_attrs(xclimens_format=FORMAT + 1))


@pytest.mark.parametrize(
    "path",
    [path for folder in FORMATS for path in sorted(folder.glob("*.nc"))],
    ids=lambda p: p.stem,
)
def test_results_saved_by_a_release_still_give_their_answers(path):
    oracle("netCDF4")
    with xr.open_datatree(path) as tree:
        found = answers(tree["result"].to_dataset().load())
        assert set(found) == set(tree.children) - {"result"}
        for call, answer in found.items():
            for name, saved in tree[call].data_vars.items():
                # Refits draw random numbers, which may differ between machines and releases.
                if call != "cross_validate":
                    np.testing.assert_allclose(answer[name], saved, rtol=1e-6, atol=1e-9)
                assert answer[name].sizes == saved.sizes


def test_every_kind_of_result_has_a_saved_example():
    assert {path.stem for path in FORMATS[-1].glob("*.nc")} == set(KINDS)


@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")  # Within ArviZ.
@pytest.mark.parametrize("kind", ["gibbs", "gibbs_multivariate", "bma", "lmc_fsa"])
def test_arviz_summarises_and_plots_the_draws(kind):
    az = oracle("arviz")
    oracle("matplotlib").use("Agg")
    tree = make(kind).ens.to_datatree()
    name = {"bma": "weight", "lmc_fsa": "range"}.get(kind, "change")
    data = az.from_datatree(tree) if az.__version__.startswith("0.") else tree
    table = az.summary(data, var_names=[name], round_to="none")
    means = tree["posterior"][name].mean(("chain", "draw"))
    np.testing.assert_allclose(table["mean"].astype(float), means.values.ravel())
    assert az.plot_trace(data, var_names=[name]) is not None
    oracle("matplotlib.pyplot").close("all")


@pytest.mark.parametrize("kind", ["rea", "gibbs", "climwip", "bma"])
def test_weights_go_straight_into_xarray_and_xclim(kind):
    weight = make(kind).weight
    values = xr.DataArray(np.arange(6.0), {"model": weight.model.values}).broadcast_like(weight)
    np.testing.assert_allclose(weight.sum("model"), 1)
    np.testing.assert_allclose(
        values.weighted(weight).mean("model"), (values * weight).sum("model")
    )
    found = oracle("xclim.ensembles").ensemble_percentiles(
        values.rename(model="realization").rename("x").assign_attrs(units="K"),
        values=[10, 50],
        weights=weight.rename(model="realization"),
        split=False,
    )
    median = values.weighted(weight).quantile(0.5, dim="model")
    np.testing.assert_allclose(found.sel(percentiles=50), median)
