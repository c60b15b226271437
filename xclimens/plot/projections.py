"""A projection's intervals, its density in one cell, and its fan through time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xclimens.plot import canvas, labels
from xclimens.plot.canvas import BLUE
from xclimens.plot.dimensions import along, cell_dims, only, row_dim, time_dim
from xclimens.results.distribution import Distribution, find_distribution, headline, quantile
from xclimens.results.projection import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = ("chain", "draw")
_POINTS = 512
_CENTRAL = "of the central estimate"


def intervals(fit: xr.Dataset, ax: Any, *, level: float = 0.9, color: Any = BLUE) -> Axes:
    """For each row: what may happen, the central estimate's own interval, and the models."""
    dim = row_dim(headline(fit), _DRAWS, "intervals")
    fit = _loaded(fit)
    table, name = summary(fit, level=level), headline(fit).name
    ax, rows = canvas.row_axes(ax, table, dim)
    share = labels.percent(level)

    if (models := _models(fit)) is not None:
        x = models.transpose(..., fit.attrs["model_dim"]).values.reshape(len(rows), -1)
        y = np.repeat(rows, x.shape[1])
        ax.plot(x.ravel(), y, "|", color="0.7", ms=4.5, mew=0.6, zorder=1.5, label="Models")
    if _predicts(fit):
        ends = np.ravel(table["lower"]), np.ravel(table["upper"])
        ax.hlines(rows, *ends, color=color, linewidth=1.3, label=f"{share} {_spread(fit)}")
    if f"{name}_lower" in table:
        ends = np.ravel(table[f"{name}_lower"]), np.ravel(table[f"{name}_upper"])
        ax.hlines(rows, *ends, color=color, linewidth=5, label=f"{share} interval {_CENTRAL}")
    ax.plot(np.ravel(table[name]), rows, "o", color="k", ms=2.8, label="Central estimate")
    if name == "change":
        canvas.mark_zero(ax)
    return canvas.finish(ax, labels.title(fit, table), _quantity(fit))


def density(
    fit: xr.Dataset, ax: Any, *, level: float = 0.9, color: Any = None, label: str | None = None
) -> Axes:
    """The density of what may happen, with the models along the axis."""
    only(headline(fit), _DRAWS, "density")
    fit = _loaded(fit)
    table, name = summary(fit, level=level), headline(fit).name
    found = find_distribution(fit, "predictive")
    if found is None or np.isnan(table[name].values):
        raise ValueError("The result has no answer in this cell. Select another.")
    mean, sd, weight = _components(fit, found)
    models = _models(fit)

    # The far tails of a predictive distribution can be very long, so quantiles set the range.
    tail = min(0.005, (1 - level) / 2)
    reach = np.r_[quantile(fit, [tail, 1 - tail]).values, [] if models is None else models.values]
    margin = 0.05 * (np.nanmax(reach) - np.nanmin(reach))
    margin = margin if found.sd is not None else max(margin, 3 * sd[0])
    ends = float(table["lower"]), float(table["upper"])
    x = np.union1d(np.linspace(np.nanmin(reach) - margin, np.nanmax(reach) + margin, _POINTS), ends)
    y = np.array([weight / sd @ np.exp(-0.5 * ((at - mean) / sd) ** 2) for at in x])
    y /= np.sqrt(2 * np.pi)

    ax = canvas.axes(ax)
    color = _next_color(ax, "density") if color is None else color
    share, detail = labels.percent(level), "" if label is None else "_"
    curve = "Predictive density" if _predicts(fit) else f"Density {_CENTRAL}"
    curve = "Weighted models, smoothed" if _is_discrete(found) else curve
    ax.plot(x, y, color=color, label=label or curve, gid="density")
    inside = (x >= ends[0]) & (x <= ends[1])
    shaded = f"{detail}{share} {_spread(fit)}"
    ax.fill_between(x[inside], y[inside], color=color, alpha=0.18, linewidth=0, label=shaded)
    if label is None:
        _mark_centre(ax, fit, table, share, color)
        if models is not None:
            _mark_models(ax, fit, models)
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=0)
    title = _common(ax, "density", labels.title(fit, table))
    return canvas.finish(ax, title, _quantity(fit), "Probability density")


