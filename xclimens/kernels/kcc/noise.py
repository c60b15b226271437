"""Internal variability and the random walk, corrected for what the smoother does to each."""

from __future__ import annotations

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from xclimens.kernels.kcc.series import Plan, pooled, ratio, unbiased, zeroed
from xclimens.kernels.kcc.sums import over_models, over_years
from xclimens.kernels.smoother import gain, smooth

#: The share of a model's drift that stays in the prior. A random walk takes up the rest.
DRIFT_KEPT = 0.3
# The models' variability counts for as much as this many observed years.
_PRIOR_YEARS = 20.0
_LEAST_RATIO = 0.5
_RUNNING_YEARS = 41
# The ensemble mean's waves of under this many years are kept only beyond so many standard errors.
_FAST_YEARS, _CLEAR = 30.0, 3.0
_MEMORIES = np.linspace(-0.5, 0.95, 146)
# Radians a year. The smoother passes under a millionth of the variance of any faster wave.
_SLOW = (np.arange(160) + 0.5) * 0.0025


class Noise(NamedTuple):
    """For each cell, an AR(1) process and the variance of a random walk's yearly step."""

    variance: np.ndarray
    memory: np.ndarray
    walk: np.ndarray


def _spectrum(memory: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Of an AR(1) process with unit variance, which is its mean over all frequencies."""
    memory = memory[:, None]
    return (1 - memory**2) / (1 + memory**2 - 2 * memory * np.cos(frequency))


@cache
def _after_smoothing() -> tuple[np.ndarray, np.ndarray]:
    """The variance and the lag-one correlation of the residuals, for each of ``_MEMORIES``."""
    frequency = (np.arange(2000) + 0.5) * np.pi / 2000
    left = _spectrum(_MEMORIES, frequency) * (1 - gain(frequency)) ** 2
    return left.mean(axis=1), (left * np.cos(frequency)).mean(axis=1) / left.mean(axis=1)


def variability(
    residual: np.ndarray, runs: np.ndarray, weight: np.ndarray, years: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance and memory of one run, from the smoother's residuals in ``years``."""
    share = unbiased(weight) * runs
    pairs = years[:, 1:] & years[:, :-1]
    square = pooled(residual, residual, share, years)
    product = pooled(residual[:, 1:], residual[:, :-1], share, pairs)
    left, correlation = _after_smoothing()
    memory = np.interp(ratio(product, square), correlation, _MEMORIES)
    return square / np.interp(memory, _MEMORIES, left), memory


def fit(
    residual: np.ndarray, drift: np.ndarray, runs: np.ndarray, weight: np.ndarray, years: np.ndarray
) -> Noise:
    """The noise over ``years``. The walk explains what variability does not of the ``drift``."""
    variance, memory = variability(residual, runs, weight, years)
    centred = drift - over_years(drift, years)
    spread = pooled(centred, centred, unbiased(weight), years)
    count = np.maximum(years.sum(axis=1, keepdims=True), 2)
    in_mean = (np.sin(count * _SLOW / 2) / (count * np.sin(_SLOW / 2))) ** 2
    passed = gain(_SLOW) ** 2 * (1 - in_mean) * (_SLOW[1] - _SLOW[0]) / np.pi
    by_chance = (passed * _spectrum(memory, _SLOW)).sum(axis=1) * (weight / runs).sum(axis=1)
    by_walk = (passed / (2 * np.sin(_SLOW / 2)) ** 2).sum(axis=1)
    walk = np.maximum(spread - variance * by_chance, 0) / by_walk
    return Noise(variance, memory, (1 - DRIFT_KEPT**2) * walk)


def observed_ratio(run: np.ndarray, obs: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The variance of each column of ``obs``'s steps from year to year, over that of the models'.

    ``run`` holds departures from the ensemble mean, which adds its own variance to any other's.
    """
    run, obs = np.diff(run, axis=1), np.diff(obs, axis=1)
    pairs = ~np.isnan(obs[..., 0])
    share = unbiased(weight) * (1 + (weight**2).sum(axis=1, keepdims=True))
    return ratio(over_years(obs, pairs, obs)[:, 0], pooled(run, run, share, pairs)[:, None], 1.0)


def shrunk(found: np.ndarray, count: np.ndarray) -> np.ndarray:
    """An :func:`observed_ratio` from ``count`` years, drawn towards 1."""
    return np.maximum((count * found + _PRIOR_YEARS) / (count + _PRIOR_YEARS), _LEAST_RATIO)


def yearly_variance(
    residual: np.ndarray, runs: np.ndarray, weight: np.ndarray, memory: np.ndarray
) -> np.ndarray:
    """One run's variance around each year (cell, year), since warming changes it."""
    square = over_models(residual**2, unbiased(weight) * runs)
    sums = np.concatenate([zeroed(square), ~np.isnan(square)], axis=-1)
    half = _RUNNING_YEARS // 2
    total = np.cumsum(np.pad(sums, ((0, 0), (half + 1, half), (0, 0))), axis=1)
    square, count = np.moveaxis(total[:, _RUNNING_YEARS:] - total[:, :-_RUNNING_YEARS], -1, 0)
    left = np.interp(memory, _MEMORIES, _after_smoothing()[0])
    return (
        np.maximum(ratio(square, count), 0)
        * ((unbiased(weight) * runs).sum(axis=1) / left)[:, None]
    )


def denoised(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The ensemble ``mean`` without the jitter that its sampling ``variance`` explains.

    An eruption stands clear of that, and is kept nearly whole.
    """
    fast = mean - smooth(mean, _FAST_YEARS)
    return np.asarray(mean - fast * np.minimum(ratio(_CLEAR**2 * variance, fast**2), 1))


def filters(plan: Plan) -> np.ndarray:
    """Two matrices (2, year, year) that part variability into what the smoother leaves and keeps.

    With the smoother S they are the square root of I - S^2, and S. The smoothed models hold the
    second part already, so a projection adds only the first.
    """
    return _filters(tuple(plan.held.tolist()))


@lru_cache(maxsize=1)
def _filters(years: tuple[bool, ...]) -> np.ndarray:
    held = np.array(years)
    size, at = len(held), np.flatnonzero(held)
    unit = np.where(held[:, None], np.eye(size)[:, at], np.nan)
    kept, vectors = np.linalg.eigh(smooth(unit[None])[0, at])
    out = np.zeros((2, size, size))
    for matrix, values in zip(out, (np.sqrt(np.maximum(1 - kept**2, 0)), kept), strict=True):
        matrix[np.ix_(at, at)] = (vectors * values) @ vectors.T
    out.flags.writeable = False
    return out


def lag_sums(rows: np.ndarray) -> np.ndarray:
    """For each of the ``rows`` u, the coefficients of ``u' C u`` in the powers of the memory."""
    size = rows.shape[-1]
    sums = np.fft.irfft(np.abs(np.fft.rfft(rows, 2 * size)) ** 2)[..., :size]
    sums[..., 1:] *= 2
    return np.ascontiguousarray(sums.swapaxes(-1, -2))
