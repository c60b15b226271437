"""The error of a mean of yearly values whose memory is unknown, and may be long.

A memory is a first-order autoregression with coefficient rho, which holds a share s of the
variance, plus white noise: years k apart have the correlation s rho**k. A Kalman filter gives each
memory's restricted likelihood in time proportional to the years, whatever the gaps. The error is
then averaged over the memories. Cells are the last axis.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xclimens.kernels.ar_test.fit import ROUNDING, Array, Lagged, chosen_order
from xclimens.kernels.ar_test.passes import Index
from xclimens.kernels.ar_test.yearly import add_rows, residuals
from xclimens.kernels.jit import kernel
from xclimens.kernels.lanes import WIDTH, full, load, multiply_add, store, where

# Pure autoregressions, a fixed ratio apart in the variance of a long mean; then slow ones under
# white noise, which stand for the ocean.
_STEPS = np.r_[-0.7, np.arange(-3, 13) * 0.15, 2.2]
RHO = np.r_[np.tanh(_STEPS), 0.85, 0.85, 0.96, 0.96, 0.96, 0.96]
SHARE = np.r_[np.ones(len(_STEPS)), 0.25, 0.55, 0.15, 0.35, 0.6, 0.8]
# Chosen on the control runs of five models; benchmarks/ar_control_runs.py checks it on others.
_PURE = 0.21 * np.exp(-12 * (_STEPS - 0.05) ** 2) + 0.007
PRIOR = np.r_[_PURE, 0.003, 0.003, 0.003, 0.04, 0.07, 0.04]
_COUNT = len(RHO)

# A series is persistent if its mean keeps this share of a single year's variance, as 3% of the
# windows of those control runs do.
_PERSISTENT = 0.4

# What a memory implies for one pattern of missing years: the logarithm of the likelihood's two
# determinants, and the share of a single year's variance that the mean keeps. Then, for each member
# and a unit variance, the covariance of the mean with its autoregression in the first year and in
# the last, over that autoregression's standard deviation.
_LOG_DET, _KEPT, _ENDS = range(3)
# The most cells that go through the filter together, so that their values stay in the cache.
_TOGETHER = 1024


class Evidence(NamedTuple):
    """What one sample says under each memory; NaN in a cell that cannot be fitted."""

    #: (memory, cell): the variance of a single year.
    scale: Array
    #: The degrees of freedom of ``scale``, if the memory were known.
    dof: Array
    #: The order that BIC gives a plain autoregression of the yearly values.
    order: Array
    #: (pattern, row named above, memory), and each cell's pattern.
    implied: Array
    pattern: Index

    def row(self, row: int) -> Array:
        """One row of ``implied``, in a shape that broadcasts to (memory, cell)."""
        found = self.implied[:, row].T
        return found if len(self.implied) == 1 else np.take(found, self.pattern, axis=1)


class MeanError(NamedTuple):
    """The error of a mean, or of a difference of two, as a scaled t distribution."""

    se: Array
    dof: Array
    persistent: np.ndarray


def weigh(values: Array, peak: Array, *, detrend: bool, fewest: int, lags: int) -> Evidence:
    """The evidence of ``values`` (member, year, cell), whose members share a mean and a trend.

    A cell needs ``fewest`` values, and must vary by more than the rounding error of ``peak``.
    """
    members, years, cells = values.shape
    time = np.tile(np.arange(years), members) if detrend else None
    rows = np.ascontiguousarray(values).reshape(-1, cells)
    residual = residuals(rows, time).reshape(values.shape)
    products, pairs = np.zeros((2, lags + 1, cells))
    _lagged(residual, products, pairs)
    n = pairs[0]
    usable = (n >= fewest + detrend) & (products[0] > n * (ROUNDING * peak) ** 2)
    dof = np.where(usable, n - 1 - detrend, np.nan)
    scale, pattern = np.full((_COUNT, cells), np.nan), np.zeros(cells, np.int64)
    implied = np.zeros((cells, _ENDS + 2 * members, _COUNT))
    count = _weigh(residual, dof, detrend, scale, implied, pattern, np.empty((members, years, 4)))
    order = chosen_order(Lagged(products, pairs))
    return Evidence(scale, dof, order, implied[: max(count, 1)], pattern)


def mean_error(samples: Sequence[Evidence], gap: float = math.inf) -> MeanError:
    """The error of one sample's mean, or of the difference of two that are ``gap`` years apart.

    The samples are in the order of time. They share their memory, and not their variance. Under
    each memory the error's variance has an inverse gamma distribution. The t is that of the one
    inverse gamma which has the mean variance and the mean precision of their mixture.
    """
    deviance = -2 * np.log(PRIOR)[:, None] + sum(one.row(_LOG_DET) for one in samples)
    variance = squares = np.zeros(())
    for one in samples:
        deviance = deviance + one.dof * np.log(one.scale)
        part = one.scale * one.row(_KEPT)
        variance, squares = variance + part, squares + part * part * (2 / one.dof)
    weight = np.exp(0.5 * (deviance.min(axis=0) - deviance))
    weight /= add_rows(weight)
    certainty = 1 - squares / (variance * variance)
    if math.isfinite(gap):
        first, second = samples
        heads = range(_ENDS, first.implied.shape[1], 2)
        shared = sum(first.row(head + 1) * second.row(head) for head in heads)
        variance -= np.sqrt(first.scale * second.scale) * (2 * RHO[:, None] ** (gap + 1) * shared)
    precision = add_rows(weight / variance)
    product = precision * add_rows(weight * variance / certainty)
    kept = np.max([add_rows(weight * one.row(_KEPT)) for one in samples], axis=0)
    return MeanError(precision**-0.5, 2 * product / (product - 1), kept > _PERSISTENT)


@kernel
def _lagged(residual: Array, products: Array, pairs: Array) -> None:
    """Sum and count the lagged products that cross no missing year."""
    members, years, cells = residual.shape
    for j in range(0, cells, WIDTH):
        for lag in range(len(pairs)):
            total = count = full(0)
            for m in range(members):
                run = full(0)
                for t in range(years):
                    now, earlier = (
                        load(residual, (m, t, j)),
                        load(residual, (m, max(t - lag, 0), j)),
                    )
                    run = where(now == now, run + 1, full(0))
                    total = where(run > lag, total + now * earlier, total)
                    count = where(run > lag, count + 1, count)
            store(products, (lag, j), total)
            store(pairs, (lag, j), count)


@kernel
def _same_years(residual: Array, i: int, j: int) -> bool:
    same = True
    for m in range(residual.shape[0]):
        for t in range(residual.shape[1]):
            a, b = residual[m, t, i], residual[m, t, j]
            same &= (a == a) == (b == b)
    return same


@kernel
def _design(
    residual: Array, j: int, k: int, detrend: bool, steps: Array, implied: Array
) -> tuple[float, float, float]:
    """Filter a constant and time under memory ``k``, in the years that cell ``j`` has.

    For each member and year, ``steps`` gets the Kalman gain, the innovation's precision, and the
    two innovations times that precision; all are 0 in a missing year. The result is the weighted
    sums of products of the constant and time, the last after taking the constant out of time.
    """
    members, years, _ = residual.shape
    rho, s = RHO[k], SHARE[k]
    n = ll = ls = ss = log_det = pairs = 0.0
    for m in range(members):
        error, level, slope, head, behind, from_start = s, 0.0, 0.0, 0.0, 0.0, 1.0
        for t in range(years):
            behind *= rho
            gain = precision = u = v = 0.0
            if residual[m, t, j] == residual[m, t, j]:
                precision = 1 / (error + (1 - s))
                gain, u, v = error * precision, 1 - level, t - slope
                log_det -= math.log(precision)
                n, pairs, head, behind = n + 1, pairs + behind, head + from_start, behind + 1
            steps[m, t, 0], steps[m, t, 1] = gain, precision
            steps[m, t, 2], steps[m, t, 3] = u * precision, v * precision
            ll, ls, ss = ll + u * u * precision, ls + u * v * precision, ss + v * v * precision
            level, slope = rho * (level + gain * u), rho * (slope + gain * v)
            error = rho * rho * error * (1 - gain) + s * (1 - rho * rho)
            from_start *= rho
        implied[_ENDS + 2 * m, k], implied[_ENDS + 2 * m + 1, k] = head, behind
    for end in range(_ENDS, len(implied)):
        implied[end, k] *= math.sqrt(s) / n
    ss -= ls * ls / ll
    implied[_LOG_DET, k] = log_det + math.log(ll * ss if detrend else ll)
    implied[_KEPT, k] = (n + 2 * s * pairs) / (n * n)
    return ll, ls, ss if detrend else np.inf


@kernel
def _weigh(
    residual: Array,
    dof: Array,
    detrend: bool,
    scale: Array,
    implied: Array,
    pattern: Index,
    steps: Array,
) -> int:
    """Filter neighbouring cells that have the same years together. Count the patterns."""
    members, years, cells = residual.shape
    count = start = previous = 0 * cells  # For a literal 0, Numba would compile its callees anew.
    while start < cells:
        if dof[start] != dof[start]:
            start += 1
            continue
        stop = start + 1
        while stop < min(start + _TOGETHER, cells) and (
            dof[stop] != dof[stop] or _same_years(residual, start, stop)
        ):
            stop += 1
        count += count == 0 or not _same_years(residual, start, previous)
        for k in range(_COUNT):
            ll, ls, ss = _design(residual, start, k, detrend, steps, implied[count - 1])
            rho, found = RHO[k], scale[k, :stop]
            for j in range(start, stop, WIDTH):
                yy = yl = ys = full(0)
                for m in range(members):
                    state = full(0)
                    for t in range(years):
                        gain, precision = steps[m, t, 0], steps[m, t, 1]
                        value = load(residual, (m, t, j)) if precision else state
                        innovation = value - state
                        yy = multiply_add(innovation * precision, innovation, yy)
                        yl = multiply_add(innovation, full(steps[m, t, 2]), yl)
                        ys = multiply_add(innovation, full(steps[m, t, 3]), ys)
                        state = multiply_add(state, full(rho - rho * gain), rho * gain * value)
                mean = yl * (1 / ll)
                trend = ys - mean * ls
                store(found, j, (yy - mean * yl - trend * trend * (1 / ss)) / load(dof, j))
        for j in range(start, stop):
            pattern[j] = count - 1
        previous, start = start, stop
    return count
