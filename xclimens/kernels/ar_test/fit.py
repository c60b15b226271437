"""From lagged products to an autoregression and the variance of a mean.

Numbers in brackets are equations of Katz (1982). Cells are the last axis. Every operation is
element by element, with explicit loops over lags, so a cell's bits do not depend on its neighbours.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

#: Fewest values, beyond one for each extra mean or slope removed, that are fitted.
FEWEST_VALUES = 8
#: A residual this small beside the values themselves is rounding error.
ROUNDING = 1e-13
# As r nears 1 the degrees of freedom would fall below 1, and no change could be significant.
_FEWEST_DOF = 3
# Pooled runs shorter than this, such as seasons of monthly values, are too short for the
# large-sample variance (10).
_SHORT_RUN = 12


class Lagged(NamedTuple):
    """Sums of products of residuals, and how many pairs each holds: both (lag from 0, cell)."""

    products: Array
    pairs: Array


class Removed(NamedTuple):
    """How many parameters were estimated and taken out of the series."""

    #: Those that absorb slow variation: the mean, a slope, the monthly means of daily data.
    slow: int = 1
    #: The others: the annual cycle of monthly data.
    fast: int = 0


class Fit(NamedTuple):
    """An autoregression in each cell; NaN throughout where there is none."""

    order: Array
    #: (lag from 1, cell), with the usual sign, and 0 beyond the order.
    coefficient: Array
    noise_variance: Array
    #: The variance of the mean times the number of values: the square of Katz's V.
    long_run_variance: Array
    #: Degrees of freedom of that variance.
    dof: Array
    #: 1 where the series wanders so much that the record says little about its mean, else 0.
    persistent: Array


def long_run_variance(coefficient_sum: Array, noise_variance: Array) -> Array:
    """Equation 14, for coefficients with the usual sign."""
    return noise_variance / (1 - coefficient_sum) ** 2


def fit_katz(lagged: Lagged, order: int | None) -> Fit:
    """The paper's recipe: Yule-Walker, with the order chosen by BIC unless it is given."""
    n = lagged.pairs[0]
    with np.errstate(all="ignore"):
        p, phi, noise = _select(lagged.products / n, lagged.pairs, order, lowest=0)
        variance = long_run_variance(sum(phi, np.zeros_like(n)), noise)
    fit = Fit(p, phi, noise, variance, np.full_like(n, np.inf), np.zeros_like(n))
    return _only(n >= FEWEST_VALUES, fit)


def fit_calibrated(
    lagged: Lagged, order: int | None, removed: Removed, run_length: int | None = None
) -> Fit:
    """Yule-Walker, corrected for the bias and the uncertainty of a short record.

    ``run_length`` is the length of the longest run, if several are pooled.
    """
    n = lagged.pairs[0]
    free = n - (removed.slow - 1) - removed.fast
    lags = np.arange(len(lagged.pairs))[:, None]
    with np.errstate(all="ignore"):
        # For one unbroken run the divisor is n, as in (4); with gaps, n would shrink correlations.
        covariance = lagged.products / (lagged.pairs + lags)
        # BIC often misses a real correlation in a short record, so order 0 is not on offer unless
        # no two values are neighbours.
        lowest = int(len(lags) > 1 and run_length != 1)
        p, phi, noise = _select(covariance, lagged.pairs, order, lowest)
        linked = lagged.pairs[min(1, len(lags) - 1)] + 1  # n again, for one unbroken run.
        r, spread = _corrected_sum(p, phi, linked, removed.slow)
        r = np.minimum(r, 1 - 1 / n)
        # The relative variance that the error in r gives to (14), by the delta method.
        v = 4 * spread / (linked * (1 - r))
        # That implies half of these degrees of freedom. But (14) is convex in r, so it is too large
        # on average, which already does much of a t distribution's work.
        dof = np.where(p > 0, 4 * free / (2 + n * v), free - 1)
        # Take out the rest of that excess while v is small enough for an expansion to hold.
        # The two constants were set by simulation.
        excess = 0.6 * np.maximum(r, 0) * v * np.exp(-3 * v)
        variance = long_run_variance(r, noise) / (1 + excess)
        # A covariance adds to the variance of the mean only as often as its pairs occur.
        variance += np.where(p > 0, (linked / n - 1) * (variance - covariance[0]), 0)
        variance *= n / free
        if run_length is not None and run_length < _SHORT_RUN:
            # This treats the runs' means as the sample, which wastes a few longer runs.
            runs = n / run_length
            many = runs > max(run_length / 2, 2 * removed.slow)
            exact = _run_variance(covariance, p, phi, run_length) * runs / (runs - removed.slow)
            variance = np.where(many, exact, variance)
            dof = np.where(many, np.maximum(dof, runs - removed.slow), dof)
        persistent = (dof < _FEWEST_DOF / 2) * 1.0
        fit = Fit(p, phi, noise * n / free, variance, np.maximum(dof, _FEWEST_DOF), persistent)
    return _only(free >= FEWEST_VALUES, fit)


