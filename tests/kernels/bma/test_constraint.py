import numpy as np
import pytest
from scipy import optimize, stats

from tests.support import oracle
from xclimens.kernels.bma import constraint

YEARS = np.arange(1961, 2021)
FORCED = 1.2 * ((YEARS - 1961) / 60) ** 2


def simulate(rng, models=30, tau=0.25, places=1):
    """Row 0 is the observations. The series follow the constraint's own model."""
    beta = 1 + tau * rng.standard_normal(models + 1)
    lags = abs(YEARS[:, None] - YEARS)
    internal = rng.multivariate_normal(np.zeros(60), 0.1**2 * 0.4**lags, models + 1)
    walk = 0.01 * rng.standard_normal(internal.shape).cumsum(axis=1)
    series = beta[:, None] * FORCED + internal + walk
    return beta, series[..., None] + rng.normal(size=(models + 1, 1, places))


def constrain(fields, times=YEARS + 0.5, area=None):
    area = np.ones(fields.shape[-1]) if area is None else area
    return constraint.constrain(fields[0], fields[1:], times, area)


def test_the_forced_signal_is_the_hodrick_prescott_trend_and_halves_fifty_years():
    years = np.arange(500.0)
    wave = np.sin(2 * np.pi * years / 50)
    smooth = constraint.forced_signal(years, wave + 0.01 * years)
    np.testing.assert_allclose((smooth - 0.01 * years)[150:350], wave[150:350] / 2, atol=1e-4)
    hpfilter = oracle("statsmodels.tsa.filters.hp_filter").hpfilter
    stiffness = 1 / (2 - 2 * np.cos(2 * np.pi / 50)) ** 2
    np.testing.assert_allclose(smooth, hpfilter(wave + 0.01 * years, stiffness)[1], atol=1e-8)


def test_the_posterior_matches_a_dense_model_in_levels_with_missing_years():
    _, fields = simulate(np.random.default_rng(0), models=12)
    kept = np.delete(np.arange(60), [5, 20, 21, 22])
    fields[0, np.setdiff1d(np.arange(60), kept)] = np.nan
    years, series = YEARS[kept] - 1961.0, fields[:, kept, 0]
    mean = series[1:].mean(axis=0)
    forced = constraint.forced_signal(years, mean)

    def covariance(x):
        tau, walk, internal = np.exp(x[:3])
        parts = tau**2 * np.outer(forced, forced) + walk**2 * np.minimum.outer(years, years)
        return parts + internal**2 * x[3] ** abs(years[:, None] - years) + 1e4  # A vague level.

    def deviance(x):
        # Departures from the mean of 12 models have 11/12 of the variance.
        normal = stats.multivariate_normal(cov=covariance(x) * 11 / 12)
        return -normal.logpdf(series[1:] - mean).sum()

    start = [*np.log([0.25, 0.01, 0.1]), 0.4]
    best = optimize.minimize(deviance, start, method="Nelder-Mead", options={"fatol": 1e-6}).x
    tau2 = np.exp(2 * best[0])
    gain = tau2 * np.linalg.solve(covariance(best), forced)
    found = constrain(fields)
    np.testing.assert_allclose([found.obs, *found.models], 1 + (series - mean) @ gain, atol=1e-3)
    assert found.prior_sd == pytest.approx(tau2**0.5, rel=1e-2)
    assert found.sd == pytest.approx((tau2 * (1 - gain @ forced)) ** 0.5, rel=1e-2)


def test_true_slopes_are_recovered_with_honest_errors():
    rng, inside, errors, widths = np.random.default_rng(1), [], [], []
    for _ in range(100):
        beta, fields = simulate(rng, tau=0.2)
        found, truth = constrain(fields), beta[0] / beta[1:]
        inside.append(abs(found.slopes - truth) < 1.645 * found.slope_sd)
        errors.append([np.log(found.slopes / truth), np.log(truth)])
        widths.append(found.prior_sd)
    assert 0.85 < np.mean(inside) < 0.95
    assert np.mean(widths) == pytest.approx(0.2, rel=0.1)
    constrained, fixed = np.std(errors, axis=(0, 2))
    assert constrained < 0.5 * fixed


def test_weather_alone_leaves_the_slopes_near_one():
    rng = np.random.default_rng(2)
    slopes = [constrain(simulate(rng, tau=0)[1]).slopes for _ in range(20)]
    assert np.std(slopes) < 0.05
    assert np.mean(slopes) == pytest.approx(1, abs=0.02)


def test_units_months_and_places_without_area_do_not_matter():
    rng = np.random.default_rng(3)
    _, fields = simulate(rng, places=3)
    expected = constrain(fields).slopes
    np.testing.assert_allclose(constrain(-1e-5 * fields + 3).slopes, expected, rtol=1e-5)
    monthly = constrain(fields.repeat(12, axis=1), 1961 + (np.arange(720) + 0.5) / 12)
    np.testing.assert_allclose(monthly.slopes, expected, rtol=1e-5)
    fields[..., 2] = rng.normal(size=fields.shape[:2])
    np.testing.assert_allclose(constrain(fields, area=np.array([1, 2, 0])).slopes, expected, 1e-5)


def test_a_change_of_coverage_is_not_a_trend():
    _, fields = simulate(np.random.default_rng(4), places=2)
    fields[0] = fields[1] + [0, 25]  # The first model, but for a bias at a place that opens late.
    fields[0, :30, 1] = np.nan
    assert constrain(fields).slopes[0] == pytest.approx(1)


def test_without_a_common_signal_the_slopes_stay_at_one():
    _, fields = simulate(np.random.default_rng(5), tau=2)
    for case in (fields, fields[:1].repeat(5, axis=0), np.zeros_like(fields)):
        found = constrain(case)
        assert not found.usable
        np.testing.assert_array_equal(found.slopes, 1)
