"""One sample's mean and its variance, in steps that can be spread over blocks of time.

``Sums`` of the blocks give the ``Centre``; ``Products`` about it give the ``Estimate``. Cells are
the last axis of every field.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from xclimens.kernels.ar_test import passes, products
from xclimens.kernels.ar_test.fit import ROUNDING, Array, Lagged, Removed, fit_calibrated, fit_katz
from xclimens.kernels.ar_test.record import Block, SampleAxis
from xclimens.kernels.ar_test.tiles import Tile
from xclimens.kernels.lanes import aligned

#: Years without a value count against a period's coverage at its ends, and elsewhere from this many
#: in a row, or from a fifth of the period if that is less.
LONG_GAP = 5


class FitOptions(NamedTuple):
    """What to fit."""

    method: str
    order: int | None
    lags: int
    detrend: bool
    #: The share of the period that must lie outside long gaps.
    min_coverage: float
    #: Raises if the least and greatest values of the cells show that the values are unusable.
    check: Callable[[np.ndarray], object]
    #: Whether the error of the noise's variance comes from how much it differs between seasons.
    by_season: bool = False

    def check_range(self, low: Array, high: Array) -> None:
        """Apply ``check`` to the cells that have a value."""
        self.check(np.concatenate([low[low <= high], high[low <= high]]))


class Sums(NamedTuple):
    """The first pass; see :func:`passes.group_sums` and :func:`passes.trend_sums`."""

    values: Array
    trend: Array
    counts: Array
    zeros: Array
    seasons: Array
    #: The largest magnitude.
    peak: Array
    #: Whether each year has a value.
    seen: NDArray[np.bool_]

    def plus(self, other: Self) -> Sums:
        return Sums(
            _add(self.values, other.values),
            _add(self.trend, other.trend),
            self.counts + other.counts,
            self.zeros + other.zeros,
            self.seasons + other.seasons,
            np.maximum(self.peak, other.peak),
            self.seen | other.seen,
        )


class Centre(NamedTuple):
    """What the first pass found. A residual is x - level[group] - slope t."""

    level: Array
    slope: Array
    mean: Array
    n: Array
    #: ``n``, less what is lost by weighting the months of the mean otherwise than by their counts.
    effective: Array
    seasons: Array
    zero_share: Array
    peak: Array
    #: Whether the cell has every value or none.
    complete: NDArray[np.bool_]
    #: Whether it has values, but too little of the period.
    sparse: NDArray[np.bool_]


class Products(NamedTuple):
    """The second pass; see :func:`products.gappy_products` or :func:`products.season_moments`."""

    sums: Array
    pairs: NDArray[np.int32]

    def plus(self, other: Self) -> Products:
        return Products(_add(self.sums, other.sums), self.pairs + other.pairs)


class Estimate(NamedTuple):
    """A sample's mean and how well it is known; ``mean`` is NaN where there is no answer."""

    mean: Array
    #: The variance of the mean, and its degrees of freedom.
    variance: Array
    dof: Array
    #: The same from the spread of the seasonal means.
    between_variance: Array
    between_dof: Array
    n: Array
    seasons: Array
    order: Array
    noise_variance: Array
    persistent: Array
    zero_share: Array
    sparse: Array
    coefficient: Array

    def pack(self) -> Array:
        """All fields as the rows of one array."""
        return np.vstack(self)

    @classmethod
    def unpack(cls, rows: Array) -> Estimate:
        return cls._make([*rows[:FIELDS], rows[FIELDS:]])


#: The rows of a packed estimate before its coefficients.
FIELDS = len(Estimate._fields) - 1
T = TypeVar("T", Sums, Centre, Products)
Total = TypeVar("Total", Sums, Products)


def estimate(tile: Tile, record: SampleAxis, recipe: FitOptions) -> Estimate:
    """Both passes over a tile that holds the whole record."""
    centre = find_centre(first_pass(tile, record.whole, record, recipe), record, recipe)
    return finish(centre, second_pass(tile, record.whole, centre, recipe), record, recipe)


