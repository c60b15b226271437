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
# Up to this length, pooled runs are too short for the large-sample variance (10).
_SHORT_RUN = 32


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


def long_run_variance(coefficient_sum: Array, noise_variance: Array) -> Array:
    """Equation 14, for coefficients with the usual sign."""
    return noise_variance / (1 - coefficient_sum) ** 2


def fit_katz(lagged: Lagged, order: int | None) -> Fit:
    """The paper's recipe: Yule-Walker, with the order chosen by BIC unless it is given."""
    n = lagged.pairs[0]
    with np.errstate(all="ignore"):
        p, phi, noise = _select(lagged.products / n, lagged.pairs, order, lowest=0)
        variance = long_run_variance(sum(phi, np.zeros_like(n)), noise)
    return _only(n >= FEWEST_VALUES, Fit(p, phi, noise, variance, np.full_like(n, np.inf)))


def fit_calibrated(
    lagged: Lagged, order: int | None, removed: Removed, run_length: float = np.inf
) -> Fit:
    """Yule-Walker, corrected for the bias and the uncertainty of a short record.

    ``run_length`` is the usual length of the separate runs that are pooled, if there are several.
    """
    n = lagged.pairs[0]
    free = n - (removed.slow - 1) - removed.fast
    lags = np.arange(len(lagged.pairs))[:, None]
    with np.errstate(all="ignore"):
        # For one unbroken run the divisor is n, as in (4); with gaps, n would shrink correlations.
        covariance = lagged.products / (lagged.pairs + lags)
        p, phi, noise = _select(covariance, lagged.pairs, order, lowest=min(1, len(lags) - 1))
        noise = noise * n / free
        r = sum(phi, np.zeros_like(n))
        bias = np.where(p > 0, (removed.slow * (1 + r) + 2 * r) / n, 0)
        r = np.minimum(r + bias, 1 - 1 / n)
        variance = long_run_variance(r, noise)
        dof = 2 * free / (1 + 2 * p * np.maximum(1 + r, 0) / (1 - r))
    return _only(free >= FEWEST_VALUES, Fit(p, phi, noise, variance, dof))


def _recursion(covariance: Array, n: Array) -> Iterator[tuple[Array, Array, NDArray[np.bool_]]]:
    """Coefficients, noise variance and positive definiteness for orders 0, 1, ... (A1 to A5)."""
    phi = np.zeros_like(covariance[1:])
    noise = covariance[0]
    definite = noise > 0
    yield phi, noise, definite
    for p in range(1, len(covariance)):
        explained = sum(phi[k] * covariance[p - 1 - k] for k in range(p - 1))
        partial = (covariance[p] - explained) / noise
        if p > 1:
            definite = definite & (np.abs(partial) < 1)
        # Only lags with divisors of their own can reach 1.
        partial = np.where(np.abs(partial) < 1, partial, np.sign(partial) * (1 - 1 / n))
        previous, phi = phi[: p - 1], phi.copy()
        phi[: p - 1] = previous - partial * previous[::-1]
        phi[p - 1] = partial
        noise = noise * (1 - partial**2)
        yield phi, noise, definite


def _select(
    covariance: Array, pairs: Array, order: int | None, lowest: int
) -> tuple[Array, Array, Array]:
    """The order of least BIC (6), its coefficients and its unbiased noise variance (7)."""
    n = pairs[0]
    best = np.full_like(n, np.inf)
    chosen, noise = np.full_like(n, np.nan), np.full_like(n, np.nan)
    coefficient = np.full_like(covariance[1:], np.nan)
    for p, (phi, biased, definite) in enumerate(_recursion(covariance, n)):
        if p < lowest if order is None else p != order:
            continue
        unbiased = biased * n / (n - p - 1)
        bic = n * np.log(unbiased) + (p + 1) * np.log(n)
        better = (bic < best) & (biased > 0) & (pairs[p] > p) & (definite | (order is not None))
        best = np.where(better, bic, best)
        chosen = np.where(better, p, chosen)
        noise = np.where(better, unbiased, noise)
        coefficient = np.where(better, phi, coefficient)
    return chosen, coefficient, noise


def _only(keep: NDArray[np.bool_], fit: Fit) -> Fit:
    keep = keep & (fit.long_run_variance > 0)
    return Fit(*(np.where(keep, field, np.nan) for field in fit))
