"""Weights by performance and independence (Knutti et al. 2017; Brunner et al. 2020)."""

from __future__ import annotations

import numpy as np
from scipy import special

from xclimens import scheduler
from xclimens.kernels import mixture

LEAST_MODELS = 3
TARGET_COVERAGE = 0.8
SIGMAS = np.arange(10, 201) / 100
_RANGE = np.array([0.1, 0.9])
# A diagnostic whose distances are this small beside the other's is rounding error, as is the
# climatology of anomalies. Dividing it by its median would turn that into weights.
_NEGLIGIBLE = 1e-3
_FALSE_ALARM = 1e-4


def diagnostics(models: np.ndarray, obs: np.ndarray, *, least: int) -> dict[str, np.ndarray]:
    """The mean and the linear change of yearly ``models`` (cell, model, year) and ``obs``.

    Each is taken over the observed years, and is NaN with under ``least`` of them.
    """
    models = np.where(np.isnan(obs[:, None]), np.nan, models)
    return {"models": _mean_and_trend(models, least), "obs": _mean_and_trend(obs, least)}


def weigh(
    models: np.ndarray,
    obs: np.ndarray,
    change: np.ndarray,
    area: np.ndarray,
    sigma_performance: float | None,
    sigma_independence: float,
) -> dict[str, np.ndarray]:
    """Weigh complete ``models`` (model, diagnostic, cell) against ``obs`` (diagnostic, cell).

    ``change`` (model, cell) serves the perfect-model test, which chooses ``sigma_performance``
    if that is None: the smallest that reaches the target coverage, or failing that the best.
    """
    area = area / area.sum()
    between = np.stack([_distance(models, model, area) for model in models], axis=1)
    sigmas = SIGMAS if sigma_performance is None else np.array([sigma_performance])
    coverage = perfect_model_coverage(between, change @ area, sigmas, sigma_independence)
    chosen = int(np.argmax(coverage >= min(TARGET_COVERAGE, coverage.max())))
    distance, model_distance = _to_obs(_distance(models, obs, area)), _to_models(between)
    independence = _independence(model_distance, sigma_independence)
    return {
        "weight": _weights(distance, independence, sigmas[chosen, None])[0],
        "performance": np.exp(-np.square(distance / sigmas[chosen])),
        "independence": independence,
        "distance": distance,
        "model_distance": model_distance,
        "sigma_performance": sigmas[chosen],
        "perfect_model_coverage": coverage[chosen],
    }


def is_remote(models: np.ndarray, obs: np.ndarray, area: np.ndarray) -> bool:
    """Whether the observed climatology is further off than any further model could well be.

    The limit is Student's for one cell, and so errs on the safe side for many.
    """
    count, centre = len(models), models.mean(axis=0)
    spread = np.sqrt(np.square(_distance(models, centre, area)).sum(axis=1) / (count - 1))
    gap = _distance(obs[None], centre, area)[0, 0]
    limit = -special.stdtrit(count - 1, _FALSE_ALARM / 2) * np.sqrt(1 + 1 / count)
    return bool(gap > max(limit * spread[0], _NEGLIGIBLE * spread.max()))


def perfect_model_coverage(
    between: np.ndarray, change: np.ndarray, sigmas: np.ndarray, sigma_independence: float
) -> np.ndarray:
    """For each sigma, the share of models whose ``change`` is in the others' 10-90% range.

    The others are weighted as if that model were the observations. ``between`` holds the raw
    distances, shaped (diagnostic, model, model).
    """
    inside = np.zeros(len(sigmas))
    for k, truth in enumerate(change):
        scheduler.checkpoint()
        others = np.arange(len(change)) != k
        rows = between[:, others]
        independence = _independence(_to_models(rows[:, :, others]), sigma_independence)
        weight = _weights(_to_obs(rows[:, :, k]), independence, sigmas)
        weighted = mixture.mixture(np.broadcast_to(change[others], weight.shape), None, weight)
        low, high = mixture.quantile(weighted, _RANGE).T
        inside += (low <= truth) & (truth <= high)
    return inside / len(change)


def _mean_and_trend(values: np.ndarray, least: int) -> np.ndarray:
    seen, years = ~np.isnan(values), values.shape[-1]
    count = seen.sum(axis=-1, keepdims=True)
    count = np.where(count >= max(least, 2), count, np.nan)
    mean = np.nansum(values, axis=-1, keepdims=True) / count
    time = seen * np.arange(years) / years  # The trend is then in the mean's units.
    time = seen * (time - time.sum(axis=-1, keepdims=True) / count)
    trend = np.nansum(time * (values - mean), axis=-1) / np.square(time).sum(axis=-1)
    return np.stack([mean[..., 0], trend], axis=-1)


def _distance(models: np.ndarray, other: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Root-mean-square distances, shaped (diagnostic, model)."""
    return np.sqrt(np.square(models - other) @ area).T


def _to_obs(distances: np.ndarray) -> np.ndarray:
    return _combined(distances, np.median(distances, axis=1))


def _to_models(distances: np.ndarray) -> np.ndarray:
    rows, columns = np.triu_indices(distances.shape[1], 1)
    return _combined(distances, np.median(distances[:, rows, columns], axis=1))


def _combined(distances: np.ndarray, medians: np.ndarray) -> np.ndarray:
    """The mean over the diagnostics of each one's distances divided by its median."""
    telling = medians > _NEGLIGIBLE * medians.max()
    return np.tensordot(1 / medians[telling], distances[telling], 1) / max(telling.sum(), 1)


def _independence(model_distance: np.ndarray, sigma: float) -> np.ndarray:
    return 1 / np.exp(-np.square(model_distance / sigma)).sum(axis=1)


def _weights(distance: np.ndarray, independence: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Shaped (sigma, model). Relative to the best model, lest a small sigma underflow them all."""
    weight = independence * np.exp((distance.min() ** 2 - distance**2) / sigmas[:, None] ** 2)
    return weight / weight.sum(axis=1, keepdims=True)
