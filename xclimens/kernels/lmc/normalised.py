"""A change of coordinates after which the normal approximation at the mode fits far better.

That approximation has two faults. The ranges and nuggets are skewed, since data rule out short
ranges and large nuggets more firmly than their opposites. And it has the other coordinates follow
them in a straight line, whereas they follow a field's roughness or a nugget's variance, which level
off in just those tails.

So a normal score w, in standard deviations from the mode, stands for a + b w + c sqrt(1 + w**2) of
them, fitted to the posterior along its ridge; and a shear, of unit Jacobian, bends the others.
"""

from __future__ import annotations

from collections.abc import Callable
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
_NO_SKEW = np.array([0.0, 1.0, 0.0])


class _Bend:
    """Skews the coordinates ``leaders``, and has the rest follow a ``feature`` of them.

    ``feature`` returns its values and their slopes. Without skew, this is the identity to first
    order at the mode.
    """

    def __init__(
        self,
        mode: Mode,
        leaders: Array,
        feature: Callable[[Array], tuple[Array, Array]],
        skew: Array,
    ) -> None:
        self._leaders, self._feature, self._skew = leaders, feature, skew[leaders].T
        self._centre = mode.state.point[leaders]
        among = mode.covariance[np.ix_(leaders, leaders)]
        self._sd = np.sqrt(among.diagonal())
        self._follow = np.linalg.solve(among, mode.covariance[leaders])
        self._follow[:, leaders] = 0.0
        self._level, self._slope = feature(self._centre)

    def apply(self, point: Array) -> Array:
        w, (a, b, c) = (point[self._leaders] - self._centre) / self._sd, self._skew
        skewed = self._centre + self._sd * (a + b * w + c * np.hypot(1, w))
        bent = (self._feature(skewed)[0] - self._level) / self._slope
        moved = point + (bent - self._sd * w) @ self._follow
        moved[self._leaders] = skewed
        return moved

    def pull_back(self, point: Array, state: State) -> State:
        """The log-density and its gradient at ``point``, from those at its image."""
        w, (_, b, c) = (point[self._leaders] - self._centre) / self._sd, self._skew
        stretch = b + c * w / np.hypot(1, w)
        bend = self._feature(state.point[self._leaders])[1] / self._slope
        gradient = state.gradient.copy()
        gradient[self._leaders] *= stretch
        gradient[self._leaders] += (bend * stretch - 1) * (self._follow @ state.gradient)
        gradient[self._leaders] += c / (np.hypot(1, w) ** 3 * stretch * self._sd)
        return State(point, state.value + np.log(stretch).sum(), gradient, state.regression)


def _variance(log_sd: Array) -> tuple[Array, Array]:
    variance = np.exp(2 * log_sd)
    return variance, 2 * variance


class Normalised:
    """The posterior in coordinates in which it is nearly normal about ``mode``.

    ``skew`` has a, b and c for each coordinate; only the ranges' and nuggets' are read.
    """

    def __init__(self, posterior: Posterior, mode: Mode, skew: Array) -> None:
        self.posterior, self.mode = posterior, mode
        self.root = np.linalg.cholesky(mode.covariance)
        self._bends = [_Bend(mode, np.arange(posterior.rank), posterior.roughness, skew)]
        if len(posterior.log_nuggets):
            self._bends.append(_Bend(mode, posterior.log_nuggets, _variance, skew))

    def _path(self, point: Array) -> list[Array]:
        path = [point]
        for bend in self._bends:
            path.append(bend.apply(path[-1]))
        return path

    def original(self, point: Array) -> Array:
        """The posterior's own coordinates of a point."""
        return self._path(point)[-1]

    def evaluate(self, likelihood: Likelihood, point: Array, wanted: Wanted) -> State:
        """The log-posterior in these coordinates, and the part of its gradient that is wanted."""
        with np.errstate(all="ignore"):  # What overflows is outside the support.
            *path, original = self._path(point)
            state = self.posterior.evaluate(likelihood, original, wanted)
            if state.regression is None:
                return state._replace(point=point)
            for bend, before in zip(self._bends[::-1], path[::-1], strict=True):
                state = bend.pull_back(before, state)
        return state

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


def _fit_skew(unskewed: Normalised, index: int) -> Array:
    """One coordinate's a, b and c, from the posterior along that coordinate's ridge."""
    mode, likelihood = unskewed.mode, unskewed.posterior.likelihood()
    direction = mode.covariance[index] / np.sqrt(mode.covariance[index, index])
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
    c = np.clip(c, -0.7 * b, 0.7 * b)  # Keeps the map increasing.
    return np.array([quantiles[1] - c, b, c])


def normalise(
    posterior: Posterior,
    mode: Mode,
    *,
    workers: scheduler.Workers = 1,
    progress: bool | None = False,
) -> Normalised:
    """Measure the skew of each range and nugget, at about seven likelihoods each."""
    skew = np.tile(_NO_SKEW, (posterior.size, 1))
    skewed = [*range(posterior.rank), *posterior.log_nuggets]
    with scheduler.single_threaded_blas():
        fit = partial(_fit_skew, Normalised(posterior, mode, skew))
        skew[skewed] = scheduler.run(fit, skewed, workers=workers, progress=progress, label="Skew")
        return Normalised(posterior, mode, skew)
