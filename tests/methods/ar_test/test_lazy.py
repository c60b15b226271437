"""Chunked input stays lazy, and gives the bits that it gives in memory."""

import importlib
import weakref

import numpy as np
import pytest
import xarray as xr

from tests.methods.ar_test.reference import series
from tests.support import computing_nothing, oracle

pytestmark = pytest.mark.filterwarnings("ignore:.*seasonal means vary more")

PERIODS = {"baseline": (2001, 2004), "future": (2005, 2008)}


@pytest.fixture(autouse=True)
def dask():
    library = oracle("dask")
    with library.config.set(scheduler="synchronous"):
        yield library


@pytest.fixture
def in_blocks(monkeypatch):
    """Treat every record as too large for one task."""
    graph = importlib.import_module("xclimens.methods.ar_test.graph")
    monkeypatch.setattr(graph, "_COLUMN_BYTES", 0)
    monkeypatch.setattr(graph, "_BLOCK_BYTES", 0)


def ensemble(frequency="D", years=8):
    x = xr.concat([series(years, frequency, 6, "standard", seed) for seed in range(3)], "member")
    # Cells 0 to 2 are complete, so they meet another kernel when they are chunked apart.
    x[..., 3] = np.nan
    x[..., 4:] = x[..., 4:].where(np.random.default_rng(0).random(x[..., 4:].shape) > 0.1)
    return x


def watched(x):
    """``x`` in yearly chunks, and a list that gains the number in memory whenever one is read."""
    read, held = [], []

    def note(block):
        block = block.copy()
        read.append(weakref.ref(block))
        held.append(sum(ref() is not None for ref in read))
        return block

    chunked = x.chunk(time=365)
    chunked.data = chunked.data.map_blocks(note, meta=chunked.data._meta)
    return chunked, held


def assert_lazy_and_identical(x, chunks, call):
    with computing_nothing():
        lazy = call(x.chunk(chunks))
        table = lazy.ens.summary()
    assert all(data.chunks is not None for data in (*lazy.values(), *table.values()))
    expected = call(x)
    xr.testing.assert_identical(lazy.compute(), expected)
    xr.testing.assert_identical(table.compute(), expected.ens.summary())


@pytest.mark.parametrize("chunks", [{}, {"cell": 1}, {"time": 500, "member": 2, "cell": 3}])
def test_whole_columns(chunks):
    assert_lazy_and_identical(ensemble(), chunks, lambda x: x.ens.ar_test(**PERIODS, fdr=True))


@pytest.mark.usefixtures("in_blocks")
@pytest.mark.parametrize("chunks", [{"time": 365, "cell": 3}, {"time": 97, "member": 2}])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"season": "DJF", "method": "katz"},
        {"detrend": True, "order": 7, "transform": "log"},
        {"method": "chervin_schneider", "detrend": True},
    ],
)
def test_blocks_of_time(chunks, options):
    assert_lazy_and_identical(ensemble(), chunks, lambda x: x.ens.ar_test(**PERIODS, **options))


@pytest.mark.usefixtures("in_blocks")
@pytest.mark.parametrize("frequency", ["MS", "YS"])
def test_blocks_of_coarse_steps(frequency):
    x = ensemble(frequency, 100 if frequency == "YS" else 12)
    assert_lazy_and_identical(x, {"time": 4, "cell": 3}, lambda x: x.ens.ar_fit(detrend=True))


@pytest.mark.usefixtures("in_blocks")
@pytest.mark.parametrize(
    "derive",
    [
        lambda x: x,
        lambda x: xr.concat([x[:1000], x[1000:]], "time")[365:] + 1,
        lambda x: x.isel(cell=[2, 0]).chunk(time=500),
    ],
)
def test_a_long_record_is_read_twice_rather_than_held(derive):
    x = series(40)
    chunked, held = watched(x)
    xr.testing.assert_equal(
        derive(chunked).ens.ar_fit(memory="short").compute(),
        derive(x).compute().ens.ar_fit(memory="short"),
    )
    assert 78 <= len(held) < 120  # Twice, and again on the borders between tasks.
    assert max(held) <= 4


