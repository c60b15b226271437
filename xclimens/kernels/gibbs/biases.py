"""The multivariate model's biases alpha and alpha', drawn as one Gaussian block.

A shift of all biases trades against the regions' means, so drawing them in turn crawls. Here each
region's mu and intercept are integrated out, at a cost that is linear in the number of regions.
"""

from __future__ import annotations

import math

import numpy as np

from xclimens.kernels.gibbs.model import Normal
from xclimens.kernels.gibbs.pooled import Data, State
from xclimens.kernels.jit import kernel
from xclimens.kernels.lanes import WIDTH, across, add_to, full, load, rows, store
from xclimens.kernels.random import Stream, normal

_REGIONS_AT_ONCE = 64  # Their rows stay in the cache between being written and multiplied.


@kernel
def draw_biases(stream: Stream, data: Data, intercept: Normal, state: State) -> None:
    """Draw alpha and alpha' given the precisions and the betas."""
    precision, moment = bias_posterior(data, intercept, state)
    _draw_gaussian(stream, precision, moment)
    models = state.alpha.size
    for j in range(models):
        state.alpha[j], state.alpha_future[j] = moment[j], moment[models + j]


@kernel
def bias_posterior(data: Data, intercept: Normal, state: State) -> tuple[np.ndarray, np.ndarray]:
    """The precision (its lower triangle) of (alpha, alpha'), and that times their mean.

    Integrating out a mean subtracts one outer product from the precision. The rows of ``u`` hold
    those of the mus, and the rows of ``v`` those of the intercepts.
    """
    regions, m = data.x.shape
    precision, moment = np.zeros((2 * m, 2 * m)), np.zeros((2, m))
    diagonals = np.zeros((3, m))  # Of the blocks (alpha, alpha), (alpha', alpha), (alpha', alpha').
    for first in range(0, regions, _REGIONS_AT_ONCE):
        count = min(_REGIONS_AT_ONCE, regions - first)
        u, v = np.empty((count, m)), np.empty((count, 2, m))
        for row in range(count):
            i = first + row
            beta, phi, theta = state.beta[i], state.phi[i], state.theta[i]
            ws = xs = rs = full(0)
            for j in range(0, m, WIDTH):
                w, x = load(state.eta, (i, j)) * load(state.lam, j), load(data.x, (i, j))
                ws, xs, rs = ws + w, xs + w * x, rs + w * (load(data.y, (i, j)) - beta * x)
            total, x_sum, r_sum = across(ws), across(xs), across(rs)
            x_variance = 1 / (phi * total + data.mu_precision[i])
            r_variance = 1 / (theta * total + intercept.precision)
            x_mean = (phi * x_sum + data.mu_precision[i] * data.mu_mean[i]) * x_variance
            r_mean = (theta * r_sum + intercept.precision * intercept.mean) * r_variance
            x_factor, r_factor = phi * math.sqrt(x_variance), theta * math.sqrt(r_variance)
            for j in range(0, m, WIDTH):
                w, x = load(state.eta, (i, j)) * load(state.lam, j), load(data.x, (i, j))
                pull = theta * w * (load(data.y, (i, j)) - beta * x - r_mean)
                add_to(moment, (0, j), phi * w * (x - x_mean) - beta * pull)
                add_to(moment, (1, j), pull)
                add_to(diagonals, (0, j), (phi + beta * beta * theta) * w)
                add_to(diagonals, (1, j), -beta * theta * w)
                add_to(diagonals, (2, j), theta * w)
                store(u, (row, j), x_factor * w)
                store(v, (row, 0, j), -beta * r_factor * w)
                store(v, (row, 1, j), r_factor * w)
        _subtract_gram(u, precision)
        _subtract_gram(v.reshape((count, 2 * m)), precision)
    shared = state.shared[0]
    future = shared.psi_0 * shared.theta_0
    for j in range(m):
        precision[j, j] += diagonals[0, j] + shared.psi_0 + future * shared.beta_0**2
        precision[m + j, j] += diagonals[1, j] - future * shared.beta_0
        precision[m + j, m + j] += diagonals[2, j] + future
    return precision, moment.reshape(-1)


@kernel
def _subtract_gram(terms: np.ndarray, matrix: np.ndarray) -> None:
    gram = np.dot(terms.T, terms)
    for j in range(gram.shape[0]):
        for k in range(j + 1):
            matrix[j, k] -= gram[j, k]


@kernel
def _draw_gaussian(stream: Stream, precision: np.ndarray, moment: np.ndarray) -> None:
    """Overwrite ``moment`` with a draw, through the upper Cholesky factor of ``precision``.

    A precision that rounding has made indefinite gives NaN, which the diagnostics report.
    """
    size = moment.size
    vectors = (size + WIDTH - 1) // WIDTH
    factor = np.zeros((size, vectors * WIDTH))
    row = rows(factor)
    for j in range(size):
        for i in range(j, size):
            factor[j, i] = precision[i, j]
        for v in range(j // WIDTH, vectors):
            rest = row[j * vectors + v]
            for k in range(j):
                rest -= factor[k, j] * row[k * vectors + v]
            row[j * vectors + v] = rest
        inverse = 1 / math.sqrt(factor[j, j])
        moment[j] = value = moment[j] * inverse
        for v in range(j // WIDTH, vectors):
            row[j * vectors + v] *= inverse
        for i in range(j + 1, size):
            moment[i] -= factor[j, i] * value
    for j in range(size):
        moment[j] += normal(stream)
    for j in range(size - 1, -1, -1):
        moment[j] = value = moment[j] / factor[j, j]
        for k in range(j):
            moment[k] -= factor[k, j] * value
