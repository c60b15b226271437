"""Time axes in any calendar, reduced to whole years, months and days."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter
from typing import Literal

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xclimens.errors import warn

Step = Literal["annual", "monthly", "daily"]
_NO_DATE = -1


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """A sorted time axis without duplicates.

    ``index`` counts steps from a fixed origin, so neighbours in time differ by 1 and anything
    more is a gap. For annual and monthly data it means the same in every calendar.
    """

    dim: str
    step: Step
    calendar: str
    year: np.ndarray
    month: np.ndarray
    day: np.ndarray
    index: np.ndarray

    @property
    def date(self) -> np.ndarray:
        """Each step's date as the integer yyyymmdd."""
        return (self.year * 100 + self.month) * 100 + self.day

    def label(self, position: int) -> str:
        """The step at ``position``, written to the axis's own precision."""
        parts = (
            f"{self.year[position]:04d}",
            f"{self.month[position]:02d}",
            f"{self.day[position]:02d}",
        )
        return "-".join(parts[: ("annual", "monthly", "daily").index(self.step) + 1])

    @property
    def span(self) -> str:
        """The first and last step, for messages."""
        return f"{self.label(0)} to {self.label(-1)}"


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
    stamps = _decoded(data[dim])
    if data[dim].isnull().any():
        raise ValueError(f"{data.name!r} has missing dates along {dim!r}; drop those steps.")
    if stamps.dtype.kind in "iuf":
        year = np.floor(stamps).astype(np.int64)
        month, day, calendar = np.ones_like(year), np.ones_like(year), "none"
        step: Step = "annual"
        late = None
        index = year
    else:
        calendar = getattr(stamps[0], "calendar", "proleptic_gregorian")
        if stamps.dtype.kind == "O" and _mixes_calendars(stamps):
            raise ValueError(
                f"The {dim!r} axis of {data.name!r} mixes calendars. Pass the runs, or a run's "
                "parts, separately to xclimens.combine."
            )
        late = _at_the_end(stamps, _bounds(data[dim], source), data.name)
        if late is not None:  # A mean stamped at its interval's end belongs to the day before.
            one_day = datetime.timedelta(1) if stamps.dtype.kind == "O" else np.timedelta64(1, "D")
            stamps = np.where(late, stamps - one_day, stamps)
        year, month, day = _date_parts(stamps)
        days = month_start(year, month, calendar) + day - 1
        step = _step(days, year * 12 + month, data.name)
        index = {"annual": year, "monthly": year * 12 + month - 1, "daily": days}[step]
    order = np.argsort(index, kind="stable")
    axis = TimeAxis(dim, step, calendar, year[order], month[order], day[order], index[order])
    _refuse_duplicates(axis, data.name)
    if step == "monthly" and late is None:
        _warn_if_stamped_late(axis, data.name)
    return (data if (np.diff(order) == 1).all() else data.isel({dim: order})), axis


def month_start(year: np.ndarray, month: np.ndarray, calendar: str) -> np.ndarray:
    """The day number of each month's first day; month 13 is the next January."""
    months = year * 12 + month - 1
    distinct, where = np.unique(months, return_inverse=True)
    starts = [_first_day(count, calendar) for count in distinct.tolist()]
    return np.array(starts, np.int64)[where].reshape(months.shape)


def month_length(year: np.ndarray, month: np.ndarray, calendar: str) -> np.ndarray:
    """The days in each month of ``calendar``."""
    return month_start(year, month + 1, calendar) - month_start(year, month, calendar)


@lru_cache(maxsize=65536)
def _first_day(months: int, calendar: str) -> int:
    year, month = divmod(months, 12)
    zero = {"has_year_zero": True} if year < 1 else {}
    return int(cftime.datetime(year, month + 1, 1, calendar=calendar, **zero).toordinal())


def _holds_dates(values: np.ndarray) -> bool:
    first = values.flat[0] if values.size else None
    return values.dtype.kind == "M" or isinstance(first, cftime.datetime)


def _mixes_calendars(stamps: np.ndarray) -> bool:
    kinds = set(map(type, stamps))  # Each calendar has its own subclass of cftime.datetime.
    return len(kinds) > 1 or (cftime.datetime in kinds and len({s.calendar for s in stamps}) > 1)


def _is_time(name: str, coord: xr.DataArray) -> bool:
    return (
        name.lower() in ("time", "year", "years", "year_obs", "obs_time")
        or name.startswith("time_")
        or coord.attrs.get("axis") == "T"
        or coord.attrs.get("standard_name") == "time"
        or _holds_dates(coord.values)
    )


