"""One region's sampler: Smith et al. (2009), equations 5 to 20, and Tebaldi et al. (2005).

    X_j ~ N(mu, 1 / (lambda_j s_j)),    Y_j ~ N(intercept + beta X_j, 1 / (theta lambda_j t_j)),

with lambda_j ~ Gamma(a, b). Smith samples a and b, and Tebaldi fixes them. The factors s and t are
1 for Gaussian errors and Gamma(dof / 2, dof / 2) for Student's.

Each chain of each region runs in one lane of a vector.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xclimens.kernels.gibbs.model import ChainLength, Gamma, Normal, widest_spread
from xclimens.kernels.jit import inline, kernel
from xclimens.kernels.lanes import (
    WIDTH,
    Lanes,
    Rows,
    aligned,
    every,
    exp,
    full,
    log,
    rows,
    sqrt,
    where,
)
from xclimens.kernels.random_lanes import (
    fill_gamma,
    fill_normal,
    gamma,
    in_lanes,
    normals,
    uniforms,
)
from xclimens.scheduler import checkpoint

# `spread` is the standard deviation of a new model's change, given its lambda.
ROWS = ("change", "predictive", "spread", "mu", "nu", "beta", "theta", "a_lambda", "b_lambda")

_LOG_B_WINDOW = 5.0
_LOG_B_TRIALS = 3
# Models that coincide give the posterior a pole at b = 0. The chain stops short of it.
_LEAST_LOG_B = -100.0


class Model(NamedTuple):
    """Priors, and the values of parameters that are fixed (NaN where they are sampled).

    The prior of mu includes the observation; it and the intercept's may differ among regions.
    ``dof`` is infinite for Gaussian errors. A finite ``scatter`` multiplies the prior of a, b and
    theta by :func:`_plausibility`.
    """

    mu: Normal
    intercept: Normal
    beta: Normal
    theta: Gamma
    a_lambda: Gamma
    b_lambda: Gamma
    fixed_lambda: Gamma
    fixed_beta: float
    fixed_theta: float
    dof: float
    scatter: float = math.inf


class Posterior(NamedTuple):
    """Draws (row, ..., chain, draw) of ``ROWS``, and what each model has."""

    draws: np.ndarray
    lambdas: np.ndarray  # (..., chain, draw, model), with no models unless they were asked for
    weight: np.ndarray
    mean_lambda: np.ndarray


class _Chains(NamedTuple):
    """The data and state of ``WIDTH`` chains, which are the last axis of every array."""

    stream: np.ndarray
    x: np.ndarray
    y: np.ndarray
    given: np.ndarray  # The priors of mu and the intercept, and the widest spread.
    scalars: np.ndarray  # theta, a and b
    precisions: np.ndarray  # lambda, lambda s and lambda t, each with a spare row
    q: np.ndarray  # Model j's likelihood is lambda_j exp(-lambda_j q_j). A spare row holds 0.
    sums: np.ndarray  # Over the draws: each model's share of the precision, and then their total.
    latest: np.ndarray  # The last draw of each of ROWS.


def sample(
    x: np.ndarray,
    y: np.ndarray,
    model: Model,
    run: ChainLength,
    streams: np.ndarray,
    keep_lambda: bool,
) -> Posterior:
    """Run a chain on each of ``streams`` (..., chain), for complete values (..., model)."""
    shape, n, total = streams.shape, x.shape[-1], streams.size
    given = np.stack(np.broadcast_arrays(*model.mu, *model.intercept, widest_spread(x, y)), axis=-1)
    by_region = [values.reshape(-1, values.shape[-1]) for values in (x, y, given)]
    shared = model._replace(mu=Normal(), intercept=Normal())
    draws = np.empty((len(ROWS), total, run.draws))
    lambdas = np.empty((n if keep_lambda else 0, total, run.draws))
    # Spare lanes repeat the last chain.
    lanes = np.minimum(np.arange(-(-total // WIDTH) * WIDTH), total - 1).reshape(-1, WIDTH)
    inputs = (values[lanes // run.chains].swapaxes(1, 2).copy() for values in by_region)
    vectors = _start(model, streams.ravel()[lanes], *inputs)
    for k, arrays in enumerate(zip(*vectors, strict=True)):
        for start, stop in run.segments(WIDTH * n):
            checkpoint()
            _advance(_Chains(*arrays), shared, start, stop, run.thin, draws, lambdas, k * WIDTH)
    sums = vectors.sums.swapaxes(1, 2).reshape(-1, n + 1)[:total]
    means = sums.reshape(*shape, -1).mean(axis=-2) / run.draws
    return Posterior(
        draws.reshape(len(ROWS), *shape, run.draws),
        np.moveaxis(lambdas, 0, -1).reshape(*shape, run.draws, len(lambdas)),
        means[..., :n],
        means[..., n] / n,
    )


def _start(
    model: Model, streams: np.ndarray, x: np.ndarray, y: np.ndarray, given: np.ndarray
) -> _Chains:
    """Scatter the chains widely around the data's own scales, so that R-hat can tell.

    The arrays, like the result's, hold one vector of chains after another along their first axis.
    """
    (count, n, _), stream = x.shape, in_lanes(streams).swapaxes(0, 1).copy()
    noise = np.empty((count, n + 2, WIDTH))
    for state, out in zip(stream, noise, strict=True):
        fill_normal(state, out)
    noise = np.exp(noise)
    x_square, y_square = np.mean(x**2, axis=1), np.mean((y - y[:, :1]) ** 2, axis=1)
    b = np.maximum(x_square * noise[:, n], math.exp(_LEAST_LOG_B))
    free = np.stack([x_square / (x_square + y_square) * noise[:, n + 1], np.ones_like(b), b], 1)
    fixed = np.array([model.fixed_theta, *model.fixed_lambda])[:, None]
    chains = _Chains(
        stream,
        x,
        y,
        given,
        scalars=np.where(np.isnan(fixed), free, fixed),
        precisions=np.stack([noise[:, : n + 1] ** 2 / x_square[:, None]] * 3, axis=1),
        q=np.zeros((count, n + 1, WIDTH)),
        sums=np.zeros((count, n + 1, WIDTH)),
        latest=np.zeros((count, len(ROWS), WIDTH)),
    )
    return _Chains(*(aligned(*array.shape, fill=array) for array in chains))


@kernel
def _advance(
    chains: _Chains,
    model: Model,
    start: int,
    stop: int,
    thin: int,
    draws: np.ndarray,
    lambdas: np.ndarray,
    first: int,
) -> None:
    """Make draws ``start`` to ``stop`` of the chains from ``first`` on. Warm-up counts up to 0."""
    n, student, learns = len(chains.x), model.dof < math.inf, math.isnan(model.fixed_lambda.shape)
    stream, x, y, q = rows(chains.stream), rows(chains.x), rows(chains.y), rows(chains.q)
    given, scalars, lam = rows(chains.given), rows(chains.scalars), rows(chains.precisions)
    wx, wy = rows(chains.precisions[1 * student]), rows(chains.precisions[2 * student])
    theta, a, b = scalars[0], scalars[1], scalars[2]
    mu = intercept = beta = noise = full(0)
    for draw in range(start, stop):
        for _ in range(thin):
            z, noise = normals(stream)
            mu = _draw_mu(z, x, wx, n, given[0], given[1])
            intercept, beta = _draw_line(stream, x, y, wy, n, theta, given[2], given[3], model)
            for j in range(n):
                residual = y[j] - intercept - beta * x[j]
                q[j] = residual * residual
            for_theta, for_b = uniforms(stream)
            if math.isnan(model.fixed_theta):
                trial = _draw_theta(stream, q, wy, n, model.theta)
                least = for_theta * _plausibility(theta, a, b, model.scatter)
                theta = where(_plausibility(trial, a, b, model.scatter) < least, theta, trial)
            if student:
                _draw_student_precisions(stream, x, q, n, mu, theta, model, lam, wx, wy)
                continue
            for j in range(n):
                q[j] = 0.5 * ((x[j] - mu) * (x[j] - mu) + theta * q[j])
            if learns:
                new_a, new_b = _draw_a_and_b(stream, q, n, b, model.a_lambda, model.b_lambda)
                least = for_b * _plausibility(theta, a, b, model.scatter)
                stays = _plausibility(theta, new_a, new_b, model.scatter) < least
                a, b = where(stays, a, new_a), where(stays, b, new_b)
            fill_gamma(stream, a + 1, lam, n)  # Smith's equation 19.
            for j in range(n):
                lam[j] = lam[j] / (b + q[j])
        if draw >= 0:
            nu, spread = intercept + beta * mu, full(0)
            if learns:  # A new model (Smith, section 4.1).
                spread = sqrt(((beta - 1) * (beta - 1) + 1 / theta) * b / gamma(stream, a))
                spread = where(spread < given[4], spread, given[4])
            values = (nu - mu, nu - mu + spread * noise, spread, mu, nu, beta, theta, a, b)
            for row in range(len(values)):
                rows(chains.latest)[row] = values[row]
            _store(chains.latest, draws, first, draw)
            _store(chains.precisions[0], lambdas, first, draw)
            _add_shares(lam, n, rows(chains.sums))
    scalars[0], scalars[1], scalars[2] = theta, a, b


@inline
def _store(values: np.ndarray, out: np.ndarray, first: int, draw: int) -> None:
    """Copy ``values`` (row, lane) into ``out`` (row, chain, draw), but for the spare lanes."""
    for row in range(len(out)):
        for lane in range(min(WIDTH, out.shape[1] - first)):
            out[row, np.uint64(first + lane), np.uint64(draw)] = values[row, lane]


@inline
def _plausibility(theta: Lanes, a: Lanes, b: Lanes, scatter: float) -> Lanes:
    """(1 + (sd / scatter)^4)^-2, for a typical model's standard deviation about the line.

    A move that is exact without this factor proposes, and the factor's ratio accepts.
    """
    ratio = b / (a * theta * (scatter * scatter))
    root = 1 + ratio * ratio
    return 1 / (root * root)


@inline
def _draw_mu(z: Lanes, x: Rows, w: Rows, n: int, mean: Lanes, precision: Lanes) -> Lanes:
    """The mean of ``x``, from a standard normal ``z`` and the prior's mean and precision."""
    moment = precision * mean
    for j in range(n):
        precision += w[j]
        moment += w[j] * x[j]
    return (moment + z * sqrt(precision)) / precision