def first_pass(tile: Tile, block: Block, record: SampleAxis, recipe: FitOptions) -> Sums:
    """Sum the values of a block."""
    cells, groups = tile.cells, record.groups
    values = aligned(2, groups, cells)
    trend = np.zeros((2, groups + 2 if recipe.detrend else 0, cells))
    counts, seasons, seen = aligned(groups, cells), np.zeros(cells), passes.nothing_seen(cells)
    years, work = np.zeros((record.years, cells), bool), aligned(groups + 1, cells)
    for offset in tile.offset:
        data = tile.values, offset, block.steps
        passes.group_sums(*data, values, counts, seen, seasons, years, work)
        if recipe.detrend:
            passes.trend_sums(*data, trend)
    zeros, low, high = seen
    recipe.check_range(low, high)
    peak = np.maximum(-low, high)
    return Sums(values, trend, counts, zeros, seasons, peak, years)


def find_centre(sums: Sums, record: SampleAxis, recipe: FitOptions) -> Centre:
    """Each month's mean over all years and members (3b), their common slope, and the mean."""
    steps = record.whole.steps
    count = sums.counts
    n, length = count.sum(axis=0), np.bincount(steps.group)[:, None]
    with np.errstate(all="ignore"):
        level = means = (sums.values[0] + sums.values[1]) / count
        slope = np.zeros_like(n)
        if recipe.detrend:
            *t, tt, tx = sums.trend[0] + sums.trend[1]
            spread = tt - sum(t * (t / count))
            slope = np.where(spread > 1e-9 * tt, (tx - sum(t * means)) / spread, 0)
            level = means - slope * (t / count)
        # Weighting months by the calendar keeps uneven gaps from letting the cycle into the mean.
        days: np.ndarray = np.bincount(steps.group, steps.weight)[:, None]
        if recipe.method == "katz":
            days = count if record.step == "day" else days / length * count
        share = days / sum(days)
        mean = sum(share * means)
        effective = n if recipe.method == "katz" else np.reciprocal(sum(share**2 / count))
        zero_share = sums.zeros / n
    covered = coverage(sums.seen, record) >= recipe.min_coverage
    sparse = (n > 0) & ~(covered & count.all(axis=0))
    complete = (n == 0) | (n == len(steps.group) * record.members)
    mean = np.where(sparse, np.nan, mean)
    seasons, peak = sums.seasons, sums.peak
    return Centre(level, slope, mean, n, effective, seasons, zero_share, peak, complete, sparse)


def second_pass(tile: Tile, block: Block, centre: Centre, recipe: FitOptions) -> Products:
    """Sum the products of a block's residuals."""
    fitted = np.ascontiguousarray(centre.level), np.ascontiguousarray(centre.slope)
    by_season = recipe.method == "chervin_schneider"
    lags = max(recipe.lags, products.FAST_LAGS)
    sums = aligned(2, 2 if by_season else lags + 2, tile.cells)
    pairs = np.zeros((0 if by_season else lags + 1, tile.cells), np.int32)
    for offset in tile.offset:
        data = tile.values, offset, block.steps, *fitted
        if by_season:
            products.season_moments(*data, sums)
        elif lags == products.FAST_LAGS and centre.complete.all():
            products.complete_products(*data, sums)
            pairs += block.pairs(lags)[:, None]
        else:
            products.gappy_products(*data, sums, pairs)
    return Products(sums, pairs)


def finish(centre: Centre, found: Products, record: SampleAxis, recipe: FitOptions) -> Estimate:
    """Fit the autoregression, or for Chervin and Schneider take the seasonal means' spread."""
    sums = found.sums[0] + found.sums[1]
    with np.errstate(all="ignore"):
        if recipe.method == "chervin_schneider":
            fit = _from_seasons(centre, sums, recipe)
        else:
            fit = _from_lags(centre, sums, found.pairs, record, recipe)
    answered = np.isfinite(fit.mean + fit.variance)
    if not answered.all():
        fit = Estimate._make(np.where(answered, field, np.nan) for field in fit)
    return fit._replace(n=centre.n, sparse=centre.sparse.astype(np.float64))


