"""From a cell's series, and those that all cells share, to the distribution of its change."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from xclimens.kernels.kcc import conditioning, noise
from xclimens.kernels.kcc.conditioning import Evidence
from xclimens.kernels.kcc.series import (
    Parts,
    Plan,
    Series,
    between,
    covers,
    filled,
    freedom,
    mean_of_runs,
    pooled,
    ratio,
    split,
    training,
    zeroed,
)
from xclimens.kernels.kcc.sums import over_years
from xclimens.kernels.smoother import smooth

# A series with less than this share of its variance left adds nothing to those before it.
_REPEAT = 1e-6
_ROUNDING = 1e-20
# Observations are unlike the models with five times their variability, or a fifth of it, or if
# they move the projection by five of the prior's standard deviations.
_UNLIKE = 5.0
#: The power of a cell's own likelihood beside a large-scale series. A few dozen models say too
#: little about how a local departure bears on the future to give it its full weight.
LOCAL_WEIGHT = 0.25
_SIZES = (0.5, 2.0)  # Bounds the ratio of a change to the ensemble mean's.


class Targets(NamedTuple):
    """What is projected: the mean of the plan's future, or else every year."""

    plan: Plan
    with_walk: np.ndarray  # (year, target): covariance with a random walk of unit steps
    in_baseline: np.ndarray  # (lag, year): the share of the baseline at that distance
    lag_sums: np.ndarray  # (2, lag, target), of `noise.filters`

    @classmethod
    def of(cls, plan: Plan) -> Targets:
        year = np.arange(len(plan.held))
        rows = np.eye(len(year)) if plan.future is None else plan.future[None] / plan.future.sum()
        lag, baseline = np.abs(year[:, None] - year), plan.baseline / plan.baseline.sum()
        in_baseline = np.zeros(lag.shape)
        np.add.at(in_baseline, (lag, year[:, None]), baseline)
        with_walk = lag @ (baseline - rows).T / 2
        return cls(plan, with_walk, in_baseline, noise.lag_sums(rows @ noise.filters(plan)))

    def take(self, values: np.ndarray) -> np.ndarray:
        """The targets (cell, target, column) of yearly ``values``."""
        return values if self.plan.future is None else over_years(values, self.plan.future)


class Shared(NamedTuple):
    """A series that constrains every cell, less what goes with the series before it."""

    models: np.ndarray
    run: np.ndarray
    obs: np.ndarray
    residual: np.ndarray
    unlike: np.ndarray  # (cell,)
    observed: Evidence
    rehearsed: Evidence  # With each model's run as the observations.


class Fitted(NamedTuple):
    """A series, and the evidence of it and of the shared ones together."""

    whole: Series  # With its gaps filled.
    parts: Parts
    observed: np.ndarray  # Whether it has enough observed years that the shared series have too.
    ratio: np.ndarray  # The observations' variance over the models'.
    own: Shared
    shares: list[np.ndarray]  # How much of each shared series' variability this one holds.


def fit(series: Series, weight: np.ndarray, before: Sequence[Shared], targets: Targets) -> Fitted:
    """Take the variability of the series ``before`` out of this one, and weigh what is left."""
    gaps = np.isnan(series.models)
    whole = filled(training(series, targets.plan), weight)

    def parts_of(models: np.ndarray) -> Parts:
        parts = split(models, weight)
        parts.residual[gaps] = np.nan
        return parts

    parts = rest_parts = parts_of(whole.models)
    seen = ~np.isnan(whole.obs[..., 0])
    years = np.where(seen.any(axis=1, keepdims=True), between(seen), ~gaps.all(axis=2))
    found, plain = _observed_ratio(whole, parts, weight, targets.plan.window)
    rest, shares = _without(whole, parts.residual, before, weight, years)
    if before:
        rest = training(rest, targets.plan)
        rest_parts = parts_of(rest.models)

    size, left, varying = (
        pooled(v, v, weight, years) for v in (whole.models, rest_parts.residual, parts.residual)
    )
    noiseless = varying <= _ROUNDING * size
    observed = ~np.isnan(rest.obs[..., 0]).all(axis=1)
    useful = observed & ~noiseless & (left > _REPEAT * varying)
    rest = rest._replace(obs=np.where(useful[:, None, None], rest.obs, np.nan))
    unlike = observed & (noiseless | (plain > _UNLIKE**2) | (plain < _UNLIKE**-2))
    residual = rest_parts.residual * useful[:, None, None]
    weighed = _weigh(rest, rest_parts, weight, targets)
    own = Shared(rest.models, rest.run, rest.obs, residual, unlike, *weighed)
    return Fitted(whole, parts, observed, noise.shrunk(found, seen.sum(axis=1)), own, shares)


