"""Refusing infinities and undecoded fill values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from xclimens.ensemble.units import one_kelvin, units_of

_HUGE = 1e19  # The usual fill values are 1e20 and 9.97e36.
_TEMPERATURE = (-500.0, 5000.0)  # Wide enough for any scale, and excludes -999 and 9999.
# Fill values only as the least value: data that reaches below one of them may also equal it.
_SENTINELS = np.array([-999, -999.9, -9999, -9999.9, -99999, -32767, -32768], np.float32)


class Limits(NamedTuple):
    """The values that the variable ``name`` can really take."""

    name: str
    low: float
    high: float
    fills: tuple[float, ...]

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
        return values


def limits(data: xr.DataArray) -> Limits:
    """The limits that follow from ``data``'s units and its undecoded attributes."""
    low, high = _TEMPERATURE if one_kelvin(units_of(data)) else (-_HUGE, _HUGE)
    declared = [data.attrs[key] for key in ("_FillValue", "missing_value") if key in data.attrs]
    fills = tuple(float(fill) for entry in declared for fill in np.atleast_1d(entry))
    return Limits(str(data.name), low, high, fills)


def checked(data: xr.DataArray) -> xr.DataArray:
    """``data`` with its values checked: now if they are in memory, else when they are computed."""
    check = limits(data).check
    if data.chunks is None:
        return data.copy(deep=False, data=check(data.values))
    return data.copy(deep=False, data=data.data.map_blocks(check, meta=data.data._meta))
