"""A change of coordinates after which the normal approximation at the mode fits far better.

That approximation has two faults. Each range's posterior is skewed, since data rule out short
ranges more firmly than long ones. And it has the loadings and the nugget follow a range's
coordinate in a straight line, whereas they follow the field's roughness, which levels off.

So a range's normal score w, in standard deviations from the mode, stands for the coordinate
a + b w + c sqrt(1 + w**2), fitted to the posterior along the ridge; and a shear, of unit Jacobian,
bends the other coordinates to follow the roughness.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import ndtr

from xclimens import scheduler
from xclimens.kernels.lmc.mode import Mode
from xclimens.kernels.lmc.model import Likelihood, Wanted
from xclimens.kernels.lmc.posterior import Posterior, State
from xclimens.kernels.lmc.triangular import Array

_PROFILE = (1.0, 2.0, 3.0, 4.5, 6.5, 9.0, 13.0)  # Standard deviations from the mode.
_NEGLIGIBLE = 5.0  # A fall in the log-posterior.
_MATCHED = np.array([-1.5, 0.0, 1.5])  # The scores whose quantiles are matched.


class Normalised:
    """The posterior in coordinates in which it is nearly normal about ``mode``."""

    def __init__(self, posterior: Posterior, mode: Mode, skew: Array | None = None) -> None:
        self.posterior, self.mode = posterior, mode
        rank, covariance = posterior.rank, mode.covariance
        self.root = np.linalg.cholesky(covariance)
        self._sd = np.sqrt(covariance.diagonal()[:rank])
        self._skew = np.tile([0.0, 1.0, 0.0], (rank, 1)) if skew is None else skew
        self._follow = np.linalg.solve(covariance[:rank, :rank], covariance[:rank, rank:])
        self._roughness, self._slope = posterior.roughness(mode.state.point)

    def _scores(self, point: Array) -> Array:
        return (point - self.mode.state.point)[: len(self._sd)] / self._sd

    def original(self, point: Array) -> Array:
        """The posterior's own coordinates of a point."""
        w, (a, b, c), rank = self._scores(point), self._skew.T, len(self._sd)
        ranges = self.mode.state.point[:rank] + self._sd * (a + b * w + c * np.hypot(1, w))
        bent = (self.posterior.roughness(ranges)[0] - self._roughness) / self._slope
        return np.concatenate([ranges, point[rank:] + (bent - self._sd * w) @ self._follow])

    def evaluate(self, likelihood: Likelihood, point: Array, wanted: Wanted) -> State:
        """The log-posterior in these coordinates, and the part of its gradient that is wanted."""
        original, rank = self.original(point), len(self._sd)
        state = self.posterior.evaluate(likelihood, original, wanted)
        w, (_, b, c) = self._scores(point), self._skew.T
        stretch = b + c * w / np.hypot(1, w)
        bend = self.posterior.roughness(original)[1] / self._slope
        gradient = state.gradient
        gradient[:rank] *= stretch
        gradient[:rank] += (bend * stretch - 1) * (self._follow @ gradient[rank:])
        gradient[:rank] += c / (np.hypot(1, w) ** 3 * stretch * self._sd)
        return State(point, state.value + np.log(stretch).sum(), gradient, state.regression)

    def draw(self, rng: np.random.Generator) -> Array:
        """A draw from the normal approximation, repeated until the diagonal of A is positive."""
        for _ in range(10_000):
            point = self.mode.state.point + self.root @ rng.standard_normal(len(self.root))
            if self.posterior.supports(self.original(point)):
                return point
        raise ValueError(
            "The data do not keep the loadings' diagonal away from zero. Use a lower rank, fewer "
            "loading_covariates or varying=False."
        )


def _fit_skew(unskewed: Normalised, q: int) -> Array:
    """Range q's a, b and c, from the posterior along the ridge of that range."""
    mode, likelihood = unskewed.mode, unskewed.posterior.likelihood()
    direction = mode.covariance[q] / np.sqrt(mode.covariance[q, q])
    # Interpolate the signed root of twice the fall, which is a straight line for a normal.
    roots = {0.0: 0.0}
    for sign in (-1, 1):
        for distance in _PROFILE:
            point = mode.state.point + sign * distance * direction
            fall = mode.state.value - unskewed.evaluate(likelihood, point, "value").value
            roots[sign * distance] = sign * np.sqrt(2 * np.clip(fall, 0.0, 50.0))
            if fall > _NEGLIGIBLE:
                break
    known = np.array(sorted(roots.items()))
    grid = np.linspace(known[0, 0], known[-1, 0], 1001)
    density = np.exp(-0.5 * np.interp(grid, *known.T) ** 2)
    quantiles = np.interp(ndtr(_MATCHED), (density.cumsum() - density / 2) / density.sum(), grid)
    terms = np.column_stack([np.ones(3), _MATCHED, np.hypot(1, _MATCHED)])
    _, b, c = np.linalg.solve(terms, quantiles)
    c = np.clip(c, -0.6 * b, 0.6 * b)  # Keeps the map increasing.
    return np.array([quantiles[1] - c, b, c])


def normalise(
    posterior: Posterior,
    mode: Mode,
    *,
    workers: scheduler.Workers = 1,
    progress: bool | None = False,
) -> Normalised:
    """Measure each range's skew, at about seven likelihoods a range."""
    with scheduler.single_threaded_blas():
        fit = partial(_fit_skew, Normalised(posterior, mode))
        ranges = range(posterior.rank)
        skew = scheduler.run(fit, ranges, workers=workers, progress=progress, label="Skew")
        return Normalised(posterior, mode, np.array(skew))
