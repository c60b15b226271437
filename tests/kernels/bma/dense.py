"""The model written out with dense matrices, sharing no code with the package."""

import numpy as np


def kernel_matrix(points, knots, kappa, space_range, time_range):
    """Rows for `points` (time, lat, lon), columns for the lattice of `knots` (lat, lon, time)."""
    time, lat, lon = (np.ravel(x)[:, None] for x in points)
    knot_lat, knot_lon, knot_time = (x.ravel() for x in np.meshgrid(*knots))
    phi, knot_phi = np.radians(lat), np.radians(knot_lat)
    haversine = np.sin((phi - knot_phi) / 2) ** 2
    haversine += np.cos(phi) * np.cos(knot_phi) * np.sin(np.radians(lon - knot_lon) / 2) ** 2
    distance = 2 * 6371 * np.arcsin(np.sqrt(np.minimum(haversine, 1)))
    exponent = (distance / space_range) ** 2 + ((time - knot_time) / time_range) ** 2
    return np.sqrt(kappa) * np.exp(-exponent)


def points_of(times, lat, lon):
    return np.broadcast_arrays(times[:, None], lat, lon)


def covariance(data, knots, psi, *delta):
    seen = np.isfinite(data.obs)
    points = [x[seen] for x in points_of(data.times, data.lat, data.lon)]
    kernel = kernel_matrix(points, knots, *delta)
    return psi * np.eye(len(kernel)) + kernel @ kernel.T


def log_density(residual, covariance):
    log_det = np.linalg.slogdet(2 * np.pi * covariance)[1]
    return -0.5 * (log_det + residual @ np.linalg.solve(covariance, residual))
