"""The three things that a sample is reduced to, in memory or lazily.

Each takes an array (member, time, cells...) to one of packed fields (field, cells...).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xclimens import scheduler
from xclimens.ensemble.averages import steps_of
from xclimens.kernels.ar_test import sample, seasons
from xclimens.kernels.ar_test.innovations import log_variance
from xclimens.kernels.ar_test.record import SampleAxis
from xclimens.kernels.ar_test.sample import FitOptions
from xclimens.kernels.ar_test.seasons import Months
from xclimens.kernels.ar_test.tiles import Source, Tile

Prepare = Callable[[np.ndarray], np.ndarray] | None

# Between Dask's tasks, a month's sum and counts travel as one value.
_MONTH = np.dtype([("sums", np.float64), ("counts", np.uint8), ("zeros", np.uint8)])
_BYTES = np.dtype((np.void, _MONTH.itemsize))  # Copied at once, and not field by field.
_PARTS = Months._fields[2:]
# The size from which Dask may split the cells of a chunk that has to grow along time.
_CHUNK_BYTES = 48e6


class Reduction(NamedTuple):
    """How many fields there are, and how to find them for a tile and for a Dask array."""

    fields: Callable[[SampleAxis, FitOptions], int]
    of_tile: Callable[[Tile, SampleAxis, FitOptions], tuple[np.ndarray, ...]]
    lazily: Callable[[Any, SampleAxis, FitOptions, Prepare], Any]


def in_memory(
    how: Reduction,
    array: np.ndarray,
    record: SampleAxis,
    recipe: FitOptions,
    prepare: Prepare,
    *,
    workers: scheduler.Workers = 1,
    progress: bool | None = False,
) -> np.ndarray:
    """Reduce ``array`` a tile at a time."""
    source = Source([array], record.whole.rows, prepare)
    packed = np.empty((how.fields(record, recipe), *array.shape[2:]))

    def fit(window: tuple[slice, ...]) -> None:
        target = packed[:, *window]
        found = how.of_tile(source.read(window), record, recipe)
        target[...] = np.vstack(found).reshape(target.shape)

    threads = scheduler.thread_count(workers)
    kept = 1 if how is AUTOREGRESSION else record.members * len(record.month_edges())
    windows = source.windows(threads, kept)
    scheduler.run(fit, windows, workers=threads, progress=progress, label="AR fits")
    return packed


def _lazy_autoregression(
    array: Any, record: SampleAxis, recipe: FitOptions, prepare: Prepare
) -> Any:
    from xclimens.methods.ar_test.graph import lazy_estimates

    return lazy_estimates(array, record, recipe, prepare)


def _lazy_innovations(array: Any, record: SampleAxis, recipe: FitOptions, prepare: Prepare) -> Any:
    """Three passes are needed, so each cell's record is gathered in one chunk."""
    rows = record.whole.rows
    own = record._replace(whole=record.whole._replace(rows=rows - rows[0]))
    reduce = partial(in_memory, INNOVATIONS, record=own, recipe=recipe, prepare=prepare)
    return _by_columns(array[:, rows[0] : rows[-1] + 1], reduce, INNOVATIONS.fields(record, recipe))


def _lazy_seasons(array: Any, record: SampleAxis, recipe: FitOptions, prepare: Prepare) -> Any:
    """Each chunk is read once and reduced to monthly sums, and only those are gathered."""
    rows, edges = record.whole.rows, record.month_edges()
    array, rows = steps_of(array, 1, slice(rows[0], rows[-1] + 1)), rows - rows[0]
    # Move each chunk's edge to the start of a month, so that no sum depends on the chunking.
    starts = np.append(rows[edges[:-1]], array.shape[1])
    cuts = np.union1d(0, np.searchsorted(starts, np.cumsum(array.chunks[1])))
    array = _rechunked(array, {1: tuple(np.diff(starts[cuts]).tolist())})
    months = array.map_blocks(
        _SumMonths(rows, edges, cuts, recipe, prepare),
        chunks=(array.chunks[0], tuple(np.diff(cuts).tolist()), *array.chunks[2:]),
        meta=np.empty((0,) * array.ndim, _BYTES),
    )
    finish = partial(_from_months, record=record, recipe=recipe)
    return _by_columns(months, finish, SEASONS.fields(record, recipe))


@dataclass(frozen=True)
class _SumMonths:
    """Sums one chunk of whole months, which it finds from its position."""

    rows: np.ndarray
    edges: np.ndarray
    cuts: np.ndarray
    recipe: FitOptions
    prepare: Prepare

    def __call__(self, chunk: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        first, last = self.cuts[block_id[1] :][:2]
        edges = self.edges[first : last + 1]
        rows = self.rows[edges[0] : edges[-1]]
        source = Source([np.asarray(chunk)], rows - rows[0], self.prepare)
        table = np.empty((len(chunk), last - first, *chunk.shape[2:]), _MONTH)
        for window in source.windows():
            for found in seasons.sum_months(source.read(window), edges - edges[0], self.recipe):
                part = table[found.member][found.at, *window]
                for name in _PARTS:
                    part[name] = getattr(found, name).reshape(part.shape)
        return table.view(_BYTES)


def _from_months(table: np.ndarray, record: SampleAxis, recipe: FitOptions) -> np.ndarray:
    flat = table.view(_MONTH).reshape(*table.shape[:2], -1)
    months = (
        Months(member, slice(None), *(own[name].copy() for name in _PARTS))
        for member, own in enumerate(flat)
    )
    found = seasons.from_months(months, flat.shape[2], record, recipe)
    return np.vstack(found).reshape(-1, *table.shape[2:])


def _by_columns(array: Any, reduce: Callable[[np.ndarray], np.ndarray], fields: int) -> Any:
    """``reduce`` of each cell's members and steps, gathered in one chunk."""
    array = _rechunked(array, {0: array.shape[:1], 1: array.shape[1:2]})
    chunks = ((fields,), *array.chunks[2:])
    return array.map_blocks(reduce, drop_axis=0, chunks=chunks, meta=np.empty((0,) * len(chunks)))


def _rechunked(array: Any, chunks: dict[int, tuple[int, ...]]) -> Any:
    """``array`` with these ``chunks``, and its cells split if they would be much larger."""
    growth = math.prod(max(sizes) / array.chunksize[axis] for axis, sizes in chunks.items())
    grows = growth > 2 and growth * math.prod(array.chunksize) * array.itemsize > _CHUNK_BYTES
    cells = dict.fromkeys(range(2, array.ndim), "auto") if grows else {}
    return array.rechunk({**cells, **chunks}, block_size_limit=int(_CHUNK_BYTES))


def _estimate_fields(record: SampleAxis, recipe: FitOptions) -> int:
    return sample.FIELDS + recipe.lags


def _seasons_fields(record: SampleAxis, recipe: FitOptions) -> int:
    return seasons.FIELDS + record.members * record.span


#: A packed ``Estimate`` of the mean; one of the noise's log variance; packed ``Seasons``.
AUTOREGRESSION = Reduction(_estimate_fields, sample.estimate, _lazy_autoregression)
INNOVATIONS = Reduction(_estimate_fields, log_variance, _lazy_innovations)
SEASONS = Reduction(_seasons_fields, seasons.seasons, _lazy_seasons)
