"""Yearly and period means, each in its own calendar, lazy for chunked input."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xclimens.ensemble.fields import Field
from xclimens.ensemble.quantities import is_total
from xclimens.ensemble.selection import (
    MIN_COVERAGE,
    PeriodLike,
    SeasonLike,
    Selection,
    least_count,
    period_label,
    select,
)
from xclimens.ensemble.time import TimeAxis, month_length
from xclimens.ensemble.units import RANGE_ATTRS
from xclimens.ensemble.values import Limits, checked, limits
from xclimens.kernels.means import mean_of_present, season_means

# The coordinate in which `combine` keeps each model's own calendar: its days in each time step.
STEP_DAYS = "days_in_step"


class Plan(NamedTuple):
    """Which steps make up each month of each year, and what they weigh; see `season_means`."""

    edges: np.ndarray
    weight: np.ndarray
    length: np.ndarray


class PeriodMean(NamedTuple):
    """A period's mean, NaN where too little of it is covered, and the yearly values behind it."""

    mean: xr.DataArray
    yearly: xr.DataArray


def average_members(data: xr.DataArray, member_dim: str | None) -> xr.DataArray:
    """The mean of each model's runs, skipping the NaN that pads them."""
    return data if member_dim is None else mean_over(data, member_dim)


def yearly_means(
    field: Field,
    period: PeriodLike | None = None,
    season: SeasonLike = None,
    *,
    name: str = "period",
    min_coverage: float = MIN_COVERAGE,
) -> xr.DataArray:
    """Float64 means along ``year``, runs averaged, NaN where a year's season is incomplete."""
    if field.time is None:
        raise ValueError(f"{name} needs a time axis, and {field.name!r} has none.")
    time = field.time
    chosen = select(time, period, season, name=name, of=repr(field.name), min_coverage=min_coverage)
    if not chosen.complete.any():
        raise ValueError(
            f"{field.name!r} has no complete season ({chosen.season}) in {name} "
            f"({period_label(period)}): it holds months {list(time.held)} of "
            f"{time.span}. Choose a season= that it covers."
        )
    window = slice(chosen.steps[0], chosen.steps[-1] + 1)
    data = field.data.isel({time.dim: window})
    if data.chunks is not None:
        data.data = steps_of(field.data.data, data.get_axis_num(time.dim), window)
    days = own_days(data, time)
    coords = data.coords.variables.items()
    data = data.drop_vars([n for n, c in coords if time.dim in c.dims or n == "year"])

    def reduce(part: xr.Variable, days: np.ndarray | None) -> xr.Variable:
        named = xr.DataArray(part, name=data.name)
        return reduce_steps(named, time.dim, _plan(time, chosen, days)).variable

    # A winter cut short by the start of the record or of the period was never on offer.
    cut = np.isin(chosen.years, chosen.season_year[[0, -1]]) & ~chosen.complete
    kept = slice(int(cut[0]), len(cut) - int(cut[-1]))
    values = in_own_calendars(data.variable, days, time.dim, reduce).isel(year=kept)
    means = xr.DataArray(values, data.coords, name=data.name)
    return average_members(means.assign_coords(year=chosen.years[kept]), field.member_dim)


def steps_of(array: Any, axis: int, window: slice) -> Any:
    """A window of a Dask ``array``, for a reduction that follows at once.

    Dask copies a window of up to half of a chunk. A small one is left to it, since it may then
    read no more than that from the file.
    """
    edges, before = np.cumsum((0, *array.chunks[axis])), (slice(None),) * axis
    k = int(np.searchsorted(edges, window.start, "right")) - 1
    if window.stop > edges[k + 1] or 3 * (window.stop - window.start) < array.chunks[axis][k]:
        return array[*before, window]
    start, stop = int(window.start - edges[k]), int(window.stop - edges[k])
    chunks = (*array.chunks[:axis], (stop - start,), *array.chunks[axis + 1 :])
    view = operator.itemgetter((*before, slice(start, stop)))
    whole = array[*before, edges[k] : edges[k + 1]]
    return whole.map_blocks(view, chunks=chunks, meta=array._meta)


def period_mean(
    field: Field,
    period: PeriodLike | None,
    season: SeasonLike = None,
    *,
    name: str = "period",
    min_coverage: float = MIN_COVERAGE,
) -> PeriodMean:
    """The mean of a period's complete years, where they are ``min_coverage`` of it or more."""
    yearly = yearly_means(field, period, season, name=name, min_coverage=min_coverage)
    return PeriodMean(covered_mean(yearly, "year", min_coverage), yearly)


def covered_mean(
    data: xr.DataArray, dim: str, min_coverage: float, weight: xr.Variable | None = None
) -> xr.DataArray:
    """The mean along ``dim``, NaN where under ``min_coverage`` of the values are present."""
    least = least_count(data.sizes[dim], min_coverage)
    if weight is None:
        return mean_over(data, dim, least)
    return mean_over(data * weight, dim, least) / mean_over(data * 0 + weight, dim)


def climatology(
    field: Field,
    period: PeriodLike | None,
    season: SeasonLike = None,
    *,
    name: str = "baseline",
    min_coverage: float = MIN_COVERAGE,
) -> xr.DataArray:
    """A period's mean; a variable with no time axis is taken to be that mean already."""
    if field.time is None:
        return average_members(checked(field.data).astype(float), field.member_dim)
    return period_mean(field, period, season, name=name, min_coverage=min_coverage).mean


def mean_over(data: xr.DataArray, dim: str, least: int = 1) -> xr.DataArray:
    """The mean of the values present along ``dim``, the same to the bit under any chunking."""
    return data.reduce(_mean_along, dim, keep_attrs=True, least=least)


