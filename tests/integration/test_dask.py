"""Laziness, and the same numbers in memory, under any chunks and on a cluster."""

import threading
import time

import pytest
import xarray as xr

from tests.integration.cases import (
    BASELINE,
    CELLWISE,
    FUTURE,
    METHODS,
    SMALL_AND_SHORT,
    TRAIN,
    clean,
    ensemble,
    run,
)
from tests.support import computing_nothing, oracle

pytestmark = SMALL_AND_SHORT


@pytest.mark.parametrize("method", CELLWISE)
@pytest.mark.parametrize(
    "chunks", [{"time": 101, "time_obs": 50}, {"model": 4, "lat": 2, "lon": 5}]
)
def test_lazy_calls_compute_nothing_and_then_the_same(method, chunks):
    with computing_nothing():
        fit = run(method, ensemble().chunk(chunks))
        table = None if method == "periods" else fit.ens.summary()
    xr.testing.assert_identical(fit.compute(), clean(method))
    if table is not None:
        xr.testing.assert_identical(table.compute(), clean(method).ens.summary())


def test_predict_is_lazy():
    fit = ensemble().ens.bma(train=TRAIN, baseline=BASELINE, knots=(2, 3, 2), inference="ml")
    with computing_nothing():
        lazy = fit.ens.predict(ensemble().chunk(time=101, lat=2), period=FUTURE, average="time")
        table, chance = lazy.ens.summary(), lazy.ens.prob(above=2)
    xr.testing.assert_identical(table.compute(), clean("bma").ens.summary())
    xr.testing.assert_identical(chance.compute(), clean("bma").ens.prob(above=2))


@pytest.mark.parametrize("method", CELLWISE)
def test_a_bad_value_is_refused_when_it_is_computed(method):
    ds = ensemble()
    ds.tas[2, 30, 1, 1] = 1e20
    with computing_nothing():
        fit = run(method, ds.chunk(time=200))
    with pytest.raises(ValueError, match="'tas' holds 1e"):
        fit.compute()


def test_what_would_be_a_warning_is_in_the_summary():
    ds = ensemble()
    ds.tas.loc["cedar", "2010":] = float("nan")
    ds.tas[4] = ds.tas[1]
    with computing_nothing():
        table = run("rea", ds.chunk(lat=2)).ens.summary()
    assert (table.n_left_out == 1).all()
    assert (table.n_duplicate == 2).all()


@pytest.fixture(scope="module")
def client():
    distributed = oracle("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_cluster_gives_the_same_numbers(client, method):
    xr.testing.assert_identical(run(method, ensemble(), workers=client), clean(method))
    if method in CELLWISE:
        fit = run(method, ensemble().chunk(time=300, lat=2)).compute(scheduler=client)
        xr.testing.assert_identical(fit, clean(method))


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [True, False], ids=["chunks", "workers"])
def test_a_worker_restarted_in_mid_run_changes_nothing(client, lazy):
    ds = ensemble()
    options = {"baseline": BASELINE, "future": FUTURE, "seed": 0, "thin": 150, "keep": []}
    finished, in_mid_run = threading.Event(), []

    def restart():
        """Wait for a worker that is sampling, and restart it."""
        while not finished.is_set():
            for worker, frames in client.call_stack().items():
                if "univariate.py" in str(frames):
                    in_mid_run.append(worker)
                    client.restart_workers([worker])
                    return
            time.sleep(0.02)

    watcher = threading.Thread(target=restart)
    watcher.start()
    try:
        if lazy:
            fit = ds.chunk(lat=1, lon=2).ens.gibbs(**options).compute(scheduler=client)
        else:
            fit = ds.ens.gibbs(workers=client, **options)
    finally:
        finished.set()
        watcher.join()
    assert in_mid_run
    xr.testing.assert_identical(fit, ds.ens.gibbs(**options))
