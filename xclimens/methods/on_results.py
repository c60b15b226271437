"""The calls on a result, each handed to the method that made it."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable, Collection
from typing import Any

import xarray as xr

from xclimens.errors import check_number
from xclimens.results import datatree
from xclimens.results.attributes import method_of

_PROJECTION = "results.projection"

# For each call, the module that answers it for each kind of result.
_HANDLERS = {
    "summary": {
        "rea": _PROJECTION,
        "gibbs": _PROJECTION,
        "climwip": _PROJECTION,
        "bma_prediction": _PROJECTION,
        "gibbs_cross_validation": "methods.gibbs",
        "ar_fit": "methods.ar_test",
        "ar_test": "methods.ar_test",
        "bma": "methods.bma",
        "bma_cross_validation": "methods.bma",
        "lmc_fsa": "methods.lmc_fsa",
        "lmc_fsa_prediction": "methods.lmc_fsa",
        "evaluate": "methods.evaluate",
    },
    "predict": {"bma": "methods.bma", "lmc_fsa": "methods.lmc_fsa"},
    "cross_validate": {"gibbs": "methods.gibbs", "bma": "methods.bma"},
}


def summary(fit: xr.Dataset, *, level: float = 0.9) -> xr.Dataset:
    """The table that suits a result.

    For a projection it has ``change``, the central estimate; ``lower``, ``p50`` and ``upper`` of
    what may happen; and, where the method has them, ``change_lower`` and ``change_upper``, the
    much narrower interval of the central estimate. Diagnostics follow.

    Parameters
    ----------
    fit : Dataset
        The result of a method.
    level : float
        The intervals' probability. A result of ``ar_test`` keeps its own ``alpha``.

    Examples
    --------
    >>> import xclimens
    >>> ds = xclimens.datasets.simulate_regions()
    >>> fit = ds.ens.rea(baseline=(1961, 1990), future=(2070, 2099))
    >>> list(fit.ens.summary())[:6]
    ['change', 'lower', 'p50', 'upper', 'change_lower', 'change_upper']
    """
    return _handler("summary", fit)(fit, level=check_number("level", level, above=0, below=1))


def predict(
    fit: xr.Dataset, new: xr.Dataset | xr.DataArray, *args: Any, **options: Any
) -> xr.Dataset:
    """Project new model fields after ``bma``, or cokrige at new locations after ``lmc_fsa``.

    Parameters
    ----------
    fit : Dataset
        A result of ``bma`` or ``lmc_fsa``.
    new : Dataset or DataArray
        After ``bma``, the models' fields for any times and scenario. After ``lmc_fsa``, anything
        with the new locations' coordinates and the covariates of the fit.
    **options
        After ``bma``: ``period``, ``baseline`` and ``average`` (``"time"``, ``"space"`` or both).
        Each method's page in the manual lists them all.
    """
    return _handler("predict", fit, options)(fit, new, *args, **options)


def cross_validate(fit: xr.Dataset, **options: Any) -> xr.Dataset:
    """Refit with part of the data held out, and see how well that part is predicted.

    After ``gibbs`` each model is held out in turn, giving ``pit(model, ...)`` and four tests of
    fit. After ``bma`` boxes and decades are held out, giving their coverage.

    Parameters
    ----------
    fit : Dataset
        A result of ``gibbs`` or ``bma``.
    **options
        ``workers`` and ``progress``, and those on each method's page in the manual.
    """
    return _handler("cross_validate", fit, options)(fit, **options)


def to_datatree(fit: xr.Dataset) -> xr.DataTree:
    """The draws in the groups that ArviZ reads: 1.x directly, 0.x through ``az.from_datatree``.

    Parameters
    ----------
    fit : Dataset
        A result with chains of draws.
    """
    method_of(fit)
    return datatree.to_datatree(fit)


def _handler(
    call: str, fit: xr.Dataset, options: Collection[str] = ()
) -> Callable[..., xr.Dataset]:
    method, modules = method_of(fit), _HANDLERS[call]
    if method not in modules:
        raise ValueError(f"{call} applies to results of {', '.join(modules)}; this is {method!r}.")
    handler: Callable[..., xr.Dataset] = getattr(
        importlib.import_module(f"xclimens.{modules[method]}"), call
    )
    valid = [name for name in inspect.signature(handler).parameters if name not in ("fit", "new")]
    if unknown := [name for name in options if name not in valid]:
        raise TypeError(f"After {method}, {call} takes {', '.join(valid)}; not {unknown[0]!r}.")
    return handler
