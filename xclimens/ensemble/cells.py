"""Running a kernel over every cell: in tiles on the scheduler, or lazily on Dask's chunks."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xclimens import scheduler
from xclimens.ensemble.places import find_lat_lon
from xclimens.errors import check_free
from xclimens.memory import check_fits

_CHUNK_BYTES = 64e6
_TILE_BYTES = 4e6

Kernel = Callable[..., Mapping[str, np.ndarray]]


class Output(NamedTuple):
    """What a kernel returns for one cell: an array with these dimensions and sizes."""

    sizes: Mapping[str, int] = {}
    dtype: DTypeLike = np.float64

    @property
    def nbytes(self) -> int:
        return math.prod(self.sizes.values()) * np.dtype(self.dtype).itemsize


def map_cells(
    kernel: Kernel,
    inputs: Sequence[tuple[xr.DataArray, Sequence[Hashable]]],
    outputs: Mapping[str, Output],
    *,
    tile: int | None = None,
    workers: scheduler.Workers = None,
    progress: bool | None = None,
    label: str = "",
    remedy: str = "Chunk the input with .chunk(), or select fewer cells.",
) -> xr.Dataset:
    """Apply ``kernel`` to every cell of ``inputs``, which are pairs of array and core dimensions.

    The cells are all other dimensions, broadcast. The kernel gets each input for at most ``tile``
    cells, as a fresh C-ordered array (cell, *core) in which floats are float64, and returns a
    mapping with an array (cell, *sizes) for each of the ``outputs``. In the result the cells'
    dimensions come last. It is lazy if any input is chunked.
    """
    loop = {d: n for data, core in inputs for d, n in data.sizes.items() if d not in core}
    cell_bytes = sum(output.nbytes for output in outputs.values())
    read_bytes = sum(8 * math.prod(data.sizes[d] for d in core) for data, core in inputs)
    job = _TiledKernel(
        kernel,
        tuple(len(core) for _, core in inputs),
        dict(outputs),
        tile or max(1, int(_TILE_BYTES / (cell_bytes + read_bytes))),
    )
    if workers is not None:  # Lazy input would not reach this check.
        scheduler.thread_count(workers)
    arrays = [data for data, _ in inputs]
    _check_names(arrays, loop, outputs)
    lazy = any(data.chunks is not None for data in arrays)
    if lazy:
        chunks = _cell_chunks(arrays, loop, int(_CHUNK_BYTES / (cell_bytes + read_bytes)))
        arrays = [_chunked(data, chunks) for data in arrays]
    else:
        check_fits(cell_bytes * math.prod(loop.values()), "The result", remedy)

    results = xr.apply_ufunc(
        job.on_chunk if lazy else lambda *blocks: job.in_memory(blocks, workers, progress, label),
        *arrays,
        input_core_dims=[list(core) for _, core in inputs],
        output_core_dims=[list(output.sizes) for output in outputs.values()],
        join="exact",
        keep_attrs="override",
        dask="parallelized",
        output_dtypes=[output.dtype for output in outputs.values()],
        dask_gufunc_kwargs={
            "output_sizes": {d: n for output in outputs.values() for d, n in output.sizes.items()}
        },
    )
    named = dict(zip(outputs, results if len(outputs) > 1 else [results], strict=True))
    # Outputs with the same dimensions have the same coordinates, so one of each is merged.
    kinds = dict({data.dims: (n, data) for n, data in named.items()}.values())
    coords = (xr.Dataset(kinds) if len(kinds) > 1 else next(iter(kinds.values()))).coords
    bare = {n: xr.Variable(data.dims, data.data) for n, data in named.items()}
    return xr.Dataset({n: v.transpose(*outputs[n].sizes, ...) for n, v in bare.items()}, coords)


def cell_positions(cells: xr.DataArray) -> xr.DataArray:
    """Number the cells by their labels, to give each a random stream of its own.

    The numbers do not depend on chunking, on the order of dimensions or labels, or on whether
    longitude starts at 0 or at -180.
    """
    lon = find_lat_lon(cells)[1]
    position = xr.Variable((), np.int64(0))
    for dim in sorted(cells.dims, key=str):
        rank = np.arange(cells.sizes[dim])
        if dim in cells.indexes:
            labels = cells.indexes[dim] % 360 if dim == lon else cells.indexes[dim]
            rank = np.argsort(labels.argsort())
        position = position * cells.sizes[dim] + xr.Variable((dim,), rank)
    return xr.DataArray(position.transpose(*cells.dims), coords=cells.coords)


def _check_names(
    arrays: Sequence[xr.DataArray], loop: Mapping[Hashable, int], outputs: Mapping[str, Output]
) -> None:
    """Refuse cells whose dimensions or coordinates are named like a part of the result."""
    coords = [pair for data in arrays for pair in data.coords.variables.items()]
    labels = {name for name, coord in coords if set(coord.dims) <= set(loop)}
    needed = {*outputs, *(dim for output in outputs.values() for dim in output.sizes)}
    check_free(needed, {*labels, *loop})


def _cell_chunks(
    arrays: Sequence[xr.DataArray], loop: Mapping[Hashable, int], most: int
) -> dict[Hashable, Any]:
    """The inputs' own chunks along the cells, split until each holds at most ``most`` cells."""
    chunks: dict[Hashable, tuple[int, ...]] = {dim: (size,) for dim, size in loop.items()}
    for data in reversed(arrays):
        chunks.update({d: c for d, c in data.variable.chunksizes.items() if d in loop})
    for dim in loop:
        others = math.prod(max(c) for d, c in chunks.items() if d != dim)
        room = max(1, most // others)
        chunks[dim] = tuple(min(room, n - k) for n in chunks[dim] for k in range(0, n, room))
    return chunks


def _chunked(data: xr.DataArray, chunks: Mapping[Hashable, Any]) -> xr.DataArray:
    """Chunk the values along the cells alone, and leave the coordinates in memory."""
    variable = data.variable.chunk({dim: chunks.get(dim, -1) for dim in data.dims})
    return data.copy(deep=False, data=variable.data)


@dataclass(frozen=True)
class _TiledKernel:
    kernel: Kernel
    core_ndims: tuple[int, ...]
    outputs: dict[str, Output]
    tile: int

    def on_chunk(self, *blocks: np.ndarray) -> Any:
        return scheduler.run_alone(lambda b: self.in_memory(b, 1, False, ""), blocks)

    def in_memory(
        self,
        blocks: Sequence[np.ndarray],
        workers: scheduler.Workers,
        progress: bool | None,
        label: str,
    ) -> Any:
        splits = [np.ndim(b) - n for b, n in zip(blocks, self.core_ndims, strict=True)]
        pairs = list(zip(blocks, splits, strict=True))
        shape = np.broadcast_shapes(*(np.shape(block)[:k] for block, k in pairs))
        views = [np.broadcast_to(b, (1, *shape, *np.shape(b)[k:])) for b, k in pairs]
        size = math.prod(shape)
        tiles = [slice(k, min(k + self.tile, size)) for k in range(0, size, self.tile)]
        out = {n: np.empty((size, *o.sizes.values()), o.dtype) for n, o in self.outputs.items()}

        def gather(cells: slice) -> list[np.ndarray]:
            at = np.unravel_index(np.arange(cells.start, cells.stop), (1, *shape))
            return [
                np.ascontiguousarray(view[at], np.float64 if view.dtype.kind == "f" else None)
                for view in views
            ]

        def store(cells: slice, values: Mapping[str, np.ndarray]) -> None:
            for name, array in out.items():
                array[cells] = values[name]

        options: dict[str, Any] = {"workers": workers, "progress": progress, "label": label}
        if scheduler.is_client(workers):
            returned = scheduler.run(self._on_tile, map(gather, tiles), **options)
            for cells, values in zip(tiles, returned, strict=True):
                store(cells, values)
        else:  # Threads write in place, so no second copy of the result is held.
            scheduler.run(
                lambda cells: store(cells, self._on_tile(gather(cells))), tiles, **options
            )
        results = tuple(array.reshape(shape + array.shape[1:]) for array in out.values())
        return results if len(results) > 1 else results[0]

    def _on_tile(self, arrays: Sequence[np.ndarray]) -> Mapping[str, np.ndarray]:
        return self.kernel(*arrays)


def loop_positions(sizes: Mapping[Any, int]) -> Iterator[dict[Any, int]]:
    """Every position along the dimensions of ``sizes``, the last changing fastest."""
    return (dict(zip(sizes, at, strict=True)) for at in np.ndindex(*sizes.values()))


def join_loops(
    parts: list[xr.Dataset], sizes: Mapping[Any, int], join: Literal["exact", "outer"] = "exact"
) -> xr.Dataset:
    """Stack one result for each of the :func:`loop_positions` along those dimensions."""
    for dim, size in reversed(list(sizes.items())):
        parts = [
            xr.concat(parts[i : i + size], dim, "all", "minimal", "override", join=join)
            for i in range(0, len(parts), size)
        ]
    return parts[0]


def over_loops(
    sizes: Mapping[Any, int], labels: xr.DataArray, one: Callable[[dict[Any, int]], xr.Dataset]
) -> xr.Dataset:
    """Call ``one`` at every position along the dimensions of ``sizes``, and join the results.

    They take the coordinates that ``labels`` has along those dimensions.
    """
    along = {n: c.variable for n, c in labels.coords.items() if set(c.dims) & set(sizes)}
    parts = [one(at).drop_vars(along, errors="ignore") for at in loop_positions(sizes)]
    joined = join_loops(parts, sizes)
    return joined.assign_coords({n: c for n, c in along.items() if set(c.dims) <= set(joined.dims)})
