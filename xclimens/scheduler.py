"""Runs serial kernels over tiles, chains, models or folds, on threads or a Dask cluster."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from xclimens.blas import single_threaded_blas
from xclimens.errors import check_count
from xclimens.memory import usable_cores

if TYPE_CHECKING:
    from distributed import Client

Workers: TypeAlias = "int | Client | None"
T = TypeVar("T")
R = TypeVar("R")

_POLL_SECONDS = 0.1
_QUIET_SECONDS = 2.0


@dataclass
class _Task:
    """What a running task shares with the thread that waits for it."""

    stop: threading.Event = field(default_factory=threading.Event)
    done: float = 0.0


_current: ContextVar[_Task | None] = ContextVar("xclimens_task", default=None)


def checkpoint(done: float | None = None) -> None:
    """End the calling task if its run was interrupted, and report the share of it ``done``.

    Long tasks call this at least once a second. Outside :func:`run` it does nothing.
    """
    task = _current.get()
    if task is None:
        return
    if task.stop.is_set():
        raise CancelledError
    if done is not None:
        task.done = done


def run(
    function: Callable[[T], R],
    items: Iterable[T],
    *,
    workers: Workers = None,
    progress: bool | None = None,
    label: str = "",
) -> list[R]:
    """Return ``[function(item) for item in items]``, computed on ``workers``.

    BLAS has one thread in every task, so the numbers do not depend on ``workers``. A run inside
    another's task is serial and silent. For a Dask client, ``function`` must pickle, and must
    return its result rather than write it.
    """
    items = list(items)
    outer = _current.get()
    if outer is not None:
        return [_perform(function, item, _Task(outer.stop)) for item in items]
    # One item has no use for the cores, whose count is read from several files.
    threads = thread_count(1 if workers is None and len(items) == 1 else workers)
    if not items:
        return []
    with _progress_bar(len(items), progress, label) as show:
        if is_client(workers):
            return _run_on_cluster(function, items, workers, show)
        # If the caller has set a limit of their own, only their thread can change it.
        with single_threaded_blas():
            return _run_on_threads(function, items, threads, show)


def run_alone(function: Callable[[T], R], item: T) -> R:
    """Call ``function`` as one serial task, on a thread that another scheduler owns."""
    return _perform(function, item, _Task())


def is_client(workers: object) -> bool:
    """Whether ``workers`` is a Dask client, found without importing Dask."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(workers, distributed.Client)


def thread_count(workers: Workers) -> int:
    """The threads that ``workers`` asks for on this machine; the usable cores by default."""
    if workers is not None and not is_client(workers):
        return check_count("workers", workers)
    return usable_cores()


def _perform(function: Callable[[T], R], item: T, task: _Task) -> R:
    token = _current.set(task)
    try:
        checkpoint()
        with single_threaded_blas():
            result = function(item)
    finally:
        _current.reset(token)
    task.done = 1.0
    return result


def _run_on_threads(
    function: Callable[[T], R], items: list[T], threads: int, show: Callable[[float], None]
) -> list[R]:
    # Even one worker gets a thread: Python delivers Ctrl-C only between the main thread's
    # bytecodes, never inside a compiled call.
    stop = threading.Event()
    tasks = [_Task(stop) for _ in items]
    pool = ThreadPoolExecutor(threads, thread_name_prefix="xclimens")
    try:
        futures = [
            pool.submit(_perform, function, item, task)
            for item, task in zip(items, tasks, strict=True)
        ]
        pending = set(futures)
        while pending:
            finished, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
            for future in finished:
                future.result()
            show(sum(task.done for task in tasks))
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _boxed(function: Callable[[T], R]) -> Callable[[T], R]:
    return function


def _run_on_cluster(
    function: Callable[[T], R], items: list[T], client: Any, show: Callable[[float], None]
) -> list[R]:
    from distributed import as_completed

    # The function's data travels once, as a task's result. Unlike scattered data, the cluster
    # can make that again when a worker is lost.
    shared = client.submit(_boxed, function, pure=False)
    futures = [client.submit(run_alone, shared, item, pure=False) for item in items]
    try:
        for count, future in enumerate(as_completed(futures, loop=client.loop), start=1):
            if future.status == "error":
                future.result()
            show(count)
        return list(client.gather(futures))
    finally:
        client.cancel([shared, *futures])


@contextmanager
def _progress_bar(
    total: int, progress: bool | None, label: str
) -> Iterator[Callable[[float], None]]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(
        total=total,
        desc=label,
        delay=0 if progress else _QUIET_SECONDS,
        leave=bool(progress),
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    ) as bar:

        def show(done: float) -> None:
            bar.update(min(done, total) - bar.n)

        yield show
