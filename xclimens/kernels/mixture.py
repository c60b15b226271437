"""Quantiles, probabilities and CRPS of weighted mixtures of normals.

Arrays are (cell, component). ``sd`` None means point masses, such as draws or weighted models,
and ``weight`` None equal weights. A component of weight 0 is ignored, even if it is NaN.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xclimens.kernels.jit import kernel

_ROOT_2 = math.sqrt(2.0)
_ROOT_2_PI = math.sqrt(2.0 * math.pi)
_TAIL = 9.0  # Standard deviations beyond which a normal's mass is under 1e-18.
_TIE = 1e-12  # Rounding allowed in a cumulative weight.


class Mixture(NamedTuple):
    """Components with weights that sum to 1; a cell that is not ``valid`` has no answer."""

    mean: np.ndarray
    sd: np.ndarray | None
    weight: np.ndarray
    valid: np.ndarray


def mixture(
    mean: np.ndarray, sd: np.ndarray | None = None, weight: np.ndarray | None = None
) -> Mixture:
    """Normalise the weights and neutralise the components that carry none."""
    weight = np.ones(mean.shape) if weight is None else weight
    used = weight > 0
    broken = np.isnan(mean) if sd is None else np.isnan(mean + sd)
    total = weight.sum(axis=1)
    valid = (total > 0) & ~(used & broken).any(axis=1)
    used &= valid[:, None]
    return Mixture(
        np.where(used, mean, 0.0),
        None if sd is None else np.where(used, sd, 0.0),
        np.where(used, weight, 0.0) / np.where(valid, total, 1.0)[:, None],
        valid,
    )


def quantile(mix: Mixture, q: np.ndarray) -> np.ndarray:
    """The inverse of the distribution function, shaped (cell, q).

    Where point masses make it flat at exactly q, the middle of the flat part, as for a median.
    """
    out = np.empty((len(mix.mean), len(q)))
    if mix.sd is not None:
        _normal_quantiles(mix.mean, mix.sd, mix.weight, q, out)
    else:
        points, weight = _in_order(mix)
        below = np.cumsum(weight, axis=1)
        rows, last = np.arange(len(points)), np.maximum((weight > 0).sum(axis=1) - 1, 0)
        for k, level in enumerate(q):
            left = np.minimum((below < level - _TIE).sum(axis=1), last)
            right = np.minimum((below <= level + _TIE).sum(axis=1), last)
            out[:, k] = 0.5 * (points[rows, left] + points[rows, right])
    out[~mix.valid] = np.nan
    return out


def probability(mix: Mixture, above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The probability of lying strictly between ``above`` and ``below``, each shaped (cell,)."""
    low, high = above[:, None] - mix.mean, below[:, None] - mix.mean
    inside = ((low < 0) & (high > 0)).astype(float)
    if mix.sd is not None:
        from scipy.special import ndtr

        wide = mix.sd > 0
        sd = np.where(wide, mix.sd, 1.0)
        flip = np.where(low > 0, -1.0, 1.0)  # Small upper-tail probabilities keep their digits.
        inside = np.where(wide, flip * (ndtr(flip * high / sd) - ndtr(flip * low / sd)), inside)
    total = np.clip((inside * mix.weight).sum(axis=1), 0.0, 1.0)
    return np.where(mix.valid & ~np.isnan(above) & ~np.isnan(below), total, np.nan)