@inline
def _draw_line(
    stream: Rows,
    x: Rows,
    y: Rows,
    w: Rows,
    n: int,
    theta: Lanes,
    prior_mean: Lanes,
    prior_precision: Lanes,
    model: Model,
) -> tuple[Lanes, Lanes]:
    """`model.draw_line` in lanes: the intercept, whose prior is given, and beta."""
    z, z_beta = normals(stream)
    total = x_mean = y_mean = xx = xy = full(0)
    for j in range(n):
        total, x_mean, y_mean = total + w[j], x_mean + w[j] * x[j], y_mean + w[j] * y[j]
    x_mean, y_mean, total = x_mean / total, y_mean / total, theta * total
    variance, beta = 1 / (total + prior_precision), full(model.fixed_beta)
    if math.isnan(model.fixed_beta):
        for j in range(n):
            lever = w[j] * (x[j] - x_mean)
            xx, xy = xx + lever * (x[j] - x_mean), xy + lever * (y[j] - y_mean)
        anchor = total * prior_precision * variance * x_mean
        precision = theta * xx + anchor * x_mean + model.beta.precision
        moment = (
            theta * xy + anchor * (y_mean - prior_mean) + model.beta.precision * model.beta.mean
        )
        beta = (moment + z_beta * sqrt(precision)) / precision
    moment = total * (y_mean - beta * x_mean) + prior_precision * prior_mean
    return moment * variance + z * sqrt(variance), beta


