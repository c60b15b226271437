"""Whittaker's smoother of yearly series (cell, year, column), and the years that stray from it."""

from __future__ import annotations

import math

import numpy as np

from xclimens.kernels.jit import kernel
from xclimens.kernels.means import mean_of_present

#: The smoother halves a wave of this many years.
PERIOD = 100.0
# A stray year lies this many standard deviations out, and so many times as far as in any run.
_STRAY, _BEYOND_RUNS = 6.0, 1.5


def penalty(period: float = PERIOD) -> float:
    """The weight of the second differences in a smoother that halves a wave of ``period`` years."""
    return (2 * math.sin(math.pi / period)) ** -4


def gain(frequency: np.ndarray) -> np.ndarray:
    """What :func:`smooth` leaves of a wave of ``frequency`` radians a year, away from the ends."""
    return 1 / (1 + penalty() * (2 * np.sin(frequency / 2)) ** 4)


def smooth(values: np.ndarray, period: float = PERIOD) -> np.ndarray:
    """Minimise the squared error plus the :func:`penalty` times the squared second differences.

    Gaps are bridged, and the curve is held level before the first value and after the last. A
    series with no values gives zeros.
    """
    _, years, columns = values.shape
    out, work = np.empty(values.shape), np.zeros((6, years + 4, columns))
    ends = np.empty((2, columns), np.int64)
    _smooth(np.ascontiguousarray(values), penalty(period), out, work, ends)
    return out


def stray_year(obs: np.ndarray, runs: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The position of a year in ``seen`` whose observation no run comes near; else NaN."""

    def distance(values: np.ndarray, years: np.ndarray) -> np.ndarray:
        values = np.where(years[..., None], values, np.nan)
        away = np.abs(values - smooth(values))
        sd = np.sqrt(np.pi / 2) * mean_of_present(away.swapaxes(1, 2))[:, None]
        return np.divide(away, sd, out=np.zeros(away.shape), where=away > 0)

    own = distance(obs, seen)[..., 0]
    worst = own.max(axis=1)
    if (stray := worst > _STRAY).any():
        theirs = distance(runs[stray].reshape(stray.sum(), runs.shape[1], -1), seen[stray])
        stray[stray] = worst[stray] > _BEYOND_RUNS * theirs.max(axis=(1, 2))
    return np.where(stray, own.argmax(axis=1), np.nan)


@kernel
def _smooth(
    values: np.ndarray, penalty: float, out: np.ndarray, work: np.ndarray, ends: np.ndarray
) -> None:
    cells, years, columns = values.shape
    # The factors L D L' of the five-banded system. Row t + 2 is year t, with zeros on either side.
    near, far, inverse, x, first, last = work[0], work[1], work[2], work[3], ends[0], ends[1]
    for c in range(cells):
        differing = 0  # Neighbouring cells mostly have the same gaps, and so the same factors.
        for t in range(years):
            for j in range(columns):
                differing += math.isnan(values[c, t, j]) != math.isnan(values[max(c - 1, 0), t, j])
        if c == 0 or differing:
            _factorise(values[c], penalty, work, first, last)
        for k in range(2, years + 2):
            for j in range(columns):
                value = 0.0 if math.isnan(values[c, k - 2, j]) else values[c, k - 2, j]
                x[k, j] = value - near[k - 1, j] * x[k - 1, j] - far[k - 2, j] * x[k - 2, j]
        for k in range(years + 1, 1, -1):
            for j in range(columns):
                value = x[k, j] * inverse[k, j] - near[k, j] * x[k + 1, j] - far[k, j] * x[k + 2, j]
                x[k, j] = out[c, k - 2, j] = value
        for j in range(columns):
            for t in range(first[j]):
                out[c, t, j] = x[first[j] + 2, j]
            for t in range(last[j] + 1, years):
                out[c, t, j] = x[last[j] + 2, j]


@kernel
def _factorise(
    values: np.ndarray, penalty: float, work: np.ndarray, first: np.ndarray, last: np.ndarray
) -> None:
    """For one cell's gaps: the two bands of L, 1 / D, and each column's first and last year."""
    years, columns = values.shape
    near, far, inverse, weight, pivot = work[0], work[1], work[2], work[4], work[5]
    for j in range(columns):
        first[j], last[j] = years, -1
        for t in range(years):
            if not math.isnan(values[t, j]):
                first[j], last[j] = min(first[j], t), t
    for t in range(years):
        k = t + 2
        for j in range(columns):
            weight[k, j] = penalty if first[j] <= t <= last[j] - 2 else 0.0
            own = 0.0 if math.isnan(values[t, j]) and first[j] <= t <= last[j] else 1.0
            a, b = near[k - 1, j], far[k - 2, j]
            diagonal = own + weight[k, j] + 4 * weight[k - 1, j] + weight[k - 2, j]
            pivot[k, j] = diagonal - a * a * pivot[k - 1, j] - b * b * pivot[k - 2, j]
            inverse[k, j] = 1 / pivot[k, j]
            beside = -2 * (weight[k, j] + weight[k - 1, j])
            near[k, j] = (beside - a * far[k - 1, j] * pivot[k - 1, j]) * inverse[k, j]
            far[k, j] = weight[k, j] * inverse[k, j]
