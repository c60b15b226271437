import numpy as np
import pytest
from scipy import special, stats

from xclimens.kernels.bma import mixture, raftery, sampler
from xclimens.kernels.bma.mixture import LOG_PSI, WEIGHT, Points, Priors
from xclimens.kernels.diagnostics import diagnose


def problem(count, models=3):
    rng = np.random.default_rng(0)
    fields = rng.standard_normal((models, count))
    chosen = rng.choice(models, count, p=[0.65, 0.35] + [0] * (models - 2))
    obs = fields[chosen, np.arange(count)] + 0.7 * rng.standard_normal(count)
    return Points(obs - fields, fields, rng.uniform(0, 0.2, fields.shape))


def plain(points, theta):
    """The log-likelihood of each of `theta`, shaped (..., 4, model)."""
    weight, level, slope, log_psi = np.moveaxis(theta[..., None], -3, 0)
    variance = np.exp(log_psi) + points.variance
    error = points.residual - level - slope * points.predictor
    each = -0.5 * (error**2 / variance + np.log(2 * np.pi * variance))
    return special.logsumexp(each, axis=-2, b=weight).sum(axis=-1)


def log_weights(theta):
    return np.concatenate([np.log(theta[..., :1, :]), theta[..., 1:, :]], axis=-2)


def test_likelihood_and_gradient_survive_an_outlier():
    points = problem(2500)
    points.residual[:, 7] += 60
    theta = np.array([[0.5, 0.3, 0.2], [0.1, -0.2, 0.3], [0, 0.1, -0.1], [-0.5, -0.3, 0.2]])
    gradient = np.zeros_like(theta)
    assert mixture.log_likelihood(points, theta, gradient) == pytest.approx(
        plain(points, theta), rel=1e-12
    )
    steps = 1e-6 * np.eye(12).reshape(12, 4, 3)
    slopes = (plain(points, theta + steps) - plain(points, theta - steps)) / 2e-6
    np.testing.assert_allclose(gradient.ravel(), slopes, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("equal_variance", [False, True])
def test_maximum_is_at_least_that_of_em(equal_variance):
    points = problem(1500)
    points.variance[:] = 0
    weight, psi, squares = np.full((3, 1), 1 / 3), np.ones((3, 1)), points.residual**2
    for _ in range(1500):
        share = weight * np.exp(-0.5 * squares / psi) / np.sqrt(psi)
        share /= share.sum(axis=0)
        weight = share.mean(axis=1, keepdims=True)
        psi = (share * squares).mean(axis=1, keepdims=True) / weight
        psi = np.full((3, 1), np.vdot(weight, psi)) if equal_variance else psi
    theta = np.stack([weight, 0 * psi, 0 * psi, np.log(psi)])[..., 0]
    found = mixture.maximise(points, np.ones(3), None, equal_variance)
    assert found.log_likelihood > plain(points, theta) - 1e-4
    np.testing.assert_allclose(found.theta[WEIGHT], weight.ravel(), atol=2e-3)


@pytest.mark.parametrize("case", ["plain", "twins", "outlier", "few"])
def test_newtons_method_agrees_with_the_general_search(case, monkeypatch):
    points = problem(12 if case == "few" else 1500, 4)
    points.variance[:] = 0
    if case == "twins":
        points.residual[3] = points.residual[0]
    if case == "outlier":
        points.residual[:, 7] += [60, 60, 60, 30]
    monkeypatch.setattr(raftery, "_MOST_EVALUATIONS", 15)
    weight, log_psi = raftery.maximise(points.residual, 2.0)
    monkeypatch.setattr(raftery, "_MOST_EVALUATIONS", 0)
    general = mixture.maximise(points, np.full(4, 2.0), None, True)
    theta = np.stack([weight, 0 * weight, 0 * weight, np.full(4, log_psi)])
    assert plain(points, theta) == pytest.approx(general.log_likelihood, abs=1e-4)


def test_points_counted_four_times_get_a_quarter_of_the_power():
    points, block = problem(8000, 2), np.arange(8000) // 4
    priors = Priors(0.05, 2.0, 0.6, np.ones(2), np.zeros(2))
    theta, free = (
        mixture.maximise(points, np.ones(2), priors, False).theta,
        mixture.directions(priors, 2, False),
    )
    once = mixture.information(points, theta, block)
    copies = Points(*(part.repeat(4, axis=1) for part in points))
    repeated = mixture.information(copies, theta, block.repeat(4))
    # With 2,000 blocks the variance is known to 3%.
    assert mixture.tempering(once, theta, priors, free) == pytest.approx(1, rel=0.1)
    assert mixture.tempering(repeated, theta, priors, free) == pytest.approx(0.25, rel=0.1)


@pytest.mark.parametrize(
    ("alpha", "slope_sd", "equal_variance", "power", "jumps"),
    [
        (0.05, 0.0, False, 1.0, False),
        (0.05, 0.3, True, 0.6, False),
        pytest.param(2.0, 0.3, False, 0.6, False, marks=pytest.mark.slow),
        pytest.param(2.0, 0.3, False, 0.6, True, marks=pytest.mark.slow),
    ],
)
def test_sampler_matches_importance_sampling_from_the_prior(
    alpha, slope_sd, equal_variance, power, jumps, monkeypatch
):
    points, rng, size = problem(16), np.random.default_rng(1), 200_000
    priors = Priors(alpha, 2.0, 0.6, np.array([0.4, 0.5, 0.8]), np.full(3, slope_sd))
    psi = stats.invgamma.rvs(2, scale=0.6, size=(size, 3), random_state=rng)
    prior = np.stack(
        [
            rng.dirichlet([alpha] * 3, size),
            rng.normal(0, priors.level_sd, (size, 3)),
            rng.normal(0, slope_sd, (size, 3)),
            np.log(psi[:, [0, 0, 0]] if equal_variance else psi),
        ],
        axis=1,
    )
    heights = np.concatenate([plain(points, part) for part in np.split(prior, 20)])
    mass = special.softmax(power * heights)

    mode = mixture.maximise(points, np.ones(3), priors, equal_variance).theta
    fisher = mixture.information(points, mode, np.zeros(16, int)).fisher
    target = sampler.make_target(points, mode, power, priors, equal_variance)
    draws = sampler.sample(target, mode, fisher, rng.spawn(2), 6000, 1, False)
    if jumps:  # Again, jumping between the modes throughout.
        modes, tuning = sampler.find_modes(log_weights(draws)), sampler._laplace_tuning
        assert len(modes) == 3
        monkeypatch.setattr(sampler, "_laplace_tuning", lambda *a: tuning(*a)._replace(modes=modes))
        draws = sampler.sample(target, mode, fisher, rng.spawn(2), 6000, 1, False)
    if equal_variance:
        assert np.ptp(draws[:, :, LOG_PSI], axis=-1).max() < 1e-9
    for statistic in (lambda x: x, np.square, lambda x: 1.0 * (x < 1e-3)):
        exact, ours = statistic(prior), statistic(draws)
        mean = np.tensordot(mass, exact, 1)
        variance = np.tensordot(mass**2, (exact - mean) ** 2, 1)
        variance += ours.var(axis=(0, 1)) / diagnose(ours)[1]
        assert np.all(np.abs(ours.mean(axis=(0, 1)) - mean) <= 4 * np.sqrt(variance) + 1e-4)