def _decoded(coord: xr.DataArray) -> np.ndarray:
    values = coord.values
    if _holds_dates(values):
        return values
    units = str(coord.attrs.get("units", "years"))
    if values.dtype.kind in "iuf" and units.lower() in ("year", "years", "yr", "a", "1", ""):
        return values
    found = f"numbers in {units!r}" if values.dtype.kind in "iuf" else f"{values.dtype} values"
    raise ValueError(
        f"The time axis {coord.name!r} holds {found}, neither dates nor years. Decode it with "
        "xarray.decode_cf, assign dates, or for a climatology average over it."
    )


def _date_parts(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if stamps.dtype.kind == "M":
        months = stamps.astype("datetime64[M]")
        count = months.astype(np.int64)
        day = (stamps.astype("datetime64[D]") - months).astype(np.int64) + 1
        return count // 12 + 1970, count % 12 + 1, day
    year, month, day = (
        np.fromiter(map(attrgetter(part), stamps), np.int64, len(stamps))
        for part in ("year", "month", "day")
    )
    return year, month, day


def _bounds(coord: xr.DataArray, source: xr.Dataset | None) -> np.ndarray | None:
    """Each step's interval, where the file gives it, as (run, step, 2)."""
    dim = str(coord.name)
    names = (
        coord.attrs.get("bounds"),
        coord.encoding.get("bounds"),
        f"{dim}_bnds",
        f"{dim}_bounds",
    )
    if source is None or not (found := [n for n in names if n in source.variables]):
        return None
    bounds = source[found[0]].variable
    pairs = [d for d in reversed(bounds.dims) if d != dim and bounds.sizes[d] == 2]
    if dim not in bounds.dims or not pairs or bounds.dtype.kind not in "MOiuf":
        return None
    # Bounds are part of the axis, so they are read even when the data stays lazy.
    bounds = bounds.compute(scheduler="synchronous").transpose(..., dim, pairs[0])
    return bounds.values.reshape(-1, coord.size, 2)


def _at_the_end(stamps: np.ndarray, bounds: np.ndarray | None, name: object) -> np.ndarray | None:
    """Which stamps are their interval's end, in all the runs; None if the bounds do not show."""
    if bounds is None:
        return None
    own = _clock(stamps)
    if bounds.dtype.kind in "MO":
        ends = _clock(bounds[..., 1])
        # An interval that ends at 23:59 is on its own day.
        equal, held = (ends == own) & (own % 100 <= 12), ends != _NO_DATE
    else:
        width = (bounds[..., 1] - bounds[..., 0]).astype(float)
        held = ~np.isnan(width)
        equal = held & _february_comes_late(width, own)[:, None]
        if not equal.any():
            return None
    late = np.asarray(equal.any(axis=0))
    if (late & held & ~equal).any():
        raise ValueError(
            f"The time bounds show that some runs of {name!r} are stamped at the end of each step "
            "and others are not, so one date stands for different steps. Join the runs' files with "
            "xclimens.combine instead."
        )
    return late


def _february_comes_late(width: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """For each run, whether its short months are all stamped on 1 March.

    Undecoded bounds, as xclim's create_ensemble leaves them, have no origin but keep their widths.
    """
    share = width / np.fmax.reduce(width, axis=1, initial=1e-30)[:, None]
    february = (share > 27.5 / 31) & (share < 29.5 / 31)
    first_of_march = clock // 100 % 10000 == 301
    return np.asarray(february.any(axis=1) & (~february | first_of_march).all(axis=1))


def _clock(dates: np.ndarray) -> np.ndarray:
    """Dates as the integers yyyymmddhh, which compare across calendars and types of date."""
    if dates.dtype.kind == "M":
        year, month, day = _date_parts(dates)
        hour = dates.astype("datetime64[h]").astype(np.int64) % 24
        return np.where(np.isnat(dates), _NO_DATE, ((year * 100 + month) * 100 + day) * 100 + hour)
    # Joining runs pads their bounds with NaN, and may leave datetime64 among cftime as integers.
    moments = (pd.Timestamp(date) if isinstance(date, int) else date for date in dates.flat)
    clock = (
        ((date.year * 100 + date.month) * 100 + date.day) * 100 + date.hour
        if isinstance(date, cftime.datetime | datetime.datetime) and date is not pd.NaT
        else _NO_DATE
        for date in moments
    )
    return np.fromiter(clock, np.int64, dates.size).reshape(dates.shape)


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
    raise ValueError(
        f"The times of {name!r} are neither daily, monthly nor annual: steps of about {gap} days, "
        f"{per_month:.1f} a month. Resample them; or, if runs with different time stamps were "
        "joined, join them with xclimens.combine instead."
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
