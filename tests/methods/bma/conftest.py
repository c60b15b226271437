import pytest

import xclimens


@pytest.fixture(scope="package")
def small():
    """Three models on 32 cells, observed for 20 years with gaps."""
    return xclimens.datasets.simulate_fields(
        models=3, resolution=45, years=(1991, 2060), last_observed=2010, missing=0.15
    )


@pytest.fixture(scope="package")
def small_fit(small):
    return small.ens.bma(knots=(3, 4, 3), chains=2, seed=0, workers=1)
