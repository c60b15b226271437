"""Seeded property tests: the order of dimensions and models, units and chunks change nothing."""

import pytest

from tests.integration.cases import (
    METHODS,
    MODELS,
    SMALL_AND_SHORT,
    assert_same,
    clean,
    ensemble,
    in_units,
    run,
)
from tests.support import oracle

pytestmark = SMALL_AND_SHORT


@pytest.mark.parametrize("method", METHODS)
def test_the_layout_of_the_input_does_not_matter(method):
    oracle("dask")
    hypothesis, st = oracle("hypothesis"), oracle("hypothesis.strategies")
    units = st.sampled_from(["K", "degC", "degF"])
    sizes = {"model": st.integers(3, 6), "time": st.integers(250, 800), "lat": st.integers(3, 5)}

    @hypothesis.settings(
        max_examples=4, derandomize=True, database=None, deadline=None, phases=["generate"]
    )
    @hypothesis.given(
        dims=st.permutations(["model", "time", "time_obs", "lat", "lon"]),
        models=st.permutations(MODELS),
        both_units=st.tuples(units, units),
        chunks=st.none() | st.fixed_dictionaries(sizes),
    )
    def check(dims, models, both_units, chunks):
        # Triangular loadings make the order of the models part of the coregionalisation model.
        ds = ensemble().transpose(*dims).sel(model=MODELS if method == "lmc_fsa" else models)
        ds = ds.assign({n: in_units(ds[n], unit) for n, unit in zip(ds, both_units, strict=True)})
        assert_same(
            method, run(method, ds.chunk(chunks) if chunks else ds).compute(), clean(method)
        )

    check()
