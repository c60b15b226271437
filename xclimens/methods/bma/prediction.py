"""``predict`` after ``bma``: the mixture for new model fields, and for their averages."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xclimens.ensemble.averages import climatology, mean_over
from xclimens.ensemble.fields import Field, XarrayObject, read_field
from xclimens.ensemble.grids import area_weights, match_cells, spatial_dims
from xclimens.ensemble.seasons import MIN_COVERAGE, PeriodLike, period_label, select
from xclimens.ensemble.units import check_gap, convert, is_difference
from xclimens.errors import check_option, listing, warn
from xclimens.kernels.bma import projection
from xclimens.kernels.bma.kriging import Targets
from xclimens.kernels.bma.projection import Projector
from xclimens.memory import check_fits
from xclimens.methods.bma.result import REFERENCES, Stored, looped, over_loops
from xclimens.methods.bma.steps import MONTH, STEP, Clock, least, locations
from xclimens.results.attributes import describe, finish
from xclimens.scheduler import Workers, thread_count

_TARGET = "_target"


class _Request(NamedTuple):
    period: PeriodLike | None
    baseline: PeriodLike | None
    over_time: bool
    over_space: bool
    workers: int
    progress: bool | None


def predict(
    fit: xr.Dataset,
    new: XarrayObject,
    var: str | None = None,
    *,
    period: PeriodLike | None = None,
    baseline: PeriodLike | None = None,
    average: str | Sequence[str] | None = None,
    workers: Workers = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Project the models' fields in ``new``, by kriging within each component of the mixture.

    Parameters
    ----------
    fit : Dataset
        A result of ``bma``.
    new : Dataset or DataArray
        The same models, at any times and places and under any scenarios. If it is chunked, the
        result is lazy.
    var : str, optional
        Default: the variable that was fitted.
    period : (int, int) or slice, optional
        The times to project. Default: all of ``new``.
    baseline : (int, int) or slice, optional
        Project the change from these years. Default: the fit's baseline, if it has one.
    average : "time", "space" or both, optional
        Project the mean over the period, over the area of ``new``, or over both.
    workers, progress
        As for ``bma``.

    Returns
    -------
    Dataset
        The mixture's mean, ``change`` (``prediction`` for raw values), and each model's
        ``weight``, ``component_mean`` and ``component_sd``.
    """
    averages = [] if average is None else [average] if isinstance(average, str) else list(average)
    for name in averages:
        check_option("average", name, ("time", "space", "both"))
    over = [name for name in ("time", "space") if name in averages or "both" in averages]
    request = _Request(
        period, baseline, "time" in over, "space" in over, thread_count(workers), progress
    )
    dim, loops = fit.attrs["model_dim"], looped(fit)
    if var is None and isinstance(new, xr.Dataset) and fit.attrs["variable"] in new.data_vars:
        var = fit.attrs["variable"]
    field = read_field(new, var, model_dim=dim if dim in getattr(new, "dims", ()) else None)
    if field.models != dim:
        field = replace(field, data=field.data.rename({field.models: dim}), model_dim=dim)
    if shared := [name for name in loops if name in field.data.dims]:
        template = fit["weight"].isel(
            {d: 0 for d in fit["weight"].dims if d not in shared}, drop=True
        )
        field = replace(field, data=_along(field.data, template))

    def one(at: dict[Any, int]) -> xr.Dataset:
        own = replace(field, data=field.data.isel(at, missing_dims="ignore"))
        return _predict(Stored(fit.isel(at)), own, request)

    result = over_loops(loops, fit["weight"], one)
    _warn_missing(fit, result, dim)
    settings = {
        "variable": field.name,
        "model_dim": dim,
        "period": None if field.time is None else period_label(period),
        "baseline": fit.attrs.get("baseline") if baseline is None else period_label(baseline),
        "season": fit.attrs["season"],
        "average": " ".join(over) or None,
    }
    return finish(result, "bma_prediction", settings, references=REFERENCES, source=fit)


def _along(data: xr.DataArray, template: xr.DataArray) -> xr.DataArray:
    """``data`` at the labels of the dimensions that the fit was looped over."""
    for dim in template.dims:
        labelled = dim in data.indexes and dim in template.indexes
        if labelled and template.indexes[dim].isin(data.indexes[dim]).all():
            data = data.sel({dim: template[dim].values})
        elif labelled or data.sizes[dim] != template.sizes[dim]:
            raise ValueError(
                f"There is one fit for each {dim!r} ({listing(template[dim].values)}), and the new "
                f"fields have {listing(data[dim].values)}. Select one fit with .sel() first."
            )
    return data


