"""The components of the predictive mixture, for any block of models, targets and places."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from xclimens import scheduler
from xclimens.kernels.bma import kriging
from xclimens.kernels.bma.kriging import Delta, Knots, Line, Targets
from xclimens.kernels.bma.lattice import Lattice, factor
from xclimens.kernels.bma.single import Design, Training


class Projector(NamedTuple):
    """All that a prediction needs besides the models' new values. It is small, and pickles."""

    lines: list[Line]
    knots: list[Knots]  # Empty without the space-time term.
    lattice: Lattice | None
    ones: np.ndarray  # (target,): the sum of its weights, which multiplies the intercept.
    noise: np.ndarray  # (target,): the variance of its noise, over psi.

    def kriged(
        self,
        data: Training,
        lattice: Lattice,
        models: Iterable[tuple[np.ndarray, Delta]],
        targets: Targets,
        workers: scheduler.Workers = None,
        progress: bool | None = None,
    ) -> Projector:
        """Add each component's delta, given its model's training field and parameters."""
        krige = functools.partial(kriging.krige, Design(data, lattice), data.times, targets)
        knots = scheduler.run(krige, models, workers=workers, progress=progress, label="kriging")
        return self._replace(knots=knots, lattice=lattice)

    def at_places(
        self,
        values: np.ndarray,
        models: np.ndarray,
        targets: np.ndarray,
        lat: np.ndarray,
        lon: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean and standard deviation for ``values`` shaped (..., model, target, place).

        ``models`` and ``targets`` are the indices of those in this block.
        """
        mean, sd = np.empty((2, *values.shape))
        distances = self._distances(lat, lon)
        ones, noise = self.ones[targets, None], self.noise[targets, None]
        for i, k in enumerate(models):
            scheduler.checkpoint()
            kriged = np.zeros(4)
            if self.knots:
                rows = factor(distances, self.knots[k].space_range)
                kriged = kriging.evaluate(self.knots[k], rows, targets)
            mean[..., i, :, :], sd[..., i, :, :] = kriging.component(
                self.lines[k], kriged, values[..., i, :, :], ones, noise
            )
        return mean, sd

    def over_area(
        self,
        values: np.ndarray,
        models: np.ndarray,
        targets: np.ndarray,
        lat: np.ndarray,
        lon: np.ndarray,
        area: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As :meth:`at_places`, for the mean by ``area`` over the places where there are values."""
        mean, sd = np.empty((2, *values.shape[:-1]))
        distances = self._distances(lat, lon)
        for i, k in enumerate(models):
            scheduler.checkpoint()
            own = values[..., i, :, :]
            share = np.where(np.isnan(own), 0.0, area)
            total = share.sum(axis=-1, keepdims=True)
            share /= np.where(total > 0, total, np.nan)
            kriged = np.zeros(4)
            if self.knots:
                rows = share @ factor(distances, self.knots[k].space_range)
                each = np.broadcast_to(targets, share.shape[:-1]).ravel()
                kriged = kriging.evaluate_pairs(self.knots[k], rows.reshape(each.size, -1), each)
                kriged = kriged.reshape(4, *share.shape[:-1])
            mean[..., i, :], sd[..., i, :] = kriging.component(
                self.lines[k],
                kriged,
                (share * np.nan_to_num(own)).sum(axis=-1),
                self.ones[targets],
                self.noise[targets] * np.square(share).sum(axis=-1),
            )
        return mean, sd

    def _distances(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        return np.zeros(0) if self.lattice is None else self.lattice.squared_distances(lat, lon)


def without_delta(lines: list[Line], targets: Targets) -> Projector:
    """The components with no space-time term; :meth:`Projector.kriged` adds it."""
    ones, noise = targets.weights.sum(axis=1), targets.weights.power(2).sum(axis=1)
    return Projector(lines, [], None, ones, noise)
