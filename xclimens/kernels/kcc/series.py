"""Yearly series as anomalies, and their parts: the mean, the forced departures and the rest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xclimens.kernels.kcc.sums import over_models, over_years, slopes
from xclimens.kernels.smoother import smooth

LEAST_MODELS = 5
LEAST_YEARS = 20
_FILL_ROUNDS = 3


class Plan(NamedTuple):
    """The periods, as masks along one unbroken axis of years."""

    held: np.ndarray  # The years that the models' time axis has.
    baseline: np.ndarray
    train: np.ndarray
    future: np.ndarray | None
    share: float  # Of a period's years, that a series must have.
    relative: bool

    @property
    def window(self) -> slice:
        """From the first training year to the last."""
        first, last = np.flatnonzero(self.train)[[0, -1]]
        return slice(first, last + 1)


class Series(NamedTuple):
    """One quantity in the models and the observations."""

    models: np.ndarray  # The mean of each model's runs.
    run: np.ndarray  # Its most complete run, which varies as much as a real climate would.
    runs: np.ndarray  # (cell, model): how many runs the mean rests on.
    obs: np.ndarray  # (cell, year, realization)


class Parts(NamedTuple):
    """Complete models as ``mean + forced + residual``, with ``forced = beta F + drift``."""

    mean: np.ndarray  # (cell, year, 1)
    forced: np.ndarray
    drift: np.ndarray
    residual: np.ndarray


def ratio(above: np.ndarray, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """``above / below``, and ``otherwise`` where ``below`` is not positive."""
    out = np.full(np.broadcast_shapes(np.shape(above), np.shape(below)), otherwise)
    return np.divide(above, below, out=out, where=below > 0)


def zeroed(values: np.ndarray) -> np.ndarray:
    """``values`` with zeros in their gaps."""
    return np.where(np.isnan(values), 0.0, values)


def unbiased(weight: np.ndarray) -> np.ndarray:
    """Weights for squared departures from the weighted mean; 1 / (M - 1) if all are equal."""
    return weight / (1 - (weight**2).sum(axis=1, keepdims=True))


def freedom(weight: np.ndarray) -> np.ndarray:
    """The degrees of freedom of Student's t: M - 2, with M = 1 / sum(w^2)."""
    return np.asarray(np.round(1 / (weight**2).sum(axis=1) - 2, 9))


