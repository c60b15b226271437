"""Bilinear interpolation between latitude-longitude grids, periodic in longitude."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# A target within this share of a step of a source point is that point. Otherwise the rounding of
# float32 coordinates would drop the edges of a grid and widen every mask by a cell.
_SNAP = 1e-3
# An interval this many times wider than both of its neighbours is a gap in the grid.
_GAP = 1.9


class Stencil(NamedTuple):
    """Along one axis, each target's two source points and the share of the second (NaN outside)."""

    lower: np.ndarray
    upper: np.ndarray
    share: np.ndarray


def latitude_stencil(source: np.ndarray, target: np.ndarray) -> Stencil:
    """Locate ``target`` among ``source`` latitudes, both in degrees and in any order.

    Where the last row is within a step of its pole, it stands for the cap beyond it.
    """
    points, index = np.unique(np.asarray(source, dtype=np.float64), return_index=True)
    target = np.asarray(target, dtype=np.float64)
    if points.size > 1:
        if points[0] + 90 <= (points[1] - points[0]) * (1 + _SNAP):
            target = np.maximum(target, points[0])
        if 90 - points[-1] <= (points[-1] - points[-2]) * (1 + _SNAP):
            target = np.minimum(target, points[-1])
    return _locate(points, index, target)


def longitude_stencil(source: np.ndarray, target: np.ndarray) -> Stencil:
    """Locate ``target`` among ``source`` longitudes, in degrees, in any order and convention.

    A grid that does not circle the globe is not interpolated across its gap.
    """
    points, index = np.unique(np.asarray(source, dtype=np.float64) % 360, return_index=True)
    steps = np.diff(points, append=points[0] + 360)
    widest = int(np.argmax(steps))
    points, index = np.roll(points, -widest - 1), np.roll(index, -widest - 1)
    west = points[0]
    points = (points - west) % 360
    target = (np.asarray(target, dtype=np.float64) - west) % 360
    beside = max(steps[widest - 1], steps[(widest + 1) % steps.size])
    if points.size > 2 and steps[widest] <= _GAP * beside:
        return _locate(np.append(points, 360.0), np.append(index, index[0]), target)
    # Measure from the middle of the gap, so that a rounding error west of the edge stays small.
    return _locate(points, index, np.where(target > 360 - steps[widest] / 2, target - 360, target))


def _locate(points: np.ndarray, index: np.ndarray, target: np.ndarray) -> Stencil:
    """Bracket ``target`` in ascending ``points``, which stand at ``index`` in the source."""
    if points.size == 1:
        only = np.full(target.shape, index[0])
        return Stencil(only, only, np.where(np.abs(target - points[0]) < 1e-4, 0.0, np.nan))
    lower = np.clip(np.searchsorted(points, target) - 1, 0, points.size - 2)
    share = (target - points[lower]) / (points[lower + 1] - points[lower])
    at_lower, at_upper = np.abs(share) < _SNAP, np.abs(share - 1) < _SNAP
    steps = np.diff(points)
    beside = np.pad(steps, 1)
    gap = steps > _GAP * np.maximum(beside[:-2], beside[2:])
    gap[[0, -1]] = False  # An end has one neighbour, and grids often stretch there.
    share[(share < 0) | (share > 1) | gap[lower]] = np.nan
    share[at_lower | at_upper] = 0.0
    # A target on a source point reads that point twice, so a NaN beside it does not spread.
    return Stencil(index[lower + at_upper], index[lower + ~at_lower], share)


def bilinear(values: np.ndarray, lat: Stencil, lon: Stencil) -> np.ndarray:
    """Interpolate ``values`` (..., lat, lon); NaN outside the grid or beside a missing value.

    float32 stays float32, and anything else becomes float64.
    """
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    values = values.astype(dtype, copy=False)
    south, north = values[..., lat.lower, :], values[..., lat.upper, :]
    rows = south + lat.share.astype(dtype)[:, None] * (north - south)
    west, east = rows[..., lon.lower], rows[..., lon.upper]
    return west + lon.share.astype(dtype) * (east - west)


def bilinear_at_points(values: np.ndarray, lat: Stencil, lon: Stencil) -> np.ndarray:
    """As `bilinear`, but at the points (lat[k], lon[k]), giving (..., point)."""
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    values = values.astype(dtype, copy=False)

    def along_meridian(column: np.ndarray) -> np.ndarray:
        south, north = values[..., lat.lower, column], values[..., lat.upper, column]
        return south + lat.share.astype(dtype) * (north - south)

    west, east = along_meridian(lon.lower), along_meridian(lon.upper)
    return west + lon.share.astype(dtype) * (east - west)
