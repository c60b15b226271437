"""Each form of archive gives the ensemble that joining its runs by hand gives."""

import json
import os
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import computing_nothing, oracle
from xclimens import DataWarning, combine
from xclimens.datasets import simulate_archive
from xclimens.ensemble.combine import api

GRID = {"lat": [-14.0, 1, 16], "lon": [35.0, 55, 75]}
SCENARIOS, MEMBERS = ["ssp245", "ssp585"], ["r1i1p1f1", "r2i1p1f1", "r3i1p1f1"]
LEFT_OUT = r"no historical run +sim-02 ssp245 r2i1p1f1, sim-02 ssp585 r2i1p1f1"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Ten models, of which one has a member without its history, and one lacks a scenario."""
    folder = tmp_path_factory.mktemp("cmip6")
    simulate_archive(folder, models=10, years=(2013, 2016), variables="pr", resolution=30)
    folder /= "models"
    shutil.rmtree(folder / "sim-02/historical/r2i1p1f1")
    shutil.rmtree(folder / "sim-04/ssp585")
    return folder


@pytest.fixture(scope="module")
def by_hand(folder):
    expected = np.full((10, 2, 3, 48, 3, 3), np.nan)
    for m, s, r in np.ndindex(10, 2, 3):
        past, future = (
            sorted(folder.glob(f"sim-{m + 1:02d}/{experiment}/{MEMBERS[r]}/*.nc"))
            for experiment in ("historical", SCENARIOS[s])
        )
        if past and future:
            run = xr.concat(
                [xr.load_dataset(p, decode_times=False).pr for p in past + future], "time"
            )
            expected[m, s, r] = run.interp(GRID)
    coords = {
        "model": [f"sim-{m:02d}" for m in range(1, 11)],
        "scenario": SCENARIOS,
        "member": MEMBERS,
        "time": xr.date_range("2013", periods=48, freq="MS"),
    }
    return xr.DataArray(expected, coords | GRID)


def assert_as_by_hand(ds, expected):
    xr.testing.assert_allclose(ds.pr.reset_coords(drop=True), expected, rtol=1e-5, atol=0)
    assert ds.days_in_step.isel(time=1).values.tolist()[:3] == [28, 30, 28]


def test_a_pattern_gives_the_ensemble_and_one_table(folder, by_hand):
    with pytest.warns(DataWarning, match=LEFT_OUT) as caught:
        ds = combine(f"{folder}/**/pr_*.nc", grid=GRID)
    assert len(caught) == 1
    assert ds.pr.chunks is None
    assert_as_by_hand(ds, by_hand)
    assert [" ".join(row.split()) for row in ds.inventory.splitlines()[:2]] == [
        "ssp245 15 runs of 10 models",
        "ssp585 12 runs of 9 models",
    ]


def test_an_intake_esm_catalogue_gives_the_same(folder, by_hand, tmp_path, monkeypatch):
    intake_esm = oracle("intake_esm")
    columns = [
        "variable_id",
        "table_id",
        "source_id",
        "experiment_id",
        "member_id",
        "grid_label",
        "time_range",
    ]
    paths = sorted(folder.rglob("*.nc"))
    table = pd.DataFrame([path.stem.split("_") for path in paths], columns=columns)
    table.assign(path=paths).to_csv(tmp_path / "files.csv", index=False)
    description = {
        "esmcat_version": "0.1.0",
        "id": "simulated",
        "catalog_file": str(tmp_path / "files.csv"),
        "attributes": [{"column_name": name} for name in columns],
        "assets": {"column_name": "path", "format": "netcdf"},
        "aggregation_control": {
            "variable_column_name": "variable_id",
            "groupby_attrs": ["source_id", "experiment_id", "table_id", "grid_label"],
            "aggregations": [
                {"type": "union", "attribute_name": "variable_id"},
                {
                    "type": "join_existing",
                    "attribute_name": "time_range",
                    "options": {"dim": "time"},
                },
                {"type": "join_new", "attribute_name": "member_id"},
            ],
        },
    }
    (tmp_path / "catalogue.json").write_text(json.dumps(description))
    # It opens the groups on this many threads, and the netCDF library can crash on several.
    monkeypatch.setattr(oracle("dask.system"), "CPU_COUNT", 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its own calls of xarray.
        catalogue = intake_esm.esm_datastore(str(tmp_path / "catalogue.json"), threaded=False)
        runs = catalogue.to_dataset_dict(progressbar=False, threaded=False)
    with pytest.warns(DataWarning, match=LEFT_OUT):
        ds = combine(runs, grid=GRID)
    assert ds.pr.chunks is not None
    assert_as_by_hand(ds.compute(), by_hand)


def test_a_large_archive_opens_lazily_and_outlives_the_call(folder, by_hand, monkeypatch):
    monkeypatch.setattr(api, "_LARGE_BYTES", 1e4)
    with computing_nothing():
        ds = combine([folder / "sim-01", *folder.glob("sim-0[34]"), folder / "sim-01"], grid=GRID)
    assert ds.pr.chunksizes["time"] == (48,)
    expected = by_hand.isel(model=[0, 2, 3])
    xr.testing.assert_allclose(ds.pr.reset_coords(drop=True), expected, rtol=1e-5, atol=0)


def flip_the_values(path):
    ds = xr.load_dataset(path, decode_times=False)
    ds.to_netcdf(path, encoding={"pr": {"fletcher32": True, "chunksizes": ds.pr.shape}})
    content = path.read_bytes()
    path.write_bytes(content.replace(ds.pr.values.tobytes()[:16], bytes(16)))


def cut_a_classic_file(path):
    xr.load_dataset(path, decode_times=False).to_netcdf(path, format="NETCDF3_64BIT")
    os.truncate(path, path.stat().st_size - 8)


DAMAGE = {
    "cut short": lambda path: os.truncate(path, path.stat().st_size // 2),
    "classic, cut short": cut_a_classic_file,
    "empty": lambda path: os.truncate(path, 0),
    "an error page": lambda path: path.write_text("<!DOCTYPE html><html>404</html>"),
    "flipped bits": flip_the_values,
    "no dates": lambda path: xr.Dataset(
        coords={"time": ("time", [1], {"units": "days since x"})}
    ).to_netcdf(path),
    "fill values": lambda path: (
        xr.load_dataset(path).assign(pr=lambda ds: xr.full_like(ds.pr, 1e20)).to_netcdf(path)
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("named", [False, True], ids=["archive", "named"])
def test_a_damaged_file_is_named(damage, named, tmp_path):
    paths = simulate_archive(tmp_path, models=1, years=(2014, 2015), variables="pr")
    DAMAGE[damage](paths[1])
    with pytest.raises((ValueError, OSError), match=paths[1].name):
        combine({"a": paths[:2]} if named else tmp_path / "models")


def test_a_damaged_file_is_named_when_a_lazy_ensemble_is_computed(tmp_path, monkeypatch):
    monkeypatch.setattr(api, "_LARGE_BYTES", 0)
    paths = simulate_archive(tmp_path, models=1, years=(2014, 2015), variables="pr")
    flip_the_values(paths[1])
    ds = combine(paths)
    with pytest.raises(OSError, match=paths[1].name):
        ds.compute()


def series(value, first, last, name="x", **attrs):
    years = np.arange(first, last + 1)
    return xr.Dataset({name: ("time", np.full(years.size, float(value)))}, {"time": years}, attrs)


def cmip6(value, first, last, model, experiment, member="r1i1p1f1", **attrs):
    labels = {"source_id": model, "experiment_id": experiment, "variant_label": member}
    return series(value, first, last, **labels, **attrs)


def past_and_future(label):
    return {
        (model, experiment): series(value + k, *span, **label(model, experiment))
        for k, model in enumerate("ab")
        for experiment, value, span in [
            ("historical", 10, (2004, 2005)),
            ("rcp45", 20, (2006, 2007)),
        ]
    }


CONVENTIONS = {
    "CMIP5": lambda m, e: {
        "model_id": m,
        "experiment_id": e,
        **dict.fromkeys(["realization", "initialization_method", "physics_version"], np.int32(1)),
    },
    "CORDEX": lambda m, e: {
        "model_id": "RCA4",
        "driving_model_id": m,
        "experiment_id": e,
        "driving_model_ensemble_member": "r1i1p1",
    },
    "CORDEX-CMIP6": lambda m, e: {
        "source_id": "RCA4",
        "driving_source_id": m,
        "driving_experiment_id": e,
        "driving_variant_label": "r1i1p1",
    },
}
JOINED = [[10, 10, 20, 20], [11, 11, 21, 21]]


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_other_projects_attributes_are_read(convention):
    ds = combine(list(past_and_future(CONVENTIONS[convention]).values()))
    assert ds.x.sel(scenario="rcp45", member="r1i1p1").values.tolist() == JOINED
    assert ds.model.values.tolist() == (
        ["a", "b"] if convention == "CMIP5" else ["a_RCA4", "b_RCA4"]
    )


def test_files_without_attributes_go_by_their_names(tmp_path):
    for (model, experiment), run in past_and_future(lambda m, e: {}).items():
        run.to_netcdf(tmp_path / f"x_Ayr_{model}_{experiment}_r1i1p1_2004.nc")
    assert combine(tmp_path).x.sel(scenario="rcp45", member="r1i1p1").values.tolist() == JOINED
    run.to_netcdf(tmp_path / "other.nc")
    with pytest.raises(ValueError, match=r"other\.nc does not say which model"):
        combine(tmp_path)


@pytest.mark.parametrize("path", ["{0}/{1}", "{1}/{0}", "{0}/{1}/r1i1p1"])
def test_a_tree_goes_by_the_names_of_its_nodes(path):
    runs = past_and_future(lambda m, e: {})
    ds = combine(xr.DataTree.from_dict({path.format(*key): run for key, run in runs.items()}))
    assert ds.x.sel(scenario="rcp45", model=["a", "b"]).squeeze().values.tolist() == JOINED


def test_a_flat_tree_is_a_set_of_models():
    ds = combine(xr.DataTree.from_dict({"a": series(1, 2000, 2001), "b": series(2, 2000, 2001)}))
    assert ds.x.to_pandas().T.to_dict("list") == {"a": [1, 1], "b": [2, 2]}


def test_a_catalogues_keys_are_not_taken_for_models():
    runs = past_and_future(lambda m, e: {"source_id": m})
    ds = combine({f"CMIP.{model}.{experiment}": run for (model, experiment), run in runs.items()})
    assert ds.x.sel(scenario="rcp45").values.tolist() == JOINED


def test_the_users_names_stay_models_with_a_warning_if_they_halve_one():
    runs = past_and_future(CONVENTIONS["CMIP5"])
    ds = combine({f"{model}.{e}": run for (model, e), run in runs.items() if e == "rcp45"})
    assert (ds.x.dims, ds.model.values.tolist()) == (("model", "time"), ["a.rcp45", "b.rcp45"])
    with pytest.warns(DataWarning, match="taken for two models.*as a list"):
        assert combine({"_".join(key): run for key, run in runs.items()}).sizes["model"] == 4


def test_each_run_carries_on_from_its_own_parent():
    ds = combine(
        [
            cmip6(1, 2013, 2016, "a", "historical"),  # Goes on past the branch, as FGOALS-g3's.
            cmip6(2, 2013, 2014, "a", "historical", "r10i1p1f1"),
            cmip6(3, 2015, 2018, "a", "ssp585"),
            cmip6(4, 2015, 2018, "a", "ssp585", "r10i1p1f1", parent_variant_label="r1i1p1f1"),
            cmip6(5, 2015, 2018, "a", "ssp585", "r2i1p1f2", parent_variant_label="r1i1p1f1"),
            cmip6(6, 2017, 2017, "a", "ssp534-over", parent_experiment_id="ssp585"),
        ]
    ).x.sel(model="a")
    assert ds.member.values.tolist() == ["r1i1p1f1", "r2i1p1f2", "r10i1p1f1"]
    np.testing.assert_array_equal(ds.sel(scenario="ssp585")[:, 1:3], [[1, 3], [1, 5], [2, 4]])
    np.testing.assert_array_equal(ds.sel(scenario="ssp534-over")[0], [1, 1, 3, 3, 6, np.nan])


def test_what_does_not_join_is_left_out_with_its_reason():
    runs = [
        cmip6(1, 1990, 2014, "a", "historical"),
        cmip6(2, 2015, 2016, "a", "ssp245"),
        cmip6(3, 1990, 2014, "a", "historical", name="y"),
        cmip6(4, 1, 2, "a", "piControl"),
        cmip6(5, 1990, 2016, "b", "ssp245"),  # Holds its own history.
        cmip6(6, 1990, 2014, "b", "historical", name="y"),
        cmip6(7, 2015, 2016, "b", "ssp245", name="y"),
        cmip6(8, 1990, 2014, "c", "historical"),
        cmip6(9, 1, 1, "a", "piControl", name="areacella").isel(time=0, drop=True),
    ]
    with pytest.warns(DataWarning, match="left out"):
        ds = combine(runs)
    np.testing.assert_array_equal(ds.x.squeeze()[:, [0, -1]], [[1, 2], [5, 5]])
    np.testing.assert_array_equal(ds.y.squeeze()[:, [0, -1]], [[np.nan, np.nan], [6, 7]])
    assert {" ".join(row.split()) for row in ds.inventory.splitlines()} == {
        "ssp245 2 runs of 2 models",
        "left out, no scenario run c historical r1i1p1f1 (x), a historical r1i1p1f1 (y)",
        "left out, another kind of experiment a piControl r1i1p1f1 (x)",
        "left out, no time axis areacella",
    }


@pytest.mark.parametrize("experiment", ["historical", "ssp245", "piControl"])
def test_an_archive_of_one_experiment_is_kept_whole(experiment):
    ds = combine([cmip6(k, 2015, 2016, model, experiment) for k, model in enumerate("ab")])
    assert ds.x.sel(scenario=experiment).squeeze().values.tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (cmip6(1, 2000, 2001, "a", "historical", grid_label="gr"), "differ in grid_label: gn, gr"),
        (series(1, 2000, 2001, source_id="b"), "scenario of b is unknown.*experiment_id"),
        (series(1, 2000, 2001).expand_dims(scenario=SCENARIOS), "several scenarios"),
    ],
)
def test_an_ambiguous_archive_is_refused(other, message):
    with pytest.raises(ValueError, match=message):
        combine([cmip6(1, 2000, 2001, "a", "historical", grid_label="gn"), other])


@pytest.mark.parametrize("lazy", [False, True], ids=["in memory", "chunked"])
@pytest.mark.parametrize(
    "dims", [("model", "scenario", "run"), ("source_id", "experiment_id", "member_id")]
)
def test_a_historical_scenario_is_put_in_front_of_the_others(dims, lazy):
    values = np.random.default_rng(0).normal(size=(2, 3, 2, 4))
    values[:, 0, :, 2:] = values[:, 1:, :, :2] = np.nan
    values[0, 0, 1] = values[1, 2] = np.nan  # A member has no history, and a model no ssp585.
    labels = (["a", "b"], ["historical", *SCENARIOS], [1, 2], np.arange(2013, 2017))
    x = xr.DataArray(values, dict(zip((*dims, "time"), labels, strict=True)), attrs={"units": "m"})
    given = xr.Dataset({"x": x.T, "x_obs": ("time_obs", [1.0, 2])}, {"time_obs": [2013, 2014]})
    if lazy:
        with computing_nothing():
            ds = combine(given.chunk(time=1))
    else:
        with pytest.warns(DataWarning, match="no historical run +a ssp245 2, a ssp585 2$"):
            ds = combine(given)
    expected = np.concatenate([values[:, [0, 0], :, :2], values[:, 1:, :, 2:]], axis=-1)
    expected[0, :, 1] = expected[1, 1] = np.nan
    assert (ds.x.dims, ds.x.units) == (("model", "scenario", "member", "time"), "m")
    np.testing.assert_array_equal(ds.x, expected)
    assert ds.x_obs.values.tolist() == [1, 2]


def test_a_dataset_without_a_historical_scenario_is_refused():
    with pytest.raises(TypeError, match="one is 'historical'"):
        combine(series(1, 2000, 2001).expand_dims(model=["a"], scenario=SCENARIOS))


def test_five_lines_lead_from_files_to_a_hatched_map_in_percent(tmp_path):
    oracle("matplotlib").use("Agg")
    simulate_archive(tmp_path, models=4, years=(1995, 2100), variables="pr", resolution=30)

    grid = {"lat": np.arange(-75, 90, 30), "lon": np.arange(15, 360, 30)}
    ds = combine(f"{tmp_path}/**/pr_*.nc", grid=grid, regrid="conservative").sel(scenario="ssp585")
    fit = ds.ens.equal(baseline=(1995, 2014), future=(2081, 2100), relative=True)
    ax = fit.ens.plot()

    oracle("matplotlib.pyplot").close(ax.figure)
    assert any(artist.get_hatch() for artist in (*ax.collections, *ax.patches))
    assert "%" in " ".join(each.get_ylabel() + each.get_xlabel() for each in ax.figure.axes)
    # The simulation makes high latitudes wetter and middle latitudes drier.
    assert fit.change.sel(lat=75).mean() > 5 > -5 > fit.change.sel(lat=45).mean()
    assert set(np.unique(fit.robustness)) >= {1, 2}
