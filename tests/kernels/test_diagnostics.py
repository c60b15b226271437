import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.support import oracle
from xclimens.kernels.diagnostics import diagnose, ess_bulk, r_hat


def autoregressive(shape, rho, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    return lfilter([1], [1, -rho], noise, axis=1)


def assert_matches_arviz(draws):
    az = oracle("arviz")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        series = np.moveaxis(draws, 2, 0)
        expected = [[float(az.rhat(s)), float(az.ess(s, method="bulk"))] for s in series]
    np.testing.assert_allclose(np.transpose(diagnose(draws)), expected, rtol=1e-9)


@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.6, 0.999])
@pytest.mark.parametrize(
    "shape", [(4, 1000), (3, 101), (2, 4), (2, 7), (2, 11), (4, 14), (2, 5001)]
)
def test_matches_arviz(shape, rho):
    assert_matches_arviz(autoregressive((*shape, 6), rho))


def test_ties_match_arviz():
    assert_matches_arviz(np.round(autoregressive((4, 201, 6), 0.7)))


def test_chains_that_differ_in_location_or_scale_are_flagged():
    draws = autoregressive((4, 500, 2), 0.0)
    draws[0, :, 0] += 1
    draws[0, :, 1] *= 3
    assert_matches_arviz(draws)
    assert (r_hat(draws) > 1.05).all()


def test_missing_and_constant_series_leave_the_others_alone():
    draws = autoregressive((4, 101, 3), 0.3)
    draws[1, 50, 0] = np.nan  # The middle draw, which the split leaves out.
    draws[..., 1] = 2.0
    rhat, ess = diagnose(draws)
    np.testing.assert_array_equal(rhat, [np.nan, np.nan, r_hat(draws[..., 2])])
    np.testing.assert_array_equal(ess, [np.nan, 400, ess_bulk(draws[..., 2])])


def test_one_chain_has_an_ess_but_no_r_hat():
    draws = autoregressive((1, 400), 0.5)
    assert np.isnan(r_hat(draws))
    assert ess_bulk(draws) == pytest.approx(float(oracle("arviz").ess(draws, method="bulk")))


def test_shapes():
    draws = autoregressive((2, 3000, 5, 7), 0.2).astype(np.float32)
    assert ess_bulk(draws)[4, 6] == ess_bulk(draws[:, :, 4, 6])
    assert r_hat(draws[:, :, :0]).shape == (0, 7)
    assert np.isnan(diagnose(draws[:, :3])).all()
    with pytest.raises(ValueError, match="chain, draw"):
        diagnose(np.ones(5))


@pytest.mark.parametrize("odd", [1e3, 1e12, 1e308, np.inf])
def test_heavy_tails_and_outliers_match_arviz(odd):
    draws = np.random.default_rng(0).standard_cauchy((4, 300, 3))
    draws[1, 7, 0] = draws[2, 9, 0] = draws[0, 0, 1] = odd
    assert_matches_arviz(draws)
