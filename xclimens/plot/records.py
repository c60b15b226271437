"""The models' period means, and the means and tests of autoregressions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from xclimens.plot import canvas, labels
from xclimens.plot.canvas import BLUE, RED
from xclimens.plot.dimensions import along, only, row_dim

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def models(fit: xr.Dataset, ax: Any, *, color: Any = BLUE) -> Axes:
    """Each model's change in each row, and their plain mean."""
    dim = fit.attrs["model_dim"]
    change = along(fit["future"] - fit["present"], dim)
    row = row_dim(change, [dim], "models")
    change = change.compute()
    ax, rows = canvas.row_axes(ax, change, row or dim)
    if row is None:
        ax.plot(change.values, rows, "o", color=color, ms=4, label="Models")
        ax.axvline(float(change.mean()), color="k", linewidth=1, label="Mean of the models")
    else:
        y = np.tile(rows, change.sizes[dim])
        ax.plot(change.values.ravel(), y, "|", color=color, ms=5.5, mew=0.8, label="Models")
        ax.plot(change.mean(dim).values, rows, "o", color="k", ms=3, label="Mean of the models")
    canvas.mark_zero(ax)
    return canvas.finish(ax, labels.title(fit, fit), labels.change_label(fit, fit["present"]))


def scatter(fit: xr.Dataset, ax: Any, *, level: float = 0.9, color: Any = BLUE) -> Axes:
    """Each model's change against its baseline mean, beside the observed one."""
    only(fit["present"], [fit.attrs["model_dim"]], "scatter")
    fit = fit.compute()
    present, ax = fit["present"], canvas.axes(ax)
    change = fit["future"] - present
    ax.plot(np.ravel(present), np.ravel(change), "o", color=color, ms=5, label="Models")
    if "obs" in fit and np.isfinite(obs := float(fit["obs"])):
        ax.axvline(obs, color=RED, label="Observed")
        if "obs_se" in fit and (half := ndtri(0.5 + level / 2) * float(fit.obs_se)) > 0:
            text = f"{labels.percent(level)} interval"
            ax.axvspan(obs - half, obs + half, color=RED, alpha=0.2, linewidth=0, label=text)
    xlabel = labels.change_label(fit, present, "baseline mean")
    return canvas.finish(ax, labels.title(fit, fit), xlabel, labels.change_label(fit, present))


def change_intervals(fit: xr.Dataset, ax: Any, *, color: Any = BLUE) -> Axes:
    """The change and its confidence interval, filled where it is significant."""
    dim = row_dim(fit["change"], [], "intervals")
    table = fit[["change", "lower", "upper", "significant"]].compute()
    change, lower, upper, significant = (np.ravel(column) for column in table.values())
    ax, rows = canvas.row_axes(ax, table, dim)
    text = f"{labels.percent(1 - fit.attrs['alpha'])} confidence interval"
    ax.hlines(rows, lower, upper, color=color, linewidth=1.3, label=text)
    after = " after FDR control" if fit.attrs.get("fdr") else ""
    for chosen, face, text in (
        (significant == 1, color, f"Significant{after}"),
        ((significant == 0) & np.isfinite(change), "white", "Not significant"),
    ):
        if chosen.any():
            ax.plot(change[chosen], rows[chosen], "o", color=color, mfc=face, ms=4.5, label=text)
    canvas.mark_zero(ax)
    return canvas.finish(ax, labels.title(fit, table), labels.change_label(fit, table["change"]))


def mean_intervals(fit: xr.Dataset, ax: Any, *, level: float = 0.9, color: Any = BLUE) -> Axes:
    """The time mean and its confidence interval."""
    dim = row_dim(fit["time_mean"], [], "intervals")
    table = fit[["time_mean", "se", "dof"]].compute()
    mean, se, dof = (np.ravel(column) for column in table.values())
    half = stdtrit(dof, 0.5 + level / 2) * se
    ax, rows = canvas.row_axes(ax, table, dim)
    text = f"{labels.percent(level)} confidence interval"
    ax.hlines(rows, mean - half, mean + half, color=color, linewidth=1.3, label=text)
    ax.plot(mean, rows, "o", color="k", ms=2.8, label="Time mean")
    xlabel = labels.change_label(fit, table["time_mean"], "mean")
    return canvas.finish(ax, labels.title(fit, table), xlabel)


def coefficients(fit: xr.Dataset, ax: Any, *, color: Any = BLUE) -> Axes:
    """One series' autoregressive coefficients."""
    if "coefficient" not in fit:
        raise ValueError("This fit has no coefficients. Use kind='intervals'.")
    data = along(fit["coefficient"], "lag")
    only(data, ["lag"], "coefficients")
    ax = canvas.axes(ax, 5, 3.4)
    ax.bar(data["lag"].values, data.values, width=0.6, color=color)
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set_xticks(data["lag"].values)
    title = labels.title(fit, data)
    return canvas.finish(ax, title, "Lag (time steps)", "Autoregressive coefficient")
