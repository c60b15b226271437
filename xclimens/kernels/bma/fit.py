"""Both stages, from the training data to the draws."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xclimens import scheduler
from xclimens.kernels.bma import field, mixture, sampler, single
from xclimens.kernels.bma.lattice import Lattice
from xclimens.kernels.bma.mixture import LEVEL, LOG_PSI, SLOPE, WEIGHT, Points, Priors
from xclimens.kernels.bma.single import Design, Single, Training

_FEWEST_BLOCKS = 8
_SPATIAL_BLOCKS = 4  # Along each of latitude and longitude.


class Settings(NamedTuple):
    """The model and how to fit it. The priors' constants are in the data's units."""

    equal_variance: bool = False
    mixture: str = "point"
    inference: str = "mcmc"
    chains: int = 4
    draws: int = 500
    alpha: float = 0.05
    shape: float = 2.0
    scale: float = 0.6
    level_sd: float | None = None  # By default, what one point would tell.
    slope_sd: float | None = None


class Draws(NamedTuple):
    """Stage 2's parameters, shaped (chain, draw, model); maximum likelihood gives one draw."""

    weight: np.ndarray
    intercept: np.ndarray
    slope: np.ndarray
    psi: np.ndarray


class Fit(NamedTuple):
    singles: list[Single]
    draws: Draws
    log_likelihood: float  # Stage 2's, at the optimum or the posterior mode.
    power: float  # Of the composite likelihood.
    converged: bool  # Whether stage 2's optimiser did.

    @property
    def optimised(self) -> bool:
        return self.converged and all(each.converged for each in self.singles)


def fit(
    data: Training,
    lattice: Lattice | None,
    slopes: Sequence[float] | None,
    settings: Settings,
    seed: np.random.SeedSequence,
    workers: scheduler.Workers = None,
    progress: bool | None = None,
) -> Fit:
    """Fit with each model's slope fixed at ``slopes``, or fitted if that is None."""
    threads = scheduler.thread_count(workers)
    design = Design(data, lattice)
    with scheduler.single_threaded_blas():
        singles = scheduler.run(
            functools.partial(single.fit_single, design, design.starts()),
            zip(data.models, [None] * len(data.models) if slopes is None else slopes, strict=True),
            workers=workers,
            progress=progress,
            label="fitting each model",
        )
        stage = _Stage2(data, design, singles, slopes is None, settings)
        rngs = [np.random.default_rng(child) for child in seed.spawn(settings.chains)]
        if settings.mixture == "field":
            return stage.field(rngs)
        return stage.point(rngs, threads, progress)


