"""Slopes from the forced, large-scale signal, shrunk towards 1 as far as the ensemble says.

The area mean of series j, a model or the observations, is

    g_j(t) = level_j + M(t) + (beta_j - 1) F(t) + u_j(t) + e_j(t),    beta_j ~ N(1, tau^2),

where M is the ensemble mean and F its multidecadal part, the forced signal. u is a random walk,
which takes up drift and errors of forcing, and e is autoregressive internal variability. The models
alone estimate tau and the sizes of u and e. Model k's slope is beta_obs / beta_k.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from xclimens.kernels.bma.kriging import Line, Targets
from xclimens.kernels.bma.single import Training
from xclimens.kernels.smoother import smooth

LEAST_MODELS = 3
LEAST_YEARS = 10
# The period, in years, at which the smoother halves the ensemble mean. Faster variation is
# eruptions and left-over weather, which say little about long-term warming.
_FORCED_PERIOD = 50.0
_LOG_RATIO = 12.0  # Bounds a variance's log ratio to that of the internal variability.
_MOST_MEMORY = 0.95
_ROUNDING = 1e-9


class Constraint(NamedTuple):
    """The posterior of each series' sensitivity beta, relative to the ensemble mean's."""

    models: np.ndarray  # Means.
    obs: float
    sd: float  # Shared by all, since all are seen through the same years and places.
    prior_sd: float  # tau

    @property
    def usable(self) -> bool:
        """Whether every model clearly changes the way the mean does, so that ratios are stable."""
        return bool((self.models > 2 * self.sd).all())

    @property
    def slopes(self) -> np.ndarray:
        return self.obs / self.models if self.usable else np.ones_like(self.models)

    @property
    def shared_sd(self) -> np.ndarray:
        """The slopes' error that comes from the observations, and so is common to all models."""
        return self.sd / self.models if self.usable else np.zeros_like(self.models)

    @property
    def slope_sd(self) -> np.ndarray:
        """With each model's own error too, to first order."""
        return self.shared_sd * np.hypot(1, self.slopes)


def constrain(
    obs: np.ndarray,
    models: np.ndarray,
    times: np.ndarray,
    area: np.ndarray,
    share: np.ndarray | None = None,
) -> Constraint:
    """Compare ``obs`` (time, place) with ``models`` (model, time, place) where it is not NaN.

    Each model counts by its ``share``, which sums to 1. The result is NaN if the models' area means
    do not differ, or their mean does not change.
    """
    years, series = large_scale(obs, models, times, area)
    share = np.full(len(models), 1 / len(models)) if share is None else share
    mean = share @ series[1:]
    forced = forced_signal(years, mean)
    # Differences between successive years drop each series' level.
    departures, signal = np.diff(series - mean), np.diff(forced)
    scaled = departures[1:].T * np.sqrt(share / (1 - share @ share))
    if min(np.ptp(forced), np.abs(departures[1:]).max()) <= _ROUNDING * np.ptp(series):
        return Constraint(np.full(len(models), np.nan), math.nan, math.nan, math.nan)
    tau2, covariance = _variances(years, signal, scaled)
    gain = tau2 * linalg.solve(covariance, signal, assume_a="pos")
    beta = 1 + departures @ gain
    variance = max(tau2 * (1 - gain @ signal), 0.0)
    return Constraint(beta[1:], float(beta[0]), math.sqrt(variance), math.sqrt(tau2))


def widened(lines: list[Line], found: Constraint, data: Training, rows: np.ndarray) -> list[Line]:
    """The ``lines`` of the models at ``rows``, with the uncertainty of the observed sensitivity.

    The error in a model's own sensitivity is not added: it already scatters the components.
    """
    observed, result = np.isfinite(data.obs), []
    for line, row in zip(lines, rows, strict=True):
        # The intercept was fitted given the slope, so the line turns about the model's mean.
        turn = found.shared_sd[row] * np.array([-data.models[row][observed].mean(), 1])
        result.append(line._replace(covariance=line.covariance + np.outer(turn, turn)))
    return result


def persisting(targets: Targets, data: Training) -> Targets:
    """The times at which to read delta, which outside the record keeps its value at the edge."""
    times = data.times[np.isfinite(data.obs).any(axis=1)]
    return targets._replace(times=targets.times.clip(times.min(), times.max()))


def large_scale(
    obs: np.ndarray, models: np.ndarray, times: np.ndarray, area: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The observed years, and each one's area mean in the observations (row 0) and the models.

    Each place is centred first, so that a change of coverage does not bring in its bias.
    """
    seen = np.isfinite(obs)
    count, weight = np.maximum(seen.sum(axis=0), 1), seen * area
    years, year = np.unique(np.floor(times), return_inverse=True)
    total = np.bincount(year, weight.sum(axis=1))
    rows = []
    for values in (obs, *models):
        values = np.where(seen, values, 0).astype(float)
        rows.append(np.bincount(year, (weight * (values - values.sum(axis=0) / count)).sum(axis=1)))
    return years[total > 0], np.array(rows)[:, total > 0] / total[total > 0]


def forced_signal(years: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whittaker's smoother, which penalises second differences and so keeps a trend whole."""
    at = (years - years[0]).astype(int)
    series = np.full((1, at[-1] + 1, 1), np.nan)
    series[0, at, 0] = values
    return smooth(series, _FORCED_PERIOD)[0, at, 0]


def _variances(
    years: np.ndarray, signal: np.ndarray, departures: np.ndarray
) -> tuple[float, np.ndarray]:
    """tau^2 and the covariance of a series' differences, by maximum likelihood.

    The models' covariance is ``departures`` (difference, model) times its transpose.
    """
    lags = np.abs(years[:, None] - years).astype(int)
    # Both are scaled to variance 1 over the record, so that the search is the same in any units.
    size = np.ptp(np.cumsum(np.r_[0, signal])) ** 2
    forced, walk = np.outer(signal, signal) / size, np.diag(np.diff(years)) / np.ptp(years)
    count, every_lag = len(departures), np.arange(lags.max() + 1)
    unit = np.square(departures).sum() / count

    def shape(x: np.ndarray) -> np.ndarray:
        internal = np.diff(np.diff((x[2] ** every_lag)[lags], axis=0), axis=1)
        return math.exp(x[0]) * forced + math.exp(x[1]) * walk + internal

    def profile(x: np.ndarray) -> tuple[float, float]:
        """The deviance for each value, and the internal variance that minimises it."""
        root = linalg.cholesky(shape(x), lower=True, check_finite=False)
        white = linalg.solve_triangular(root, departures, lower=True, check_finite=False)
        variance = np.square(white).sum() / (unit * count)
        return count * math.log(variance) + 2 * np.log(root.diagonal()).sum(), variance

    # The walk and the autoregression can stand in for each other, which makes local optima.
    starts = np.array(list(itertools.product((-1.0, 2.0), (-2.0, 1.0), (0.0, 0.4, 0.8))))
    best = optimize.minimize(
        lambda x: profile(x)[0],
        min(starts, key=lambda x: profile(x)[0]),
        method="L-BFGS-B",
        jac="3-point",
        bounds=[(-_LOG_RATIO, _LOG_RATIO)] * 2 + [(-_MOST_MEMORY, _MOST_MEMORY)],
        options={"ftol": 1e-13, "gtol": 1e-7},
    ).x
    variance = unit * profile(best)[1]
    return variance * math.exp(best[0]) / size, variance * shape(best)
