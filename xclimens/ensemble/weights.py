"""The ``weights`` argument: what each model counts before any observation is seen."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xclimens.ensemble.fields import Field
from xclimens.ensemble.labels import positions
from xclimens.ensemble.metadata import beside, loaded
from xclimens.errors import listing

WeightsLike: TypeAlias = "xr.DataArray | Mapping[Any, float] | pd.Series | str | None"


def read_weights(
    weights: WeightsLike, models: Field, present: xr.DataArray | None = None
) -> xr.DataArray | None:
    """Weights along the models that sum to 1, or None if none were given.

    Only the models that are ``present``, which may vary between cells, share the weight. A family
    then keeps its whole share for as long as it has one model.
    """
    if weights is None:
        return None
    dim = models.models
    labels = models.data[dim].reset_coords(drop=True)
    here = xr.ones_like(labels, bool) if present is None else present
    if isinstance(weights, str) and (
        "famil" in weights.lower()
        or _along_models(weights, models, "weights").dtype.kind not in "fb"
    ):
        family = read_families(weights, models, "weights")
        kinds = np.unique(family.astype(str), return_inverse=True)[1]
        member = xr.Variable((dim, "_family"), kinds[:, None] == np.arange(kinds.max() + 1))
        size = (here * member).sum(dim).isel(_family=xr.Variable(dim, kinds))
        share = here / size.clip(min=1)
    else:
        share = here * xr.Variable(dim, _numbers(weights, models))
    total = share.sum(dim)
    return (share / total.where(total > 0, 1)).rename("weight")


def read_families(name: Any, models: Field, argument: str) -> np.ndarray:
    """Each model's label in the coordinate ``name``, which the user's ``argument`` gave."""
    labels = _along_models(name, models, argument)
    if (blank := labels.isnull().values | (labels.values.astype(str) == "")).any():
        raise ValueError(
            f"{name!r} has no label for {listing(models.data[models.models].values[blank])}. Give "
            "a model without relatives a label of its own."
        )
    return np.asarray(labels.values)


def _along_models(name: Any, models: Field, argument: str) -> xr.Variable:
    held = beside(models.data, models.source)
    valid = [key for key, values in held.items() if values.dims == (models.models,)]
    if not isinstance(name, str) or name not in valid:
        raise ValueError(
            f"{argument}={name!r} must name a coordinate along {models.models!r}; there are "
            f"{listing(valid)}."
        )
    return loaded(held[name])


def _numbers(weights: Any, models: Field) -> np.ndarray:
    """The given weights in the models' order."""
    dim = models.models
    labels = models.data[dim].values
    if isinstance(weights, str):
        weights = xr.DataArray(_along_models(weights, models, "weights").values)
    if isinstance(weights, Mapping | pd.Series):
        own, values = list(weights.keys()), np.array([value for _, value in weights.items()])
    elif not isinstance(weights, xr.DataArray):
        raise TypeError(
            "weights must be a DataArray along the models, a mapping from their names, or the name "
            f"of a coordinate of families; got {type(weights).__name__}."
        )
    elif weights.ndim != 1:
        raise ValueError(
            f"weights must lie along the models alone; got ({listing(weights.dims)}). Select "
            "from the other dimensions, or average over them."
        )
    else:
        own = list(weights.indexes.get(weights.dims[0], labels))
        values = np.array(weights.compute(scheduler="synchronous").values.tolist())
    if len(values) != len(own):
        raise ValueError(
            f"weights has {len(values)} values for {len(labels)} models, and no labels to match "
            "them by."
        )
    if ((at := positions(own, labels, "weights")) < 0).any():
        raise ValueError(
            f"weights lacks the models {listing(labels[at < 0])}. Add them, or drop them."
        )
    found = values[at]
    if found.dtype.kind not in "iufb":
        raise ValueError(
            "weights must be numbers. For families, pass the name of their coordinate, as in "
            "weights='family'."
        )
    if not (np.isfinite(found).all() and found.min() >= 0 and found.any()):
        raise ValueError("weights must be finite, not negative, and not all zero.")
    return found.astype(float)
