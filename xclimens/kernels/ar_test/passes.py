"""What the compiled passes over the data share, and the first of them, for the means.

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
from xclimens.kernels.jit import kernel
from xclimens.kernels.lanes import (
    WIDTH,
    add_to,
    aligned,
    full,
    load,
    load_some,
    prefetch,
    store,
    where,
)

Index = NDArray[np.int64]

#: After a season: go on summing; add the sums to the totals; or drop them, because those steps
#: only supplied the lags of the next.
CONTINUE, FLUSH, DISCARD = 0, 1, 2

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


@kernel
def flush(partial: Array, high: Array, low: Array) -> None:
    """Move ``partial`` into a total, keeping the rounding error (Knuth's two-sum)."""
    for j in range(0, len(high), WIDTH):
        old, new = load(high, j), load(partial, j)
        taken = (old + new) - old
        store(high, j, old + new)
        add_to(low, j, (old - ((old + new) - taken)) + (new - taken))
        store(partial, j, full(0))


@kernel
def _tally(
    x: np.ndarray, offset: Index, start: int, end: int, sums: Array, counts: Array, seen: Array
) -> None:
    """Add the steps from ``start`` up to ``end`` to each cell's sum and count.

    ``seen`` holds each cell's count of zeros, least value and greatest value.
    """
    cells = len(sums)
    for t in range(start, end, _BATCH):
        stop = min(t + _BATCH, end)
        # As many steps of the next batch are sent for meanwhile.
        now, ahead = offset[t:stop], offset[min(stop, len(offset) - (stop - t)) :]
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
                flush(work[g], sums[0, g], sums[1, g])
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
                flush(partial[k], sums[0, k], sums[1, k])
