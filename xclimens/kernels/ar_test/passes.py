"""The compiled passes over the data: first the means, then products of the residuals.

Each reads ``x[offset[t] + j]`` for step ``t`` and cell ``j``, so the user's array is read in place
and the loops vectorise across cells. Steps come in seasons: season ``s`` is the steps from
``edges[s]`` to ``edges[s + 1]``, and ``closing[s]`` says what happens after it.

No result may depend on how the record was cut up. So sums run in the order of time, with strict
arithmetic, up to fixed points (FLUSH), and those partial sums are added in twice the working
precision, where their order no longer matters. Such a total has the shape (2, ..., cell): a leading
part and what that rounded away.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xclimens.kernels.ar_test.fit import Array
from xclimens.kernels.jit import inline, kernel
from xclimens.kernels.lanes import (
    WIDTH,
    Lanes,
    Rows,
    add_to,
    aligned,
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

Index = NDArray[np.int64]

#: After a season: go on summing; add the sums to the totals; or drop them, because those steps
#: only supplied the lags of the next.
CONTINUE, FLUSH, DISCARD = 0, 1, 2
#: The lags that :func:`five_products` sums.
FAST_LAGS = 5

#: The most cells in one call. Shorter stretches of a row defeat the memory prefetcher.
MOST_CELLS = 4096

# The most steps taken at once, between a load and a store of the running sums. Rows that are a
# power of two apart compete for the same eight places in the cache.
_BATCH = 6


class Steps(NamedTuple):
    """What the passes need to know of the time axis."""

    #: For each step, which mean it has: its calendar month, counted from 0 among those present.
    group: Index
    #: For each step, years from the middle of the sample.
    time: Array
    #: For each step, the days that it stands for; only ratios matter.
    weight: Array
    #: For each step, whether it comes straight after the one before.
    follows: NDArray[np.bool_]
    edges: Index
    closing: Index
    #: For each season, its year, counted from 0.
    year: Index


@inline
def _two_sum(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    """A sum and its rounding error, by Knuth's method."""
    total = a + b
    taken = total - a
    return total, (a - (total - taken)) + (b - taken)


@kernel
def _flush(partial: Array, high: Array, low: Array) -> None:
    """Move ``partial`` into a total."""
    for j in range(0, len(high), WIDTH):
        total, error = _two_sum(load(high, j), load(partial, j))
        store(high, j, total)
        add_to(low, j, error)
        store(partial, j, full(0))


@inline
def _batch(offset: Index, t: int, end: int) -> tuple[Index, Index]:
    """The offsets of the batch from step ``t``, and as many of the next to send for meanwhile."""
    stop = min(t + _BATCH, end)
    return offset[t:stop], offset[min(stop, len(offset) - (stop - t)) :]


@kernel
def _tally(
    x: np.ndarray, offset: Index, start: int, end: int, sums: Array, counts: Array, seen: Array
) -> None:
    """Add the steps from ``start`` up to ``end`` to each cell's sum and count.

    ``seen`` holds each cell's count of zeros, least value and greatest value.
    """
    cells = len(sums)
    for t in range(start, end, _BATCH):
        now, ahead = _batch(offset, t, end)
        for j in range(0, cells, WIDTH):
            total, n = load(sums, j), load(counts, j)
            zeros, least, most = load(seen, (0, j)), load(seen, (1, j)), load(seen, (2, j))
            for u in range(len(now)):
                prefetch(x, ahead[u] + j)
                value = load_some(x, now[u] + j, cells - j)
                valid = value == value
                total, n = where(valid, total + value, total), where(valid, n + 1, n)
                zeros = where(value == 0, zeros + 1, zeros)
                least, most = where(value < least, value, least), where(value > most, value, most)
            store(sums, j, total)
            store(counts, j, n)
            store(seen, (0, j), zeros)
            store(seen, (1, j), least)
            store(seen, (2, j), most)


def nothing_seen(cells: int) -> Array:
    """Each cell's count of zeros, least value and greatest value, before any step is read."""
    seen = aligned(3, cells)
    seen[1], seen[2] = np.inf, -np.inf
    return seen


