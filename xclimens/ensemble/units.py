"""Conversion between the units that climate files use."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from xclimens.ensemble.metadata import with_attrs


class Conversion(NamedTuple):
    """``scale * value + offset``; a difference takes the scale alone."""

    scale: float = 1.0
    offset: float = 0.0


_TO_KELVIN = {
    **dict.fromkeys(("k", "kelvin", "kelvins"), Conversion(1.0, 0.0)),
    **dict.fromkeys(("c", "celsius", "centigrade"), Conversion(1.0, 273.15)),
    **dict.fromkeys(("f", "fahrenheit"), Conversion(5 / 9, 459.67 * 5 / 9)),
}


def units_of(data: xr.DataArray) -> str | None:
    """The ``units`` attribute, or None where it is absent or blank."""
    return str(data.attrs.get("units") or "").strip() or None


def is_difference(data: xr.DataArray) -> bool:
    """Whether the variable says that it is a temperature difference, such as an anomaly."""
    return "difference" in str(data.attrs.get("units_metadata", ""))


def one_kelvin(units: str | None) -> float | None:
    """The size of one kelvin in ``units``; None unless they are a temperature's."""
    to_kelvin = _temperature(units)
    return None if to_kelvin is None else 1 / to_kelvin.scale


def conversion(source: str | None, target: str | None, name: object) -> Conversion:
    """How to bring the variable ``name`` from ``source`` to ``target`` units, if both are known."""
    if source is None or target is None or source == target:
        return Conversion()
    a, b = _temperature(source), _temperature(target)
    if a is not None and b is not None:
        return Conversion(a.scale / b.scale, (a.offset - b.offset) / b.scale)
    if a is None and b is None and (scale := _scale(source, target, name)) is not None:
        return Conversion(scale)
    raise ValueError(
        f"{name!r} is in {source!r}, which cannot be converted to {target!r}. If one is an amount "
        "and the other a rate, divide the amount by the time over which it fell."
    )


def convert(data: xr.DataArray, target: str | None, *, difference: bool = False) -> xr.DataArray:
    """``data`` in ``target`` units. A ``difference``, or one that says it is, gets no offset."""
    scale, offset = conversion(units_of(data), target, data.name)
    if difference or is_difference(data):
        offset = 0.0
    attrs = {**data.attrs, **({} if target is None else {"units": target})}
    converted = data if (scale, offset) == (1, 0) else data.astype(np.float64) * scale + offset
    return with_attrs(converted, attrs)


def check_gap(gap: np.ndarray, units: str | None, name: object) -> None:
    """Refuse models and observations whose ``gap`` shows that one is in K and the other not.

    ``units`` is None unless both have units.
    """
    gap = np.abs(gap[~np.isnan(gap)])
    kelvin = one_kelvin(units)
    if gap.size == 0 or (units is not None and kelvin is None):
        return
    typical = float(np.median(gap))
    if typical > 150 * kelvin if kelvin else 240 < typical < 305:
        raise ValueError(
            f"{name!r} is about {typical:.0f} away from the rest of the data: one seems to be in K "
            "and the other in degC, or an anomaly. Give each its true 'units' attribute, and give "
            "both as absolute values or both as anomalies."
        )


def _temperature(units: str | None) -> Conversion | None:
    letters = re.sub(r"[\s_.°º]", "", (units or "").lower().replace("℃", "c"))
    return _TO_KELVIN.get(re.sub(r"^(degrees|degree|deg)", "", letters))


def _scale(source: str, target: str, name: object) -> float | None:
    from cf_xarray.units import units as registry

    def parse(text: str) -> object:
        try:
            return registry.Quantity(1.0, registry.parse_units(text))
        except Exception as error:  # Pint's parser raises several unrelated types.
            raise ValueError(
                f"Cannot convert {name!r} from {source!r} to {target!r}: {text!r} is not a known "
                "unit. Correct the 'units' attribute."
            ) from error

    ratio = registry.Quantity(1.0) * parse(source) / parse(target)
    if "month" in dict(ratio.unit_items()):  # Pint's has 30.44 days: 9% too many for February.
        raise ValueError(
            f"Cannot convert {name!r} from {source!r} to {target!r}: months differ in length. "
            "Divide the monthly totals by time.dt.days_in_month, and give them units per day."
        )
    density = registry.Quantity(1000.0, "kg m-3")  # Of water: 1 kg m-2 is 1 mm.
    for candidate in (ratio, ratio / density, ratio * density):
        if candidate.dimensionless:
            return float(candidate.to("dimensionless").magnitude)
    return None
