"""What both kinds of sampler do with a cell's arrays: screen, scale, restore units and judge."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr

from xclimens.kernels.gibbs.model import FEWEST_MODELS
from xclimens.methods.gibbs.settings import Settings

LEVELS = ("mu", "nu")
DIFFERENCES = ("change", "predictive", "centre", "spread", "alpha", "alpha_future")

# A baseline that varies this much less than the future is constant, but for rounding.
_LEAST_SPREAD = 1e-4
_NORMAL_MIDDLE_HALF = 1.349  # The interquartile range of a standard normal.


class Cells(NamedTuple):
    """The inputs for some cells, in the data's units. Only the first two have a model axis."""

    present: np.ndarray
    future: np.ndarray
    obs: np.ndarray
    obs_se: np.ndarray
    prior_scale: np.ndarray  # NaN where it is to come from the data.
    cell_position: np.ndarray

    def at(self, index: Any) -> Cells:
        """The cell or cells at ``index``."""
        return Cells(*(array[index] for array in self))

    def without(self, model: int) -> Cells:
        """The same with one model missing."""
        present = self.present.copy()
        present[..., model] = np.nan
        return self._replace(present=present)

    @property
    def known(self) -> np.ndarray:
        """Where a model has both means."""
        return ~np.isnan(self.present + self.future)

    def variance(self, values: np.ndarray) -> np.ndarray:
        """The variance of ``values`` across the known models."""
        known = self.known
        count = known.sum(axis=-1)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = values.sum(axis=-1, where=known) / count
            return ((values - mean[..., None]) ** 2).sum(axis=-1, where=known) / (count - 1)

    def usable(self) -> np.ndarray:
        """Where there are enough models, an observation, and baselines that differ."""
        least = _LEAST_SPREAD**2 * self.variance(self.future)
        rounding = 1e-26 * np.max(self.present**2, axis=-1, where=self.known, initial=0)
        varies = self.variance(self.present) > np.maximum(least, rounding)
        enough = self.known.sum(axis=-1) >= FEWEST_MODELS
        return varies & enough & ~np.isnan(self.obs) & (self.obs_se > 0)

    def scale(self, axis: int | tuple[()] = ()) -> np.ndarray:
        """The priors' unit for each cell, or for those along ``axis`` together."""
        given = self.prior_scale.max(axis)
        return np.where(np.isnan(given), np.sqrt(self.variance(self.present).mean(axis)), given)


def model_order(data: xr.Dataset) -> np.ndarray:
    """The models in the order of their names, so that their order in the input does not matter."""
    return np.argsort([str(name) for name in data[data.attrs["model_dim"]].values], kind="stable")


def in_data_units(name: str, draws: np.ndarray, scale: Any, obs: np.ndarray) -> np.ndarray:
    """Undo the samplers' shift and scale. Precisions stay in units of the prior's scale."""
    if name in LEVELS:
        return draws * scale + obs
    return draws * scale if name in DIFFERENCES else draws


def prior_share(settings: Settings, loads: Mapping[str, Any]) -> np.ndarray:
    """The largest share that a default gamma prior has in setting one of the scales.

    A precision's conditional mean is shape / (prior rate + sum of squares), so the prior's share
    of that rate is prior rate x mean / shape. ``loads`` holds each parameter's mean / shape.
    """
    share = np.zeros(())
    for name, load in loads.items():
        if settings.has_default_prior(name):
            share = np.maximum(share, settings.gamma(name).rate * load)
    return np.minimum(share, 1.0)


def judge_change(change: np.ndarray, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Flag draws (..., chain, draw) that have collapsed, and those that are extrapolated.

    The first are ten times tighter than the models' plain mean; the second have their median
    outside the models' changes.
    """
    changes = cells.future - cells.present
    draws = np.sort(change.reshape(*change.shape[:-2], -1).astype(np.float32))  # Twice as fast.
    size = draws.shape[-1]
    middle_half, median = draws[..., -1 - size // 4] - draws[..., size // 4], draws[..., size // 2]
    error = np.sqrt(cells.variance(changes) / cells.known.sum(axis=-1))
    low, high = np.fmin.reduce(changes, axis=-1), np.fmax.reduce(changes, axis=-1)
    return middle_half < 0.1 * _NORMAL_MIDDLE_HALF * error, (median < low) | (median > high)


def has_wild_tails(a_lambda: np.ndarray) -> np.ndarray:
    """Whether a model's error, a t with 2 a_lambda degrees of freedom, is wilder than Cauchy.

    That is how the hierarchy explains models that nearly coincide. Draws are (..., chain, draw).
    """
    return (a_lambda < 0.3).mean(axis=(-2, -1)) > 0.25


def predictive_cdf(value: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Each draw's probability that a new model's change is below ``value`` (Smith, eq. 30)."""
    return ndtr((value - centre) / spread)