@kernel
def group_sums(
    x: np.ndarray,
    offset: Index,
    steps: Steps,
    sums: Array,
    counts: Array,
    seen: Array,
    seasons: Array,
    years: NDArray[np.bool_],
    work: Array,
) -> None:
    """Add to each group's sum and count, and to what is :func:`nothing_seen` at first.

    Each season with a value adds 1 to ``seasons``, and is marked in ``years`` (year, cell).
    ``work`` is zeros, with a row for each group and one more.
    """
    groups, cells = counts.shape
    earlier = work[groups]
    for j in range(cells):
        earlier[j], seen[2, j] = seen[2, j], -np.inf
    for s in range(len(steps.closing)):
        if steps.closing[s] == DISCARD:
            continue
        t = steps.edges[s]
        for stop in range(t + 1, steps.edges[s + 1] + 1):
            g = steps.group[t]
            if stop == steps.edges[s + 1] or steps.group[stop] != g:
                _tally(x, offset, t, stop, work[g], counts[g], seen)
                t = stop
        year, most = years[steps.year[s]], seen[2]
        for j in range(cells):
            year[j] |= most[j] > -np.inf
            seasons[j] += most[j] > -np.inf
            earlier[j], most[j] = most[j] if most[j] > earlier[j] else earlier[j], -np.inf
        if steps.closing[s] == FLUSH:
            for g in range(groups):
                _flush(work[g], sums[0, g], sums[1, g])
    for j in range(cells):
        seen[2, j] = earlier[j]


@kernel
def month_sums(
    x: np.ndarray,
    offset: Index,
    edges: Index,
    sums: Array,
    counts: NDArray[np.uint8],
    zeros: NDArray[np.uint8],
    seen: Array,
    n: Array,
) -> None:
    """Sum and count each month's values, and its zeros, from ``edges[m]`` up to ``edges[m + 1]``.

    The range of values in ``seen`` is widened to hold them. ``n`` is a row of zeros to work in.
    """
    for m in range(len(edges) - 1):
        for j in range(0, len(n), WIDTH):
            store(sums, (m, j), full(0))
        _tally(x, offset, edges[m], edges[m + 1], sums[m], n, seen)
        for j in range(0, len(n), WIDTH):
            store(counts, (m, j), load(n, j))
            store(zeros, (m, j), load(seen, (0, j)))
            store(n, j, full(0))
            store(seen, (0, j), full(0))


@kernel
def trend_sums(x: np.ndarray, offset: Index, steps: Steps, sums: Array) -> None:
    """Add to each group's sum of t, and in the last two rows to the sums of t t and of t x."""
    _, count, cells = sums.shape
    partial = np.zeros((count, cells))
    tt, tx = partial[count - 2], partial[count - 1]
    for s in range(len(steps.closing)):
        if steps.closing[s] == DISCARD:
            continue
        for t in range(steps.edges[s], steps.edges[s + 1]):
            row, time = x[offset[t] : offset[t] + cells], steps.time[t]
            total = partial[steps.group[t]]
            for j in range(cells):
                valid = row[j] == row[j]
                total[j] += time if valid else 0.0
                tt[j] += time * time if valid else 0.0
                tx[j] += time * row[j] if valid else 0.0
        if steps.closing[s] == FLUSH:
            for k in range(count):
                _flush(partial[k], sums[0, k], sums[1, k])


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
        for t in range(steps.edges[s], end, _BATCH):
            now, ahead = _batch(offset, t, end)
            for k in range(len(work)):
                w, j = rows(work[k]), k * WIDTH
                _advance(w, x, now, ahead, steps, t, level, slope, j)
                if t + _BATCH >= end:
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
            high, error = _two_sum(load(sums, (0, k, j)), w[k])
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
                _flush(partial[k], sums[0, k], sums[1, k])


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
            _flush(first, sums[0, 0], sums[1, 0])
            _flush(second, sums[0, 1], sums[1, 1])
