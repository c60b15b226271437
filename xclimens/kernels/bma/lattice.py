"""The knots of the space-time term, and the two Kronecker factors of its kernel."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xclimens.kernels import sphere

DEFAULT_KNOTS = (7, 9, 4)
_REACH = 5.0  # Ranges at which a kernel has fallen to 1e-11.
_KM_PER_DEGREE = 111.2


class Lattice(NamedTuple):
    """Knots at every combination of these latitudes, longitudes (degrees) and times (years)."""

    lat: np.ndarray
    lon: np.ndarray
    time: np.ndarray

    @property
    def places(self) -> int:
        return self.lat.size * self.lon.size

    def squared_distances(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Squared great-circle distances in km2, shaped (place, knot)."""
        if self.places == 1:  # One place, or none named: the term varies in time alone.
            return np.zeros((lat.size, 1))
        knot_lat, knot_lon = (x.ravel() for x in np.meshgrid(self.lat, self.lon, indexing="ij"))
        knots = sphere.unit_vectors(knot_lat, knot_lon)
        return np.square(sphere.great_circle(sphere.unit_vectors(lat, lon), knots))

    def squared_lags(self, times: np.ndarray) -> np.ndarray:
        """Squared time differences, shaped (time, knot)."""
        if self.time.size == 1:  # The term is constant in time.
            return np.zeros((times.size, 1))
        return np.square(times[:, None] - self.time)

    def extended(self, times: np.ndarray, time_range: float) -> Lattice:
        """Continue the time knots, at the same spacing, as far as any kernel reaches ``times``."""
        if self.time.size == 1:
            return self
        start, step = self.time[0], self.time[1] - self.time[0]
        first = math.floor((times.min() - _REACH * time_range - start) / step)
        last = math.ceil((times.max() + _REACH * time_range - start) / step)
        return self._replace(time=start + step * np.arange(first, last + 1))

    def range_bounds(self) -> np.ndarray:
        """Lower and upper bounds of the spatial (km) and the temporal range, shaped (2, 2).

        A kernel much narrower than the knots' spacing makes isolated bumps, whose variance dips
        between knots. One much wider than the domain cannot be told from a constant.
        """
        bounds = np.ones((2, 2))
        if self.places > 1:
            widest = math.cos(math.radians(np.abs(self.lat).min()))
            steps = _KM_PER_DEGREE * np.array([_step(self.lat), widest * _step(self.lon)])
            extent = math.hypot(steps[0] * self.lat.size, steps[1] * self.lon.size)
            bounds[0] = 0.5 * steps.max(), min(extent, 180 * _KM_PER_DEGREE)
        if self.time.size > 1:
            bounds[1] = 0.75 * _step(self.time), 2 * np.ptp(self.time)
        return bounds


def factor(squared: np.ndarray, scale: float) -> np.ndarray:
    """One factor of the kernel, exp(-d^2 / scale^2), from the squared distances."""
    exponent = squared * (-1 / scale**2)
    # Products of smaller numbers would be subnormal, which slows BLAS a hundredfold.
    return np.exp(np.maximum(exponent, -100.0, out=exponent), out=exponent)


def span(lat: np.ndarray, lon: np.ndarray, times: np.ndarray, counts: tuple[int, ...]) -> Lattice:
    """Spread ``counts`` knots in latitude, longitude and time over the data.

    No axis gets more knots than the data have distinct values along it.
    """
    lats, lons = np.unique(lat.round(4)), np.unique((lon % 360).round(4) % 360)
    n_lat, n_lon, n_time = np.minimum(counts, [lats.size, lons.size, times.size])
    gaps = np.diff(lons, append=lons[0] + 360)
    widest = int(gaps.round(3).argmax())
    if gaps[widest] < 360 / counts[1]:
        knot_lon = 360 / n_lon * np.arange(n_lon)
    else:
        west = lons[(widest + 1) % lons.size]
        knot_lon = _centres(west, west + 360 - gaps[widest], n_lon)
    knot_time = np.linspace(times.min(), times.max(), n_time)
    return Lattice(_centres(lats[0], lats[-1], n_lat), knot_lon, knot_time)


def _centres(low: float, high: float, count: int) -> np.ndarray:
    # Not the edges: on a globe a whole row of knots would meet at each pole.
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _step(knots: np.ndarray) -> float:
    return float(knots[1] - knots[0]) if knots.size > 1 else 0.0
