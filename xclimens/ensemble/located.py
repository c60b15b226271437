"""Giving a variable the locations, names and areas of its cells, as coordinates."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xclimens.ensemble.metadata import beside, loaded
from xclimens.ensemble.places import find_area, find_lat_lon
from xclimens.ensemble.time import find_time_dim

_ROUNDING = 0.01  # Degrees.
_NAME = re.compile(r"(.*_)?(names?|abbrevs?)|station_id", re.IGNORECASE)


def with_locations(
    data: xr.DataArray, source: xr.Dataset | None, others: Collection[Hashable]
) -> xr.DataArray:
    """``data`` with one latitude and longitude for each cell, in degrees.

    ``others`` are the dimensions of models, runs and time, which ``xr.concat`` gives to the
    locations when those differ by rounding.
    """
    if source is not None:  # Stations often have them as variables rather than coordinates.
        for name in find_lat_lon(source.set_coords(list(source.data_vars))):
            if name in source.data_vars and _fits(source[name], data):
                data = data.assign_coords({name: source[name].variable})
    for name in filter(None, find_lat_lon(data)):
        coord = data[name].variable
        if str(coord.attrs.get("units", "")).startswith("rad") and name not in data.dims:
            attrs = {**coord.attrs, "units": "degrees"}
            coord = xr.Variable(coord.dims, np.degrees(coord.data), attrs)
            data = data.assign_coords({name: coord})
        if not (extra := [dim for dim in coord.dims if dim in others]):
            continue
        coord = loaded(coord)
        shared = _first_present(coord, extra)
        apart = np.nan_to_num(abs((coord - shared + 180) % 360 - 180).values).max()
        if apart <= _ROUNDING:
            data = data.assign_coords({name: shared})
        elif shared.ndim > 1:
            raise ValueError(
                f"{name!r} differs by up to {apart:.2f} degrees along {extra[0]!r}, so the cells "
                "are not in the same places. Put the runs on one grid first."
            )
    return data


def with_names(
    data: xr.DataArray, source: xr.Dataset | None, others: Collection[Hashable]
) -> xr.DataArray:
    """``data`` with the names of its places, which no two runs may give in different orders."""
    for name, labels in beside(data, source).items():
        places = [dim for dim in labels.dims if dim not in others]
        named = _NAME.fullmatch(str(name)) and labels.dtype.kind in "OSUT"
        if not named or len(places) != 1 or not set(labels.dims) <= set(data.dims):
            continue
        if labels.ndim == 1:
            data = data if name in data.coords else data.assign_coords({name: labels})
            continue
        rows = loaded(labels).transpose(..., *places).values.reshape(-1, data.sizes[places[0]])
        rows = rows.astype(str)
        if (moved := (rows != rows[0]) & np.isin(rows, rows[0]) & (rows != "nan")).any():
            run, k = np.argwhere(moved)[0]
            raise ValueError(
                f"The labels along {places[0]!r} contradict the names in {name!r}: one run has "
                f"{rows[0, k]} where another has {rows[run, k]}. Label the places by name before "
                "joining the runs."
            )
    return data


def with_area(
    data: xr.DataArray, source: xr.Dataset | None, others: Collection[Hashable]
) -> xr.DataArray:
    """``data`` with its cells' areas, if it has any, marked so that its results keep them."""
    name = find_area(data, source)
    if name is None:
        return data
    area = data[name] if name in data.coords or source is None else source[name]
    if not _fits(area, data) or not set(area.dims) - set(others):
        return data
    marked = name in data.coords and area.attrs.get("standard_name") == "cell_area"
    if marked and not set(area.dims) & set(others):
        return data
    variable = area.variable.to_base_variable()
    if extra := [dim for dim in area.dims if dim in others]:
        # Of a time series only the first step is read.
        variable = variable.isel({find_time_dim(area): 0}, missing_dims="ignore")
        variable = variable.compute(scheduler="synchronous")
        variable = _first_present(variable, [dim for dim in extra if dim in variable.dims])
    variable.attrs = {**area.attrs, "standard_name": "cell_area"}
    return data.assign_coords({name: variable})


def _fits(part: xr.DataArray, data: xr.DataArray) -> bool:
    return part.name != data.name and set(part.dims) <= set(data.dims)


def _first_present(variable: xr.Variable, dims: list[Hashable]) -> xr.Variable:
    """The first value along ``dims`` that is not NaN."""
    rest = [dim for dim in variable.dims if dim not in dims]
    values = variable.transpose(*dims, *rest).values
    values = values.reshape(-1, *values.shape[len(dims) :])
    first = np.take_along_axis(values, np.isnan(values).argmin(axis=0)[None], 0)[0]
    return xr.Variable(rest, first, variable.attrs)
