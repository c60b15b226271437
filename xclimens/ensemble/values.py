"""Values as plain numbers, without infinities, undecoded fill values or invalid ones."""

from __future__ import annotations

import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.coding.variables import lazy_elemwise_func
from xarray.core.indexing import LazilyIndexedArray

from xclimens.ensemble.metadata import with_attrs
from xclimens.ensemble.units import RANGE_ATTRS, one_kelvin, units_of
from xclimens.errors import warn

_HUGE = 1e19  # The usual fill values are 1e20 and 9.97e36.
_TEMPERATURE = (-500.0, 5000.0)  # Wide enough for any scale, and excludes -999 and 9999.
# Fill values only as the least value: data that reaches below one of them may also equal it.
_SENTINELS = np.array([-999, -999.9, -9999, -9999.9, -99999, -32767, -32768], np.float32)
_DAY_OF_YEAR = re.compile(r"day.?of.?(the.)?year|\bdoy\b|julian.?da(y|te)", re.IGNORECASE)


class Limits(NamedTuple):
    """The values that the variable ``name`` can really take."""

    name: str
    low: float
    high: float
    fills: tuple[float, ...]
    valid: tuple[float, float] = (-np.inf, np.inf)

    def check(self, values: np.ndarray) -> np.ndarray:
        """Return ``values``, or raise an error that names the variable."""
        if values.size == 0:
            return values
        low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
        if np.isinf(low) or np.isinf(high):
            raise ValueError(f"{self.name!r} holds infinite values. Replace them with NaN.")
        found = [value for value in (low, high) if value <= self.low or value >= self.high]
        found += [low] if not found and np.float32(low) in _SENTINELS else []
        found += [fill for fill in self.fills if low <= fill <= high and (values == fill).any()]
        if found:
            raise ValueError(
                f"{self.name!r} holds {found[0]:g}, which looks like an undecoded fill value. Open "
                "the file with mask_and_scale=True, or replace it with NaN using .where()."
            )
        if (low < self.valid[0] or high > self.valid[1]) and not _stale(self.valid, low, high):
            raise ValueError(
                f"{self.name!r} holds {low if low < self.valid[0] else high:g}, outside its "
                f"valid_range of {self.valid[0]:g} to {self.valid[1]:g}. Replace such values with "
                "NaN using .where(), or delete the attribute if the units have changed since."
            )
        return values


def as_numbers(data: xr.DataArray) -> xr.DataArray:
    """``data`` with durations in days, and with a Pint quantity's units as its attribute."""
    if hasattr(held := data.variable._data, "magnitude"):
        quantity: Any = held
        return data.copy(deep=False, data=quantity.magnitude).assign_attrs(units=_spelt(held))
    if data.dtype.kind == "m":
        return with_attrs(data / np.timedelta64(1, "D"), {**data.attrs, "units": "days"})
    return data


def with_units(value: Any) -> Any:
    """An argument that is a Pint quantity, or holds one, as a DataArray with ``units``."""
    if isinstance(value, xr.DataArray):
        return as_numbers(value)
    if hasattr(value, "magnitude"):
        return xr.DataArray(value.magnitude, attrs={"units": _spelt(value)})
    return value


def _spelt(quantity: Any) -> str:
    return f"{quantity.units:D}".replace("dimensionless", "1")


def without_invalid(data: xr.DataArray) -> xr.DataArray:
    """``data`` with NaN outside its ``valid_range``, if it is still as its file had it.

    Arithmetic drops the encoding and keeps the range, which then may no longer apply. Values
    outside such a range are an error when they are checked.
    """
    valid = _valid_range(data)
    if "dtype" not in data.encoding or np.isinf(valid).all():
        return data
    dtype = np.result_type(data.dtype, np.float32)
    mask = partial(_masked, valid=valid, dtype=dtype)
    values = lazy_elemwise_func(data.variable._data, mask, dtype)
    values = values if data.chunks is not None else LazilyIndexedArray(values)
    attrs = {key: value for key, value in data.attrs.items() if key not in RANGE_ATTRS}
    variable = xr.Variable(data.dims, values, attrs, data.encoding)
    return xr.DataArray(variable, data.coords, name=data.name)


def warn_circular(data: xr.DataArray, along: list[str]) -> None:
    """Warn of days of the year, or directions, on both sides of their seam ``along`` dimensions."""
    name = str(data.attrs.get("standard_name"))
    described = f"{name} {data.attrs.get('long_name')} {units_of(data)}"
    if data.attrs.get("is_dayofyear") or _DAY_OF_YEAR.search(described):
        message = (
            "days of the year, and the mean of days on both sides of New Year falls in summer. "
            "Count the days from a date outside their season, as "
            "xclim.core.calendar.doy_to_days_since does."
        )
    elif name.endswith(("_from_direction", "_to_direction")):
        message = (
            "directions, and the mean of those on both sides of north points south. Analyse the "
            "eastward and northward components instead."
        )
    else:
        return
    values = data.variable
    if data.chunks is not None or ((values < 92).any(along) & (values > 274).any(along)).any():
        warn(f"{data.name!r} holds {message}")


def _valid_range(data: xr.DataArray) -> tuple[float, float]:
    """The range that the attributes allow. CF gives that of packed data in packed numbers."""
    given = data.attrs.get("valid_range", [data.attrs.get(k) for k in ("valid_min", "valid_max")])
    packing = data.encoding.get("scale_factor", 1), data.encoding.get("add_offset", 0)
    ends = [-np.inf, np.inf]
    for k, end in enumerate(given if np.shape(given) == (2,) else ()):
        kind = np.asarray(end).dtype.kind
        if kind in "iu" and packing != (1, 0):
            ends[k] = (float(end) + k - 0.5) * float(packing[0]) + float(packing[1])
        elif kind == "f" or (kind in "iu" and ("dtype" in data.encoding or abs(int(end)) < 32000)):
            ends[k] = float(end) + (2 * k - 1) * 1e-6 * abs(float(end))  # Rounding to float32.
    return (ends[0], ends[1]) if ends[0] < ends[1] else (-np.inf, np.inf)


def _stale(valid: tuple[float, float], low: float, high: float) -> bool:
    """Whether values that vary lie wholly outside ``valid``, which was then for other units."""
    return low < high and (high < valid[0] or low > valid[1])


def _masked(values: Any, valid: tuple[float, float], dtype: np.dtype) -> np.ndarray:
    values = np.asarray(values, dtype)
    if not values.size or _stale(valid, np.fmin.reduce(values, None), np.fmax.reduce(values, None)):
        return values
    return np.where((values < valid[0]) | (values > valid[1]), np.nan, values)


def limits(data: xr.DataArray) -> Limits:
    """The limits that follow from ``data``'s units and its undecoded attributes."""
    low, high = _TEMPERATURE if one_kelvin(units_of(data)) else (-_HUGE, _HUGE)
    declared = [data.attrs[key] for key in ("_FillValue", "missing_value") if key in data.attrs]
    fills = tuple(float(fill) for entry in declared for fill in np.atleast_1d(entry))
    return Limits(str(data.name), low, high, fills, _valid_range(data))


def checked(data: xr.DataArray) -> xr.DataArray:
    """``data`` with its values checked: now if they are in memory, else when they are computed."""
    check = limits(data).check
    if data.chunks is None:
        return data.copy(deep=False, data=check(data.values))
    return data.copy(deep=False, data=data.data.map_blocks(check, meta=data.data._meta))
