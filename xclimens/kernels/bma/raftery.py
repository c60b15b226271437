"""Newton's method for the mixture of Raftery et al. (2005): one variance, and no delta.

Similar forecasts make the weights ill-conditioned, and a quasi-Newton method spends most of its
steps learning a curvature that here has a closed form. The parameters are the weights, whose sum is
free and penalised, followed by log psi.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg, optimize

from xclimens import scheduler

_MOST_EVALUATIONS = 40
_LEAST_KEPT = 0.01  # Of a weight, in one step: from exactly 0, an outlier would stall its return.
_LEAST_GAIN = 1e-6
_RIDGE = 1e-9  # Identical models make the curvature singular.


def maximise(residual: np.ndarray, psi: float) -> tuple[np.ndarray, float] | None:
    """The weights and log psi for ``residual`` (model, point), or None if the steps fail."""
    excess = 0.5 * np.square(residual)
    nearest = excess.min(axis=0)
    excess -= nearest
    least, models = float(nearest.sum()), len(residual)
    x = np.append(np.full(models, 1 / models), math.log(psi))
    step, value = np.zeros_like(x), -math.inf
    for _ in range(_MOST_EVALUATIONS):
        scheduler.checkpoint()
        height, gradient, curvature = expansion(excess, least, x + step)
        if not height > value:
            step /= 4
            continue
        x, value = x + step, height
        lowest = np.append((_LEAST_KEPT - 1) * x[:-1], -1.0)
        try:
            root = np.linalg.cholesky(curvature + _RIDGE * nearest.size * np.eye(x.size)).T
            goal = linalg.solve_triangular(root, gradient, trans="T") - root @ lowest
            above = optimize.nnls(root, goal)[0]
        except (ValueError, RuntimeError):  # Not positive or not finite; nnls's iteration limit.
            return None
        step = lowest + above
        if gradient @ step < _LEAST_GAIN:
            weight = np.where((above[:-1] == 0) & (x[:-1] < 1 / nearest.size), 0, x[:-1])
            return weight / weight.sum(), float(x[-1])
        step /= max(1.0, step[-1])
    return None


def expansion(
    excess: np.ndarray, least: float, x: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The penalised log-likelihood at ``x``, its gradient, and a positive curvature.

    Half the squared errors are ``excess`` over each point's smallest, and those sum to ``least``.
    """
    weight, precision, count = x[:-1], math.exp(-x[-1]), excess.shape[1]
    share = np.multiply(excess, -precision)
    mixed = weight @ np.exp(share, out=share)
    share *= 1 / mixed
    value = np.log(mixed).sum() - precision * least - count * (0.5 * x[-1] + weight.sum())
    pulls = share * excess
    pull = precision * (weight @ pulls)
    total = pull.sum() + precision * least
    gradient = np.append(share.sum(axis=1) - count, total - 0.5 * count)

    curvature = np.zeros((x.size, x.size))
    curvature[:-1, :-1], curvature[-1, -1] = share @ share.T, total
    exact = curvature.copy()
    exact[-1, :-1] = exact[:-1, -1] = share @ pull - precision * pulls.sum(axis=1)
    exact[-1, -1] += pull @ pull - precision**2 * (weight @ np.vecdot(pulls, excess))
    # Far from the maximum, psi takes a step of its own, much as in EM.
    concave = np.linalg.eigvalsh(exact)[0] > -0.5 * _RIDGE * count
    return float(value), gradient, exact if concave else curvature