def test_the_default_reads_each_chunk_once():
    chunked, held = watched(series(40))
    chunked.ens.ar_test(baseline=(2001, 2020), future=(2021, 2040)).compute()
    assert len(held) == 40
    assert max(held) <= 2


@pytest.mark.parametrize(
    ("frequency", "chunks", "options"),
    [
        ("D", {"time": 1000, "cell": 3}, {"season": "DJF", "fdr": True}),
        ("D", {"time": 2000, "member": 2}, {"detrend": True, "transform": "log"}),
        ("D", {"time": 2000, "cell": 3}, {"of": "variance", "season": "JJA"}),
        ("MS", {"time": 50, "cell": 3}, {"season": "JJA"}),
        ("YS", {"time": 7, "member": 1}, {}),
    ],
)
def test_decades(frequency, chunks, options):
    periods = {"baseline": (2001, 2011), "future": (2012, 2022)}
    x = ensemble(frequency, 22)
    assert_lazy_and_identical(x, chunks, lambda x: x.ens.ar_test(**periods, **options))


def test_cells_are_split_where_a_whole_record_would_be_large(monkeypatch):
    monkeypatch.setattr("xclimens.methods.ar_test.reductions._CHUNK_BYTES", 3000)
    monkeypatch.setattr("xclimens.methods.ar_test.inference._CHUNK_BYTES", 1)
    x = series(20, "MS")
    lazy = x.chunk(time=12).ens.ar_test(baseline=(2001, 2010), future=(2011, 2020))
    assert len(lazy.change.chunks[0]) > 1
    expected = x.ens.ar_test(baseline=(2001, 2010), future=(2011, 2020))
    xr.testing.assert_identical(lazy.compute(), expected)


def test_an_unforced_run_and_each_models_own_years():
    x = series(40, "MS", cells=3).rename(cell="model")
    start = xr.DataArray([2015, 2031, 2015], dims="model")

    def call(x):
        own = {"baseline": (2001, 2010), "future": (start, start + 9)}
        return x.ens.ar_test(**own, variability=x, transform="log")

    assert_lazy_and_identical(x, {"time": 100}, call)


@pytest.mark.usefixtures("in_blocks")
def test_what_all_chunks_share_is_computed_once():
    x, calls = series(40), []
    chunked = x.chunk(time=365)
    level = chunked[0].data.map_blocks(lambda b: calls.append(1) or b, meta=np.empty(0))
    xr.testing.assert_equal(
        (chunked - level).ens.ar_fit().compute(), (x - x.values[0]).ens.ar_fit()
    )
    assert len(calls) == 1


def test_errors_wait_and_warnings_become_counts():
    x = series(8).rename(cell="model")
    x[:, 0] = x.values[:, 1]
    x[1460:, 2] = np.nan
    table = x.chunk(time=365).ens.ar_test(**PERIODS).ens.summary().compute()
    np.testing.assert_array_equal(table.n_duplicate, [1, 1, 0, 0, 0])
    np.testing.assert_array_equal(table.n_left_out, [0, 0, 1, 0, 0])
    x[5, 4] = 1e20
    lazy = x.chunk(time=365).ens.ar_test(**PERIODS)
    with pytest.raises(ValueError, match="fill value"):
        lazy.compute()


@pytest.mark.usefixtures("in_blocks")
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_zarr_store_on_a_cluster(tmp_path, dask):
    oracle("zarr")
    distributed = oracle("distributed")
    x = ensemble()
    x.chunk(time=400).to_zarr(tmp_path / "store")
    stored = xr.open_zarr(tmp_path / "store").tas
    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.Client(n_workers=2, threads_per_worker=1, **options):
        with dask.config.set({"array.rechunk.method": "p2p"}):
            shuffled = stored.chunk(time=1000, cell=2)
        for source in (stored, stored.persist(), shuffled):
            xr.testing.assert_equal(
                source.ens.ar_test(**PERIODS).compute(), x.ens.ar_test(**PERIODS)
            )