def project(
    series: Series,
    weight: np.ndarray,
    shared: Sequence[Shared],
    targets: Targets,
    *,
    local: bool,
    joint: bool,
) -> dict[str, np.ndarray]:
    """The posterior of each target before its calibration, and the ``misfit`` that calibrates it.

    Its variance is ``forced`` plus ``internal``. A ``local`` series is one place among others.
    With ``joint``, what draws need comes too.
    """
    plan = targets.plan
    whole, parts, has_obs, observed_ratio, own, shares = fit(series, weight, shared, targets)
    power, unlike = LOCAL_WEIGHT if local else 1.0, own.unlike
    observed, rehearsed = own.observed.tempered(power), own.rehearsed.tempered(power)
    for other, share in zip(shared, shares, strict=True):
        observed = observed.plus(other.observed, share)
        rehearsed = rehearsed.plus(other.rehearsed, share)
        unlike = unlike | other.unlike

    forced = targets.take(parts.forced)
    before, after = (
        conditioning.prior(forced, weight),
        conditioning.condition(observed, forced, weight),
    )
    memory = noise.variability(parts.residual, whole.runs, weight, ~np.isnan(parts.mean[..., 0]))[1]
    variance = noise.yearly_variance(parts.residual, whole.runs, weight, memory)
    sampling = variance * (weight**2 / whole.runs).sum(axis=1, keepdims=True)
    mean = targets.take(noise.denoised(parts.mean, sampling[..., None]))[..., 0]
    plain = mean if plan.future is None else targets.take(parts.mean)[..., 0]
    # Internal variability is well known, so Student's t is not to widen its 90% interval.
    variance *= (special.ndtri(0.95) / special.stdtrit(freedom(weight), 0.95))[:, None] ** 2
    left, kept = (_powers(memory, len(plan.held)) @ sums for sums in targets.lag_sums)
    level = targets.take(variance[..., None])[..., 0]
    more = np.maximum(observed_ratio - 1, 0)[:, None]
    internal = level * (observed_ratio[:, None] * left[:, 0] + more * kept[:, 0])

    guess = conditioning.left_out(rehearsed, forced, weight)
    truth = parts.forced
    if whole.run is not whole.models:
        truth = truth + smooth(whole.run - whole.models)
    # A climate that changes more is also less certain, in the rehearsal as in earnest.
    rate = ratio(mean, mean**2 + before.variance)
    size, sizes = (
        np.clip(1 + v, *_SIZES) for v in (rate * after.mean, rate[..., None] * guess.mean)
    )
    errors = ratio((targets.take(truth) - guess.mean) ** 2, sizes * guess.variance, 1.0)
    widen = 1 + (weight**2).sum(axis=1, keepdims=True)
    change = mean + after.mean
    moved = (after.mean - before.mean) ** 2 > _UNLIKE**2 * (before.variance + internal)
    out = {
        "change": change,
        "forced": size * after.variance,
        "internal": internal,
        "predictive_dof": freedom(weight),
        "misfit": np.where(np.isnan(mean), np.nan, (errors @ weight[..., None])[..., 0]),
        "prior_change": plain + before.mean,
        "prior_scale": np.sqrt((before.variance * widen + internal) + 0 * mean),
        "model_change": targets.take(series.models),
        "obs_distant": unlike | moved.any(axis=1),
        "unobserved": ~has_obs,
    }
    if plan.future is None:
        obs = mean_of_runs(series.obs)[..., None]
        seen = ~np.isnan(whole.obs[..., 0])
        shift = over_years(change[..., None] - obs, seen)
        has_baseline = covers(~np.isnan(obs), plan.baseline, plan.share)[..., None]
        out["observed_change"] = (obs + np.where(has_baseline, 0, shift))[..., 0]
    if joint:
        out["factor"] = np.sqrt(size)[..., None] * conditioning.factor(observed, forced, weight)
        out |= {"variance": variance, "memory": memory, "ratio": observed_ratio}
    return out


