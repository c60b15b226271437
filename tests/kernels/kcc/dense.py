"""The formulas of `kcc` with full matrices over the years."""

import numpy as np

from xclimens.kernels.smoother import penalty


def smooth(values):
    """Whittaker's smoother of one series, from its first value to its last."""
    held = np.flatnonzero(~np.isnan(values))
    inner = values[held[0] : held[-1] + 1]
    second = np.diff(np.eye(len(inner)), 2, axis=0)
    system = np.diag(~np.isnan(inner) * 1.0) + penalty() * second.T @ second
    found = np.linalg.solve(system, np.nan_to_num(inner))
    return np.pad(found, (held[0], len(values) - 1 - held[-1]), "edge")


def ar1(years, variance, memory):
    return variance * memory ** np.abs(np.subtract.outer(years, years))


def walk(years, step):
    return step * np.minimum.outer(years, years)


def contrasts(count):
    """Differences, which an unknown level does not change."""
    return np.diff(np.eye(count), axis=0)
