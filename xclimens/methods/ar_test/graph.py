"""The Dask graph of one sample's estimate, which never gathers a long record in one place.

A column of chunks along time that is small enough is fitted by one task. A larger one is cut into
blocks of whole seasons, each reduced to sums that are then added up, in two passes. Residuals need
the means of the first pass, and Dask would hold every chunk until the second. So the second pass
runs on a copy of the input's graph, and reads the data again.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.core import get_dependencies, istask, subs
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, List, Task, TaskRef
from dask.utils import key_split

from xclimens.kernels.ar import sample
from xclimens.kernels.ar.record import Block, Record
from xclimens.kernels.ar.sample import Centre, Products, Recipe, Sums
from xclimens.kernels.ar.tiles import Source, Tile

Key = Any
Prepare = Callable[[np.ndarray], np.ndarray] | None

# The largest column for one task, and the least that is worth a block of its own.
_COLUMN_BYTES = 96e6
_BLOCK_BYTES = 24e6
_FAN_IN = 4


def lazy_estimates(array: da.Array, record: Record, recipe: Recipe, prepare: Prepare) -> da.Array:
    """The packed estimate (field, cells...) of ``array`` (member, time, cells...)."""
    token = tokenize(array, record, recipe, prepare, _COLUMN_BYTES, _BLOCK_BYTES)
    graph = _Graph(array, _Job(record, recipe, prepare), token)
    step_bytes = array.dtype.itemsize * math.prod(array.chunksize[2:])
    columns = list(np.ndindex(*array.numblocks[2:]))
    chunks_read = array.numblocks[0] * len(np.unique(graph.chunk_of(record.whole.rows)))
    if chunks_read == 1 or step_bytes * len(array) * len(record.whole.rows) <= _COLUMN_BYTES:
        results = graph.whole_columns(columns)
    else:
        results = graph.two_passes(columns, graph.blocks(step_bytes * array.chunksize[0]))
    name = f"ar-estimate-{token}"
    for column, result in zip(columns, results, strict=True):
        shape = (-1, *(sizes[k] for sizes, k in zip(array.chunks[2:], column, strict=True)))
        key = (name, 0, *column)
        graph.tasks[key] = Task(key, np.reshape, TaskRef(result), shape)
    return da.Array(
        HighLevelGraph.from_collections(name, graph.tasks, dependencies=[array]),
        name,
        ((sample.FIELDS + recipe.lags,), *array.chunks[2:]),
        meta=np.empty((0,) * (array.ndim - 1)),
    )


class _Job(NamedTuple):
    """What the tasks do. Their ``pieces`` hold just the rows of a block, in order."""

    record: Record
    recipe: Recipe
    prepare: Prepare

    def whole(self, *members: list[np.ndarray]) -> np.ndarray:
        pieces = [p[0] if len(p) == 1 else np.concatenate(p) for p in zip(*members, strict=True)]
        fits = [sample.estimate(tile, self.record, self.recipe) for tile in self._tiles(pieces)]
        return np.hstack([fit.pack() for fit in fits])

    def sums(self, block: Block, pieces: list[np.ndarray]) -> Sums:
        return sample.side_by_side(
            [sample.first_pass(t, block, self.record, self.recipe) for t in self._tiles(pieces)]
        )

    def centre(self, sums: Sums) -> Centre:
        return sample.find_centre(sums, self.record, self.recipe)

    def products(self, block: Block, pieces: list[np.ndarray], centre: Centre) -> Products:
        parts, start = [], 0
        for tile in self._tiles(pieces):
            own = Centre._make(field[..., start : start + tile.cells] for field in centre)
            parts.append(sample.second_pass(tile, block, own, self.recipe))
            start += tile.cells
        return sample.side_by_side(parts)

    def finish(self, centre: Centre, products: Products) -> np.ndarray:
        return sample.finish(centre, products, self.record, self.recipe).pack()

    def _tiles(self, pieces: list[np.ndarray]) -> Iterator[Tile]:
        rows = np.arange(sum(piece.shape[1] for piece in pieces))
        source = Source([np.asarray(piece) for piece in pieces], rows, self.prepare)
        return map(source.read, source.windows())


class _Graph:
    """Collects the tasks."""

    def __init__(self, array: da.Array, job: _Job, token: str) -> None:
        self.array, self.job, self.token = array, job, token
        self.starts = np.cumsum((0, *array.chunks[1]))
        self.tasks: dict[Key, Any] = {}

    def chunk_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, rows, "right") - 1

    def blocks(self, step_bytes: int) -> list[Block]:
        """Cut the record as near to the edges of the chunks as whole seasons allow."""
        record = self.job.record
        cuts = record.cuts()
        step = record.whole.steps.edges[cuts]
        chunk = self.chunk_of(record.whole.rows[(step[:-1] + step[1:]) // 2])
        kept = [0]
        for k in range(1, len(cuts) - 1):
            if chunk[k] != chunk[k - 1] and (step[k] - step[kept[-1]]) * step_bytes >= _BLOCK_BYTES:
                kept.append(k)
        edges = itertools.pairwise(cuts[[*kept, -1]])
        return [record.block(first, last, self.job.recipe.lags) for first, last in edges]

    def whole_columns(self, columns: Sequence[tuple[int, ...]]) -> list[Key]:
        parts = self._parts(self.job.record.whole)
        members = range(self.array.numblocks[0])
        return [
            self._add("fit", self.job.whole, *(self._pieces(parts, m, column, {}) for m in members))
            for column in columns
        ]

    def two_passes(self, columns: Sequence[tuple[int, ...]], blocks: list[Block]) -> list[Key]:
        job, members = self.job, range(self.array.numblocks[0])
        cut = [(block, self._parts(block)) for block in blocks]

        def over_blocks(
            label: str, function: Callable[..., Any], column: Key, again: dict[Key, Key], *more: Key
        ) -> TaskRef:
            keys = [
                self._add(label, partial(function, b), self._pieces(parts, m, column, again), *more)
                for m in members
                for b, parts in cut
            ]
            while len(keys) > 1:
                groups = [keys[k : k + _FAN_IN] for k in range(0, len(keys), _FAN_IN)]
                keys = [self._add(f"add-{label}", sample.total, _list(group)) for group in groups]
            return TaskRef(keys[0])

        centres = [
            TaskRef(self._add("centre", job.centre, over_blocks("sums", job.sums, column, {})))
            for column in columns
        ]
        chunks = np.unique(self.chunk_of(job.record.whole.rows)).tolist()
        read = {(self.array.name, m, t, *c) for m in members for t in chunks for c in columns}
        again = self._read_again(read, after=self._add("between-passes", _nothing, *centres))
        return [
            self._add("fit", job.finish, c, over_blocks("products", job.products, column, again, c))
            for column, c in zip(columns, centres, strict=True)
        ]

    def _add(self, label: str, function: Callable[..., Any], *arguments: Any) -> Key:
        key = (f"ar-{label}-{self.token}", len(self.tasks))
        self.tasks[key] = Task(key, function, *arguments)
        return key

    def _parts(self, block: Block) -> list[tuple[int, np.ndarray]]:
        """Each chunk along time that the block needs, with the rows that it needs of it."""
        chunk, first = np.unique(self.chunk_of(block.rows), return_index=True)
        rows = np.split(block.rows, first[1:])
        return [(int(t), own - self.starts[t]) for t, own in zip(chunk, rows, strict=True)]

    def _pieces(
        self, parts: list[tuple[int, np.ndarray]], member: int, column: Key, again: dict[Key, Key]
    ) -> List:
        keys = []
        for t, rows in parts:
            key = (self.array.name, member, t, *column)
            key = again.get(key, key)
            if len(rows) < self.array.chunks[1][t]:
                key = self._add("reread-rows" if again else "rows", _take, TaskRef(key), rows)
            keys.append(key)
        return _list(keys)

    def _read_again(self, keys: set[Key], after: Key) -> dict[Key, Key]:
        """Copy the tasks that make ``keys``, to start ``after`` a task; return their new names.

        ``dask.graph_manipulation.bind`` is meant for this, but does not see through a slice or a
        concatenation. Data that is already in memory is shared, not copied.
        """
        graph = dict(self.array.__dask_graph__().cull(keys))
        # A shuffle among the workers keeps state outside the graph, and cannot be run twice.
        if any(
            isinstance(t, Task) and not type(t).__module__.startswith("dask.")
            for t in graph.values()
        ):
            return {}
        needs = {key: get_dependencies(graph, key) for key in graph}
        renamed = {k: self._rename(k) for k, task in graph.items() if needs[k] or istask(task)}
        for key, new in renamed.items():
            task, changes = graph[key], {k: renamed[k] for k in needs[key] if k in renamed}
            if isinstance(task, Task | Alias):
                task = task.substitute(changes, key=new)
                self.tasks[new] = task if changes else Task(new, _first, task, TaskRef(after))
                continue
            for old, name in changes.items():
                task = subs(task, old, name)
            self.tasks[new] = task if changes else (_first, task, after)
        return renamed

    def _rename(self, key: Key) -> Key:
        name, *index = key if isinstance(key, tuple) else (key,)
        new = f"reread-{key_split(name)}-{tokenize(name, self.token)}"
        return (new, *index) if isinstance(key, tuple) else new


def _list(keys: Sequence[Key]) -> List:
    return List(*map(TaskRef, keys))


def _take(chunk: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Some rows of a chunk. A few are copied, so that they do not keep all of it in memory."""
    if len(rows) == rows[-1] - rows[0] + 1 and 2 * len(rows) > chunk.shape[1]:
        return chunk[:, rows[0] : rows[-1] + 1]
    return np.take(chunk, rows, axis=1)


def _first(value: Any, _: None) -> Any:
    return value


def _nothing(*_: Any) -> None:
    return None
