"""The sampler that pools regions i over models j: Smith et al. (2009), equations 21 to 57.

    X_ij ~ N(mu_i + alpha_j, 1 / (eta_ij phi_i lambda_j)),
    Y_ij ~ N(intercept_i + alpha'_j + beta_i (X_ij - alpha_j), 1 / (eta_ij theta_i lambda_j)).

mu_i is the paper's mu_0 + zeta_i, and nu_i = intercept_i + beta_i mu_i its nu_0 + zeta'_i: only
these sums are identified. A missing value has eta = 0, which takes it out of every sum.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xclimens.kernels.gibbs.biases import draw_biases
from xclimens.kernels.gibbs.model import (
    ChainLength,
    Gamma,
    Normal,
    draw_line,
    draw_mean,
    sum_log1p,
)
from xclimens.kernels.gibbs.pooled import SHARED, Data, Model, State, start
from xclimens.kernels.jit import kernel
from xclimens.kernels.lanes import WIDTH, across, add_to, aligned, full, load, rows, store
from xclimens.kernels.random import Stream, gamma, normal, open_slice, shrink_slice, streams
from xclimens.kernels.random_lanes import fill_gamma, in_lanes
from xclimens.scheduler import checkpoint

# Given its own parameters, a new model's change is normal with mean `centre` and sd `spread`.
BY_REGION = ("change", "predictive", "centre", "spread", "mu", "nu", "beta", "phi", "theta")
BY_MODEL = ("lambda", "alpha", "alpha_future")

_LOG_WINDOW = 6.0


class Segment(NamedTuple):
    """Consecutive draws of one chain. The draw is the first axis of all but ``shares``."""

    by_region: np.ndarray  # (draw, BY_REGION, region)
    by_model: np.ndarray  # (draw, BY_MODEL, model)
    shared: np.ndarray  # (draw, SHARED)
    eta: np.ndarray  # (draw, region, model), with no draws unless they were asked for
    shares: np.ndarray  # (region, model): shares of the precision, summed over these draws

    def named(self) -> dict[str, np.ndarray]:
        """The draws of each parameter."""
        groups = (BY_REGION, self.by_region), (BY_MODEL, self.by_model), (SHARED, self.shared)
        draws = {name: rows[:, k] for names, rows in groups for k, name in enumerate(names)}
        return {**draws, "eta": self.eta}


def sample(
    data: Data, model: Model, run: ChainLength, stream: np.ndarray, keep_eta: bool
) -> Iterator[tuple[slice, Segment]]:
    """Run one chain on an array of one ``stream``, yielding its draws a segment at a time."""
    regions, models = data.x.shape
    state = start(data, model, stream)
    # The etas are most of the draws, so they come from further streams, in lanes.
    more = aligned(4, WIDTH, fill=in_lanes(streams(int(stream["a"][0]), range(WIDTH))))
    work = aligned(4, -(-models // (2 * WIDTH)) * 2 * WIDTH)
    for first, last in run.segments(data.x.size + models**3 // 100):
        checkpoint((first + run.warmup) / (run.warmup + run.draws))
        count = last - first
        segment = Segment(
            np.empty((count, len(BY_REGION), regions)),
            np.empty((count, len(BY_MODEL), models)),
            np.empty((count, len(SHARED))),
            np.empty((count if keep_eta else 0, regions, models)),
            np.zeros((regions, models)),
        )
        _advance(stream, more, data, model, state, run.thin, segment, work)
        if first >= 0:
            yield slice(first, last), segment


@kernel
def _advance(
    own: np.ndarray,
    more: np.ndarray,
    data: Data,
    model: Model,
    state: State,
    thin: int,
    out: Segment,
    work: np.ndarray,
) -> None:
    stream, shared = own[0], state.shared[0]
    for draw in range(out.shared.shape[0]):
        for _ in range(thin):
            draw_biases(stream, data, model.intercept, state)
            _draw_bias_population(stream, state.alpha, state.alpha_future, shared, model)
            _draw_regions(stream, data, model, state, work)
            _draw_lambdas(stream, data.regions_of_model, state.eta, state.q, shared, state.lam)
            if math.isnan(model.fixed_c):
                shared.c = _draw_c(stream, state.q.reshape(-1), shared.c, model.c)
            _draw_etas(more, data.present, state.q, shared.c, state.eta, work[0])
            _rescale(stream, state.lam, state.phi, state.theta, shared, model)
            _draw_lambda_population(stream, state.lam, shared, model)
        _record(stream, state, data.widest_spread, out, draw)


@kernel
def _draw_bias_population(
    stream: Stream, alpha: np.ndarray, alpha_future: np.ndarray, shared: Any, model: Model
) -> None:
    """beta_0, theta_0 and psi_0, which say how the biases vary among models."""
    xx = xy = residual = 0.0
    for j in range(alpha.size):
        xx += alpha[j] ** 2
        xy += alpha[j] * alpha_future[j]
    factor, prior = shared.theta_0 * shared.psi_0, model.beta_0
    precision = factor * xx + prior.precision
    mean = (factor * xy + prior.precision * prior.mean) / precision
    shared.beta_0 = mean + normal(stream) / math.sqrt(precision)
    for j in range(alpha.size):
        residual += (alpha_future[j] - shared.beta_0 * alpha[j]) ** 2
    rate = model.theta_0.rate + shared.psi_0 * residual / 2
    shared.theta_0 = gamma(stream, model.theta_0.shape + alpha.size / 2) / rate
    rate = model.psi_0.rate + (xx + shared.theta_0 * residual) / 2
    shared.psi_0 = gamma(stream, model.psi_0.shape + alpha.size) / rate


@kernel
def _draw_regions(stream: Stream, data: Data, model: Model, state: State, work: np.ndarray) -> None:
    """Each region's mu, line, phi and theta, given the biases; then its misfits q."""
    regions, models = data.x.shape
    x, y, w = work[1], work[2], work[3]
    for i in range(regions):
        total = x_sum = y_sum = x_squares = y_squares = full(0)
        for j in range(0, len(w), WIDTH):
            xs = load(data.x, (i, j)) - load(state.alpha, j)
            ys = load(data.y, (i, j)) - load(state.alpha_future, j)
            ws = load(state.eta, (i, j)) * load(state.lam, j)
            total, x_sum, y_sum = total + ws, x_sum + ws * xs, y_sum + ws * ys
            store(x, j, xs)
            store(y, j, ys)
            store(w, j, ws)
        sums = across(total), across(x_sum), across(y_sum)
        prior = Normal(data.mu_mean[i], data.mu_precision[i])
        mu = draw_mean(stream, sums[0], sums[1], state.phi[i], prior)
        intercept, beta = draw_line(
            stream, x, y, w, sums, state.theta[i], model.intercept, model.beta, model.fixed_beta
        )
        for j in range(0, models, WIDTH):
            xs, ys = load(x, j) - mu, load(y, j) - intercept - beta * load(x, j)
            x_squares += load(w, j) * (xs * xs)
            y_squares += load(w, j) * (ys * ys)
            store(x, j, xs * xs)
            store(y, j, ys * ys)
        half = data.models_of_region[i] / 2
        phi = gamma(stream, model.phi.shape + half) / (model.phi.rate + across(x_squares) / 2)
        theta = gamma(stream, model.theta.shape + half) / (model.theta.rate + across(y_squares) / 2)
        for j in range(0, models, WIDTH):
            misfit = phi / 2 * load(x, j) + theta / 2 * load(y, j)
            store(state.q, (i, j), load(data.present, (i, j)) * misfit)
        state.mu[i], state.nu[i], state.beta[i] = mu, intercept + beta * mu, beta
        state.phi[i], state.theta[i] = phi, theta


