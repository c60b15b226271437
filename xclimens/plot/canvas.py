"""Axes, legends and lists of labels, sized so that they can be read."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xclimens.errors import require
from xclimens.plot import labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = PALETTE[:2]
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
ROW_INCHES = 0.15
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_SMALLEST_TEXT = 5.0  # Points.


def mpl(module: str) -> ModuleType:
    return require(f"matplotlib.{module}", "plot")


def axes(ax: Any, width: float = 6.4, height: float = 4.2) -> Axes:
    """The user's axes, or those of a new figure of this size in inches."""
    if ax is None:
        ax = mpl("pyplot").subplots(figsize=(width, height), layout="compressed")[1]
    elif not isinstance(ax, mpl("axes").Axes):
        raise TypeError(f"ax must be one Matplotlib Axes; got {type(ax).__name__}.")
    found: Axes = ax
    return found


def size(ax: Axes) -> tuple[float, float]:
    """The width and height that the axes have been given, in points."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return 72 * box.width / ax.figure.dpi, 72 * box.height / ax.figure.dpi


def points(font_size: str) -> float:
    """A font size such as "small" in points."""
    return float(mpl("font_manager").FontProperties(size=font_size).get_size_in_points())


def wrapped(text: str, length: float) -> str:
    """``text`` broken into lines of at most ``length`` points."""
    width = max(24, int(length / (0.55 * points("medium"))))
    return "\n".join(textwrap.fill(line, width) for line in text.splitlines())


def line_style(k: int) -> dict[str, Any]:
    """A colour and dashes for each of up to 35 lines; dashes let coinciding ones show."""
    return {"color": PALETTE[k % len(PALETTE)], "linestyle": _DASHES[k % len(_DASHES)]}


def set_title(ax: Axes, text: str) -> None:
    ax.set_title(wrapped(text, 1.1 * size(ax)[0]), fontsize="medium")


def finish(ax: Axes, title: str, xlabel: str, ylabel: str = "") -> Axes:
    """Label the axes, and put any legend below them, where it hides no data."""
    width, height = size(ax)
    set_title(ax, title)
    ax.set(xlabel=wrapped(xlabel, width), ylabel=wrapped(ylabel, height))
    if entries := len(ax.get_legend_handles_labels()[1]):
        drop = points("medium") * (2.1 + 1.2 * len(ax.get_xlabel().splitlines())) / 72
        below = mpl("transforms").ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
        # The fewest rows that are no wider than the axes.
        for columns in sorted({math.ceil(entries / k) for k in range(1, entries + 1)})[:5][::-1]:
            legend = ax.legend(
                loc="upper center",
                bbox_to_anchor=(0.5, 0),
                bbox_transform=ax.transAxes + below,
                ncols=columns,
                fontsize="small",
                columnspacing=1.2,
                frameon=False,
            )
            if 72 * legend.get_window_extent().width / ax.figure.dpi <= 1.05 * width:
                break
        _make_room(ax, legend.get_window_extent().height + 0.1 * ax.figure.dpi)
    return ax


def _make_room(ax: Axes, pixels: float) -> None:
    """Raise the foot of a subplot whose figure has no layout engine to fit its legend in."""
    figure, cell = ax.figure, ax.get_subplotspec()
    if figure.figure.get_layout_engine() is not None or cell is None:
        return
    whole, box = cell.get_position(figure.figure), ax.get_position(original=True)
    foot = whole.y0 + min(pixels / figure.bbox.height, whole.height / 3)
    ax.set_position((box.x0, foot, box.width, box.y1 - foot))
    ax.set_in_layout(True)  # So that a later tight_layout still counts these axes.


def list_names(ax: Axes, names: Sequence[str], axis: str = "y") -> None:
    """Label positions 0, 1, ..., shrinking the text to fit, and skipping labels if it cannot."""
    room = 0.85 * size(ax)[axis == "y"] / len(names)
    step = math.ceil(_SMALLEST_TEXT / room)
    ticks = ax.yaxis if axis == "y" else ax.xaxis
    ticks.set_ticks(np.arange(0, len(names), step), names[::step])
    ticks.set_tick_params(labelsize=min(points("small"), room * step), length=2)
    if axis == "y":
        ax.set_ylim(len(names) - 0.5, -0.5)
    else:
        ticks.set_tick_params(labelrotation=90)


def row_axes(ax: Any, data: xr.DataArray | xr.Dataset, dim: str | None) -> tuple[Axes, np.ndarray]:
    """Axes with a labelled row for each of ``dim``, or one bare row; and the rows' positions."""
    names = [""] if dim is None else labels.names(data, dim)
    ax = axes(ax, 6.4, min(1.9 + ROW_INCHES * len(names), 14))
    list_names(ax, names)
    ax.grid(axis="both", color="0.93", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax, np.arange(len(names))


def mark_zero(ax: Axes) -> None:
    """A guide at no change, which also brings zero into view."""
    ax.axvline(0, **GUIDE)