def _predict(stored: Stored, field: Field, request: _Request) -> xr.Dataset:
    dim = stored.dim
    models, positions = _match_models(stored, field)
    field = replace(field, data=field.data.isel({dim: positions}))
    values, targets, labels = _read(stored, field, models, request)
    projector = _projector(stored, models, targets, request)
    mean, sd, expected = _components(stored, projector, values, request.over_space)
    if labels is None:
        mean, sd, expected = (x.squeeze(_TARGET, drop=True) for x in (mean, sd, expected))
    else:
        mean, sd, expected = (
            x.rename({_TARGET: labels.dims[0]}).assign_coords({labels.dims[0]: labels})
            for x in (mean, sd, expected)
        )

    weight = xr.Variable(dim, stored.fit["weight"].values[models]) * mean.notnull().variable
    total = weight.sum(dim)
    weight = mean.copy(data=(weight / total.where(total > 0, 1)).transpose(*mean.dims).data)
    centre = (weight * mean.fillna(0)).sum(dim).where(total > 0)
    change = request.baseline is not None or bool(stored.fit.attrs["anomalies"])
    name = "change" if change else "prediction"
    relative = change or is_difference(stored.fit["training_obs"])
    mean = describe(mean, f"mean {name} in each component", stored.units, difference=relative)
    return xr.Dataset(
        {
            name: describe(
                centre, f"mean {name} of the mixture", stored.units, difference=relative
            ),
            "weight": describe(weight, "model weight"),
            "component_mean": mean.assign_attrs(mixture_dims=dim),
            "component_sd": describe(
                sd, "standard deviation of each component", stored.units, difference=True
            ),
            "left_out": describe(expected & mean.isnull(), "model left out for lack of values"),
        }
    ).transpose(dim, ...)


def _match_models(stored: Stored, field: Field) -> tuple[np.ndarray, np.ndarray]:
    """The positions, in the fit and in ``field``, of the fitted models that ``field`` has."""
    dim, fit = stored.dim, stored.fit
    if dim in fit.indexes and dim in field.data.indexes:
        positions = field.data.indexes[dim].get_indexer(fit.indexes[dim])
    elif field.data.sizes[dim] == fit.sizes[dim]:
        positions = np.arange(fit.sizes[dim])
    else:
        raise ValueError(
            f"The fit has {fit.sizes[dim]} models and {field.name!r} {field.data.sizes[dim]}, with "
            f"no labels along {dim!r} to match them by."
        )
    if not (fit["weight"].values[positions >= 0] > 0).any():
        raise ValueError(
            f"{field.name!r} has none of the models that the fit gives weight to: "
            f"{listing(fit[dim].values[fit['weight'].values > 0])}."
        )
    models = np.flatnonzero(positions >= 0)
    return models, positions[models]


def _read(
    stored: Stored, field: Field, models: np.ndarray, request: _Request
) -> tuple[xr.DataArray, Targets, xr.Variable | None]:
    """The models' values along ``_TARGET``, the sums over time that they are, and their labels."""
    clock = stored.clock
    if field.time is None:
        if request.period is not None or request.baseline is not None or request.over_time:
            raise ValueError(
                f"period, baseline and average='time' need a time axis; {field.name!r} has none."
            )
        if stored.timed and (stored.lattice is not None or stored.fit.attrs["anomalies"]):
            raise ValueError(
                f"The fit depends on time, and {field.name!r} has no time axis. Keep it, as in "
                "sel(time=[...]), or choose the times with period=."
            )
        values = _in_units(stored, field, climatology(field, None), models)
        return values.expand_dims(_TARGET), Targets(np.zeros(1), sparse.csr_array([[1.0]])), None

    steps = _in_units(stored, field, clock.read(field, request.period, "period"), models)
    keys, labels = steps[STEP].values, None
    weights = sparse.eye_array(keys.size, format="csr")
    baseline = request.baseline
    if baseline is not None:
        before = _in_units(stored, field, clock.read(field, baseline, "baseline"), models)
        ends = " to ".join(map(clock.label, before[STEP].values[[0, -1]]))
        baseline = None if ends == stored.fit.attrs.get("baseline") else baseline
    if baseline is not None:
        steps = clock.anomalies(steps, clock.climatology(before))
        keys, weights = _contrasts(clock, keys, before[STEP].values)
    elif stored.fit.attrs["anomalies"]:
        steps = clock.anomalies(steps, _normals(stored, field, steps, models))

    if request.over_time:
        lengths = clock.lengths(steps[STEP].values, field.time.calendar)
        values = _mean_over_time(steps, lengths).expand_dims(_TARGET)
        weights = sparse.csr_array(lengths[None] / lengths.sum()) @ weights
    elif field.time.step == clock.step:  # Nothing was averaged, so the user's own dates apply.
        own = clock.keys(field)
        kept = np.flatnonzero(np.isin(steps[STEP], own))
        labels = field.data[field.time.dim].variable[np.isin(own, steps[STEP])]
        values, weights = (
            steps.isel({STEP: kept}).drop_vars(STEP).rename({STEP: _TARGET}),
            weights[kept],
        )
    else:
        labels = xr.Variable("year", steps[STEP].values)
        values = steps.drop_vars(STEP).rename({STEP: _TARGET})
    if not stored.timed:  # The errors of a climatology persist: they cancel in a change.
        return values, Targets(np.zeros(1), sparse.csr_array(weights.sum(axis=1)[:, None])), labels
    return values, Targets(clock.years(keys), weights), labels


