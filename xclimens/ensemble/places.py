"""Where the cells are: their axes, their areas, and their order along one axis."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xclimens.ensemble.areas import band_areas, column_widths, curvilinear_areas, is_first
from xclimens.ensemble.metadata import beside, loaded

_NAMES = {"latitude": ("lat", "latitude", "nav_lat"), "longitude": ("lon", "longitude", "nav_lon")}
_UNITS = {"latitude": r"degrees?_?(north|N)", "longitude": r"degrees?_?(east|E)"}
_ROTATED = {"grid_latitude": "rlat", "grid_longitude": "rlon"}
_AREAS = re.compile(r"((grid_?)?cell_?|[tu]_?)?area|areacell\w|area_?(t|weights?)", re.IGNORECASE)
NAMED_PLACES = ("region", "station", "site", "location")
_PLACES = (*NAMED_PLACES, "cell", "point", "x", "y", *_ROTATED.values())
_RUNS = ("model", "source_id", "realization", "member", "member_id", "variant_label")


class Coordinates(NamedTuple):
    """The names of the coordinates that locate the cells, and the dimensions that they lie along.

    On the sphere ``x`` is the longitude and ``y`` the latitude.
    """

    x: str
    y: str
    dims: list[str]
    sphere: bool


def find_axes(data: xr.DataArray | xr.Dataset, sphere: bool | None = None) -> Coordinates | None:
    """Latitude and longitude, or else ``x`` and ``y``. ``sphere`` asks for one kind alone."""
    data = data.set_coords(list(data.data_vars)) if isinstance(data, xr.Dataset) else data
    lat, lon = find_lat_lon(data)
    lower = {str(name).lower(): str(name) for name in data.coords}
    for x, y, kind in ((lon, lat, True), (lower.get("x"), lower.get("y"), False)):
        if x and y and sphere in (None, kind):
            dims = dict.fromkeys(map(str, (*data[y].dims, *data[x].dims)))
            return Coordinates(x, y, list(dims), kind)
    return None


def locations(data: xr.DataArray, dims: list[str]) -> tuple[xr.Variable, xr.Variable] | None:
    """Latitude and longitude over ``dims``, or None if ``data`` does not have both.

    A place with neither values nor a location, as land on an ocean grid, borrows another's.
    """
    axes = find_axes(data, sphere=True)
    if axes is None or not set(axes.dims) <= set(dims):
        return None
    sizes = {dim: data.sizes[dim] for dim in dims}
    lat, lon = (loaded(data[name].variable).astype(float) for name in (axes.y, axes.x))
    lat, lon = lat.set_dims(sizes), lon.set_dims(sizes)
    known = (np.abs(lat.values) <= 90.001) & (np.abs(lon.values) <= 720)
    if known.all():
        return lat, lon
    filled = data.variable.notnull().any([dim for dim in data.dims if dim not in dims])
    if (
        not known.any()
        or filled.compute(scheduler="synchronous").transpose(*dims).values[~known].any()
    ):
        raise ValueError(
            f"{axes.y!r} and {axes.x!r} must be degrees, with no NaN and latitudes from -90 to "
            "90. Drop the places that have no location."
        )
    lat, lon = (x.copy(data=np.where(known, x.values, x.values[known][0])) for x in (lat, lon))
    return lat, lon


def flat(data: xr.DataArray | xr.Variable, *groups: Mapping[Any, int]) -> np.ndarray:
    """The values with one last axis for each group of dimensions, broadcast to their sizes."""
    merged = {dim: size for group in groups for dim, size in group.items()}
    others = {dim: size for dim, size in data.sizes.items() if dim not in merged}
    variable = data.variable if isinstance(data, xr.DataArray) else data
    values = variable.set_dims({**others, **merged}).values
    return values.reshape((*others.values(), *(math.prod(group.values()) for group in groups)))


def find_lat_lon(data: xr.DataArray | xr.Dataset) -> tuple[str | None, str | None]:
    """The names of the latitude and longitude coordinates, by name or by CF attributes."""
    return _find(data, "latitude"), _find(data, "longitude")


def is_area(name: object, variable: xr.Variable) -> bool:
    """Whether ``variable`` holds the areas of cells, by its name and attributes."""
    if variable.attrs.get("standard_name") == "cell_area":
        return True
    if any(dim == "year" or "time" in str(dim) for dim in variable.dims):
        return False
    measured = re.fullmatch(r"[ck]?m(eters?)?\W*[2²]", str(variable.attrs.get("units")))
    return bool(_AREAS.fullmatch(str(name)) or (measured and "area" in str(name).lower()))


def find_area(data: xr.DataArray, source: xr.Dataset | None = None) -> str | None:
    """The name of the cells' areas, by ``cell_measures``, by standard name or by a usual name."""
    held = beside(data, source)
    held = {n: v for n, v in held.items() if v.dtype.kind in "iuf" and v.dims not in ((), (n,))}
    measures = data.attrs.get("cell_measures", data.encoding.get("cell_measures", ""))
    names = [
        *re.findall(r"area:\s*(\S+)", str(measures)),
        *(name for name, v in held.items() if v.attrs.get("standard_name") == "cell_area"),
        *(name for name in held if _AREAS.fullmatch(str(name))),
        *(name for name, v in held.items() if is_area(name, v)),
    ]
    fits = (
        n for n in names if n in held and n != data.name and set(held[n].dims) <= set(data.dims)
    )
    return next(map(str, fits), None)