@kernel
def _draw_lambdas(
    stream: Stream, counts: np.ndarray, eta: np.ndarray, q: np.ndarray, shared: Any, lam: np.ndarray
) -> None:
    """Draw the lambdas and multiply ``q`` by them: a value's likelihood is then eta exp(-eta q)."""
    regions, models = q.shape
    for j in range(models):
        lam[j] = shared.b_lambda
    for i in range(regions):
        for j in range(models):
            lam[j] += eta[i, j] * q[i, j]
    for j in range(models):
        lam[j] = gamma(stream, shared.a_lambda + counts[j]) / lam[j]
    for i in range(regions):
        for j in range(models):
            q[i, j] *= lam[j]


@kernel
def _log_density_of_c(log_c: float, q: np.ndarray, prior: Gamma) -> float:
    c = math.exp(log_c)
    return prior.shape * log_c - prior.rate * c - (c + 1) * sum_log1p(q, 1 / c)


@kernel
def _draw_c(stream: Stream, q: np.ndarray, c: float, prior: Gamma) -> float:
    """Draw c with the etas integrated out: each value contributes (1 + q / c)^-(c + 1)."""
    trial = open_slice(stream, math.log(c), _log_density_of_c(math.log(c), q, prior), _LOG_WINDOW)
    while _log_density_of_c(trial.point, q, prior) < trial.level:
        trial = shrink_slice(stream, trial)
    return math.exp(trial.point)


