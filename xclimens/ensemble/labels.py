"""Labels as plain NumPy text and numbers, whichever library or file format they came from."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xclimens.ensemble.dates import holds_dates
from xclimens.ensemble.metadata import loaded

T = TypeVar("T", xr.Dataset, xr.DataArray)


def plain_labels(obj: T, stacked: Hashable | None = None) -> T:
    """``obj`` with bytes, categories and pandas' own types as NumPy's text or numbers.

    If the dimension ``stacked`` has several levels, they are joined into one label, as in
    ``"CanESM5_r1"``, and stay as coordinates along it.
    """
    if isinstance(index := obj.indexes.get(stacked), pd.MultiIndex):
        obj = plain_labels(obj.reset_index(stacked))
        return obj.assign_coords({stacked: [plain_label(row) for row in index]})
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    kept = {n for n, ix in obj.indexes.items() if isinstance(ix, pd.MultiIndex | pd.DatetimeIndex)}
    plain = {
        name: xr.Variable(variable.dims, values, variable.attrs)
        for name, variable in variables.items()
        if name not in kept and (values := _plain(variable)) is not None
    }
    coords = {name: variable for name, variable in plain.items() if name in obj.coords}
    obj = obj.assign_coords(coords) if coords else obj
    rest = {name: variable for name, variable in plain.items() if name not in coords}
    return obj.assign(rest) if rest and isinstance(obj, xr.Dataset) else obj


def plain_label(label: Any) -> Any:
    """One label in the form in which it is matched: a stack's levels joined, bytes decoded."""
    if isinstance(label, tuple):
        return "_".join(str(plain_label(level)) for level in label)
    if not isinstance(label, bytes):
        return label
    label = label.rstrip(b" \0")  # netCDF's arrays of characters are padded to one width.
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def positions(have: Iterable[Any], want: Iterable[Any], name: str) -> np.ndarray:
    """Where each label of ``want`` is among those that the argument ``name`` has; -1 if nowhere."""
    own = [plain_label(label) for label in have]
    where = {label: k for k, label in enumerate(own)}
    if len(where) < len(own):
        raise ValueError(f"{name} repeats a model's label; keep one value for each.")
    return np.array([where.get(plain_label(label), -1) for label in want], int)


def _plain(variable: xr.Variable) -> np.ndarray | None:
    """The labels in a NumPy type; None if they need no change, or are not labels."""
    native = isinstance(variable.dtype, np.dtype)
    if variable.dtype.kind == "M" or variable.ndim > 1:
        return None
    if native and variable.dtype.kind not in "OST":
        return None
    values = np.asarray(loaded(variable).values)
    if not values.size or holds_dates(values):
        return None
    values = values.astype(object)
    kind = pd.api.types.infer_dtype(values.ravel(), skipna=True)
    missing = pd.isna(values)
    if kind in ("string", "bytes") or (kind == "mixed" and isinstance(values.flat[0], str | bytes)):
        text = np.array([plain_label(label) for label in values], object)
        return np.where(missing, np.nan, text) if missing.any() else text.astype(str)
    if kind in ("integer", "floating"):
        whole = kind == "integer" and not missing.any()
        return np.where(missing, np.nan, values).astype(np.int64 if whole else float)
    return None
