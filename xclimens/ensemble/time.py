"""Time axes in any calendar, reduced to whole years, months and days."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from xclimens.ensemble.bounds import at_the_end, covered_months, is_climatology, read_bounds
from xclimens.ensemble.dates import (
    REAL,
    date_parts,
    day_number,
    decoded,
    holds_dates,
    month_length,
    month_start,
)
from xclimens.ensemble.seasons import WHOLE_YEAR, Season, parse_season, run_of_months
from xclimens.ensemble.units import cell_methods
from xclimens.errors import warn

if TYPE_CHECKING:
    from xclimens.ensemble.selection import Selection

__all__ = ["Step", "TimeAxis", "find_time_dim", "month_length", "read_time", "shared_seasons"]

Step = Literal["annual", "seasonal", "monthly", "daily"]
# The attribute in which `combine`, which stamps years on 1 January, keeps an unusual stamp.
_STAMP = "original_stamp"


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """A sorted time axis without duplicates.

    ``index`` counts steps from a fixed origin, so neighbours in time differ by 1 and anything
    more is a gap. Except for daily data it means the same in every calendar.

    ``seasons`` are the months that each step of a year covers: several for seasonal data, and
    for annual data one, or none if the file does not say. Such a step is dated in its last month,
    unless the seasons are only ``guessed`` from the stamps.
    """

    dim: str
    step: Step
    calendar: str
    year: np.ndarray
    month: np.ndarray
    day: np.ndarray
    index: np.ndarray
    seasons: tuple[Season, ...] = ()
    guessed: bool = False
    climatology: bool = False  # Each step is a mean over many years.
    beside: TimeAxis | None = None  # Of observations: the models' axis.

    @property
    def date(self) -> np.ndarray:
        """Each step's date as the integer yyyymmdd."""
        return (self.year * 100 + self.month) * 100 + self.day

    @property
    def width(self) -> int:
        """The months in one step; 1 for daily data."""
        if self.seasons:
            return len(self.seasons[0].months)
        return 12 if self.step == "annual" else 1

    @property
    def held(self) -> tuple[int, ...]:
        """The calendar months that the record covers; a lone season's are in its own order."""
        if self.step == "annual":
            return self.seasons[0].months if self.seasons else WHOLE_YEAR
        if self.step == "seasonal":
            return tuple(sorted(month for season in self.seasons for month in season.months))
        return tuple(np.flatnonzero(np.bincount(self.month)).tolist())

    @property
    def stamped_like_a_year(self) -> bool:
        """Whether annual stamps are at a year's start, middle or end, as whole years' are."""
        date = np.sort(self.month * 100 + self.day)[len(self.month) // 2]
        return bool(date == 101 or 614 <= date <= 703 or date >= 1230)

    @property
    def first_dates(self) -> np.ndarray:
        """Each step's first day as yyyymmdd; for annual data, 1 January of its year."""
        if self.step == "daily":
            return self.date
        if self.step == "annual":
            return self.year * 10000 + 101
        first = self._first_months()
        return (first // 12 * 100 + first % 12 + 1) * 100 + 1

    @property
    def lengths(self) -> np.ndarray:
        """The days in each season, or else in each step's month."""
        if self.step != "seasonal":
            return month_length(self.year, self.month, self.calendar)
        year, month = np.divmod(self._first_months(), 12)
        start, end = (month_start(year, month + k, self.calendar) for k in (1, 1 + self.width))
        return end - start

    def covered(self, chosen: Selection) -> tuple[int, ...]:
        """The calendar months behind the steps of ``chosen``."""
        lone = self.step == "annual" and chosen.season.whole_year
        return self.held if lone else chosen.season.months

    def label(self, position: int) -> str:
        """The step at ``position``, written to the axis's own precision."""
        parts = (
            f"{self.year[position]:04d}",
            f"{self.month[position]:02d}",
            f"{self.day[position]:02d}",
        )
        return "-".join(parts[: {"annual": 1, "daily": 3}.get(self.step, 2)])

    @property
    def span(self) -> str:
        """The first and last step, for messages."""
        return f"{self.label(0)} to {self.label(-1)}"

    def _first_months(self) -> np.ndarray:
        into = (self.month - self.seasons[0].months[0]) % self.width if self.seasons else 0
        return self.year * 12 + self.month - 1 - into


def find_time_dim(data: xr.DataArray) -> str | None:
    """The dimension that holds dates or years, if there is one."""
    found = [str(dim) for dim in data.dims if _is_time(str(dim), data[dim])]
    if len(found) > 1 and "time" not in found:
        raise ValueError(f"{data.name!r} has several time dimensions, {found}; name one 'time'.")
    return "time" if "time" in found else next(iter(found), None)


def read_time(
    data: xr.DataArray, source: xr.Dataset | None = None
) -> tuple[xr.DataArray, TimeAxis | None]:
    """Sort ``data`` in time and describe its axis; ``source`` may hold the time bounds."""
    dim = find_time_dim(data)
    if dim is None:
        return data, None
    if dim not in data.coords or data.sizes[dim] == 0:
        raise ValueError(f"{data.name!r} has no dates or years along {dim!r}; assign them.")
    coord = data[dim]
    if coord.variable.isnull().values.any():
        raise ValueError(f"{data.name!r} has missing dates along {dim!r}; drop those steps.")
    stamps, bounds = decoded(coord, data.name), read_bounds(coord, source, "bounds")
    if stamps.dtype != coord.dtype or stamps[0] != coord.values[0]:
        kept = {key: coord.attrs[key] for key in ("season", "long_name") if key in coord.attrs}
        data = data.assign_coords({dim: (dim, stamps, kept)})
    axis, late = _axis(dim, stamps, bounds, data.name)
    whole = np.ones(len(stamps), bool)
    if axis.step == "annual" and _STAMP in coord.attrs:
        month, day = (np.full(len(stamps), int(part)) for part in coord.attrs[_STAMP].split("-"))
        axis = replace(axis, month=month, day=day)
    if is_climatology(coord, source, cell_methods(data)):
        axis = replace(axis, climatology=True)
    if axis.step in ("annual", "seasonal"):
        months = covered_months(bounds, data.name) if stamps.dtype.kind in "MO" else None
        axis, whole = _with_seasons(axis, months, _stated_seasons(data, dim), data.name)
        if axis.seasons and not axis.guessed and not axis.seasons[0].whole_year:
            attrs = {**data[dim].attrs, **shared_seasons({data.name: axis})}
            data = data.assign_coords({dim: (dim, data[dim].values, attrs)})
    order = np.argsort(axis.index, kind="stable")
    order = order[whole[order]]
    parts: dict[str, Any] = {n: getattr(axis, n)[order] for n in ("year", "month", "day", "index")}
    axis = replace(axis, **parts)
    _refuse_duplicates(axis, data.name)
    if axis.step == "monthly" and late is None:
        _warn_if_stamped_late(axis, data.name)
    return (
        data if np.array_equal(order, np.arange(len(stamps))) else data.isel({dim: order})
    ), axis


def shared_seasons(axes: Mapping[Any, TimeAxis]) -> dict[str, str]:
    """The attribute that records what the steps of named ``axes`` cover; they must agree."""
    known = {name: axis for name, axis in axes.items() if axis.seasons}
    if not known:
        return {}
    (first, axis), width = next(iter(known.items())), max(a.width for a in known.values())
    seasons = sorted({s for a in known.values() for s in a.seasons}, key=lambda s: s.months[-1])
    for name, other in known.items():
        shift = other.seasons[0].months[0] - axis.seasons[0].months[0]
        if other.width != axis.width or shift % (12 if axis.step == "annual" else width):
            raise ValueError(
                f"The steps cover different months: {describe_seasons(axis)} in {first!r} and "
                f"{describe_seasons(other)} in {name!r}. Average all over the same season."
            )
    return {} if seasons[0].whole_year else {"season": " ".join(map(str, seasons))}


def shared_stamps(axes: Mapping[Any, TimeAxis]) -> dict[str, str]:
    """Compare the named yearly ``axes`` that leave it to their stamps to say what they cover.

    Returns the attribute that records a stamp which is unlike a whole year's in all of them.
    """
    dated = {
        name: axis
        for name, axis in axes.items()
        if axis.step == "annual" and not axis.seasons and axis.calendar != "none"
        if len(axis.index) > 1
    }
    odd = [name for name, axis in dated.items() if not axis.stamped_like_a_year]
    if not odd:
        return {}
    odd.sort(key=lambda name: dated[name].month[0])
    apart = dated[odd[-1]].month[0] - dated[odd[0]].month[0] > 3
    other = odd[-1] if apart else next((name for name in dated if name not in odd), None)
    stamps = {name: f"{axis.month[0]:02d}-{axis.day[0]:02d}" for name, axis in dated.items()}
    if other is None:
        return {_STAMP: stamps[odd[0]]}
    message = (
        f"The one value a year is stamped {stamps[odd[0]]} in {odd[0]} and {stamps[other]} in "
        f"{other}, so they may be different seasons, or winters counted in different years. Say "
        "what each covers, as in ds.time.attrs['season'] = 'DJF', or 'year' for the whole year."
    )
    if apart:
        raise ValueError(message)
    warn(message)
    return {}


def describe_seasons(axis: TimeAxis) -> str:
    """The seasons of ``axis``, for messages."""
    return ", ".join(map(str, axis.seasons))


def _axis(
    dim: str, stamps: np.ndarray, bounds: np.ndarray | None, name: object
) -> tuple[TimeAxis, np.ndarray | None]:
    """The axis in the order of ``stamps``, and which of them are at their step's end."""
    if stamps.dtype.kind in "iuf":
        year = np.floor(stamps).astype(np.int64)
        first = np.ones_like(year)
        return TimeAxis(dim, "annual", "none", year, first, first, year), None
    calendar = getattr(stamps[0], "calendar", REAL)
    late = at_the_end(stamps, bounds, name)
    if late is not None:  # A mean stamped at its interval's end belongs to the day before.
        one_day = datetime.timedelta(1) if stamps.dtype.kind == "O" else np.timedelta64(1, "D")
        stamps = np.where(late, stamps - one_day, stamps)
    year, month, day = date_parts(stamps)
    days, months = day_number(year, month, day, calendar), year * 12 + month - 1
    step = _step(days, months, name)
    index = {"annual": year, "daily": days}.get(step, months)
    return TimeAxis(dim, step, calendar, year, month, day, index), late


def _stated_seasons(data: xr.DataArray, dim: str) -> list[Season]:
    """The seasons named by the time axis's attribute ``season``, or by such a coordinate."""
    if (stated := data[dim].attrs.get("season")) == "year":
        return [Season(WHOLE_YEAR)]
    if stated:
        names = re.findall(r"\[.*?\]|[^\s,]+", str(stated))
    elif "season" in data.coords and data["season"].dims in ((), (dim,)):
        names = np.unique(
            data["season"].compute(scheduler="synchronous").values.astype(str)
        ).tolist()
    else:
        return []
    try:
        return [
            parse_season([int(m) for m in re.findall(r"\d+", name)] if "[" in name else name)
            for name in names
        ]
    except ValueError:
        if stated:
            raise
        return []  # A coordinate may hold any names, such as "wet" and "dry".


def _with_seasons(
    axis: TimeAxis,
    bounds: tuple[np.ndarray, np.ndarray] | None,
    stated: list[Season],
    name: object,
) -> tuple[TimeAxis, np.ndarray]:
    """Add the months that annual or seasonal steps cover, and flag the steps that have them all."""
    stamped, whole = axis.year * 12 + axis.month - 1, np.ones(len(axis.year), bool)
    period = 12 if axis.step == "annual" else _width(stamped)
    width, guessed = 0, False
    if bounds is not None and len(whole) > 1:
        width = int(np.sort(bounds[1])[len(whole) // 2])
        whole = bounds[1] >= width if width <= 12 else whole
    if axis.step == "annual" and len(stated) > 1:  # One was selected, or all were averaged.
        stated = [season for season in stated if (axis.month == season.months[0]).all()]
    if stated:
        width = len(stated[0].months)
        into = np.min([(axis.month - season.months[0]) % 12 for season in stated], axis=0)
        ending = axis.year * 12 + stated[0].months[-1] - width
        # A value stamped outside its season, or by a year alone, counts in the stamp's year.
        first = np.where((into < width) & (axis.calendar != "none"), stamped - into, ending)
    elif bounds is not None and (1 if period == 12 else 2) <= width <= 12:
        # Bounds that are the first and last monthly stamps leave out the last month.
        first, width = bounds[0], period if width == period - 1 else width
    elif axis.step == "seasonal":
        width, guessed = period, True
        first = stamped - _months_before_stamp(axis, width)
    else:
        return axis, whole
    starts = np.unique(first[whole] % 12)
    if (width != period and axis.step == "seasonal") or len(np.unique(starts % period)) > 1:
        raise ValueError(
            f"The steps of {name!r} are not the same seasons in every year, or do not follow one "
            "another. Select one season, or start from monthly values."
        )
    seasons = tuple(Season(run_of_months(int(start) + 1, width)) for start in starts)
    last = first + width - 1
    year, month = np.divmod(stamped if guessed else last, 12)
    day, index = np.minimum(axis.day, 28), last // period
    changes: dict[str, Any] = {"seasons": seasons, "guessed": guessed}
    return replace(axis, year=year, month=month + 1, day=day, index=index, **changes), whole


def _months_before_stamp(axis: TimeAxis, width: int) -> np.ndarray | int:
    """Without bounds: DJF and so on, unless the stamps start or end calendar quarters."""
    k = len(axis.day) // 2
    starts, ends = axis.day[k] == 1, axis.day[k] >= 28
    if width != 3:
        return 0 if starts else width - 1 if ends else width // 2
    quarters = (starts and axis.month[k] % 3 == 1) or (ends and axis.month[k] % 3 == 0)
    return (axis.month - int(quarters)) % 3


def _width(months: np.ndarray) -> int:
    """The usual number of months from one stamp to the next, seeing through gaps."""
    gaps = np.diff(np.unique(months))
    return int(np.quantile(gaps, 0.25, method="lower")) if gaps.size else 0


def _is_time(name: str, coord: xr.DataArray) -> bool:
    return (
        name.lower() in ("time", "year", "years", "year_obs", "obs_time")
        or name.startswith("time_")
        or coord.attrs.get("axis") == "T"
        or coord.attrs.get("standard_name") == "time"
        or holds_dates(coord.values)
    )


def _step(days: np.ndarray, months: np.ndarray, name: object) -> Step:
    distinct, first = np.unique(days, return_index=True)
    if len(distinct) == 1:
        return "annual"
    # The lower quartile sees through the gaps between seasons and periods.
    gap = int(np.quantile(np.diff(distinct), 0.25, method="lower"))
    per_month = len(distinct) / len(np.unique(months[first]))
    if gap == 1 and (per_month >= 8 or distinct[-1] - distinct[0] < 62):
        return "daily"
    if 27 <= gap <= 32:
        return "monthly"
    if gap >= 350:
        return "annual"
    if _width(months) in (2, 3, 4, 6) and gap >= 29 * _width(months):
        return "seasonal"
    raise ValueError(
        f"The times of {name!r} are neither daily, monthly nor annual, nor seasons: steps of about "
        f"{gap} days, {per_month:.1f} a month. Resample them; or, if runs with different time "
        "stamps were joined, join them with xclimens.combine instead."
    )


def _refuse_duplicates(axis: TimeAxis, name: object) -> None:
    repeated = np.flatnonzero(np.diff(axis.index) == 0)
    if repeated.size:
        raise ValueError(
            f"{name!r} is {axis.step} but has {repeated.size} duplicate times along {axis.dim!r}, "
            f"the first in {axis.label(repeated[0])}. Join overlapping parts with "
            "xclimens.combine, or average finer steps with resample."
        )


def _warn_if_stamped_late(axis: TimeAxis, name: object) -> None:
    whole_years = len(axis.index) == axis.index[-1] - axis.index[0] + 1
    if whole_years and (axis.day == 1).all() and (axis.month[0], axis.month[-1]) == (2, 1):
        warn(
            f"{name!r} runs from a 1 February to a 1 January, as if each mean were stamped at the "
            "next month's start. Without time bounds the stamps are taken as they are; pass the "
            "Dataset with its time_bnds, or move the stamps."
        )
