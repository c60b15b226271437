"""The summary of a fit or a test."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xclimens.methods.ar_test.labels import map_dims
from xclimens.results.attributes import describe, finish_summary, method_of

_FLAGGED = {
    "excess_variance": "cells whose seasonal means vary more than the autoregression explains",
    "persistent": "cells where a trend or a correlation near 1 leaves the mean poorly known",
    "many_zeros": "cells like daily precipitation",
    "left_out": "cells that cover too little of a period",
    "duplicate": "cells where this model equals another",
}


def summary(fit: xr.Dataset, *, level: float = 0.9) -> xr.Dataset:
    """Count over each map: significant cells, chosen orders and flags; and agreement of models.

    Shares are of the cells, or models, that have an answer. ``level`` is not used, because a test
    keeps its own ``alpha``.
    """
    tested = method_of(fit) == "ar_test"
    headline = fit["change" if tested else "time_mean"]
    model_dim = fit.attrs.get("model_dim")
    dims, answered = map_dims(headline, model_dim), headline.notnull()
    table: dict[str, tuple[xr.DataArray, str]] = {}

    def share(flag: xr.DataArray, over: list[str]) -> xr.DataArray:
        count = answered.sum(over)
        return flag.sum(over) / count.where(count > 0)

    if tested:
        significant = fit.significant == 1  # Saving or masking may have made the flags numbers.
        rise, fall = significant & (headline > 0), significant & (headline < 0)
        table["share_significant"] = (
            share(significant, dims),
            "share of cells with a significant change",
        )
        table["share_increase"] = share(rise, dims), "share of cells with a significant increase"
        table["share_decrease"] = share(fall, dims), "share of cells with a significant decrease"
        if model_dim in headline.dims:
            up, down = share(rise, [str(model_dim)]), share(fall, [str(model_dim)])
            text = "share of models with a significant"
            table["agreement"] = up.where(up > down, down), f"{text} change of the commoner sign"
            table["models_increase"] = up, f"{text} increase"
            table["models_decrease"] = down, f"{text} decrease"
    table["n_cells"] = answered.sum(dims), "cells with an answer"
    table["n_missing"] = (~answered).sum(dims), "cells without an answer"
    if fit.attrs["method"] != "chervin_schneider":
        values = np.arange(int(fit.attrs["max_order"]) + 1)
        orders = xr.DataArray(values, {"ar_order": values})
        for name in ("order_baseline", "order_future") if tested else ("order",):
            count = (fit[name] == orders).sum(dims)
            table[f"{name}_count"] = count, f"cells by {fit[name].attrs.get('long_name', name)}"
    for name, text in _FLAGGED.items():
        if name in fit:
            table[f"n_{name}"] = (fit[name] == 1).sum(dims), text
    described = {name: describe(data, text) for name, (data, text) in table.items()}
    return finish_summary(xr.Dataset(described), fit)
