"""The second pass over the data, on its residuals. See :mod:`passes` for the conventions.

These loops are left to LLVM's vectoriser. Lanes would need more registers than processors without
AVX-512 have, and take over twice as long there.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64
from numba.extending import intrinsic
from numpy.typing import NDArray

from xclimens.kernels.ar_test.fit import Array
from xclimens.kernels.ar_test.passes import DISCARD, FLUSH, MOST_CELLS, Index, Steps, flush
from xclimens.kernels.jit import inline, kernel

#: The lags that :func:`complete_products` sums.
FAST_LAGS = 5

# Steps taken at once, between a load and a store of the running sums. It divides a 30-day month.
# Batches are written out in halves: left to unroll a loop, LLVM may decline, at ten times the cost.
_BATCH = 10
_Five = tuple[Any, Any, Any, Any, Any]
# Running sums are rows of one flat array, a constant distance apart, which shows LLVM that they do
# not overlap. The 8 keeps the rows in separate cache sets.
_ROW = MOST_CELLS + 8
_BETWEEN, _SEASON, _HISTORY = 6 * _ROW, 7 * _ROW, 8 * _ROW


def _multiply_add(typing_context: Any, total: Any, a: Any, b: Any) -> Any:
    """``total + a * b``, in one instruction if the processor has it.

    Fast-math flags would leave the compiler to fuse some loops and not others.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        double = values[0].type
        kind = ir.FunctionType(double, [double] * 3)
        fused = builder.module.declare_intrinsic("llvm.fmuladd", [double], kind)
        return builder.call(fused, [*values[1:], values[0]])

    return float64(float64, float64, float64), generate


_plus_product: Any = intrinsic(_multiply_add)


@inline
def _batch_fits(steps: Steps, t: int, end: int) -> bool:
    """Whether a batch of steps from ``t`` ends by ``end``, is unbroken and has one mean."""
    if t + _BATCH > end:
        return False
    fits = True
    for u in range(t + 1, t + _BATCH):
        fits &= steps.follows[u] and steps.group[u] == steps.group[t]
    return fits


@inline
def _five(a: np.ndarray, t: int) -> _Five:
    """Half a batch of ``a``, as a tuple so that it stays in registers."""
    return a[t], a[t + 1], a[t + 2], a[t + 3], a[t + 4]


@inline
def _at(x: np.ndarray, offset: int, j: int) -> float:
    # Unsigned, or Numba's test for a negative index would stop the loop from vectorising.
    return x[np.uint64(offset + j)]


_State = tuple[float, float, float, float, float, float, float, float, float, float, float, float]


@inline
def _load(w: Array, j: int) -> _State:
    return (
        w[j], w[j + _ROW], w[j + 2 * _ROW], w[j + 3 * _ROW], w[j + 4 * _ROW], w[j + 5 * _ROW],
        w[j + _SEASON], w[j + _HISTORY], w[j + _HISTORY + _ROW], w[j + _HISTORY + 2 * _ROW],
        w[j + _HISTORY + 3 * _ROW], w[j + _HISTORY + 4 * _ROW],
    )  # fmt: skip


@inline
def _store(w: Array, j: int, state: _State) -> None:
    (
        w[j], w[j + _ROW], w[j + 2 * _ROW], w[j + 3 * _ROW], w[j + 4 * _ROW], w[j + 5 * _ROW],
        w[j + _SEASON], w[j + _HISTORY], w[j + _HISTORY + _ROW], w[j + _HISTORY + 2 * _ROW],
        w[j + _HISTORY + 3 * _ROW], w[j + _HISTORY + 4 * _ROW],
    ) = state  # fmt: skip


@inline
def _clear(w: Array, rows: int, cells: int) -> None:
    for k in range(rows):
        for j in range(cells):
            w[j + k * _ROW] = 0.0


@inline
def _advance(state: _State, e: float) -> _State:
    """Take in the residual ``e``: six sums of products, the season's sum, five past residuals."""
    c0, c1, c2, c3, c4, c5, season, e1, e2, e3, e4, e5 = state
    return (
        _plus_product(c0, e, e), _plus_product(c1, e, e1), _plus_product(c2, e, e2),
        _plus_product(c3, e, e3), _plus_product(c4, e, e4), _plus_product(c5, e, e5),
        season + e, e, e1, e2, e3, e4,
    )  # fmt: skip


@inline
def _advance_five(
    state: _State, x: np.ndarray, rows: _Five, j: int, level: float, slope: float, time: _Five
) -> _State:
    state = _advance(state, _plus_product(_at(x, rows[0], j) - level, -slope, time[0]))
    state = _advance(state, _plus_product(_at(x, rows[1], j) - level, -slope, time[1]))
    state = _advance(state, _plus_product(_at(x, rows[2], j) - level, -slope, time[2]))
    state = _advance(state, _plus_product(_at(x, rows[3], j) - level, -slope, time[3]))
    return _advance(state, _plus_product(_at(x, rows[4], j) - level, -slope, time[4]))


@kernel
def complete_products(
    x: np.ndarray, offset: Index, steps: Steps, level: Array, slope: Array, sums: Array
) -> None:
    """:func:`gappy_products` for five lags, bit for bit, where no value is missing."""
    cells = min(len(slope), MOST_CELLS)
    w = np.zeros(13 * _ROW)
    for s in range(len(steps.closing)):
        t, end = steps.edges[s], steps.edges[s + 1]
        while t < end:
            if not steps.follows[t]:
                _clear(w[_HISTORY:], FAST_LAGS, cells)
            m = level[steps.group[t]]
            if _batch_fits(steps, t, end):
                rows, more = _five(offset, t), _five(offset, t + 5)
                times, later = _five(steps.time, t), _five(steps.time, t + 5)
                for j in range(cells):
                    state = _advance_five(_load(w, j), x, rows, j, m[j], slope[j], times)
                    _store(w, j, _advance_five(state, x, more, j, m[j], slope[j], later))
                t += _BATCH
            else:
                row, time = offset[t], steps.time[t]
                for j in range(cells):
                    e = _plus_product(_at(x, row, j) - m[j], -slope[j], time)
                    _store(w, j, _advance(_load(w, j), e))
                t += 1
        n = end - steps.edges[s]
        for j in range(cells):
            w[j + _BETWEEN] += w[j + _SEASON] * w[j + _SEASON] / n
            w[j + _SEASON] = 0.0
        if steps.closing[s] == DISCARD:
            _clear(w, FAST_LAGS + 2, cells)
        elif steps.closing[s] == FLUSH:
            for k in range(FAST_LAGS + 2):
                flush(w[k * _ROW :], sums[0, k], sums[1, k])


@kernel
def gappy_products(
    x: np.ndarray,
    offset: Index,
    steps: Steps,
    level: Array,
    slope: Array,
    sums: Array,
    pairs: NDArray[np.int32],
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
                residual = _plus_product(row[j] - m[j], -slope[j], time)
                e[j] = residual if valid else 0.0
                run[j] = (run[j] * follows + 1) * valid
                season[j] += e[j]
                n[j] += valid
            for k in range(counted):
                earlier, total, count = past[(t - k) % lags], partial[k], pairs[k]
                for j in range(cells):
                    other = earlier[j]
                    total[j] = _plus_product(total[j], e[j], other if run[j] > k else 0.0)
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
