"""The ways in which files spell time, brought to one of three: datetime64, cftime or years."""

from __future__ import annotations

import datetime
import re
from functools import lru_cache
from operator import attrgetter

import cftime
import numpy as np
import pandas as pd
import xarray as xr

REAL = "proleptic_gregorian"
_YEARS = re.compile(
    r"((decimal|fraction(al| of)?|calendar|common|julian|gregorian)[ _]?)?(years?|yrs?|a|y)?"
    r"[ _,.(]*(a\.?d\.?|c\.?e\.?|decimal|fraction)?\)?"
    r"|1|year as %y(\.%f)?"
)
_DIGITS = re.compile(r"(day|month) as %y%m(%d)?(\.%f)?|yyyymm(dd(hh(mm)?)?)?")
_SINCE = re.compile(r"(year|month)s? since (\d+)(?:-(\d+))?.*")
_ISO = re.compile(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?))?(?:[T ].*)?")


def holds_dates(values: np.ndarray) -> bool:
    """Whether ``values`` are dates of any library."""
    first = values.flat[0] if values.size else None
    return values.dtype.kind == "M" or isinstance(
        first, cftime.datetime | datetime.date | pd.Period
    )


def decoded(coord: xr.DataArray, name: object) -> np.ndarray:
    """The time axis ``coord`` of the variable ``name`` as datetime64, cftime or years."""
    index = coord.to_index()  # Older versions of xarray give zoned times as plain integers.
    if index.dtype.kind == "M" and not isinstance(index.dtype, np.dtype):
        return _from_pandas(index)
    values = coord.values
    if values.dtype.kind == "M":
        return values
    if values.dtype.kind == "O" and any(isinstance(v, cftime.datetime) for v in values):
        return _in_one_calendar(values, coord.name, name)
    if holds_dates(values) or holds_dates(values[-1:]):
        return _from_pandas(index)
    calendar = str(coord.attrs.get("calendar", REAL)).lower().replace("360", "360_day", 1)
    calendar = calendar.replace("_day_day", "_day")
    units = str(coord.attrs.get("units", "")).strip().lower()
    if values.dtype.kind == "U":
        if all(matches := [_ISO.fullmatch(text.strip()) for text in values]):
            parts = np.array([[int(part or 1) for part in m.groups()] for m in matches if m])
            return _checked_dates(tuple(parts.T), calendar, coord.name)
        if all(text.strip().isdecimal() for text in values):
            values = values.astype(np.int64)
    if values.dtype.kind in "iuf":
        if since := _SINCE.fullmatch(units):
            years = values.astype(float) / (1 if since[1] == "year" else 12)
            origin = int(since[2]) + (int(since[3] or 1) - 1) / 12
            return _from_years(origin + years + 1e-9, calendar)
        if _DIGITS.fullmatch(units) or (_YEARS.fullmatch(units) and _look_like_dates(values)):
            return _checked_dates(_split_digits(values, "%d" in units), calendar, coord.name)
        if _YEARS.fullmatch(units):
            return _from_years(values, calendar)
    found = f"numbers in {coord.attrs['units']!r}" if units else f"{values.dtype} values"
    raise ValueError(
        f"The time axis {coord.name!r} holds {found}, neither dates nor years. Decode it with "
        "xarray.decode_cf, assign dates, or for a climatology average over it."
    )