@kernel
def _draw_etas(
    more: np.ndarray, present: np.ndarray, q: np.ndarray, c: float, eta: np.ndarray, row: np.ndarray
) -> None:
    regions, models = q.shape
    for i in range(regions):
        fill_gamma(rows(more), full(c + 1), rows(row), (models + WIDTH - 1) // WIDTH)
        for j in range(0, models, WIDTH):
            store(eta, (i, j), load(row, j) * load(present, (i, j)) / (c + load(q, (i, j))))


@kernel
def _rescale(
    stream: Stream, lam: np.ndarray, phi: np.ndarray, theta: np.ndarray, shared: Any, model: Model
) -> None:
    """Multiply the lambdas by s and divide phi and theta by it, which the data cannot see.

    The priors alone give log s the density power log s - up s - down / s.
    """
    power = lam.size * shared.a_lambda - phi.size * (model.phi.shape + model.theta.shape)
    up = down = 0.0
    for j in range(lam.size):
        up += shared.b_lambda * lam[j]
    for i in range(phi.size):
        down += model.phi.rate * phi[i] + model.theta.rate * theta[i]
    trial = open_slice(stream, 0.0, -up - down, _LOG_WINDOW)
    s = math.exp(trial.point)
    while power * trial.point - up * s - down / s < trial.level:
        trial = shrink_slice(stream, trial)
        s = math.exp(trial.point)
    for j in range(lam.size):
        lam[j] *= s
    for i in range(phi.size):
        phi[i] /= s
        theta[i] /= s


@kernel
def _log_density_of_a(log_a: float, count: int, total: float, logs: float, model: Model) -> float:
    """Given the lambdas' sum and sum of logarithms, with b equal to a or integrated out."""
    a, b = math.exp(log_a), model.b_lambda
    density = model.a_lambda.shape * log_a + (logs - model.a_lambda.rate) * a
    density -= count * math.lgamma(a)
    if math.isnan(b.shape):
        return density + a * (count * log_a - total)
    shape = b.shape + count * a
    return density + math.lgamma(shape) - shape * math.log(b.rate + total)


@kernel
def _draw_lambda_population(stream: Stream, lam: np.ndarray, shared: Any, model: Model) -> None:
    """a_lambda and b_lambda."""
    total = logs = 0.0
    for j in range(lam.size):
        total += lam[j]
        logs += math.log(lam[j])
    log_a = math.log(shared.a_lambda)
    density = _log_density_of_a(log_a, lam.size, total, logs, model)
    trial = open_slice(stream, log_a, density, _LOG_WINDOW)
    while _log_density_of_a(trial.point, lam.size, total, logs, model) < trial.level:
        trial = shrink_slice(stream, trial)
    shared.a_lambda = shared.b_lambda = math.exp(trial.point)
    if not math.isnan(model.b_lambda.shape):
        shape = model.b_lambda.shape + lam.size * shared.a_lambda
        shared.b_lambda = gamma(stream, shape) / (model.b_lambda.rate + total)


@kernel
def _record(stream: Stream, state: State, widest: np.ndarray, out: Segment, draw: int) -> None:
    """Store the state, and one new model's change in every region (Smith, section 5.1)."""
    regions, models = state.eta.shape
    s = state.shared[0]
    lam = gamma(stream, s.a_lambda) / s.b_lambda
    alpha = normal(stream) / math.sqrt(s.psi_0)
    offset = (s.beta_0 - 1) * alpha + normal(stream) / math.sqrt(s.psi_0 * s.theta_0)
    for i in range(regions):
        mu, nu, beta = state.mu[i], state.nu[i], state.beta[i]
        phi, theta = state.phi[i], state.theta[i]
        new_precision = lam * gamma(stream, s.c) / s.c
        spread = min(math.sqrt(((beta - 1) ** 2 / phi + 1 / theta) / new_precision), widest[i])
        centre = nu - mu + offset
        predictive = centre + spread * normal(stream)
        by_region = (nu - mu, predictive, centre, spread, mu, nu, beta, phi, theta)
        for row in range(len(by_region)):
            out.by_region[draw, row, i] = by_region[row]
        total = full(0)
        for j in range(0, models, WIDTH):
            total += load(state.eta, (i, j)) * load(state.lam, j)
        inverse = 1 / across(total)
        for j in range(0, models, WIDTH):
            share = load(state.eta, (i, j)) * load(state.lam, j) * inverse
            add_to(out.shares, (i, j), share)
        if out.eta.size:
            for j in range(models):
                out.eta[draw, i, j] = state.eta[i, j] if state.eta[i, j] else math.nan
    for j in range(models):
        out.by_model[draw, 0, j] = state.lam[j]
        out.by_model[draw, 1, j] = state.alpha[j]
        out.by_model[draw, 2, j] = state.alpha_future[j]
    values = (s.beta_0, s.theta_0, s.psi_0, s.a_lambda, s.b_lambda, s.c)
    for row in range(len(values)):
        out.shared[draw, row] = values[row]
