import numpy as np
import pytest
from scipy import stats

from tests.support import oracle
from xclimens.kernels.mixture import crps, mixture, probability, quantile

Q = np.array([0.001, 0.05, 0.3, 0.5, 0.95])


def components(size, cells=6):
    rng = np.random.default_rng(size)
    shape = (cells, size)
    return rng.normal(3, 2, shape), rng.uniform(0.3, 2, shape), rng.dirichlet(np.ones(size), cells)


@pytest.mark.parametrize("size", [1, 7, 600])
def test_normal_quantiles_and_probabilities_match_scipy(size):
    mean, sd, weight = components(size)
    mix = mixture(mean, sd, weight)
    for level, x in zip(Q, quantile(mix, Q).T, strict=True):
        cdf = (weight * stats.norm.cdf(x[:, None], mean, sd)).sum(1)
        np.testing.assert_allclose(cdf, level, rtol=1e-10)
        np.testing.assert_allclose(probability(mix, x, x + np.inf), 1 - level, rtol=1e-10)
        np.testing.assert_allclose(probability(mix, x - np.inf, x), level, rtol=1e-10)


@pytest.mark.parametrize("size", [1, 7, 600])  # 600 components take the quadrature.
def test_normal_crps_matches_scoringrules(size):
    mean, sd, weight = components(size)
    truth = np.linspace(-5, 9, len(mean))
    expected = oracle("scoringrules").crps_mixnorm(truth, mean, sd, weight, backend="numpy")
    np.testing.assert_allclose(crps(mixture(mean, sd, weight), truth), expected, rtol=1e-10)


def test_point_masses_match_numpy_and_scoringrules():
    mean, _, weight = components(20)
    truth = np.linspace(-5, 9, len(mean))
    expected = np.quantile(mean, Q, axis=1, weights=weight, method="inverted_cdf")
    np.testing.assert_array_equal(quantile(mixture(mean, None, weight), Q), expected.T)
    expected = np.quantile(mean, Q, axis=1, method="averaged_inverted_cdf")
    np.testing.assert_allclose(quantile(mixture(mean), Q), expected.T)
    expected = oracle("scoringrules").crps_ensemble(truth, mean, estimator="nrg", backend="numpy")
    np.testing.assert_allclose(crps(mixture(mean), truth), expected)


def test_normals_of_zero_width_are_point_masses():
    mean, sd, weight = components(20)
    points, normals = mixture(mean, None, weight), mixture(mean, 0 * sd, weight)
    np.testing.assert_allclose(quantile(normals, Q), quantile(points, Q), atol=1e-11)
    np.testing.assert_allclose(crps(normals, mean[:, 0]), crps(points, mean[:, 0]))
    np.testing.assert_allclose(
        probability(normals, mean[:, 0], mean[:, 0] + 2),
        (weight * (mean > mean[:, :1]) * (mean < mean[:, :1] + 2)).sum(1),
    )


def test_quantiles_cross_a_wide_gap_between_narrow_components():
    mix = mixture(np.array([[0.0, 1e3]]), np.array([[1e-3, 1e-3]]), np.array([[0.4, 0.6]]))
    np.testing.assert_allclose(quantile(mix, np.array([0.2, 0.7])), [[0, 1e3]], atol=1e-9)


@pytest.mark.parametrize("sd", [None, np.ones((3, 3))])
def test_only_a_missing_component_with_weight_spoils_its_cell(sd):
    mean = np.array([[1.0, np.nan, 3.0]] * 3)
    mix = mixture(mean, sd, np.array([[1.0, 0, 1], [1, 1, 1], [0, 0, 0]]))
    two = np.full(3, 2.0)
    np.testing.assert_allclose(quantile(mix, np.array([0.5]))[:, 0], [2, np.nan, np.nan])
    np.testing.assert_allclose(probability(mix, two, two + np.inf), [0.5, np.nan, np.nan])
    assert np.isnan(crps(mix, two)).tolist() == [False, True, True]
