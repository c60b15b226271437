"""The second pass over the data, on its residuals. See :mod:`passes` for the conventions."""

from __future__ import annotations

import numpy as np

from xclimens.kernels.ar_test.fit import Array
from xclimens.kernels.ar_test.passes import (
    BATCH,
    DISCARD,
    FLUSH,
    Index,
    Steps,
    batch,
    flush,
    two_sum,
)
from xclimens.kernels.jit import inline, kernel
from xclimens.kernels.lanes import (
    WIDTH,
    Lanes,
    Rows,
    add_to,
    every,
    full,
    load,
    load_some,
    multiply_add,
    prefetch,
    rows,
    store,
    where,
)

#: The lags that :func:`five_products` sums.
FAST_LAGS = 5
# The rows that :func:`five_products` keeps for each vector of cells: the sums of products, that
# over seasons, the counts of pairs, the season's sum, what its count of values exceeds the present
# run's by, that run's length, and the latest residuals.
_BETWEEN, _PAIRS, _SEASON, _ENDED, _RUN, _PAST, KEPT_ROWS = 6, 7, 13, 14, 15, 16, 21


@kernel
def five_products(
    x: np.ndarray,
    offset: Index,
    steps: Steps,
    level: Array,
    slope: Array,
    sums: Array,
    pairs: Array,
    work: Array,
) -> None:
    """:func:`lagged_products` for five lags, which fit in the processor's registers.

    ``work`` is zeros (vector of cells, ``KEPT_ROWS``, ``WIDTH``).
    """
    for s in range(len(steps.closing)):
        end = steps.edges[s + 1]
        for t in range(steps.edges[s], end, BATCH):
            now, ahead = batch(offset, t, end)
            for k in range(len(work)):
                w, j = rows(work[k]), k * WIDTH
                _advance(w, x, now, ahead, steps, t, level, slope, j)
                if t + BATCH >= end:
                    _close_season(w, steps.closing[s], sums, j)
    for k in range(len(work)):
        w, j = rows(work[k]), k * WIDTH
        _count_pairs(w, w[_RUN], 1.0)
        for lag in range(FAST_LAGS + 1):
            add_to(pairs, (lag, j), w[_PAIRS + lag])


@inline
def _advance(
    w: Rows,
    x: np.ndarray,
    now: Index,
    ahead: Index,
    steps: Steps,
    start: int,
    level: Array,
    slope: Array,
    j: int,
) -> None:
    """Take a batch of the vector of cells from ``j`` on into its rows ``w``."""
    c0, c1, c2, c3, c4, c5 = w[0], w[1], w[2], w[3], w[4], w[5]
    e1, e2, e3, e4, e5 = w[_PAST], w[_PAST + 1], w[_PAST + 2], w[_PAST + 3], w[_PAST + 4]
    season, run, fall, zero = w[_SEASON], w[_RUN], 0 - load(slope, j), full(0)
    valid = run > 0
    for u in range(len(now)):
        prefetch(x, ahead[u] + j)
        value, t = load_some(x, now[u] + j, len(slope) - j), np.uint64(start + u)
        was_valid, valid = valid, value == value
        e = multiply_add(fall, full(steps.time[t]), value - load(level, (steps.group[t], j)))
        e = where(valid, e, zero)
        if not (steps.follows[t] and every(valid | ~was_valid)):
            kept = where(valid, full(1.0 * steps.follows[t]), zero)
            _count_pairs(w, run * (1 - kept), 1.0)
            w[_ENDED] += run * (1 - kept)
            e1, e2, e3, e4, e5 = kept * e1, kept * e2, kept * e3, kept * e4, kept * e5
            run *= kept
        c0, c1, c2 = multiply_add(e, e, c0), multiply_add(e, e1, c1), multiply_add(e, e2, c2)
        c3, c4, c5 = multiply_add(e, e3, c3), multiply_add(e, e4, c4), multiply_add(e, e5, c5)
        season, run = season + e, where(valid, run + 1, run)
        e1, e2, e3, e4, e5 = e, e1, e2, e3, e4
    w[0], w[1], w[2], w[3], w[4], w[5] = c0, c1, c2, c3, c4, c5
    w[_PAST], w[_PAST + 1], w[_PAST + 2], w[_PAST + 3], w[_PAST + 4] = e1, e2, e3, e4, e5
    w[_SEASON], w[_RUN] = season, run