def _mean_along(values: Any, axis: int, least: int) -> Any:
    if isinstance(values, np.ndarray):
        return mean_of_present(np.moveaxis(values, axis, -1), least)
    if values.numblocks[axis] > 1:
        values = values.rechunk({**dict.fromkeys(range(values.ndim), "auto"), axis: -1})
    meta = np.empty((0,) * (values.ndim - 1))
    return values.map_blocks(_mean_along, axis, least, drop_axis=axis, meta=meta)


def own_days(data: xr.DataArray, time: TimeAxis) -> xr.Variable | None:
    """What each month or season of ``data`` weighs, where that is not its length on the axis.

    That is its length in each model's own calendar. Totals weigh alike: they hold their length.
    """
    if time.step not in ("monthly", "seasonal"):
        return None
    if is_total(data):
        return xr.Variable(time.dim, np.ones(data.sizes[time.dim]))
    if STEP_DAYS not in data.coords:
        return None
    return data.coords[STEP_DAYS].variable.compute(scheduler="synchronous")


def in_own_calendars(
    data: xr.Variable,
    days: xr.Variable | None,
    time_dim: str,
    reduce: Callable[[xr.Variable, np.ndarray | None], xr.Variable],
) -> xr.Variable:
    """``reduce(data, days)``, for each stretch of models that share their :func:`own_days`."""
    if days is None or days.ndim == 1:
        return reduce(data, None if days is None else days.values)
    dim = str(next(dim for dim in days.dims if dim != time_dim))
    table = np.nan_to_num(days.transpose(dim, ...).values.reshape(days.sizes[dim], -1), nan=-1)
    cuts = [0, *(np.flatnonzero(np.diff(table, axis=0).any(axis=1)) + 1), len(table)]
    parts = [
        in_own_calendars(data.isel({dim: slice(a, b)}), days.isel({dim: a}), time_dim, reduce)
        for a, b in itertools.pairwise(cuts)
    ]
    return xr.Variable.concat(parts, dim)


def _plan(time: TimeAxis, chosen: Selection, days: np.ndarray | None) -> Plan:
    steps, start = chosen.steps, chosen.steps[0]
    weight = np.ones(steps[-1] + 1 - start)
    if time.step == "annual":
        wanted, held = chosen.years[:, None], chosen.season_year
        length = np.ones(wanted.shape)
    else:
        year = chosen.years[:, None] - chosen.season.early
        month = np.broadcast_to(chosen.season.months, year.shape)
        wanted, held = (year * 12 + month)[:, :: time.width], time.year * 12 + time.month
        held = held[steps] - (time.month[steps] - chosen.season.months[0]) % time.width
        length = month_length(year, month, time.calendar).astype(float)
        length = length.reshape(len(length), -1, time.width).sum(axis=-1)
    left, right = np.searchsorted(held, wanted, "left"), np.searchsorted(held, wanted, "right")
    first = np.append(steps, steps[-1] + 1)[left] - start
    found = right > left
    if time.step in ("monthly", "seasonal"):
        if days is not None:
            own = days[first[found]]
            length[found] = np.where(own > 0, own, length[found])
        weight[first[found]] = length[found]
    return Plan(np.stack([first, first + right - left], axis=-1), weight, length)


def reduce_steps(data: xr.DataArray, dim: str, plan: Plan) -> xr.DataArray:
    """The means that ``plan`` describes, along ``year`` in place of ``dim``."""
    axis, valid = data.get_axis_num(dim), limits(data)
    if data.chunks is None:
        means = _reduce_block(data.values, axis, plan, valid)
    else:
        # Move each chunk's edge to the start of a year: neighbours trade a few steps, and the
        # record is never gathered in one place.
        starts = np.append(plan.edges[:, 0, 0], data.sizes[dim])
        cuts = np.searchsorted(starts, np.cumsum(data.chunks[axis])[:-1])
        cuts = np.unique(cuts[(starts[cuts] > 0) & (starts[cuts] < data.sizes[dim])])
        cuts = np.array([0, *cuts, len(plan.edges)])
        sizes = tuple(np.diff(starts[cuts]).tolist())
        years = data.data.rechunk({**_room_for(data, axis, max(sizes)), axis: sizes})
        chunks = list(years.chunks)
        chunks[axis] = tuple(np.diff(cuts).tolist())
        means = years.map_blocks(
            _ReduceChunk(axis, plan, valid, cuts), chunks=chunks, meta=np.empty((0,) * data.ndim)
        )
    dims = ["year" if name == dim else name for name in data.dims]
    stale = ("_FillValue", "missing_value", *RANGE_ATTRS)
    attrs = {key: value for key, value in data.attrs.items() if key not in stale}
    return xr.DataArray(means, dims=dims, coords=data.coords, name=data.name, attrs=attrs)


def _room_for(data: xr.DataArray, axis: int, steps: int) -> dict[int, str]:
    """Let Dask split the other axes when whole years would make the chunks much larger."""
    grows = steps > 2 * max(data.data.chunks[axis])
    return dict.fromkeys(range(data.ndim), "auto") if grows else {}


def _reduce_block(values: np.ndarray, axis: int, plan: Plan, valid: Limits) -> np.ndarray:
    return season_means(valid.check(values), axis, *plan)


@dataclass(frozen=True)
class _ReduceChunk:
    """Reduces one chunk of whole years, finding its part of the plan from its position."""

    axis: int
    plan: Plan
    valid: Limits
    cuts: np.ndarray

    def __call__(self, values: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        years = slice(*self.cuts[block_id[self.axis] :][:2])
        start = self.plan.edges[years.start, 0, 0]
        part = Plan(
            self.plan.edges[years] - start, self.plan.weight[start:], self.plan.length[years]
        )
        return _reduce_block(values, self.axis, part, self.valid)