def date_parts(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The year, month and day of datetime64 or cftime ``stamps``."""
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


def day_number(year: np.ndarray, month: np.ndarray, day: np.ndarray, calendar: str) -> np.ndarray:
    """Days from a fixed origin. In the standard calendar 15 October 1582 follows the 4th."""
    skipped = (calendar == "standard") & (year == 1582) & (month == 10) & (day >= 15)
    return month_start(year, month, calendar) + day - 1 - 10 * skipped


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


def make_dates(year: np.ndarray, month: np.ndarray, day: np.ndarray, calendar: str) -> np.ndarray:
    """Dates from their parts: datetime64 in the real calendar, and otherwise cftime."""
    if calendar != REAL:
        return cftimes(year, month, day, calendar)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    return (months.astype("datetime64[D]") + (day - 1).astype("m8[D]")).astype("datetime64[s]")


def cftimes(year: np.ndarray, month: np.ndarray, day: np.ndarray, calendar: str) -> np.ndarray:
    """Dates of the calendar's own type, since xarray does not index plain cftime.datetime."""
    kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return np.array([kind(*date) for date in np.column_stack([year, month, day]).tolist()])


def _checked_dates(parts: tuple[np.ndarray, ...], calendar: str, dim: object) -> np.ndarray:
    year, month, day = parts
    wrong = (month < 1) | (month > 12) | (day < 1)
    if (wrong := wrong | (day > month_length(year, month, calendar))).any():
        k = wrong.argmax()
        raise ValueError(
            f"The time axis {dim!r} holds {year[k]:04d}-{month[k]:02d}-{day[k]:02d}, which is no "
            f"date in the {calendar} calendar. Give the axis its 'calendar' attribute."
        )
    return make_dates(year, month, day, calendar)


def _in_one_calendar(values: np.ndarray, dim: object, name: object) -> np.ndarray:
    kinds = set(map(type, values))  # Each calendar has its own subclass of cftime.datetime.
    if len(kinds) == 1 and cftime.datetime not in kinds:
        return values
    calendars = {getattr(value, "calendar", REAL) for value in values}
    if len(kinds) == len(calendars) == 1:
        return values
    # Joined to cftime, datetime64[ns] is left as integers.
    dates = np.array([pd.Timestamp(v) if isinstance(v, int) else v for v in values])
    parts = date_parts(dates)
    if len(calendars) == 1 or (calendars == {REAL, "standard"} and parts[0].min() > 1582):
        return make_dates(*parts, min(calendars))
    raise ValueError(
        f"The {dim!r} axis of {name!r} mixes calendars. Pass the runs, or a run's parts, "
        "separately to xclimens.combine."
    )


def _from_pandas(index: pd.Index) -> np.ndarray:
    """Periods by their start, and zoned times by the clock on which they are whole days."""
    if isinstance(index[0], pd.Period):
        return np.asarray(pd.PeriodIndex(index).start_time)
    stamps = [pd.Timestamp(value) for value in index]
    local = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
    universal = pd.to_datetime(stamps, utc=True).tz_localize(None)
    return np.asarray(universal if universal.is_normalized and not local.is_normalized else local)


def _split_digits(values: np.ndarray, daily: bool = False) -> tuple[np.ndarray, ...]:
    """The parts of yyyymm or yyyymmdd, which a time of day may follow."""
    digits = np.floor(values).astype(np.int64)
    if digits.max() >= 10**9:
        digits = digits // 10 ** (len(str(digits.max())) - 8)
    elif digits.max() < 10**6 and not daily:
        digits = digits * 100 + 1
    return digits // 10000, digits // 100 % 100, digits % 100


def _look_like_dates(values: np.ndarray) -> bool:
    year, month, day = _split_digits(values)
    fits = (year >= 1000) & (year < 3000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return bool(fits.all())


def _from_years(values: np.ndarray, calendar: str) -> np.ndarray:
    """Decimal years as dates, if there are several steps in a year."""
    year = np.floor(values).astype(np.int64)
    gaps = np.diff(np.unique(values))
    if not gaps.size or (gap := np.quantile(gaps, 0.25)) > 0.6:
        return values
    share, january = values.astype(float) - year, np.ones_like(year)
    daily = gap < 0.02
    # The fractions count either days, which shows in their being whole, or twelfths.
    for kind in (calendar, "noleap", "360_day") if daily else (calendar,):
        start = month_start(year[:, None], np.arange(1, 14), kind)
        days = share * (start[:, -1] - start[:, 0])
        if np.abs(2 * days - np.round(2 * days)).max() < 0.2:
            break
    else:
        if not daily:
            months = np.floor(values.astype(float) * 12 + 0.15).astype(np.int64)
            day = np.where(values * 12.0 - months < 0.2, 1, 15)
            return make_dates(months // 12, months % 12 + 1, day, calendar)
        kind, start = calendar, month_start(year[:, None], np.arange(1, 14), calendar)
        days = share * (start[:, -1] - start[:, 0])
    number = np.minimum(start[:, 0] + np.floor(days + 0.2).astype(np.int64), start[:, -1] - 1)
    month = (start <= number[:, None]).sum(axis=1)
    return make_dates(year, month, january + number - month_start(year, month, kind), kind)
