import numpy as np
import pytest
from scipy import optimize, special, stats

from tests.kernels.bma import dense
from xclimens.kernels.bma import field, lattice, likelihood, single
from xclimens.kernels.bma.mixture import LEVEL, LOG_PSI, WEIGHT, Priors


def problem(gaps, places=40, times=8, models=2):
    rng = np.random.default_rng(1)
    lat, lon = rng.uniform(-60, 70, places), rng.uniform(0, 360, places)
    years = 1950.5 + 3 * np.arange(times)
    knots = lattice.span(lat, lon, years, (3, 4, 3))
    kernel = dense.kernel_matrix(dense.points_of(years, lat, lon), knots, 0.5, 7000, 14)
    fields = 285 + 2 * rng.standard_normal((models, times, places))
    obs = 30 + 0.9 * fields[0] + 0.7 * rng.standard_normal((times, places))
    obs += (kernel @ rng.standard_normal(kernel.shape[1])).reshape(obs.shape)
    if gaps in ("shared", "both"):
        obs[:3, : places // 2] = np.nan
    if gaps in ("random", "both"):
        obs[rng.random(obs.shape) < (0.2 if gaps == "random" else 0.01)] = np.nan
    return single.Training(obs, fields, years, lat, lon), knots


@pytest.mark.parametrize("gaps", ["none", "shared", "random", "both"])
def test_likelihood_matches_the_dense_formula(gaps):
    data, knots = problem(gaps)
    design, seen = single.Design(data, knots), np.isfinite(data.obs)
    line = single.regression(design, data.models[0], None)
    reduced = design.basis(5500, 11).reduce(line.fields, line.products)
    z, x = data.obs[seen], np.column_stack([np.ones(seen.sum()), data.models[0][seen] - 285])
    for rho in (0.0, 0.03, 40.0):
        shape = dense.covariance(data, knots, 1, rho, 5500, 11)
        weighted = np.linalg.solve(shape, x)
        residual = z - x @ np.linalg.solve(weighted.T @ x, weighted.T @ z)
        psi = residual @ np.linalg.solve(shape, residual) / z.size
        expected = dense.log_density(residual, psi * shape)
        assert likelihood.profile(reduced, rho) == pytest.approx(expected, abs=1e-8, rel=0)


@pytest.mark.parametrize("rho", [0.03, 1.0, 300.0])
def test_the_search_for_rho_ends_where_brents_does(rho):
    rng = np.random.default_rng(0)
    spectrum = rng.exponential(size=200) ** 3
    projections = rng.normal(size=(200, 2)) * np.sqrt(spectrum * (1 + rho * spectrum))[:, None]
    products = (projections / spectrum[:, None]).T @ projections + 4000 * np.eye(2)
    reduced = likelihood.Reduced(spectrum, np.zeros(199), projections, products, 4200)
    best = optimize.minimize_scalar(lambda x: -likelihood.profile(reduced, np.exp(x)), (-5, 5))
    found, top = likelihood.best_rho(reduced)
    assert np.log(found) == pytest.approx(best.x, abs=1e-3)
    assert top == pytest.approx(-best.fun, abs=1e-5)


@pytest.mark.parametrize("slope", [None, 1.0])
def test_stage_one_finds_the_dense_maximum(slope):
    data, knots = problem("both", places=24)
    design, seen = single.Design(data, knots), np.isfinite(data.obs)
    found = single.fit_single(design, design.starts(), (data.models[0], slope))
    z, y = data.obs[seen], data.models[0][seen]

    def height(x):
        b = x[1] if slope is None else slope
        covariance = dense.covariance(data, knots, *np.exp(x[2:]))
        return dense.log_density(z - x[0] - b * (y - 285), covariance)

    ours = np.array([found.intercept + 285 * found.slope, found.slope, *np.log(found[2:6])])
    assert height(ours) == pytest.approx(found.log_likelihood, abs=1e-8, rel=0)
    bounds = [(None, None)] * 4 + list(np.log(knots.range_bounds()))
    best = optimize.minimize(lambda x: -height(x), [286, 1, 0, 0, 9, 2.5], bounds=bounds)
    assert found.log_likelihood > -best.fun - 0.01

    residual = z - np.polyval(np.polyfit(y, z, 1), y) if slope is None else z - y
    plain = stats.norm.logpdf(residual, residual.mean(), residual.std()).sum()
    assert found.independent_log_likelihood == pytest.approx(plain, abs=1e-8, rel=0)


def test_prior_variances_of_delta():
    data, knots = problem("random")
    design = single.Design(data, knots)
    estimates = single.Single(0, 1, 1, 0.4, 6000, 12, 0, 0, True)
    covariance = dense.covariance(data, knots, 0, 0.4, 6000, 12)
    variance = single.delta_variance(design, estimates)[design.mask.observed]
    np.testing.assert_allclose(variance, covariance.diagonal(), rtol=1e-10)
    weights = np.sin(np.arange(design.mask.count))
    expected = weights @ covariance @ weights
    assert single.variance_of_sum(design, estimates, weights) == pytest.approx(expected)


def test_field_mixture_matches_dense_marginal_likelihoods():
    data, knots = problem("random", places=6, times=3)
    data.models[1] = data.models[0] + np.random.default_rng(2).normal(0, 0.15, data.obs.shape)
    design, seen = single.Design(data, knots), np.isfinite(data.obs)
    priors = Priors(0.05, 2.0, 0.6, np.array([1.0, 2.0]), np.array([0.5, 0.3]))
    log_psi, tables, mass, level = np.linspace(-6, 5, 300), [], [], []
    for k, model in enumerate(data.models):
        found = single.Single(29.5, 0.9, 0.5, 0.3 + 0.1 * k, 7000, 14, 0, 0, True)
        tables.append(field.chosen(design, model, found, priors, k))
        y = model[seen]
        residual = data.obs[seen] - 29.5 - 0.9 * y
        line = priors.level_sd[k] ** 2 + priors.slope_sd[k] ** 2 * np.outer(*[y - y.mean()] * 2)
        totals = [line + dense.covariance(data, knots, psi, *found[3:6]) for psi in np.exp(log_psi)]
        prior = stats.invgamma.logpdf(np.exp(log_psi), 2, scale=0.6) + log_psi
        mass.append(prior + [dense.log_density(residual, total) for total in totals])
        level.append([priors.level_sd[k] ** 2 * np.linalg.solve(t, residual).sum() for t in totals])
    mass = special.softmax(mass)
    assert 0.1 < mass[0].sum() < 0.9

    draws = field.sample(tables, priors, False, 200_000, np.random.default_rng(3))
    chance, unchosen = mass.sum(axis=1), np.log(0.6) - special.digamma(2)
    for row, expected in (
        (WEIGHT, (0.05 + chance) / 1.1),
        (LEVEL, (mass * level).sum(axis=1)),
        (LOG_PSI, mass @ log_psi + (1 - chance) * unchosen),
    ):
        error = draws[:, row].std(axis=0) / np.sqrt(len(draws))
        assert np.all(np.abs(draws[:, row].mean(axis=0) - expected) < 4 * error)


def test_knots_fit_the_domain():
    lat, years = np.linspace(-89, 89, 90), np.arange(1900.5, 2001)
    globe = lattice.span(lat, np.arange(-179.0, 180, 2), years, lattice.DEFAULT_KNOTS)
    assert globe.places * globe.time.size == 252
    np.testing.assert_allclose(np.diff(globe.lon, append=360), 40)

    across_greenwich = lattice.span(lat[:2], np.arange(-10.0, 21), years[:3], (7, 3, 4))
    np.testing.assert_allclose(across_greenwich.lon % 360, [355, 5, 15])
    assert (across_greenwich.lat.size, across_greenwich.time.size) == (2, 3)