@inline
def _count_pairs(w: Rows, run: Lanes, times: float) -> None:
    """Count the pairs at each lag in a ``run`` of so many values."""
    for lag in range(FAST_LAGS + 1):
        w[_PAIRS + lag] += where(run > lag, (run - lag) * times, full(0))


@inline
def _close_season(w: Rows, closing: int, sums: Array, j: int) -> None:
    season, n = w[_SEASON], w[_ENDED] + w[_RUN]
    w[_BETWEEN] += where(n > 0, season * season / n, full(0))
    w[_SEASON], w[_ENDED] = full(0), 0 - w[_RUN]
    if closing == DISCARD:
        for k in range(_SEASON):
            w[k] = full(0)
        _count_pairs(w, w[_RUN], -1.0)  # They will be counted with the rest of their run.
    elif closing == FLUSH:
        for k in range(_PAIRS):
            high, error = two_sum(load(sums, (0, k, j)), w[k])
            store(sums, (0, k, j), high)
            add_to(sums, (1, k, j), error)
            w[k] = full(0)


@kernel
def lagged_products(
    x: np.ndarray,
    offset: Index,
    steps: Steps,
    level: Array,
    slope: Array,
    sums: Array,
    pairs: Array,
) -> None:
    """Add to the sums of lagged products of x - level - slope t, and to their counts.

    No product crosses a gap or a missing value (22). The last row of ``sums`` is the sum over
    seasons of a season's count times its squared mean residual.
    """
    lags, cells = pairs.shape
    partial = np.zeros((lags + 1, cells))
    past = np.zeros((lags + 2, cells))  # A ring of residuals, then the season's sum and count.
    season, n = past[lags], past[lags + 1]
    run = np.zeros(cells, np.int32)  # How many values in a row end at this step.
    for s in range(len(steps.closing)):
        counted = lags if steps.closing[s] != DISCARD else 0
        for t in range(steps.edges[s], steps.edges[s + 1]):
            row, m = x[offset[t] :], level[steps.group[t]]
            e, time, follows = past[t % lags], steps.time[t], steps.follows[t]
            for j in range(cells):
                valid = row[j] == row[j]
                residual = row[j] - m[j] - slope[j] * time
                e[j] = residual if valid else 0.0
                run[j] = (run[j] * follows + 1) * valid
                season[j] += e[j]
                n[j] += valid
            for k in range(counted):
                earlier, total, count = past[(t - k) % lags], partial[k], pairs[k]
                for j in range(cells):
                    product = e[j] * earlier[j]
                    total[j] += product if run[j] > k else 0.0
                    count[j] += run[j] > k
        for j in range(cells):
            if counted and n[j]:
                partial[lags, j] += season[j] * season[j] / n[j]
            season[j] = n[j] = 0.0
        if steps.closing[s] == FLUSH:
            for k in range(lags + 1):
                flush(partial[k], sums[0, k], sums[1, k])


@kernel
def season_moments(
    x: np.ndarray, offset: Index, steps: Steps, level: Array, slope: Array, sums: Array
) -> None:
    """Add to the sums of the seasonal means and of their squares, both about ``level[0]``.

    A seasonal mean is the mean residual plus that of the annual cycle, so that it is the plain
    mean of a complete season, and missing days do not let the cycle in as noise.
    """
    cells = len(slope)
    work = np.zeros((5, cells))
    residual, days, cycle, first, second = work[0], work[1], work[2], work[3], work[4]
    for s in range(len(steps.closing)):
        if steps.closing[s] == DISCARD:
            continue
        length = 0.0
        for t in range(steps.edges[s], steps.edges[s + 1]):
            row, m, origin = x[offset[t] :], level[steps.group[t]], level[0]
            weight, time = steps.weight[t], steps.time[t]
            length += weight
            for j in range(cells):
                valid = row[j] == row[j]
                e = row[j] - m[j] - slope[j] * time
                residual[j] += weight * e if valid else 0.0
                days[j] += weight if valid else 0.0
                cycle[j] += weight * (m[j] - origin[j])
        for j in range(cells):
            mean = residual[j] / days[j] + cycle[j] / length if days[j] else 0.0
            first[j] += mean
            second[j] += mean * mean
            residual[j] = days[j] = cycle[j] = 0.0
        if steps.closing[s] == FLUSH:
            flush(first, sums[0, 0], sums[1, 0])
            flush(second, sums[0, 1], sums[1, 1])
