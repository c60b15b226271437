"""Rank-normalised split R-hat and bulk effective sample size, as ArviZ defines them.

Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16, 667-718.
One sort serves both the ranks and the folded ranks, normal scores come from a table, and
autocovariances are computed only as far as Geyer's sequence reads them.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from xclimens.kernels.jit import kernel, vector_kernel

_FEWEST_DRAWS = 4
_BLOCK_VALUES = 1 << 16  # A block of series and its scores stay in the cache.
_BINS_A_DRAW = 2
_LONGEST_DIRECT = 2048  # Beyond this, a stuck chain's quadratic cost calls for the FFT.


def r_hat(draws: ArrayLike) -> np.ndarray:
    """The larger of the bulk and folded R-hat of draws shaped (chain, draw, ...)."""
    return diagnose(draws)[0]


def ess_bulk(draws: ArrayLike) -> np.ndarray:
    """The bulk effective sample size of draws shaped (chain, draw, ...)."""
    return diagnose(draws)[1]


def diagnose(draws: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return R-hat and bulk ESS, each shaped (...), of draws shaped (chain, draw, ...).

    Both are NaN for a series that holds a NaN or has fewer than four draws. R-hat is also NaN for
    one chain, and for constant draws, whose ESS is their number.
    """
    values = np.asarray(draws)
    if values.ndim < 2:
        raise ValueError(f"Draws must be shaped (chain, draw, ...); got shape {values.shape}.")
    chains, length, *shape = values.shape
    count = math.prod(shape)
    rhat, ess = np.full(count, np.nan), np.full(count, np.nan)
    if chains and length >= _FEWEST_DRAWS:
        series = np.moveaxis(values.reshape(chains, length, count), 2, 0)
        step = max(1, _BLOCK_VALUES // (chains * length))
        for start in range(0, count, step):
            block = slice(start, start + step)
            rhat[block], ess[block] = _diagnose_block(series[block])
    if chains < 2:
        rhat[:] = np.nan
    return rhat.reshape(shape), ess.reshape(shape)


def _diagnose_block(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, chains, length = series.shape
    half = length // 2
    split = np.empty((count, 2 * chains, half))
    split[:, :chains], split[:, chains:] = series[..., :half], series[..., length - half :]
    missing = np.isnan(series).any(axis=(1, 2))
    split[missing] = 0.0
    flat = split.reshape(count, -1)
    bulk, folded = np.empty_like(flat), np.empty_like(flat)
    _rank_normalise(flat, _argsort(flat), _normal_scores(flat.shape[1]), bulk, folded)

    centred, within, between = _decompose(bulk.reshape(split.shape))
    _, folded_within, folded_between = _decompose(folded.reshape(split.shape))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, folded_ratio = between / within, folded_between / folded_within
    rhat = np.sqrt(np.where(folded_ratio > ratio, folded_ratio, ratio) + (half - 1) / half)

    known = _autocovariances(centred) if half > _LONGEST_DIRECT else np.empty((count, 0))
    time = np.empty(count)
    _autocorrelation_times(centred, known, within, between, time)
    size = flat.shape[1]
    ess = size / np.maximum(time, 1 / math.log10(size))
    constant = flat.min(axis=1) == flat.max(axis=1)
    rhat[constant], ess[constant] = np.nan, size
    rhat[missing] = ess[missing] = np.nan
    return rhat, ess


def _argsort(values: np.ndarray) -> np.ndarray:
    """Each row's order. Draws that are spread smoothly are sorted in linear time."""
    order = np.empty(values.shape, np.intp)
    bins = np.empty(_BINS_A_DRAW * values.shape[1] + 2, np.intp)
    with np.errstate(all="ignore"):  # From -1 to 1, however heavy the tails.
        share = values - values.mean(axis=1, keepdims=True)
        size = np.abs(share)
        size += size.mean(axis=1, keepdims=True)
        share /= size
    for row, own in enumerate(values):
        if not _sort_by_bins(own, share[row], bins, order[row]):
            order[row] = np.argsort(own)
    return order


@kernel
def _sort_by_bins(
    values: np.ndarray, share: np.ndarray, bins: np.ndarray, order: np.ndarray
) -> bool:
    """Count the draws into bins of ``share``, and finish by insertion, unless bins are crowded."""
    half, pairs = (len(bins) - 2) / 2, 0
    for k in range(len(bins)):
        bins[k] = 0
    for own in share:
        if not abs(own) <= 1:
            return False
        pairs += bins[np.uint64(own * half + half + 1)]
        bins[np.uint64(own * half + half + 1)] += 1
    if pairs > 8 * len(values):
        return False
    below = 0
    for k in range(len(bins)):
        bins[k], below = below, below + bins[k]
    for i in range(len(share)):
        at = np.uint64(share[i] * half + half + 1)
        order[np.uint64(bins[at])] = i
        bins[at] += 1
    for i in range(1, len(order)):
        own, k = order[i], i
        while k and values[order[k - 1]] > values[own]:
            order[k], k = order[k - 1], k - 1
        order[k] = own
    return True


@functools.lru_cache(maxsize=4)
def _normal_scores(size: int) -> np.ndarray:
    """Blom's scores of the ranks 1, 1.5, 2, ..., size: tied values share their mean rank."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * size + 1) / 2 - 0.375) / (size + 0.25))


def _decompose(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centre each chain in place; return it with the variances within and between chains."""
    _, chains, length = scores.shape
    means = scores.mean(axis=2)
    scores -= means[..., None]
    within = np.einsum("ijk,ijk->i", scores, scores) / (chains * (length - 1))
    return scores, within, means.var(axis=1, ddof=1)


def _autocovariances(centred: np.ndarray) -> np.ndarray:
    length = centred.shape[2]
    size = 1 << (2 * length - 1).bit_length()
    power = (np.abs(np.fft.rfft(centred, size)) ** 2).mean(axis=1)
    return np.fft.irfft(power, size)[:, :length].copy() / length


@kernel
def _rank_normalise(
    values: np.ndarray, order: np.ndarray, table: np.ndarray, bulk: np.ndarray, folded: np.ndarray
) -> None:
    """Write the normal scores of each row, and of its distances from its median."""
    size = values.shape[1]
    keys, distances = np.empty(size), np.empty(size)
    outwards = np.empty(size, np.intp)
    for row in range(values.shape[0]):
        for i in range(size):
            keys[i] = values[row, order[row, i]]
        _score_sorted(keys, order[row], table, bulk[row])
        # The distances are two sorted runs that meet at the median: merge them from their ends.
        median = (keys[size // 2 - 1] + keys[size // 2]) / 2
        low, high = 0, size - 1
        for i in range(size - 1, -1, -1):
            below, above = abs(keys[low] - median), abs(keys[high] - median)
            take_low = below > above
            distances[i] = below if take_low else above
            outwards[i] = order[row, low if take_low else high]
            low += take_low
            high -= 1 - take_low
        _score_sorted(distances, outwards, table, folded[row])


@kernel
def _score_sorted(keys: np.ndarray, places: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    first = 0
    for last in range(keys.size):
        if last + 1 == keys.size or keys[last + 1] != keys[last]:
            for i in range(first, last + 1):
                out[places[i]] = table[first + last]
            first = last + 1


@vector_kernel
def _autocovariance(centred: np.ndarray, known: np.ndarray, lag: int) -> float:
    if lag < known.size:
        return known[lag]
    chains, length = centred.shape
    total = 0.0
    for chain in range(chains):
        early, late = centred[chain], centred[chain, lag:]
        for i in range(length - lag):
            total += early[i] * late[i]
    return total / (chains * length)


@kernel
def _autocorrelation_times(
    centred: np.ndarray, known: np.ndarray, within: np.ndarray, between: np.ndarray, out: np.ndarray
) -> None:
    """Sum pairs of autocorrelations while they are positive, holding them monotone (Geyer)."""
    length = centred.shape[2]
    for row in range(centred.shape[0]):
        variance = within[row] * (length - 1) / length + between[row]
        total, ceiling, even, pair = 0.0, math.inf, 1.0, 0.0
        for lag in range(0, length, 2):
            if lag:
                even = 1 - (within[row] - _autocovariance(centred[row], known[row], lag)) / variance
            odd = 1 - (within[row] - _autocovariance(centred[row], known[row], lag + 1)) / variance
            pair = even + odd
            if lag + 4 >= length or not pair > 0:
                break
            ceiling = min(ceiling, pair)
            total += ceiling
        out[row] = 2 * total - 1 + (even if even > 0 or pair >= 0 else 0.0)
