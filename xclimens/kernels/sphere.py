"""Distances on the Earth, taken as a sphere."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

EARTH_RADIUS = 6371.0  # km


def unit_vectors(lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """Points on the unit sphere, shaped (..., 3), from degrees north and east."""
    phi, lam = np.broadcast_arrays(
        np.radians(np.asarray(lat, float)), np.radians(np.asarray(lon, float))
    )
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def chordal(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Straight-line distances in km between unit vectors ``a`` (n, 3) and ``b`` (m, 3)."""
    # Differences, not 2 - 2 a.b, which loses half the digits between close points.
    return EARTH_RADIUS * np.sqrt(sum((a[:, None, k] - b[None, :, k]) ** 2 for k in range(3)))


def great_circle(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Distances in km along the surface between unit vectors ``a`` (n, 3) and ``b`` (m, 3)."""
    return 2 * EARTH_RADIUS * np.arctan2(chordal(a, b), chordal(a, -b))
