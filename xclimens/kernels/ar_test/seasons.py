"""One pass from a sample's values to its mean and its seasonal means. Cells are the last axis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xclimens.kernels.ar_test import passes, sample
from xclimens.kernels.ar_test.fit import Array
from xclimens.kernels.ar_test.passes import Index
from xclimens.kernels.ar_test.record import SampleAxis
from xclimens.kernels.ar_test.sample import FitOptions, coverage
from xclimens.kernels.ar_test.tiles import Source, Tile
from xclimens.kernels.jit import kernel
from xclimens.kernels.lanes import WIDTH, add_to, aligned, full, load, store, where

#: The fewest seasons from whose spread an error is taken. Fewer would leave it no finite variance.
FEWEST_SEASONS = 4
# A season or month with under this share of the fullest one's values is too noisy beside it.
_FULL_ENOUGH = 0.5
# Monthly sums are handed on in batches of this many, while they are still in the cache.
_BATCH_VALUES = 1 << 15


class Months(NamedTuple):
    """The sum, the count and the zeros of each (month, cell), for some of a member's months."""

    member: int
    at: slice
    sums: Array
    counts: NDArray[np.uint8]
    zeros: NDArray[np.uint8]


class Seasons(NamedTuple):
    """A sample's mean, NaN where it has none, and each season's departure from it."""

    mean: Array
    n: Array
    #: How many whole seasons the values amount to.
    seasons: Array
    #: 1 where the cell has values, but too little of the period.
    sparse: Array
    #: The largest magnitude of a calendar month's mean.
    peak: Array
    zero_share: Array
    #: As in the ``Estimate`` from an autoregression of the monthly means.
    variance: Array
    dof: Array
    between_variance: Array
    between_dof: Array
    #: (member and year, cell), for consecutive years, with NaN where one is missing.
    anomaly: Array

    @classmethod
    def unpack(cls, rows: Array) -> Seasons:
        return cls._make([*rows[:FIELDS], rows[FIELDS:]])


#: The rows of packed seasons before their anomalies.
FIELDS = len(Seasons._fields) - 1


def sum_months(tile: Tile, edges: Index, recipe: FitOptions) -> Iterator[Months]:
    """Read a tile, whose months start at the steps ``edges``."""
    seen, work = passes.nothing_seen(tile.cells), aligned(tile.cells)
    count, batch = len(edges) - 1, max(_BATCH_VALUES // tile.cells, 1)
    for member, offset in enumerate(tile.offset):
        for first in range(0, count, batch):
            last = min(first + batch, count)
            sums = aligned(last - first, tile.cells, fill=None)
            found = sums, np.empty(sums.shape, np.uint8), np.empty(sums.shape, np.uint8)
            passes.month_sums(tile.values, offset, edges[first : last + 1], *found, seen, work)
            yield Months(member, slice(first, last), *found)
    recipe.check_range(*seen[1:])


def from_months(
    months: Iterable[Months], cells: int, record: SampleAxis, recipe: FitOptions
) -> Seasons:
    """Seasonal means about the annual cycle, so that gaps do not let the cycle in as noise."""
    steps, starts = record.whole.steps, record.month_edges()[:-1]
    group, weight = steps.group[starts], steps.weight[starts]
    year = np.repeat(steps.year - steps.year[0], np.diff(steps.edges))[starts]
    level, count = aligned(2, record.groups, cells)
    anomaly, days = aligned(2, record.members, record.span, cells)
    held = np.empty((record.members, len(starts), cells), np.uint8)
    means, zero_count = aligned(*held.shape, fill=None), aligned(cells)
    fewest = _FULL_ENOUGH * np.diff(record.month_edges())
    for member, at, sums, counts, zeros in months:
        held[member, at] = counts
        about = group[at], year[at], weight[at], fewest[at]
        totals = level, count, anomaly[member], zero_count
        _add_months(sums, counts, zeros, *about, means[member, at], *totals)
    with np.errstate(invalid="ignore"):
        level /= count
        for own in zip(held, anomaly, days, strict=True):
            _take_out_cycle(level, group, year, weight, *own)
        anomaly /= days

    n, share = count.sum(axis=0), np.bincount(steps.group, steps.weight) / steps.weight.sum()
    seen = np.zeros((record.years, cells), bool)
    seen[steps.year[0] : steps.year[-1] + 1] = days.any(axis=0)
    covered = coverage(seen, record) >= recipe.min_coverage
    sparse = (n > 0) & ~(covered & count.all(axis=0))
    anomaly[days < _FULL_ENOUGH * days.max(axis=(0, 1))] = np.nan
    fitted = _monthly_fit(means, record, recipe)
    return Seasons(
        mean=np.where(sparse, np.nan, sum(share[:, None] * level)),
        n=n,
        seasons=n * len(steps.year) / len(steps.group),
        sparse=sparse.astype(np.float64),
        peak=np.abs(level).max(axis=0),
        zero_share=zero_count / np.maximum(n, 1),
        variance=fitted[0],
        dof=fitted[1],
        between_variance=fitted[2],
        between_dof=fitted[3],
        anomaly=anomaly.reshape(-1, cells),
    )


def seasons(tile: Tile, record: SampleAxis, recipe: FitOptions) -> Seasons:
    """Both steps, for a tile that holds the whole record."""
    return from_months(sum_months(tile, record.month_edges(), recipe), tile.cells, record, recipe)


def _monthly_fit(means: Array, record: SampleAxis, recipe: FitOptions) -> tuple[Array, ...]:
    """What an autoregression of the monthly ``means`` says of their mean, to compare seasons with.

    One of the days would need a second pass over them. A single month has nothing to compare.
    """
    if record.groups == 1:
        return (np.full(means.shape[2], np.nan),) * 4
    months = record.of_months()
    source, recipe = Source([means], months.whole.rows), recipe._replace(check=np.asarray)
    fits = [sample.estimate(source.read(window), months, recipe) for window in source.windows()]
    fit = sample.Estimate.unpack(np.hstack([one.pack() for one in fits]))
    return fit.variance, fit.dof, fit.between_variance, fit.between_dof


@kernel
def _add_months(
    sums: Array,
    counts: NDArray[np.uint8],
    zeros: NDArray[np.uint8],
    group: Index,
    year: Index,
    weight: Array,
    fewest: Array,
    means: Array,
    by_month: Array,
    count: Array,
    by_year: Array,
    zero_count: Array,
) -> None:
    """Average the months that have their ``fewest`` values.

    Add to each calendar month's sum and count, to each year's weighted sum, and to the zeros.
    """
    for m in range(len(sums)):
        g, y, w, least = group[m], year[m], weight[m], fewest[m]
        for j in range(0, len(zero_count), WIDTH):
            own, n = load(sums, (m, j)), load(counts, (m, j))
            store(means, (m, j), where(n < least, full(np.nan), own / n))
            add_to(by_month, (g, j), own)
            add_to(count, (g, j), n)
            add_to(by_year, (y, j), w * own)
            add_to(zero_count, j, load(zeros, (m, j)))


@kernel
def _take_out_cycle(
    level: Array,
    group: Index,
    year: Index,
    weight: Array,
    counts: NDArray[np.uint8],
    by_year: Array,
    days: Array,
) -> None:
    """Take each value's usual ``level`` from its year's sum, and add up that year's weights."""
    for m in range(len(counts)):
        g, y, w = group[m], year[m], weight[m]
        for j in range(0, level.shape[1], WIDTH):
            share = w * load(counts, (m, j))
            add_to(by_year, (y, j), 0 - share * load(level, (g, j)))
            add_to(days, (y, j), share)
