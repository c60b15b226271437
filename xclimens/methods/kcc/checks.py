"""Which models and cells can be used, and the errors and warnings about the others."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xclimens.ensemble import relative
from xclimens.ensemble.cells import Output, map_cells
from xclimens.ensemble.fields import Field, run_hint
from xclimens.ensemble.screening import (
    check_change,
    flag_identical,
    places,
    warn_left_out,
    warn_other_scale,
)
from xclimens.ensemble.weights import WeightsLike, read_weights
from xclimens.errors import listing, warn
from xclimens.kernels.kcc import series
from xclimens.kernels.kcc.series import LEAST_MODELS, LEAST_YEARS, Plan
from xclimens.kernels.kcc.sums import over_years
from xclimens.kernels.smoother import stray_year
from xclimens.methods.kcc.inputs import MODEL, Pair, bare
from xclimens.scheduler import Workers

MOST_MODELS = 1000
# Uneven weights count as 1 / sum(w^2) models. Under four, Student's t has no variance.
_LEAST_EFFECTIVE = 4 - 1e-9


class Screened(NamedTuple):
    """Who takes part. Arrays have no labels."""

    weight: xr.DataArray  # In each cell; all zero where there is no answer.
    overall: xr.DataArray  # For the series that the cells share.
    observed: xr.DataArray  # Whether a cell's observations can be used.
    stray: xr.Variable  # The position of an observed year unlike any in the models, or NaN.
    variables: dict[str, xr.Variable]  # For the result.


def check_models(models: Field) -> None:
    """Refuse an ensemble too small to be a prior, or absurdly large."""
    count = models.data.sizes[models.models]
    if count < LEAST_MODELS:
        raise ValueError(
            f"kcc needs at least {LEAST_MODELS} models; got {count}.{run_hint(models.data)}"
        )
    if count > MOST_MODELS:
        raise ValueError(
            f"kcc takes at most {MOST_MODELS} models; got {count}. Put the runs of one model "
            "along a 'member' dimension."
        )


def screen(
    pair: Pair,
    given: list[Pair],
    models: Field,
    space: list[str],
    weights: WeightsLike,
    plan: Plan,
    min_coverage: float,
    workers: Workers,
) -> Screened:
    """Leave out the models that lack a period, and find the cells that have an answer."""
    dim, found = models.models, _coverage(pair, models, plan, workers)
    labels, units = {dim: models.data[dim].variable}, {"units": models.units or ""}

    def named(values: xr.Variable) -> xr.DataArray:
        return xr.DataArray(values, labels if dim in values.dims else None, attrs=units)

    baseline, ending = named(found["baseline"]), named(found["ending"])
    warn_other_scale(baseline, dim)
    used = found["covered"] & check_change(baseline, ending, dim, models.units).variable.notnull()
    # A cell where a model has no values at all is its mask, unless it has none anywhere.
    left_out = (found["held"] | ~found["held"].any(models.cells.dims)) & ~used
    warn_left_out(named(left_out), dim, min_coverage)
    stray = found["stray"]
    for other in given:
        seen = _coverage(other, models, plan, workers)
        stray = stray.fillna(seen["stray"])
        lacking = used & ~seen["trained"]
        if lacking.chunks is None:
            _check_given(other.name, seen["years"], named(lacking & seen["held"]), dim)
        left_out, used = left_out | lacking, used & ~lacking
    flags = {"left_out": left_out, "duplicate": flag_identical([baseline, ending], dim).variable}
    observed = found["years"] >= LEAST_YEARS
    if plan.relative:
        relative.warn_near_zero(near_zero := relative.near_zero(baseline, dim))
        flags["near_zero"] = near_zero.variable
        used = used & relative.percent(ending, baseline, dim).variable.notnull()
        observed = observed & ~relative.too_small(named(found["obs"])).variable

    def shares(here: xr.Variable) -> xr.Variable:
        if (share := read_weights(weights, models, named(here))) is not None:
            return share.variable
        return here / here.sum(dim).clip(min=1)

    weight, overall = shares(used), shares(used.any(space))
    count, squares = (weight > 0).sum(dim), (weight**2).sum(dim)
    enough = (count >= LEAST_MODELS) & (squares * _LEAST_EFFECTIVE <= 1)
    if enough.chunks is None:
        _check_cells(count, enough, found["years"] * enough, pair.name, weights is not None)
    weight, overall = weight * enough, overall * enough.any(space)
    return Screened(
        bare(weight, {dim: MODEL}),
        bare(overall, {dim: MODEL}),
        xr.DataArray(observed),
        stray.where(enough & observed),
        {**flags, "n_models": count},
    )


def check_result(fit: xr.Dataset, name: str, given: bool, stray: xr.Variable) -> None:
    """Warn of cells without observations, or with ones unlike any model, as in a ``stray`` year."""
    if fit.unobserved.chunks is not None:
        return
    if fit.unobserved.any():
        why = f"under {LEAST_YEARS} observed years" + " that given has too" * given
        why += ", or constant observations" + ", or ones too near zero" * ("near_zero" in fit)
        if (fit.unobserved | fit.predictive_dof.isnull()).all():
            raise ValueError(f"No cell of {name!r} can be constrained: each has {why}.")
        warn(
            f"{name!r} has {why} {places(fit.unobserved)}. They get the large-scale constraint "
            "alone; see `unobserved`."
        )
    odd = fit.obs_distant & stray.notnull()
    if odd.any():
        years = np.unique(stray.values[stray.notnull().values]).astype(int)
        warn(
            f"The observations of {listing(years)} lie much further from the other years than any "
            f"model's do, {places(odd)}; see `obs_distant`. One wrong year, such as a total over "
            "missing months, can move the answer far. If it is wrong, set it to NaN."
        )
    if (distant := fit.obs_distant & ~odd).any():
        warn(
            f"The observations are unlike any model {places(distant)}, in their trend or "
            "their variability, so the answer is an extrapolation; see `obs_distant`. Check their "
            "'units', their season and their dates."
        )


def _few_years(name: str, count: int) -> str:
    return (
        f"kcc needs at least {LEAST_YEARS} observed years that the models have too, and {name} "
        f"has {count}. Lengthen train, or use a longer record."
    )


def _check_cells(
    count: xr.Variable, enough: xr.Variable, years: xr.Variable, name: str, weighted: bool
) -> None:
    few = f"fewer than {LEAST_MODELS} models that cover the periods"
    few += ", or weights so uneven that they count as under four" if weighted else ""
    if not enough.any():
        raise ValueError(f"No cell can be fitted: there are {few}.")
    if years.max() < LEAST_YEARS:
        raise ValueError(_few_years(repr(name), int(years.max())))
    if lacking := int((~enough & (count > 0)).sum()):
        warn(f"Of {count.size} cells, {lacking} have no answer and are NaN: they have {few}.")


def _check_given(name: str, years: xr.Variable, lacking: xr.DataArray, dim: str) -> None:
    if years.min() < LEAST_YEARS:
        raise ValueError(_few_years(f"given's {name!r}", int(years.min())))
    if (some := lacking.any([d for d in lacking.dims if d != dim])).any():
        warn(
            f"Left out for having under {LEAST_YEARS} observed years in given's {name!r}: "
            f"{listing(some[dim].values[some.values])}."
        )


def _coverage(pair: Pair, models: Field, plan: Plan, workers: Workers) -> dict[str, xr.Variable]:
    each = {MODEL: pair.models.data.sizes[MODEL]}
    outputs = {
        **dict.fromkeys(("baseline", "ending"), Output(each)),
        **dict.fromkeys(("held", "trained", "covered"), Output(each, bool)),
        **dict.fromkeys(("obs", "years", "stray"), Output()),
    }
    kernel = partial(_on_tile, at=(pair.models.at, pair.obs.at), plan=plan)
    found = map_cells(kernel, pair.inputs, outputs, workers=workers, progress=False)
    return {name: bare(found.variables[name], {MODEL: models.models}).variable for name in outputs}


def _on_tile(
    runs: np.ndarray, obs: np.ndarray, *, at: tuple[np.ndarray, np.ndarray], plan: Plan
) -> dict[str, np.ndarray]:
    models = series.on_axis(series.mean_of_runs(runs), at[0], plan)
    obs = series.on_axis(series.mean_of_runs(obs), at[1], plan)[..., None]
    held = ~np.isnan(models)
    common = series.common_years(held)
    ending = series.final_years(common) if plan.future is None else plan.future
    seen = plan.train & common & ~np.isnan(obs[..., 0])
    training = np.where(seen.sum(axis=1, keepdims=True) >= LEAST_YEARS, seen, plan.train)
    trained = (held & training[..., None]).sum(axis=1) >= LEAST_YEARS
    periods = [series.covers(held, years, plan.share) for years in (plan.baseline, ending)]
    return {
        "baseline": np.where(periods[0], over_years(models, plan.baseline)[:, 0], np.nan),
        "ending": np.where(periods[1], over_years(models, ending)[:, 0], np.nan),
        "held": held.any(axis=1),
        "trained": trained,
        "covered": trained & periods[0] & periods[1],
        "obs": over_years(obs, seen)[:, 0, 0],
        "years": seen.sum(axis=1),
        "stray": stray_year(obs, series.on_axis(runs, at[0], plan), seen),
    }