def _from_lags(
    centre: Centre, sums: Array, pairs: NDArray[np.int32], record: SampleAxis, recipe: FitOptions
) -> Estimate:
    lagged = Lagged(sums[: recipe.lags + 1], pairs[: recipe.lags + 1].astype(np.float64))
    if recipe.method == "katz":
        fit = fit_katz(lagged, recipe.order)
    else:
        # A month's mean absorbs slow variation when its values are adjacent days.
        slow = record.groups if record.step == "day" else 1
        removed = Removed(slow + recipe.detrend, record.groups - slow)
        longest = record.longest_run()
        pooled = longest < len(record.whole.rows) * record.members
        fit = fit_calibrated(lagged, recipe.order, removed, longest if pooled else None)
    varies = sums[0] > centre.n * (ROUNDING * centre.peak) ** 2
    between_dof = centre.seasons - 1 - recipe.detrend
    comparable = (between_dof > 0) & (centre.n > centre.seasons)
    return Estimate(
        mean=np.where(varies, centre.mean, np.nan),
        variance=fit.long_run_variance / centre.effective,
        dof=fit.dof,
        between_variance=np.where(comparable, sums[-1] / between_dof / centre.effective, np.nan),
        between_dof=between_dof,
        n=centre.n,
        seasons=centre.seasons,
        order=fit.order,
        noise_variance=fit.noise_variance,
        persistent=fit.persistent,
        zero_share=centre.zero_share,
        sparse=centre.sparse.astype(np.float64),
        coefficient=fit.coefficient,
    )


def _from_seasons(centre: Centre, sums: Array, recipe: FitOptions) -> Estimate:
    first, second = sums
    squares = second - first**2 / centre.seasons
    dof = np.maximum(centre.seasons - 1 - (centre.slope != 0), 0)
    varies = squares > ROUNDING * second + centre.seasons * (ROUNDING * centre.peak) ** 2
    usable = (varies | (dof == 0)) & np.isfinite(centre.mean)
    none = np.full_like(first, np.nan)
    return Estimate(
        mean=np.where(usable, centre.level[0] + first / centre.seasons, np.nan),
        # A single run has no spread of its own, and borrows the other sample's.
        variance=np.where(dof > 0, squares / dof / centre.seasons, 0),
        dof=dof,
        between_variance=none,
        between_dof=none,
        n=centre.n,
        seasons=centre.seasons,
        order=none,
        noise_variance=none,
        persistent=none,
        zero_share=centre.zero_share,
        sparse=centre.sparse.astype(np.float64),
        coefficient=np.full((recipe.lags, len(first)), np.nan),
    )


def total(parts: Sequence[Total]) -> Total:
    """The sum over blocks of time or of members, the same in any order."""
    return reduce(lambda a, b: a.plus(b), parts)


def side_by_side(parts: Sequence[T]) -> T:
    """Tiles joined along their cells."""
    return type(parts[0])(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def _add(a: Array, b: Array) -> Array:
    """The sum of two totals in twice the working precision."""
    with np.errstate(invalid="ignore"):
        high = a[0] + b[0]
        taken = high - a[0]
        return np.stack([high, (a[1] + b[1]) + ((a[0] - (high - taken)) + (b[0] - taken))])


def coverage(seen: NDArray[np.bool_], record: SampleAxis) -> Array:
    """The share of years outside long gaps. Scattered gaps do not shift the mean of a period."""
    years, (first, last) = record.years, record.whole.steps.year[[0, -1]]
    # A season that an end of the record cuts, such as its first winter, is not held against it.
    counted = slice(min(first, 1), max(last + 1, years - 1))
    absent = ~seen[counted]
    long = min(LONG_GAP, -(-years // 5))
    gap, lost = np.zeros((2, seen.shape[1]), np.int32)
    for k, year in enumerate(absent if absent.any() else ()):
        ended = np.where(year, 0, gap)
        lost += ended * ((ended >= long) | (ended == k))
        gap = (gap + 1) * year
    return 1 - (lost + gap) / years
