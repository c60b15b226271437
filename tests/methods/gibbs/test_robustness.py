"""Smith et al.'s robustness study (section 6), repeated on simulated ensembles of nine models."""

import numpy as np
import pytest
from scipy import stats

from tests.methods.gibbs.ensembles import METHODS, simulate


def sensitivity(method, seed):
    """How far the posterior moves, at most, as one agreeing model is warmed by 0.5 to 2 K.

    In one region two models nearly coincide, close to the observation, so that moving either ends
    the agreement. Returns the Kolmogorov distance, and the shift of the median in K.
    """
    ds, rng = simulate(9, region=8, pooled=True, seed=seed), np.random.default_rng(seed)
    present, future = ds.present.values[:, 0], ds.future.values[:, 0]
    future[:2] = future.mean() + rng.normal(0, 0.05, 2)
    present[:2] = ds.obs.values[0] + rng.normal(0, 0.05, 2)
    posteriors = []
    for _ in range(5):
        seen = ds if method == "multivariate" else ds.isel(region=[0])
        fit = seen.ens.gibbs(method=method, draws=500, keep=(), seed=0)
        posteriors.append(fit.change[..., 0].values.ravel())
        future[0] += 0.5
    original, *moved = posteriors
    return (
        max(stats.ks_2samp(original, draws).statistic for draws in moved),
        max(abs(np.median(draws) - np.median(original)) for draws in moved),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xclimens.DataWarning", "ignore::xclimens.ConvergenceWarning")
def test_moving_one_of_two_agreeing_models_shifts_tebaldi_most():
    mean = {
        method: np.mean([sensitivity(method, seed) for seed in range(16)], axis=0)
        for method in METHODS
    }
    assert (mean["tebaldi"] > mean["univariate"]).all()
    assert (mean["univariate"] > mean["multivariate"]).all()