def fan(
    fit: xr.Dataset, ax: Any, *, level: float = 0.9, color: Any = None, label: str | None = None
) -> Axes:
    """The central estimate through time, within the 50% and the ``level`` interval."""
    centre = headline(fit)
    if (dim := time_dim(centre)) is None:
        raise ValueError(
            "kind='fan' needs a dimension of dates, or one named 'time' or 'year', and this result "
            f"has {cell_dims(centre, _DRAWS) or 'none'}. After bma, predict without average='time'."
        )
    only(centre, (*_DRAWS, dim), "fan")
    fit = _loaded(fit).sortby(dim)
    x = fit[dim]
    x = x.dt.decimal_year if x.dtype.kind == "O" else x

    ax = canvas.axes(ax)
    color = _next_color(ax, "fan") if color is None else color
    table, detail = summary(fit, level=level), "" if label is None else "_"
    ax.plot(x.values, table[centre.name], color=color, label=label or "Central estimate", gid="fan")
    bands = {level: table, 0.5: summary(fit, level=0.5)} if level > 0.5 else {level: table}
    for (share, band), alpha in zip(bands.items(), (0.18, 0.35), strict=False):
        text = f"{detail}{labels.percent(share)} {_spread(fit)}"
        ends = band["lower"].values, band["upper"].values
        ax.fill_between(x.values, *ends, color=color, alpha=alpha, linewidth=0, label=text)
    if centre.name == "change":
        ax.axhline(0, **canvas.GUIDE)
    ax.margins(x=0)
    xlabel = "Time" if x.dtype.kind == "M" else "Year"
    return canvas.finish(ax, _common(ax, "fan", labels.title(fit, table)), xlabel, _quantity(fit))


def _loaded(fit: xr.Dataset) -> xr.Dataset:
    """Computed once, without the parameters' draws, which these figures do not show."""
    shown = ("change", "prediction", "predictive", "component")
    spare = [n for n, v in fit.items() if "draw" in v.dims and not str(n).startswith(shown)]
    return fit.drop_vars(spare).compute()


def _predicts(fit: xr.Dataset) -> bool:
    """Tebaldi's model has no predictive distribution: its `predictive` repeats `change`."""
    return fit.attrs.get("method") != "tebaldi"


def _is_discrete(found: Distribution | None) -> bool:
    return found is not None and found.sd is None and found.weight is not None


def _spread(fit: xr.Dataset) -> str:
    if _is_discrete(find_distribution(fit, "predictive")):
        return "range of the weighted models"
    return "predictive interval" if _predicts(fit) else f"interval {_CENTRAL}"


def _quantity(fit: xr.Dataset) -> str:
    centre = headline(fit)
    return labels.change_label(fit, centre, "change in" if centre.name == "change" else "predicted")


def _models(fit: xr.Dataset) -> xr.DataArray | None:
    """Each model's own projection."""
    dim, models = fit.attrs.get("model_dim"), fit.get("model_change", fit.get("component_mean"))
    if models is None or "draw" in models.dims:
        return None
    return along(models, str(dim))


def _components(fit: xr.Dataset, found: Distribution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mixture's normals. Point masses are widened by Silverman's rule."""
    given = [xr.DataArray(1.0) if part is None else part for part in found[:3]]
    mean, sd, weight = (np.ravel(part) for part in xr.broadcast(*given))
    used = np.isfinite(mean) & (weight > 0)
    mean, sd, weight = mean[used], sd[used], weight[used] / weight[used].sum()
    if found.sd is None:
        spread = np.sqrt(weight @ (mean - weight @ mean) ** 2)
        quartiles = np.ptp(quantile(fit, [0.25, 0.75]).values) / 1.349
        spread = min(spread, quartiles or spread) or 0.01 * abs(mean[0]) or 1.0
        sd = np.full(mean.size, 0.9 * spread * (weight @ weight) ** 0.2)
    return mean, sd, weight


def _mark_centre(ax: Axes, fit: xr.Dataset, table: xr.Dataset, share: str, color: Any) -> None:
    name = headline(fit).name
    if f"{name}_lower" in table and _predicts(fit):
        ends = float(table[f"{name}_lower"]), float(table[f"{name}_upper"])
        ax.axvspan(*ends, color=color, alpha=0.4, lw=0, label=f"{share} interval {_CENTRAL}")
    ax.axvline(float(table[name]), color="k", linewidth=1, label="Central estimate")


def _mark_models(ax: Axes, fit: xr.Dataset, models: xr.DataArray) -> None:
    weight = fit["weight"].values
    ax.vlines(
        models.values,
        0,
        0.02 + 0.1 * weight / weight.max(),
        transform=ax.get_xaxis_transform(),
        color=canvas.RED,
        linewidth=1.1,
        label="Models, taller with more weight",
    )


def _drawn(ax: Axes, kind: str) -> int:
    """How many densities, or fans, the axes hold."""
    return sum(line.get_gid() == kind for line in ax.lines)


def _next_color(ax: Axes, kind: str) -> str:
    return canvas.PALETTE[_drawn(ax, kind) % len(canvas.PALETTE)]


def _common(ax: Axes, kind: str, title: str) -> str:
    """Of overlaid figures' titles, only what is true of them all."""
    if _drawn(ax, kind) == 1:
        return title
    ours = title.lower().split(", ")
    return ", ".join(p for p in ax.get_title().replace("\n", " ").split(", ") if p.lower() in ours)
