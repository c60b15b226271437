"""``summary`` of a fit, and of its cross-validation."""

from __future__ import annotations

import xarray as xr

from xclimens.results.attributes import describe, finish_summary

_COLUMNS = (
    "weight_mcse",
    "intercept",
    "slope",
    "slope_sd",
    "noise_variance",
    "kappa",
    "space_range",
    "time_range",
    "bic",
    "bic_independent",
    "r_hat",
    "ess_bulk",
)


def summary(fit: xr.Dataset, *, level: float) -> xr.Dataset:
    """Each model's weight, with its interval and parameters; or each fold's coverage."""
    columns = _folds if fit.attrs["xclimens_method"] == "bma_cross_validation" else _models
    return finish_summary(xr.Dataset(columns(fit, level)), fit, level=level)


def _models(fit: xr.Dataset, level: float) -> dict[str, xr.DataArray]:
    table = {"weight": fit["weight"]}
    if "weight_draws" in fit:
        draws = fit["weight_draws"].compute()
        for name, q in (("weight_lower", (1 - level) / 2), ("weight_upper", (1 + level) / 2)):
            edge = draws.quantile(q, [dim for dim in ("chain", "draw") if dim in draws.dims])
            table[name] = describe(edge.drop_vars("quantile"), f"{100 * q:g}% point of the weight")
    return table | {name: fit[name] for name in _COLUMNS if name in fit}


def _folds(fit: xr.Dataset, level: float) -> dict[str, xr.DataArray]:
    coverage = fit["coverage"]
    if level != fit.attrs["level"]:
        nominal = fit["nominal"].values
        tent = (1 - abs(fit["nominal"] - level) / (nominal[1] - nominal[0])).clip(min=0).round(12)
        long_name = f"share of held-out points in the central {100 * level:g}% interval"
        coverage = describe((fit["calibration"] * tent).sum("nominal"), long_name)
    return {"coverage": coverage, "crps": fit["crps"], "n_points": fit["n_points"]}