def _in_units(stored: Stored, field: Field, data: xr.DataArray, models: np.ndarray) -> xr.DataArray:
    """``data`` in the fit's units, NaN for the models that the fit left out."""
    attrs = {k: v for k, v in field.data.attrs.items() if k in ("units", "units_metadata")}
    data = convert(data.drop_attrs(deep=False).assign_attrs(attrs), stored.units)
    left_out = stored.fit["left_out"].values[models].astype(bool)
    return data.where(xr.Variable(stored.dim, ~left_out)) if left_out.any() else data


def _contrasts(clock: Clock, keys: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, Any]:
    """Each step less the mean of its like in the baseline, as weights on the union of the steps."""
    union = np.union1d(keys, before)

    def picks(columns: np.ndarray, size: int) -> Any:
        rows = np.arange(columns.size)
        return sparse.csr_array((np.ones(rows.size), (rows, columns)), (rows.size, size))

    groups = clock.groups(before)
    share = 1 / np.maximum(np.bincount(groups, minlength=13), 1)
    means = sparse.diags_array(share) @ picks(groups, 13).T
    means = means @ picks(np.searchsorted(union, before), union.size)
    own = picks(np.searchsorted(union, keys), union.size)
    return union, sparse.csr_array(own - picks(clock.groups(keys), 13) @ means)


def _normals(stored: Stored, field: Field, steps: xr.DataArray, models: np.ndarray) -> xr.DataArray:
    """The means over the fit's baseline: the new fields' own, or else those that the fit kept."""
    clock, label = stored.clock, stored.fit.attrs["baseline"]
    baseline, own = slice(*label.split(" to ")), None
    if _covers(field, baseline, clock):
        before = _in_units(stored, field, clock.read(field, baseline, "baseline"), models)
        own = clock.climatology(before)
    kept = stored.fit["model_climatology"].isel({stored.dim: models})
    kept = kept.expand_dims({MONTH: [0]}) if MONTH not in kept.dims else kept
    try:
        if is_difference(kept) != is_difference(field.data):
            raise ValueError("One of the two is marked as anomalies, and the other is not.")
        cells = steps.isel({STEP: 0}, drop=True).drop_vars(stored.dim, errors="ignore")
        kept = match_cells(kept.drop_vars(stored.dim, errors="ignore"), cells, own=[MONTH])
    except ValueError as error:
        if own is not None:
            return own
        raise ValueError(
            f"{field.name!r} does not cover the fit's baseline ({label}), and the climatology that "
            f"the fit kept does not apply to it. Include the baseline years. ({error})"
        ) from error
    kept = kept.drop_vars([name for name in kept.coords if name != MONTH])
    if own is not None and own.sizes[MONTH] == kept.sizes[MONTH]:
        return own.fillna(kept)
    if steps.chunks is None and kept.chunks is None and not (field.units and stored.units):
        check_gap((mean_over(steps, STEP) - kept).values, None, field.name)
    return kept


def _covers(field: Field, period: PeriodLike, clock: Clock) -> bool:
    assert field.time is not None
    try:
        select(field.time, period, clock.season)
    except ValueError:
        return False
    return True