class _Stage2:
    """The points and priors that stage 1 leads to, and the two mixtures over them."""

    def __init__(
        self,
        data: Training,
        design: Design,
        singles: list[Single],
        free_slope: bool,
        settings: Settings,
    ) -> None:
        self.data, self.design, self.singles, self.settings = data, design, singles, settings
        observed = design.mask.observed
        self.psi = np.array([each.psi for each in singles])
        self.centres = np.array([model[observed].mean(dtype=float) for model in data.models])
        self.points = Points(*np.empty((3, len(singles), design.mask.count)))
        obs = data.obs[observed].astype(float)
        for k, (model, each) in enumerate(zip(data.models, singles, strict=True)):
            scheduler.checkpoint()
            y = model[observed].astype(float)
            self.points.residual[k] = obs - each.intercept - each.slope * y
            self.points.predictor[k] = y - self.centres[k]
            self.points.variance[k] = single.delta_variance(design, each)[observed]
        error = np.array([math.sqrt(r @ r / r.size) for r in self.points.residual])
        slope_sd = np.zeros_like(error)
        if free_slope:
            spread = np.array([y.std() for y in self.points.predictor])
            slope_sd += settings.slope_sd or error / spread
        level_sd = np.zeros_like(error) + (settings.level_sd or error)
        self.priors = Priors(settings.alpha, settings.shape, settings.scale, level_sd, slope_sd)

    def field(self, rngs: list[np.random.Generator]) -> Fit:
        heights = np.array([each.log_likelihood for each in self.singles])
        best, equal = int(heights.argmax()), self.settings.equal_variance
        if self.settings.inference == "ml":
            theta = np.zeros((1, 1, 4, heights.size))
            theta[..., WEIGHT, best] = 1
            theta[..., LOG_PSI, :] = np.log(self.psi[best] if equal else self.psi)
        else:
            tables = [
                field.chosen(self.design, self.data.models[k], each, self.priors, k)
                for k, each in enumerate(self.singles)
            ]
            draws = self.settings.draws
            theta = np.stack([field.sample(tables, self.priors, equal, draws, r) for r in rngs])
        return Fit(self.singles, self._draws(theta), heights[best], 1.0, True)

    def point(self, rngs: list[np.random.Generator], threads: int, progress: bool | None) -> Fit:
        # Work in units of the models' typical error, so that single precision always suffices.
        unit, equal = math.sqrt(np.median(self.psi)), self.settings.equal_variance
        points = self.points
        for part, power in zip(points, (1, 1, 2), strict=True):
            part /= unit**power
        priors = self.priors._replace(
            scale=self.priors.scale / unit**2, level_sd=self.priors.level_sd / unit
        )
        sampled = self.settings.inference == "mcmc"
        best = mixture.maximise(points, self.psi / unit**2, priors if sampled else None, equal)
        theta, power = best.theta[None, None].copy(), 1.0
        if sampled:
            info = mixture.information(points, best.theta, blocks(self.data))
            free = mixture.directions(priors, self.psi.size, equal)
            power = mixture.tempering(info, best.theta, priors, free)
            target = sampler.make_target(points, best.theta, power, priors, equal)
            del points, self.points
            draws = self.settings.draws
            theta = sampler.sample(target, best.theta, info.fisher, rngs, draws, threads, progress)
            shared = mixture.shared_sd(info, power, priors)
            # The level takes up delta's mean, which lasts too long for blocks of years to see.
            hidden = [single.variance_of_mean(self.design, each) for each in self.singles]
            shared[LEVEL] = math.hypot(shared[LEVEL], math.sqrt(best.theta[WEIGHT] @ hidden) / unit)
            theta += shared[:, None] * np.stack(
                [rng.standard_normal((draws, 4, 1)) for rng in rngs]
            )
        theta[..., LEVEL, :] *= unit
        theta[..., LOG_PSI, :] += 2 * math.log(unit)
        height = best.log_likelihood - self.design.mask.count * math.log(unit)
        return Fit(self.singles, self._draws(theta), height, power, best.converged)

    def _draws(self, theta: np.ndarray) -> Draws:
        intercept, slope = np.array([(each.intercept, each.slope) for each in self.singles]).T
        return Draws(
            theta[..., WEIGHT, :],
            intercept + theta[..., LEVEL, :] - theta[..., SLOPE, :] * self.centres,
            slope + theta[..., SLOPE, :],
            np.exp(theta[..., LOG_PSI, :]),
        )


def blocks(data: Training) -> np.ndarray:
    """Number the observed points by blocks that are nearly independent of one another.

    Blocks are runs of about T^(1/3) of the T times. With too few times they are boxes with equal
    numbers of places, and with no locations either there is one block, which widens nothing.
    """
    observed = np.isfinite(data.obs)
    rank = np.cumsum(observed.any(axis=1)) - 1
    times = int(rank[-1]) + 1
    if times >= _FEWEST_BLOCKS:
        count = max(_FEWEST_BLOCKS, round(times ** (2 / 3)))
        block = (rank * count // times)[:, None]
    else:
        block = _quantile_bin(data.lat) * _SPATIAL_BLOCKS + _quantile_bin(data.lon % 360)
    numbers = np.unique(np.broadcast_to(block, observed.shape)[observed], return_inverse=True)[1]
    return numbers if numbers.max() + 1 >= _FEWEST_BLOCKS else np.zeros_like(numbers)


def _quantile_bin(values: np.ndarray) -> np.ndarray:
    edges = np.quantile(values, np.arange(1, _SPATIAL_BLOCKS) / _SPATIAL_BLOCKS)
    return np.searchsorted(edges, values)
