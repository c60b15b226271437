"""Means that skip missing values and add in a fixed order, so that chunking changes no bit."""

from __future__ import annotations

import numpy as np

from xclimens.kernels.jit import kernel

# A month with more missing than this would bias its season through the annual cycle.
_MONTH_COVERAGE = 0.9


def mean_of_present(values: np.ndarray, least: int = 1) -> np.ndarray:
    """The mean over the last axis of the values that are not NaN; NaN with under ``least``."""
    total = np.zeros(values.shape[:-1])
    count = np.zeros(values.shape[:-1], np.int64)
    if values.shape[-1] > total.size:  # A running sum adds in the same order as the loop below.
        present = ~np.isnan(values)
        total += np.cumsum(np.where(present, values, 0.0), axis=-1, dtype=float)[..., -1]
        count += present.sum(axis=-1)
    else:
        for k in range(values.shape[-1]):
            present = ~np.isnan(values[..., k])
            total += np.where(present, values[..., k], 0.0)
            count += present
    return np.where(count >= max(least, 1), total / np.maximum(count, 1), np.nan)


def season_means(
    values: np.ndarray, axis: int, edges: np.ndarray, weight: np.ndarray, length: np.ndarray
) -> np.ndarray:
    """Weighted means of seasons along ``axis``, NaN where one of a season's months is lacking.

    Month m of season s holds the steps from ``edges[s, m, 0]`` up to ``edges[s, m, 1]``. Their
    ``weight`` adds up to ``length[s, m]`` when none is missing.
    """
    # Work in the array's own memory order, so that a transposed input is not shuffled.
    order = np.argsort([-abs(stride) for stride in values.strides], kind="stable")
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    stored = np.ascontiguousarray(values.transpose(order), dtype)
    at = int(np.flatnonzero(order == axis)[0])
    before, after = stored.shape[:at], stored.shape[at + 1 :]
    cube = stored.reshape(int(np.prod(before)), stored.shape[at], int(np.prod(after)))
    cube.flags.writeable = False  # One compiled signature, whether or not the input is writable.
    means = np.zeros((cube.shape[0], len(edges), cube.shape[2]))
    _season_means(cube, edges, weight, length, means, np.zeros((2, cube.shape[2])))
    return means.reshape(*before, len(edges), *after).transpose(np.argsort(order))


@kernel
def _season_means(
    values: np.ndarray,
    edges: np.ndarray,
    weight: np.ndarray,
    length: np.ndarray,
    means: np.ndarray,
    work: np.ndarray,
) -> None:
    in_month, in_season = work[0], work[1]
    cells = values.shape[2]
    for p in range(values.shape[0]):
        for s in range(edges.shape[0]):
            total = means[p, s]
            for m in range(edges.shape[1]):
                for t in range(edges[s, m, 0], edges[s, m, 1]):
                    row, w = values[p, t], weight[t]
                    for q in range(cells):
                        present = row[q] == row[q]
                        total[q] += w * row[q] if present else 0.0
                        in_month[q] += w if present else 0.0
                for q in range(cells):
                    enough = in_month[q] >= _MONTH_COVERAGE * length[s, m]
                    in_season[q] += in_month[q] if enough else np.nan
                    in_month[q] = 0.0
            for q in range(cells):
                total[q] /= in_season[q]
                in_season[q] = 0.0
