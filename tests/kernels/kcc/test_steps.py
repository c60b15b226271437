"""Each step of `kcc` against a dense formula or a known truth."""

import numpy as np
import pytest
from scipy import signal

from tests.kernels.kcc import dense
from xclimens.kernels import smoother
from xclimens.kernels.kcc import conditioning, innovations, noise, series

YEARS = np.arange(150)


def plan(size=150):
    every = np.ones(size, bool)
    return series.Plan(every, np.arange(size) < 30, every, None, 0.9, False)


def test_smoother_solves_whittakers_system_with_gaps():
    values = np.random.default_rng(0).normal(size=(4, 150, 3)).cumsum(axis=1)
    values[0, 40:90, 0] = values[1, :7, 1] = values[1, 140:, 1] = values[1, ::3, 2] = np.nan
    values[2, np.isnan(values[1])] = np.nan  # This cell reuses the factors of the one before.
    expected = np.apply_along_axis(dense.smooth, 1, values)
    np.testing.assert_allclose(smoother.smooth(values), expected, atol=1e-8)


def test_smoother_halves_a_wave_of_its_period():
    wave = np.sin(2 * np.pi * np.arange(1000) / smoother.PERIOD)
    found = smoother.smooth(wave[None, :, None])[0, 400:600, 0]
    np.testing.assert_allclose(found, wave[400:600] / 2, atol=1e-6)


@pytest.mark.parametrize(("memory", "step"), [(0.6, 0.02), (-0.3, 0.0), (0.0, 0.5)])
def test_filter_gives_the_precision_with_the_level_integrated_out(memory, step):
    rng = np.random.default_rng(1)
    values, seen = rng.normal(size=(1, 150, 4)), rng.random(150) < 0.7
    seen[:5] = seen[60:80] = False
    white = innovations.whiten(values, seen[None], *np.array([[1.7], [memory], [step]]))[0]
    inverse = np.linalg.inv(dense.ar1(YEARS[seen], 1.7, memory) + dense.walk(YEARS[seen], step))
    q = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    np.testing.assert_allclose(white.T @ white, values[0, seen].T @ q @ values[0, seen], atol=1e-9)


@pytest.mark.parametrize(("memory", "step"), [(0.0, 0.0), (0.7, 0.0), (0.4, 0.02)])
def test_noise_is_recovered_through_the_smoother(memory, step):
    rng = np.random.default_rng(2)
    shocks = rng.normal(size=(1, 700, 600)) * np.sqrt(1 - memory**2)
    values = signal.lfilter([1], [1, -memory], shocks, axis=1)[:, 100:]
    values += rng.normal(size=values.shape).cumsum(axis=1) * np.sqrt(step)
    drift, years = smoother.smooth(values), np.abs(np.arange(600) - 300)[None] < 75
    found = noise.fit(values - drift, drift, np.ones((1, 600)), np.full((1, 600), 1 / 600), years)
    # The walk's own fast part, about 4.2 steps' worth, passes for variability.
    assert found.variance[0] == pytest.approx(1 + 4.2 * step, rel=0.04)
    assert found.memory[0] == pytest.approx(memory, abs=0.01 + 3 * step)
    assert found.walk[0] / (1 - noise.DRIFT_KEPT**2) == pytest.approx(step, abs=0.004)


def test_lag_sums_give_the_variance_that_the_smoothed_models_lack():
    left, kept = noise.filters(plan(60))
    smoother = np.apply_along_axis(dense.smooth, 0, np.eye(60))
    np.testing.assert_allclose(kept, smoother, atol=1e-9)
    np.testing.assert_allclose(left @ left + kept @ kept, np.eye(60), atol=1e-9)
    expected = np.diag(left @ dense.ar1(YEARS[:60], 1, 0.6) @ left.T)
    np.testing.assert_allclose(0.6 ** YEARS[:60] @ noise.lag_sums(left), expected, atol=1e-10)


def test_a_gap_in_the_warmest_models_does_not_dent_the_mean():
    truth = np.linspace(1, 3, 12) * (YEARS[:, None] / 150) ** 2
    models = truth.copy()
    models[60:100, -4:] = models[-2:, -1] = np.nan
    gappy = series.Series(models[None], models[None], np.ones((1, 12)), np.zeros((1, 150, 1)))
    found = series.filled(gappy, np.full((1, 12), 1 / 12)).models[0]
    dent = np.abs(np.nanmean(models, axis=1) - truth.mean(axis=1)).max()
    assert np.abs(found.mean(axis=1) - truth.mean(axis=1)).max() < dent / 5


def test_leaving_out_equals_refitting_without_the_model():
    rng = np.random.default_rng(3)
    count, weight = 8, rng.dirichlet(np.full(8, 3.0))
    forced, runs, targets = (
        rng.normal(size=(20, count)),
        rng.normal(size=(20, count)),
        rng.normal(size=(3, count)),
    )
    revealed, none = rng.normal(size=(2, 1, 3, count)), np.zeros((1, 3, 1))
    found = conditioning.left_out(
        conditioning.Evidence((forced.T @ forced)[None], (forced.T @ runs)[None], *revealed, none),
        targets[None],
        weight[None],
    )
    for j in range(count):
        others = np.arange(count) != j
        share = weight[others] / weight[others].sum()
        sample = np.vstack([forced, targets - revealed[0, 0]])[:, others]
        mean, cov = sample @ share, np.cov(sample, aweights=share)
        # The noise keeps its size against the sum of squares, not against their mean.
        ridge = (1 - weight @ weight) / ((1 - weight[j]) * (1 - share @ share))
        gain = np.linalg.solve(cov[:20, :20] + ridge * np.eye(20), cov[:20, 20:]).T
        expected = mean[20:] + gain @ (runs[:, j] - mean[:20]) + revealed[1, 0, :, j]
        np.testing.assert_allclose(found.mean[0, :, j], expected, atol=1e-10)
        variance = np.diag(cov[20:, 20:] - gain @ cov[:20, 20:])
        np.testing.assert_allclose(found.variance[0, :, j], variance, atol=1e-10)