def crps(mix: Mixture, truth: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, E|X - truth| - E|X - X'| / 2, shaped (cell,)."""
    if mix.sd is not None:
        score = np.empty(len(truth))
        _normal_crps(mix.mean, mix.sd, mix.weight, truth, score)
    else:
        points, weight = _in_order(mix)
        error = points - truth[:, None]
        middle = np.cumsum(weight, axis=1) - 0.5 * weight
        score = 2 * (weight * error * ((error > 0) - middle)).sum(axis=1)
    return np.where(mix.valid, score, np.nan)


def _in_order(mix: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights from low to high, those without weight last."""
    if (mix.weight == mix.weight[:, :1]).all():  # As for a sampler's draws.
        return np.sort(mix.mean, axis=1), mix.weight
    order = np.argsort(np.where(mix.weight > 0, mix.mean, np.nan), axis=1)
    return np.take_along_axis(mix.mean, order, 1), np.take_along_axis(mix.weight, order, 1)


@kernel
def _cdf_and_density(
    mean: np.ndarray, sd: np.ndarray, weight: np.ndarray, x: float
) -> tuple[float, float]:
    cdf = density = 0.0
    for k in range(len(mean)):
        if abs(x - mean[k]) < _TAIL * sd[k]:
            z = (x - mean[k]) / sd[k]
            cdf += weight[k] * 0.5 * math.erfc(-z / _ROOT_2)
            density += weight[k] * math.exp(-0.5 * z * z) / (_ROOT_2_PI * sd[k])
        elif x >= mean[k]:
            cdf += weight[k]
    return cdf, density


@kernel
def _support(mean: np.ndarray, sd: np.ndarray, weight: np.ndarray) -> tuple[float, float, float]:
    """The interval that holds all the mass, and the narrowest component's width."""
    low, high, narrowest = math.inf, -math.inf, math.inf
    for k in range(len(mean)):
        if weight[k] > 0:
            low = min(low, mean[k] - _TAIL * sd[k])
            high = max(high, mean[k] + _TAIL * sd[k])
            narrowest = min(narrowest, sd[k])
    return low, high, narrowest


@kernel
def _normal_quantiles(
    mean: np.ndarray, sd: np.ndarray, weight: np.ndarray, q: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(mean)):
        for j in range(len(q)):
            low, high, narrowest = _support(mean[i], sd[i], weight[i])
            if (q[j] == 0 or q[j] == 1) and narrowest > 0:
                out[i, j] = math.inf if q[j] == 1 else -math.inf
                continue
            tolerance = 1e-14 * (abs(low) + abs(high))
            x, step = 0.5 * (low + high), high - low
            while step > tolerance:  # Newton's steps while they stay inside and shrink, else halve.
                cdf, density = _cdf_and_density(mean[i], sd[i], weight[i], x)
                if cdf < q[j]:
                    low = x
                else:
                    high = x
                proposal = x - (cdf - q[j]) / density
                if not (low <= proposal <= high and abs(proposal - x) < 0.5 * step):
                    proposal = 0.5 * (low + high)
                x, step = proposal, abs(proposal - x)
            out[i, j] = x


@kernel
def _expected_distance(mean: float, sd: float) -> float:
    """E|X| for a normal X."""
    if sd == 0:
        return abs(mean)
    z = mean / sd
    return mean * math.erf(z / _ROOT_2) + 2 * sd * math.exp(-0.5 * z * z) / _ROOT_2_PI


@kernel
def _half_spread(mean: np.ndarray, sd: np.ndarray, weight: np.ndarray) -> float:
    """E|X - X'| / 2, over pairs of components or as the integral of F (1 - F), as is cheaper."""
    low, high, narrowest = _support(mean, sd, weight)
    step = 0.6 * narrowest  # The trapezoid rule's relative error is then about 1e-12.
    total = 0.0
    if 0 < (high - low) / step < 0.5 * len(mean):
        for node in range(int((high - low) / step) + 1):
            cdf = _cdf_and_density(mean, sd, weight, low + node * step)[0]
            total += step * cdf * (1 - cdf)
        return total
    for j in range(len(mean)):
        if weight[j] > 0:
            total += 0.5 * weight[j] ** 2 * _expected_distance(0.0, _ROOT_2 * sd[j])
            for k in range(j):
                width = math.sqrt(sd[j] ** 2 + sd[k] ** 2)
                total += weight[j] * weight[k] * _expected_distance(mean[j] - mean[k], width)
    return total


@kernel
def _normal_crps(
    mean: np.ndarray, sd: np.ndarray, weight: np.ndarray, truth: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(mean)):
        out[i] = -_half_spread(mean[i], sd[i], weight[i])
        for k in range(mean.shape[1]):
            out[i] += weight[i, k] * _expected_distance(mean[i, k] - truth[i], sd[i, k])
