"""The likelihood of one model, without forming the kernel matrix K.

With rho = kappa / psi the covariance is psi (I + rho K K'), and K holds the observed rows of
``in_time`` (x) ``in_space``. By Woodbury's identity all that is needed is the Gram matrix K'K and
the projections K'x. K'K is reduced to tridiagonal form once, and then any rho costs O(knots).
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from xclimens.kernels.jit import kernel
from xclimens.kernels.lanes import WIDTH, Lanes, every, full, lane, log, rows, where

_SMALLEST_GROUP = 16  # Below this, a pattern's own Gram matrix costs more than it saves.


class Mask:
    """Which (time, place) points are observed, with the places grouped by their record's gaps."""

    def __init__(self, observed: np.ndarray) -> None:
        self.observed = observed
        self.count = int(observed.sum())
        self.complete = bool(observed.all())

    @functools.cached_property
    def _patterns(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
        """The places in each large group and its pattern, then all other places and theirs."""
        packed = np.ascontiguousarray(np.packbits(self.observed, axis=0).T)
        _, group, sizes = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True
        )
        common = np.flatnonzero(sizes >= _SMALLEST_GROUP)
        groups = [np.flatnonzero(group == g) for g in common]
        others = np.flatnonzero(sizes[group] < _SMALLEST_GROUP)
        shared = self.observed[:, [places[0] for places in groups]].T.astype(float)
        return groups, shared, others, self.observed[:, others].T.astype(float)

    def gram(self, in_time: np.ndarray, in_space: np.ndarray) -> np.ndarray:
        """K'K: a sum of small Kronecker products, one for each pattern of gaps."""
        n_time, n_space = in_time.shape[1], in_space.shape[1]
        groups, group_patterns, others, other_patterns = self._patterns
        rows, columns = np.triu_indices(n_time)
        products = in_time[:, rows] * in_time[:, columns]
        blocks = np.zeros((rows.size, n_space, n_space))
        if groups:
            grams = np.stack([(part := in_space[places]).T @ part for places in groups])
            blocks += np.tensordot(group_patterns @ products, grams, (0, 0))
        if others.size:
            part = in_space[others]
            for block, weights in zip(blocks, (other_patterns @ products).T, strict=True):
                block += (part.T * weights) @ part
        gram = np.empty((n_time, n_space, n_time, n_space))
        gram[rows, :, columns] = gram[columns, :, rows] = blocks
        return gram.reshape(n_time * n_space, -1)


class Factor:
    """A factor of the kernel, shaped (point, knot), and on demand its Gram matrix's spectrum."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self._spectrum: tuple[np.ndarray, np.ndarray] | None = None

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        if self._spectrum is None:
            eigenvalues, vectors = np.linalg.eigh(self.values.T @ self.values)
            self._spectrum = np.maximum(eigenvalues, 0), vectors
        return self._spectrum


class Reduced(NamedTuple):
    """All that the likelihood needs of some fields X, at one pair of ranges."""

    diagonal: np.ndarray  # Q'K'KQ is tridiagonal, for an orthogonal Q.
    subdiagonal: np.ndarray
    projections: np.ndarray  # Q'K'X, shaped (knot, field).
    products: np.ndarray  # X'X.
    points: int


class Basis:
    """The kernel at one pair of ranges. Models share the mask, so they can share this."""

    def __init__(self, mask: Mask, in_time: Factor, in_space: Factor) -> None:
        self.mask, self.in_time, self.in_space = mask, in_time, in_space
        self._reflectors = None
        if mask.complete:  # K'K is one Kronecker product, and so are its eigenvectors.
            self.diagonal = np.outer(in_time.spectrum()[0], in_space.spectrum()[0]).ravel()
            self.subdiagonal = np.zeros(self.diagonal.size - 1)
            return
        gram = mask.gram(in_time.values, in_space.values)
        if gram.size == 1:
            self.diagonal, self.subdiagonal = gram[0], np.zeros(0)
            return
        packed, self.diagonal, self.subdiagonal, scales, _ = lapack.dsytrd(
            gram, lower=1, lwork=32 * len(gram)
        )
        self._reflectors = np.asfortranarray(packed[1:, :-1]), scales

    def reduce(self, fields: np.ndarray, products: np.ndarray) -> Reduced:
        """Project ``fields`` (field, time, place), zero where unobserved, whose X'X is given."""
        projected = project(fields, self.in_time.values, self.in_space.values)
        if self.mask.complete:
            projected = self.in_time.spectrum()[1].T @ projected @ self.in_space.spectrum()[1]
        columns = projected.reshape(len(fields), -1).T.copy()
        if self._reflectors is not None:
            columns[1:] = lapack.dormqr("L", "T", *self._reflectors, columns[1:], len(fields))[0]
        return Reduced(self.diagonal, self.subdiagonal, columns, products, self.mask.count)


