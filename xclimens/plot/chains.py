"""Traces of Markov chains."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xclimens.errors import check_option
from xclimens.plot import canvas, labels
from xclimens.plot.dimensions import along, only
from xclimens.results.attributes import method_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULTS = {"gibbs": "change", "bma": "weight", "lmc_fsa": "area_effective_models"}


def trace(fit: xr.Dataset, ax: Any, *, var: str | None = None) -> Axes:
    """One quantity's draws in each chain. After ``bma``, those of the model with most weight."""
    method, dim = method_of(fit), fit.attrs["model_dim"]
    drawn = {str(n).removesuffix("_draws"): n for n, v in fit.items() if "draw" in v.dims}
    if not drawn:
        raise ValueError("This result has no draws to trace. Fit with inference='mcmc'.")
    name = str(var or _DEFAULTS[method]).removesuffix("_draws")
    check_option("var", name, drawn)
    if method == "bma" and fit["weight"].dims == (dim,):
        fit = fit.isel({dim: int(np.argmax(fit["weight"].values))})
    only(fit[drawn[name]], ("chain", "draw"), "trace")
    draws = along(fit[drawn[name]], "chain", "draw").compute()

    ax = canvas.axes(ax, 6.4, 3.4)
    for k, chain in enumerate(labels.names(draws, "chain")):
        style = canvas.line_style(k) | {"linestyle": "-", "linewidth": 0.6, "alpha": 0.75}
        ax.plot(draws["draw"].values, draws.values[k], label=f"Chain {chain}", **style)
    ax.margins(x=0)
    title = [labels.selection(draws)]
    if name == _DEFAULTS[method] and method != "lmc_fsa" and np.isfinite(fit["r_hat"]).all():
        title.append(f"R-hat {float(fit['r_hat']):.3f}, bulk ESS {float(fit['ess_bulk']):.0f}")
    quantity = labels.change_label(fit, draws) if name == "change" else labels.described(draws)
    return canvas.finish(ax, ": ".join(filter(None, title)), "Draw", quantity)
