"""What the samplers share: their settings, the length of a run, and the common conditionals.

Every sampler works on X and Y, the models' baseline and future means less the observed baseline
mean, in units of the prior's scale. It also writes Y = intercept + beta X + error, with
intercept = nu - beta mu, because that makes mu independent of the regression given the precisions.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xclimens.kernels.jit import kernel
from xclimens.kernels.lanes import WIDTH, across, every, full, load, log
from xclimens.kernels.random import Stream, normal

FEWEST_MODELS = 3

_LEAST_WARMUP = 250
_SEGMENT_WORK = 2_000_000  # Model values visited between checkpoints: well under a second.
_SEGMENT_DRAWS = 4096


class Gamma(NamedTuple):
    """A gamma prior; the default is the papers'."""

    shape: float = 0.01
    rate: float = 0.01


class Normal(NamedTuple):
    """A normal prior; the default is flat."""

    mean: float = 0.0
    precision: float = 0.0


class ChainLength(NamedTuple):
    """The length of a run, which stores every ``thin``-th sweep."""

    chains: int
    draws: int
    thin: int

    @property
    def warmup(self) -> int:
        """Draws made and discarded before the first that is stored."""
        return max(_LEAST_WARMUP, self.draws // 10)

    def segments(self, values: int) -> Iterator[tuple[int, int]]:
        """Split the run, for a sweep over so many ``values``. Warm-up draws count up to 0."""
        step = min(max(1, _SEGMENT_WORK // (values * self.thin)), _SEGMENT_DRAWS)
        for first, last in ((-self.warmup, 0), (0, self.draws)):
            for start in range(first, last, step):
                yield start, min(start + step, last)


@kernel
def draw_mean(stream: Stream, total: float, moment: float, factor: float, prior: Normal) -> float:
    """Draw the mean of values x with precisions ``factor * w``, from the sums of w and of w x."""
    variance = 1 / (factor * total + prior.precision)
    mean = (factor * moment + prior.precision * prior.mean) * variance
    return mean + normal(stream) * math.sqrt(variance)


@kernel
def draw_line(
    stream: Stream,
    x: np.ndarray,
    y: np.ndarray,
    w: np.ndarray,
    sums: tuple[float, float, float],
    factor: float,
    intercept: Normal,
    slope: Normal,
    fixed_slope: float,
) -> tuple[float, float]:
    """Draw the intercept and slope of ``y`` on ``x`` jointly, for precisions ``factor * w``.

    ``sums`` are those of w, w x and w y. The slope is ``fixed_slope`` unless that is NaN.
    """
    x_mean, y_mean, total = sums[1] / sums[0], sums[2] / sums[0], factor * sums[0]
    variance = 1 / (total + intercept.precision)
    beta = fixed_slope
    if math.isnan(beta):
        # A second pass: one model can hold nearly all the weight, and raw moments then cancel.
        squares = products = full(0)
        for j in range(0, x.size, WIDTH):
            lever = load(w, j) * (load(x, j) - x_mean)
            squares += lever * (load(x, j) - x_mean)
            products += lever * (load(y, j) - y_mean)
        xx, xy = across(squares), across(products)
        # With the intercept integrated out, its prior is one more point, at x = 0.
        anchor = total * intercept.precision * variance * x_mean
        precision = factor * xx + anchor * x_mean + slope.precision
        moment = factor * xy + anchor * (y_mean - intercept.mean) + slope.precision * slope.mean
        beta = moment / precision + normal(stream) / math.sqrt(precision)
    moment = total * (y_mean - beta * x_mean) + intercept.precision * intercept.mean
    return moment * variance + normal(stream) * math.sqrt(variance), beta


@kernel
def sum_log1p(q: np.ndarray, factor: float) -> float:
    """The sum of log(1 + factor q), with one logarithm in each lane for 32 terms."""
    total = full(0)
    for start in range(0, q.size, 32 * WIDTH):
        product, block = full(1), range(start, min(start + 32 * WIDTH, q.size), WIDTH)
        for j in block:
            product *= 1 + factor * load(q, j)
        if every(product < math.inf):
            total += log(product)
        else:
            for j in block:
                total += log(1 + factor * load(q, j))
    return across(total)


def widest_spread(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The cap on the sd of a new model's change: 100 times the models' range, on the last axis.

    A small a_lambda always has some posterior mass, so the uncapped predictive has no mean, and
    one draw of 1e20 K ruins a CRPS or a plot. The cap moves no quantile that anyone reads.
    """
    ranges = [np.fmax.reduce(v, axis=-1) - np.fmin.reduce(v, axis=-1) for v in (x, y - x)]
    return 100 * np.maximum(*ranges)


def given_observation(prior: Normal, obs_se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and precision of mu given its prior and the observation, which is the origin."""
    precision = prior.precision + np.maximum(obs_se, 1e-50) ** -2.0
    return prior.precision * prior.mean / precision, precision