def _mean_over_time(steps: xr.DataArray, lengths: np.ndarray) -> xr.DataArray:
    weight = xr.Variable(STEP, lengths)
    total = mean_over(steps * weight, STEP, least(lengths.size, MIN_COVERAGE))
    return total if np.all(lengths == 1) else total / mean_over(steps * 0 + weight, STEP)


def _projector(
    stored: Stored, models: np.ndarray, targets: Targets, request: _Request
) -> Projector:
    """One component for each of ``models``; one that the fit left out borrows another's."""
    fitted = ~stored.fit["left_out"].values.astype(bool)
    models = np.where(fitted[models], models, models[fitted[models]][0])
    projector = projection.without_delta(stored.lines(models), targets)
    if stored.lattice is None:
        return projector
    data, order, _ = stored.arranged()
    rows = np.argsort(order)[np.searchsorted(np.sort(order), models)]
    items = zip((data.models[row] for row in rows), stored.deltas(models), strict=True)
    return projector.kriged(data, stored.lattice, items, targets, request.workers, request.progress)


def _components(
    stored: Stored, projector: Projector, values: xr.DataArray, over_space: bool
) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Each component's mean and standard deviation, and where any model has a value."""
    dim = stored.dim
    places = spatial_dims(values) or [name for name in stored.places if name in values.dims]
    places = [name for name in places if name not in (dim, _TARGET)]
    values = values.transpose(..., dim, _TARGET, *places)
    sizes = {name: values.sizes[name] for name in places}
    lat = lon = xr.Variable((), 0.0).set_dims(sizes)
    if stored.lattice is not None and stored.lattice.places > 1:
        if (found := locations(values, places)) is None:
            raise ValueError("The fit has a spatial term, so the new fields need 'lat' and 'lon'.")
        lat, lon = found
    inputs = [lat, lon]
    expected = values.notnull().any(dim)
    if over_space:
        if not places:
            raise ValueError("average='space' needs a spatial dimension, and the fields have none.")
        area = area_weights(values).variable.set_dims(sizes)
        covered = (values.notnull() * area).sum(places) >= MIN_COVERAGE * (expected * area).sum(
            places
        )
        values, expected = values.where(covered), expected.any(places)
        values = values if values.chunks is None else values.chunk(dict.fromkeys(places, -1))
        inputs.append(area)
    elif values.chunks is None:
        check_fits(48 * values.size, "The prediction", "Chunk the new fields, or use average=.")
    core = places if over_space else []
    mean, sd = xr.apply_ufunc(
        functools.partial(_block, projector, len(places)),
        values,
        xr.Variable(dim, np.arange(values.sizes[dim])),
        xr.Variable(_TARGET, np.arange(values.sizes[_TARGET])),
        *inputs,
        input_core_dims=[core, [], [], *[core] * len(inputs)],
        output_core_dims=[[], []],
        dask="parallelized",
        output_dtypes=[float, float],
        keep_attrs=True,
    )
    return mean, sd.where(mean.notnull()), expected


def _block(
    projector: Projector, place_dims: int, values: np.ndarray, *others: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The components for ``values`` (..., model, target, *places); an area makes it a mean."""
    outer = values.shape[: values.ndim - place_dims]
    flat = values.reshape(*outer, math.prod(values.shape[len(outer) :]))
    vectors = [np.ravel(other) for other in others]
    if len(vectors) == 5:
        return projector.over_area(flat, *vectors)
    return tuple(part.reshape(values.shape) for part in projector.at_places(flat, *vectors))


def _warn_missing(fit: xr.Dataset, result: xr.Dataset, dim: str) -> None:
    """Name the models that have weight in the fit but are absent, or lack values somewhere."""
    weight = fit["weight"].compute()
    weight = weight.max([name for name in weight.dims if name != dim])
    missing = np.zeros(weight.size, bool)
    present = np.ones(weight.size, bool)
    if dim in fit.indexes and dim in result.indexes:
        present = fit.indexes[dim].isin(result.indexes[dim])
    missing[~present] = True
    if (flags := result["left_out"]).chunks is None:
        missing[present] = flags.any([name for name in flags.dims if name != dim]).values
    if (missing := missing & (weight.values > 0)).any():
        warn(
            f"The new fields lack {listing(fit[dim].values[missing], 40)}, everywhere or in part. "
            f"Their weight, {float(weight[missing].sum()):.1%}, goes to the other models there."
        )