@inline
def _draw_theta(stream: Rows, squares: Rows, w: Rows, n: int, prior: Gamma) -> Lanes:
    """Smith's equation 20, from the squared residuals about the line."""
    total = full(0)
    for j in range(n):
        total += w[j] * squares[j]
    return gamma(stream, full(prior.shape + n / 2)) / (prior.rate + 0.5 * total)


@kernel
def _log_density_of_b(log_b: Lanes, q: Rows, n: int, a: Gamma, b: Gamma) -> tuple[Lanes, Lanes]:
    """The density of log b with a and the lambdas integrated out, and the rate of a given b."""
    inverse, even, odd = exp(0 - log_b), full(1), full(1)
    for j in range(0, n, 2):  # Two products, so that each multiplication waits less for the last.
        even, odd = even * (1 + inverse * q[j]), odd * (1 + inverse * q[j + 1])
    product = even * odd
    total = log(product)
    if not every(product < math.inf):
        termwise = full(0)
        for j in range(n):
            termwise += log(1 + inverse * q[j])
        total = where(product < math.inf, total, termwise)
    rate = a.rate + total
    return (b.shape - n) * log_b - b.rate / inverse - total - (a.shape + n) * log(rate), rate


@inline
def _draw_a_and_b(
    stream: Rows, q: Rows, n: int, b: Lanes, a_prior: Gamma, b_prior: Gamma
) -> tuple[Lanes, Lanes]:
    """Draw both with the lambdas integrated out.

    Model j then contributes (a / b) (1 + q_j / b)^-(a + 1), so a given b is gamma and integrates
    out too. That leaves one dimension, and no ridge between a and b to crawl along. It takes a
    slice step that gives up after a fixed number of trials, which keeps it reversible.
    """
    log_b = origin = log(b)
    level, rate = _log_density_of_b(origin, q, n, a_prior, b_prior)
    height, offset = uniforms(stream)
    level, low = level + log(height), origin - _LOG_B_WINDOW * offset
    high = low + _LOG_B_WINDOW
    for _ in range(_LOG_B_TRIALS):
        point = low + (high - low) * uniforms(stream)[0]
        density, new_rate = _log_density_of_b(point, q, n, a_prior, b_prior)
        taken = (density > level) & (point > _LEAST_LOG_B)
        log_b, rate = where(taken, point, log_b), where(taken, new_rate, rate)
        level = where(taken, full(math.inf), level)
        low, high = where(point < origin, point, low), where(point < origin, high, point)
    return gamma(stream, full(a_prior.shape + n)) / rate, exp(log_b)


@kernel
def _draw_student_precisions(
    stream: Rows,
    x: Rows,
    squares: Rows,
    n: int,
    mu: Lanes,
    theta: Lanes,
    model: Model,
    lam: Rows,
    wx: Rows,
    wy: Rows,
) -> None:
    """Equations 10, 11 and 9 of Tebaldi's supplement: s and t given lambda, then lambda."""
    (a, b), dof = model.fixed_lambda, model.dof
    for j in range(n):
        x_square, y_square = (x[j] - mu) * (x[j] - mu), theta * squares[j]
        s = 2 * gamma(stream, full((dof + 1) / 2)) / (dof + lam[j] * x_square)
        t = 2 * gamma(stream, full((dof + 1) / 2)) / (dof + lam[j] * y_square)
        lam[j] = gamma(stream, full(a + 1)) / (b + 0.5 * (s * x_square + t * y_square))
        wx[j], wy[j] = lam[j] * s, lam[j] * t


@inline
def _add_shares(lam: Rows, n: int, sums: Rows) -> None:
    total = full(0)
    for j in range(n):
        total += lam[j]
    inverse = 1 / total
    for j in range(n):
        sums[j] += lam[j] * inverse
    sums[n] += total