def pooled(a: np.ndarray, b: np.ndarray, weight: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Each model's mean product of ``a`` and ``b`` over ``years``, summed with ``weight``."""
    return np.asarray((zeroed(over_years(a, years, b)[:, 0]) * weight).sum(axis=1))


def covers(held: np.ndarray, years: np.ndarray, share: float) -> np.ndarray:
    """Whether each column has ``share`` of ``years``, and at least one."""
    years = np.atleast_2d(years)[..., None]
    return np.asarray((held & years).sum(axis=1) >= np.maximum(share * years.sum(axis=1), 1))


def between(years: np.ndarray) -> np.ndarray:
    """The mask ``years`` with its gaps closed."""
    after, before = (np.logical_or.accumulate(mask, axis=1) for mask in (years, years[:, ::-1]))
    return np.asarray(after & before[:, ::-1])


def final_years(years: np.ndarray) -> np.ndarray:
    """The last ``LEAST_YEARS`` of the mask ``years``."""
    return np.asarray(years & (np.cumsum(years[:, ::-1], axis=1)[:, ::-1] <= LEAST_YEARS))


def common_years(held: np.ndarray) -> np.ndarray:
    """The years with enough models, from the first to the last that half of them have."""
    count = held.sum(axis=2)
    half = 2 * count >= held.any(axis=1).sum(axis=1, keepdims=True)
    return np.asarray(between(half) & (count >= LEAST_MODELS))


def on_axis(values: np.ndarray, at: np.ndarray, plan: Plan) -> np.ndarray:
    """``values``, whose years lie ``at`` those positions, along the whole axis."""
    if len(at) == len(plan.held):
        return values
    out = np.full((len(values), len(plan.held), *values.shape[2:]), np.nan)
    out[:, at] = values
    return out


def mean_of_runs(runs: np.ndarray) -> np.ndarray:
    """The mean along the last axis of the runs or realizations that are present."""
    if runs.shape[-1] == 1:
        return runs[..., 0]
    return ratio(zeroed(runs).sum(axis=-1), (~np.isnan(runs)).sum(axis=-1), np.nan)


def from_runs(runs: np.ndarray, obs: np.ndarray, weight: np.ndarray, plan: Plan) -> Series:
    """The series of ``runs`` (cell, year, model, run), for the models that have ``weight``."""
    used = (weight > 0)[:, None]
    models = mean_of_runs(runs)
    held = used & ~np.isnan(models)
    held &= common_years(held)[..., None]
    models = run = models if held.all() else np.where(held, models, np.nan)
    count = np.ones(weight.shape)
    if runs.shape[-1] > 1:
        there = ~np.isnan(runs)
        best = there.sum(axis=1).argmax(axis=-1)[:, None, :, None]
        run = np.take_along_axis(runs, best, axis=-1)[..., 0]
        run = np.where(held & ~np.isnan(run), run, models)
        damping = np.where(held, ratio(np.ones(1), there.sum(axis=-1)), np.nan)
        count = ratio(count, over_years(damping, plan.train)[:, 0], 1.0)
    return Series(models, run, count, np.where(np.isnan(obs), mean_of_runs(obs)[..., None], obs))


def anomalies(series: Series, weight: np.ndarray, plan: Plan) -> Series:
    """Each model's change from its own baseline, and the observations' from theirs.

    Observations that lack the baseline are given the models' mean change over their own years.
    """

    def change(values: np.ndarray, level: np.ndarray) -> np.ndarray:
        return (
            values * ratio(np.array(100.0), level, np.nan) - 100
            if plan.relative
            else values - level
        )

    models = run = change(series.models, over_years(series.models, plan.baseline))
    if series.run is not series.models:
        run = change(series.run, over_years(series.run, plan.baseline))
    mean, held = over_models(models, weight), ~np.isnan(series.obs[..., :1])
    seen = (held & ~np.isnan(mean))[..., 0] & plan.train
    level, expected = over_years(series.obs, seen), over_years(mean, seen)
    level = ratio(level, 1 + expected / 100, np.nan) if plan.relative else level - expected
    own = covers(held, plan.baseline, plan.share)[..., None]
    level = np.where(own, over_years(series.obs, plan.baseline), level)
    return Series(models, run, series.runs, change(series.obs, level))


def levelled(series: Series, weight: np.ndarray) -> Series:
    """The models as anomalies from the years that all of them have, or else from their own."""
    shared = (~np.isnan(series.models) | (weight == 0)[:, None]).all(axis=2)
    level = over_years(series.models, shared | ~shared.any(axis=1, keepdims=True))
    return series._replace(models=series.models - level, run=series.run - level)


def training(series: Series, plan: Plan) -> Series:
    """``series`` with only the observations to condition on: none if too few, or constant."""
    obs = series.obs
    seen = plan.train & ~np.isnan(obs[..., 0]) & ~np.isnan(series.models).all(axis=2)
    obs = np.where(seen[..., None], obs, np.nan)
    varies = np.fmax.reduce(obs[..., 0], axis=1) > np.fmin.reduce(obs[..., 0], axis=1)
    obs[~varies | (seen.sum(axis=1) < LEAST_YEARS)] = np.nan
    return series._replace(obs=obs)


def split(models: np.ndarray, weight: np.ndarray, mean: np.ndarray | None = None) -> Parts:
    """Regress each model's departure on the smoothed mean, and smooth what that leaves."""
    mean = over_models(models, weight) if mean is None else mean
    departure, shape = models - mean, smooth(mean)
    forced = shape * slopes(departure, shape)
    departure -= forced
    drift = smooth(departure)
    forced += drift
    departure -= drift
    return Parts(mean, forced, drift, departure)


def filled(series: Series, weight: np.ndarray) -> Series:
    """``series`` with a model's own forced response in the years that it lacks and others have.

    The mean of the models that are present jumps when one leaves, so it is corrected in turns.
    """
    gaps = np.isnan(series.models)
    gaps &= (weight > 0)[:, None] & ~gaps.all(axis=2, keepdims=True)
    if not (ragged := gaps.any(axis=(1, 2))).any():
        return series
    models, share, mean = series.models[ragged], weight[ragged], None
    for _ in range(_FILL_ROUNDS):
        forced = split(models, share, mean).forced
        forced -= forced @ share[..., None]
        mean = over_models(models - forced, share)
    guess = np.zeros(gaps.shape)
    guess[ragged] = mean + forced
    whole = run = np.where(gaps, guess, series.models)
    if series.run is not series.models:
        run = np.where(gaps, guess, series.run)
    return series._replace(models=whole, run=run)
