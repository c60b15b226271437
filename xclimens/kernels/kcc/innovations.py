"""The Kalman filter that whitens a yearly record."""

from __future__ import annotations

import math

import numpy as np

from xclimens.kernels.jit import kernel


def whiten(
    values: np.ndarray, seen: np.ndarray, variance: np.ndarray, memory: np.ndarray, walk: np.ndarray
) -> np.ndarray:
    """Standardised innovations, whose products over the years are ``u' Q v``.

    Q is the precision, in the years ``seen``, of an unknown level plus a random walk with steps
    of variance ``walk`` plus an AR(1) process with that ``variance`` and lag-one correlation
    ``memory``. The first year seen only sets the level, and it and the years not seen give zeros.
    """
    out = np.zeros(values.shape)
    _whiten(*map(np.ascontiguousarray, (values, seen, variance, memory, walk, out)))
    return out


@kernel
def _whiten(
    values: np.ndarray,
    seen: np.ndarray,
    variance: np.ndarray,
    memory: np.ndarray,
    walk: np.ndarray,
    out: np.ndarray,
) -> None:
    cells, years, columns = values.shape
    level = np.empty(columns)
    for c in range(cells):
        before, doubt = -1, variance[c]  # The last year seen, and the variance of the level then.
        for t in range(years):
            if not seen[c, t]:
                continue
            if before < 0:
                for j in range(columns):
                    level[j] = values[c, t, j]
            else:
                kept, steps = memory[c] ** (t - before), walk[c] * (t - before)
                shared = (1 - kept) * doubt + steps
                total = (1 - kept) ** 2 * doubt + steps + variance[c] * (1 - kept * kept)
                rate, scale = shared / total, 1 / math.sqrt(total)
                for j in range(columns):
                    surprise = values[c, t, j] - kept * values[c, before, j] - (1 - kept) * level[j]
                    level[j] += rate * surprise
                    out[c, t, j] = scale * surprise
                doubt += steps - shared * rate
            before = t