def project(fields: np.ndarray, in_time: np.ndarray, in_space: np.ndarray) -> np.ndarray:
    """K'x for each field, shaped (field, time knot, space knot)."""
    over_time = in_time.T @ fields
    return (over_time.reshape(-1, len(in_space)) @ in_space).reshape(*over_time.shape[:2], -1)


def no_delta(products: np.ndarray, points: int) -> Reduced:
    """The model without the space-time term, as a kernel that is zero."""
    return Reduced(np.zeros(1), np.zeros(0), np.zeros((1, len(products))), products, points)


def whiten(reduced: Reduced, rho: float, out: np.ndarray) -> float:
    """Write X'(I + rho K K')^-1 X to ``out`` and return log |I + rho K K'|."""
    work = _room(reduced)
    log_det = _whiten_one(reduced, rho, work)
    out[...] = work[:-1, :, 0]
    return log_det


def profile(reduced: Reduced, rho: float) -> float:
    """The log-likelihood of the last field, maximised over psi and the others' coefficients."""
    values = np.full(WIDTH, float(rho))
    _profiles(reduced, values, _room(reduced))
    return float(values[0])


def best_rho(reduced: Reduced) -> tuple[float, float]:
    """The rho that maximises :func:`profile`, and that maximum.

    delta's mean variance is sought between 1e-8 and 1e4 times the noise's.
    """
    return _best_rho(reduced, np.empty(2 * WIDTH), _room(reduced))


def _room(reduced: Reduced) -> np.ndarray:
    """For each lane, a matrix over the fields and one more row."""
    fields = len(reduced.products)
    return np.empty((fields + 1, fields, WIDTH))


@kernel
def _whiten(reduced: Reduced, rho: Lanes, work: np.ndarray) -> Lanes:
    """:func:`whiten` for a rho in each lane, in about the time that one rho would take."""
    knots, fields = reduced.projections.shape
    form, solved = rows(work), rows(work[fields])
    for i in range(fields):
        solved[i] = full(0)
        for j in range(fields):
            form[i * fields + j] = full(reduced.products[i, j])
    log_det, product, inverse = full(0), full(1), full(1)
    for knot in range(knots):  # The L D L' recurrence of a tridiagonal matrix.
        coupling = rho * (reduced.subdiagonal[knot - 1] if knot else 0.0)
        multiplier = coupling * inverse
        pivot = 1 + rho * reduced.diagonal[knot] - multiplier * coupling
        product, inverse = product * pivot, 1 / pivot
        if not every(product < 1e100):  # One logarithm serves many pivots, which are at least 1.
            log_det, product = log_det + log(product), full(1)
        for i in range(fields):
            solved[i] = reduced.projections[knot, i] - multiplier * solved[i]
        for i in range(fields):
            share = rho * inverse * solved[i]
            for j in range(fields):
                form[i * fields + j] -= share * solved[j]
    return log_det + log(product)


@kernel
def _whiten_one(reduced: Reduced, rho: float, work: np.ndarray) -> float:
    return lane(_whiten(reduced, full(rho), work), 0)


@kernel
def _profiles(reduced: Reduced, values: np.ndarray, work: np.ndarray) -> None:
    """Replace ``WIDTH`` values of rho with their :func:`profile`."""
    n, form = len(reduced.products), rows(work)
    log_det = _whiten(reduced, rows(values)[0], work)
    for p in range(n - 1):  # Elimination leaves the residual sum of squares in the corner.
        for i in range(p + 1, n):
            for j in range(p + 1, n):
                form[i * n + j] -= form[i * n + p] * form[p * n + j] / form[p * n + p]
    psi = form[n * n - 1] / reduced.points
    height = -0.5 * (reduced.points * (log(2 * math.pi * psi) + 1) + log_det)
    rows(values)[0] = where(psi > 0, height, full(-math.inf))


@kernel
def _best_rho(reduced: Reduced, values: np.ndarray, work: np.ndarray) -> tuple[float, float]:
    trace = 0.0
    for value in reduced.diagonal:
        trace += value
    unit, step = reduced.points / trace, math.log(10.0)
    first, count, best = -8 * step, 13, 0
    # Each grid spans the neighbours of the last one's best, and a parabola ends the search.
    for finer in (4, 4, 4, 2, 0):
        for k in range(len(values)):
            values[k] = unit * math.exp(first + k * step)
        for k in range(0, count, WIDTH):
            _profiles(reduced, values[k:], work)
        for k in range(count) if finer else range(2, 5):
            best = k if values[k] > values[best] else best
        centre = first + best * step
        if finer:
            step, count, best = step / finer, 7, 3
            first = centre - best * step
    below, top, above = values[best - 1], values[best], values[best + 1]
    if top > below and top > above:
        centre += 0.5 * step * (above - below) / (2 * top - above - below)
    rho = unit * math.exp(centre)
    for k in range(WIDTH):
        values[k] = rho
    _profiles(reduced, values, work)
    return rho, values[0]