def spatial_dims(data: xr.DataArray) -> list[str]:
    """The dimensions that locations or areas lie along, or that are named like places."""
    names = (*find_lat_lon(data), *_rotated(data), find_area(data))
    located = {dim for name in names if name for dim in data[name].dims if dim not in _RUNS}
    return [str(dim) for dim in data.dims if dim in located or str(dim).lower() in _PLACES]


def area_weights(data: xr.DataArray) -> xr.DataArray:
    """Each cell's relative area, over the spatial dimensions.

    That is a coordinate of areas if there is one, the cell's share of the sphere on any grid,
    stacked or not, and otherwise equal: regions or stations count alike. It is 0 for a cell of a
    grid that repeats another, or whose area is NaN.
    """
    dims = spatial_dims(data)
    weight = xr.Variable(dims, np.ones([data.sizes[dim] for dim in dims]))
    share = _share_of_sphere(data)
    if (name := find_area(data)) and set(data[name].dims) <= set(dims):
        area = _loaded(data, name).fillna(0.0)
        if (area < 0).any() or (area > 1e19).any() or not area.any():
            raise ValueError(
                f"The cell areas {name!r} must be positive, or NaN where there is no cell. Mask "
                "their fill values, or drop the variable."
            )
        share = area * (1 if share is None else share > 0)
    weight = weight if share is None else weight * share
    # Without its other coordinates, which may be lazy; the levels of a stacked dimension stay.
    labels = data.drop_vars([n for n in data.coords if n not in data.xindexes]).coords.to_dataset()
    labels = labels.drop_dims([dim for dim in labels.dims if dim not in dims])
    return xr.DataArray(weight, labels.coords)


def _share_of_sphere(data: xr.DataArray) -> xr.Variable | None:
    """The relative areas of a grid's cells; None for regions and stations."""
    rotated, true = _rotated(data), find_lat_lon(data)
    # Rotation keeps areas. Rotated axes that are mere counts, or lack their pair, say nothing.
    in_degrees = all(name and data[name].dtype.kind == "f" for name in rotated)
    names = rotated if in_degrees and not (true[0] and true[1]) else true
    lat, lon = (_loaded(data, name) if name else None for name in names)
    if lat is None or lat.ndim == 0 or set(lat.dims) & set(_RUNS):
        return None if lon is None or lon.dims != (names[1],) else _columns(lon)
    if lon is None or not set(lon.dims) & set(lat.dims):
        if lat.ndim > 1 or (lat.dims != (names[0],) and (lon is None or lon.ndim != 1)):
            return None
        rows = lat.copy(data=band_areas(lat.values))
        return rows if lon is None or lon.ndim != 1 else rows * _columns(lon)
    if set(lat.dims) != set(lon.dims) or lat.ndim > 2:
        return None
    y, x = lat.values, lon.transpose(*lat.dims).values
    y = np.where((np.abs(y) <= 90.001) & (np.abs(x) <= 720), y, np.nan)
    x = np.where(np.isnan(y), np.nan, x)
    area = curvilinear_areas(y, x) if lat.ndim == 2 else _stacked_areas(data, lat.dims[0], y, x)
    return None if area is None else lat.copy(data=area * is_first(y, x))


def _stacked_areas(
    data: xr.DataArray, dim: Any, lat: np.ndarray, lon: np.ndarray
) -> np.ndarray | None:
    """The areas of a grid's cells that are listed along ``dim``; None if they form no grid."""
    index = data.indexes.get(dim)
    if np.isfinite(lat).all():
        rows, columns = len(np.unique(lat)), len(np.unique(lon))
        on_axes = set(find_lat_lon(data)) <= set(getattr(index, "names", ()))
        if on_axes or (dim not in NAMED_PLACES and 2 * max(rows, columns) <= len(lat)):
            return band_areas(lat) * column_widths(lon)
    if not isinstance(index, pd.MultiIndex) or index.nlevels != 2 or dim in NAMED_PLACES:
        return None
    if any(level.dtype.kind not in "iuf" for level in index.levels):
        return None
    at = tuple(
        level.argsort().argsort()[k] for level, k in zip(index.levels, index.codes, strict=True)
    )
    grid = np.full((2, *index.levshape), np.nan)
    grid[0][at], grid[1][at] = lat, lon
    return curvilinear_areas(*grid)[at]


def _columns(lon: xr.Variable) -> xr.Variable:
    return lon.copy(data=column_widths(lon.values) * is_first(lon.values))


def _loaded(data: xr.DataArray, name: str) -> xr.Variable:
    variable = loaded(data[name].variable)
    return xr.Variable(variable.dims, np.asarray(variable.values, float))


def _rotated(data: xr.DataArray) -> tuple[str | None, ...]:
    """The names of the axes of a grid with a rotated pole."""
    coords = data.coords.variables.items()
    return tuple(
        next(
            (str(n) for n, c in coords if n == usual or c.attrs.get("standard_name") == axis), None
        )
        for axis, usual in _ROTATED.items()
    )


def _find(data: xr.DataArray | xr.Dataset, axis: str) -> str | None:
    if named := [str(name) for name in data.coords if str(name).lower() in _NAMES[axis]]:
        return next((name for name in named if name in data.dims), named[0])
    for name, coord in data.coords.variables.items():
        described = re.fullmatch(_UNITS[axis], str(coord.attrs.get("units")))
        if described or coord.attrs.get("standard_name") == axis:
            return str(name)
    return None
