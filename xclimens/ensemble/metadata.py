"""Replacing metadata without copying values, which xarray's drop_attrs and drop_encoding may do."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr


def with_attrs(data: xr.DataArray, attrs: Mapping[Any, Any]) -> xr.DataArray:
    """``data`` with these attributes and no others."""
    data = data.copy(deep=False)
    data.attrs = dict(attrs)
    return data


def assigned(ds: xr.Dataset, arrays: Mapping[Any, Any] | None = None, /, **more: Any) -> xr.Dataset:
    """``ds`` with arrays that have its labels. ``ds.assign`` warns if a dimension is stacked."""
    bare = {
        name: data.variable if isinstance(data, xr.DataArray) else data
        for name, data in {**(arrays or {}), **more}.items()
    }
    return ds.assign(bare)


def beside(data: xr.DataArray, source: xr.Dataset | None) -> dict[Hashable, xr.Variable]:
    """The coordinates of ``data``, and any other variables of the Dataset that it came from."""
    return {**({} if source is None else source.variables), **data.coords.variables}


def loaded(variable: xr.Variable) -> xr.Variable:
    """A coordinate in memory. Coordinates are read even when the data stays lazy."""
    return variable.to_base_variable().compute(scheduler="synchronous")


def detached(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` without the encodings and bounds that describe the files it came from."""
    ds = ds.copy(deep=False)
    ds.encoding = {}
    for variable in ds.variables.values():
        variable.encoding = {}
        variable.attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
    return ds