def chosen_order(lagged: Lagged) -> Array:
    """The order that :func:`fit_calibrated` chooses for one run, without the rest of the fit."""
    products, pairs = lagged
    chosen = np.full(products.shape[1], np.nan)
    with np.errstate(all="ignore"):
        covariance = products / (pairs + np.arange(len(pairs))[:, None])
        for p, _, _, better in _candidates(covariance, pairs, None, lowest=1):
            chosen = np.where(better, p, chosen)
    return chosen


def _corrected_sum(p: Array, phi: Array, n: Array, slow: int) -> tuple[Array, Array]:
    """The coefficients' sum r without its bias, and s such that its variance is s (1 - r) / n.

    The bias is that of least squares to order 1 / n: exact for orders 1 and 2, where with one mean
    removed it is (1 + 3 phi_1) / n and (3 + phi_1 + 5 phi_2) / n, and approximate beyond.
    """
    r = sum(phi, np.zeros_like(n))
    moment = sum(k * each for k, each in enumerate(phi, start=1))
    s = p * (1 - r) + 2 * moment
    bias = (slow * s + (s - p % 2 * (1 - r)) / 2 + moment) / n
    return r + bias, np.maximum(s + bias, 0)


def _run_variance(covariance: Array, p: Array, phi: Array, length: int) -> Array:
    """``length`` times the variance of the mean of that many consecutive values, exactly."""
    implied = [covariance[0]]
    for k in range(1, length):
        value = sum(phi[i] * implied[k - 1 - i] for i in range(min(k, len(phi))))
        implied.append(np.where(k <= p, covariance[k], value) if k <= len(phi) else value)
    return sum((2 * (1 - k / length) * implied[k] for k in range(1, length)), implied[0])


def _recursion(covariance: Array, n: Array) -> Iterator[tuple[Array, Array, NDArray[np.bool_]]]:
    """Coefficients, noise variance and positive definiteness for orders 0, 1, ... (A1 to A5)."""
    phi = np.zeros_like(covariance[1:])
    noise = covariance[0]
    definite = noise > 0
    yield phi, noise, definite
    for p in range(1, len(covariance)):
        explained = sum(phi[k] * covariance[p - 1 - k] for k in range(p - 1))
        partial = (covariance[p] - explained) / noise
        beyond = np.abs(partial) >= 1  # Only lags with divisors of their own can reach 1.
        if beyond.any():
            definite = definite & ~beyond if p > 1 else definite
            partial = np.where(beyond, np.sign(partial) * (1 - 1 / n), partial)
        previous, phi = phi[: p - 1], phi.copy()
        phi[: p - 1] = previous - partial * previous[::-1]
        phi[p - 1] = partial
        noise = noise * (1 - partial**2)
        yield phi, noise, definite


def _candidates(
    covariance: Array, pairs: Array, order: int | None, lowest: int
) -> Iterator[tuple[int, Array, Array, NDArray[np.bool_]]]:
    """Each order, its coefficients and unbiased noise variance (7), and where BIC (6) falls."""
    n = pairs[0]
    best, penalty = np.full_like(n, np.inf), np.log(n)
    for p, (phi, biased, definite) in enumerate(_recursion(covariance, n)):
        if p < lowest if order is None else p != order:
            continue
        unbiased = biased * n / (n - p - 1)
        bic = n * np.log(unbiased) + (p + 1) * penalty
        better = (bic < best) & (biased > 0) & (pairs[p] > p) & (definite | (order is not None))
        if better.any():
            best = np.where(better, bic, best)
            yield p, phi, unbiased, better


def _select(
    covariance: Array, pairs: Array, order: int | None, lowest: int
) -> tuple[Array, Array, Array]:
    """The order of least BIC, its coefficients and its noise variance."""
    chosen, noise = np.full((2, pairs.shape[1]), np.nan)
    coefficient = np.full_like(covariance[1:], np.nan)
    for p, phi, unbiased, better in _candidates(covariance, pairs, order, lowest):
        at = slice(None) if better.all() else np.flatnonzero(better)
        chosen[at], noise[at], coefficient[:, at] = p, unbiased[at], phi[:, at]
    return chosen, coefficient, noise


def _only(keep: NDArray[np.bool_], fit: Fit) -> Fit:
    keep = keep & (fit.long_run_variance > 0) & np.isfinite(fit.long_run_variance + fit.order)
    return fit if keep.all() else Fit(*(np.where(keep, field, np.nan) for field in fit))