def _weigh(
    series: Series, parts: Parts, weight: np.ndarray, targets: Targets
) -> tuple[Evidence, Evidence]:
    """The evidence of the observations, and of each model's run in their place."""
    at = targets.plan.window
    mean, realizations = parts.mean[:, at], series.obs[:, at]
    seen = ~np.isnan(realizations[..., 0])
    fitted = noise.fit(
        parts.residual[:, at], parts.drift[:, at], series.runs, weight, between(seen)
    )
    found = _observed_ratio(series, parts, weight, at)[0]
    scaled = fitted._replace(variance=fitted.variance * noise.shrunk(found, seen.sum(axis=1)))
    obs = mean_of_runs(realizations)[..., None]
    errors = (realizations - obs) / np.sqrt(max(realizations.shape[2] - 1, 1))
    forced = parts.forced[:, at] - (1 - noise.DRIFT_KEPT) * parts.drift[:, at]
    models = zeroed(series.models[:, at] - mean)
    run = models if series.run is series.models else zeroed(series.run[:, at] - mean)
    powers = _powers(fitted.memory, len(targets.in_baseline))
    with_baseline = (powers @ targets.in_baseline[:, at]).swapaxes(1, 2)

    def weigh(records: np.ndarray, errors: np.ndarray, of: noise.Noise) -> Evidence:
        walk, variance = of.walk[:, None, None], of.variance[:, None, None]
        with_targets = walk * targets.with_walk[at] - variance * with_baseline
        return conditioning.evidence(forced, models, records, errors, with_targets, seen, of)

    return weigh(obs - mean, errors, scaled), weigh(run, np.zeros(obs.shape), fitted)


def _without(
    series: Series,
    residual: np.ndarray,
    others: Sequence[Shared],
    weight: np.ndarray,
    years: np.ndarray,
) -> tuple[Series, list[np.ndarray]]:
    """``series`` less the multiples of the ``others`` that best explain its ``residual``."""
    shares = []
    for other in others:  # They are uncorrelated, so each has its own regression.
        joint, own = (pooled(v, other.residual, weight, years) for v in (residual, other.residual))
        share = ratio(joint, own)
        paired = other.obs.shape[2] == series.obs.shape[2]
        obs = other.obs if paired else mean_of_runs(other.obs)[..., None]
        models, run, obs = (
            _less(mine, share, theirs)
            for mine, theirs in (
                (series.models, other.models),
                (series.run, other.run),
                (series.obs, obs),
            )
        )
        series = Series(models, run, series.runs, obs)
        shares.append(share)
    return series, shares


def _less(values: np.ndarray, share: np.ndarray, other: np.ndarray) -> np.ndarray:
    part = -share[:, None, None] * other
    part[share == 0] = 0  # A series that plays no part does not pass on its gaps.
    return np.asarray(values + part)


def _observed_ratio(series: Series, parts: Parts, weight: np.ndarray, at: slice) -> np.ndarray:
    """For the observations' departures from the ensemble mean, and for the observations alone."""
    run, obs = series.run[:, at] - parts.mean[:, at], mean_of_runs(series.obs[:, at])[..., None]
    run[np.isnan(parts.residual[:, at])] = np.nan
    both = np.concatenate([obs - parts.mean[:, at], obs], axis=2)
    return noise.observed_ratio(run, both, weight).T


def _powers(memory: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(memory[:, None, None] ** np.arange(count))
