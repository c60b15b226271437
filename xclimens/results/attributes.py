"""How a result describes itself, so that it can be saved, reopened and still understood."""

from __future__ import annotations

import json
import numbers
import re
from collections.abc import Callable, Mapping
from enum import Enum, auto
from functools import wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
import xarray as xr

from xclimens._version import __version__
from xclimens.ensemble.metadata import detached, with_attrs
from xclimens.ensemble.units import one_kelvin
from xclimens.results.conventions import CONVENTIONS, describe_coordinates

P = ParamSpec("P")
R = TypeVar("R")

# How Python and xarray report a missing attribute or variable.
_LOST = re.compile(r"'(\w+)'$|(?:No variable named|'Dataset' object has no attribute) '(\w+)'")

FORMAT = 2
DEFAULT_LEVEL = 0.9
Seed: TypeAlias = "int | np.random.Generator | None"


class Units(Enum):
    """Units that follow from the data's."""

    VALUE = auto()  # As the data, which may be anomalies.
    DIFFERENCE = auto()
    SQUARED = auto()


#: For each variable, its long name and either its units or how they follow from the data's.
Labels: TypeAlias = Mapping[str, tuple[str, str | Units]]


def labelled(
    result: xr.Dataset, labels: Labels, units: str | None = None, *, anomalies: bool = False
) -> xr.Dataset:
    """``result`` with those of its variables described that are in ``labels``."""
    derived = {Units.VALUE: units, Units.DIFFERENCE: units, Units.SQUARED: squared(units)}
    result = result.copy(deep=False)
    for name in result.data_vars.keys() & labels.keys():
        long_name, kind = labels[str(name)]
        own = derived[kind] if isinstance(kind, Units) else kind
        difference = kind is Units.DIFFERENCE or (kind is Units.VALUE and anomalies)
        result.variables[name].attrs = _description(long_name, own, difference)
    return result


def squared(units: str | None) -> str | None:
    """The units of a variance. A temperature's have no offset, so they are kelvin or Rankine."""
    if units in (None, "", "1"):
        return units
    if kelvin := one_kelvin(units):
        return "K2" if kelvin == 1 else "degR2"
    return f"({units})^2"


def describe(
    data: xr.DataArray, long_name: str, units: str | None = "1", *, difference: bool = False
) -> xr.DataArray:
    """``data`` with a name and units of its own in place of those that xarray handed down.

    Unknown units, None, are recorded as blank.
    """
    return with_attrs(data, _description(long_name, units, difference))


def _description(long_name: str, units: str | None, difference: bool) -> dict[str, str]:
    attrs = {"long_name": long_name, "units": units or ""}
    if difference and one_kelvin(units):
        attrs["units_metadata"] = "temperature: difference"
    return attrs


def finish(
    result: xr.Dataset,
    method: str,
    settings: Mapping[str, Any],
    *,
    references: str = "",
    source: xr.Dataset | xr.DataArray | None = None,
) -> xr.Dataset:
    """Stamp ``result`` with its method, format, settings and history, ready to be saved.

    Settings become strings and numbers: None is left out and a bool becomes 0 or 1.
    """
    stored = {name: _attribute(value) for name, value in settings.items() if value is not None}
    call = f"xclimens {__version__}: {method}({', '.join(f'{k}={v!r}' for k, v in stored.items())})"
    earlier = str(source.attrs.get("history", "")) if source is not None else ""
    result, dim = detached(result), settings.get("model_dim")
    describe_coordinates(result)
    result.attrs = {
        "xclimens_method": method,
        "xclimens_format": FORMAT,
        **stored,
        **({"model_count": result.sizes[dim]} if dim in result.dims else {}),
        **_long_name(source, settings.get("variable")),
        "Conventions": CONVENTIONS,
        "title": f"Result of xclimens: {method}",
        "references": references or "The manual of xclimens",
        "history": f"{earlier}\n{call}".strip(),
    }
    return result


def finish_summary(table: xr.Dataset, fit: xr.Dataset, **settings: Any) -> xr.Dataset:
    """Stamp the summary ``table`` of ``fit``, passing on the fit's own settings."""
    method = f"{method_of(fit)}_summary"
    table = finish(table, method, settings, references=fit.attrs.get("references", ""), source=fit)
    table.attrs = {**fit.attrs, **table.attrs}
    return table


def method_of(fit: object) -> str:
    """The method that made ``fit``, refusing what is not a result that this version can read."""
    if not isinstance(fit, xr.Dataset) or "xclimens_method" not in fit.attrs:
        raise ValueError(
            "This is not a result of xclimens: expected the whole Dataset that a method such as "
            ".ens.gibbs() returned, with its attribute 'xclimens_method'."
        )
    version = fit.attrs.get("xclimens_format")
    if not isinstance(version, numbers.Real) or version not in range(1, FORMAT + 1):
        raise ValueError(
            f"This result has xclimens_format {version}, and xclimens {__version__} reads formats "
            f"up to {FORMAT}. Upgrade xclimens to read a newer format."
        )
    return str(fit.attrs["xclimens_method"])


def reads_result(call: Callable[P, R]) -> Callable[P, R]:
    """Make a call on a result name the attribute or variable that the result has lost."""

    @wraps(call)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return call(*args, **kwargs)
        except (KeyError, AttributeError) as error:
            if not (lost := _LOST.match(str(error).strip('"'))):
                raise
            raise ValueError(
                f"This result has lost {lost[1] or lost[2]!r}, which {call.__name__} needs. "
                "Arithmetic, merging and some file tools drop attributes and variables: use the "
                "whole Dataset as the method returned it."
            ) from error

    return guarded


def resolve_seed(seed: Seed) -> int:
    """The integer below 2**64 that a method uses and records: given, drawn or fresh."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, str) and seed.isdecimal():  # As a result records it.
        seed = int(seed)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**64:
        raise ValueError(f"seed must be an int from 0 to 2**64 - 1 or a Generator; got {seed!r}.")
    return int(seed)


def _attribute(value: Any) -> str | int | float:
    if isinstance(value, bool | np.bool_ | numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, xr.DataArray):
        return "DataArray"
    if isinstance(value, Mapping | list | tuple | np.ndarray):
        return json.dumps(value, default=lambda item: np.asarray(item).tolist())
    return str(value)


def _long_name(source: xr.Dataset | xr.DataArray | None, variable: Any) -> dict[str, str]:
    """What the input called its variable, for figures, handed down from result to result."""
    if isinstance(source, xr.Dataset) and variable in source.data_vars:
        source = source[variable]
    key = "long_name" if isinstance(source, xr.DataArray) else "variable_long_name"
    text = None if source is None else source.attrs.get(key)
    return {"variable_long_name": str(text)} if text else {}
