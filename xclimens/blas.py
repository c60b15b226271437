"""Holding BLAS to one thread, so that tasks do not compete and numbers do not depend on cores."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


class _SharedLimit:
    """Keeps a process-wide BLAS at one thread for as long as any thread needs that.

    Only the thread that set such a limit may lift it, and it may finish before the others. So a
    keeper thread sets it for the first user and lifts it after the last.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._release = threading.Event()
        self._keeper: threading.Thread | None = None

    @contextmanager
    def held(self, pools: Any) -> Iterator[None]:
        try:
            with self._lock:
                self._users += 1
                if self._users == 1:
                    self._start(pools)
            yield
        finally:
            with self._lock:
                self._users = max(self._users - 1, 0)  # A fork may have reset the count.
                if self._users == 0 and self._keeper is not None:
                    self._release.set()
                    self._keeper.join()

    def _start(self, pools: Any) -> None:
        ready, release = threading.Event(), threading.Event()

        def keep() -> None:
            try:
                with _one_thread(pools):
                    ready.set()
                    release.wait()
            finally:
                ready.set()

        keeper = threading.Thread(target=keep, name="xclimens-blas", daemon=True)
        keeper.start()
        self._release, self._keeper = release, keeper
        ready.wait()


_shared_limit = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared_limit.reset)


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> Any:
    """The loaded BLAS libraries. The search takes milliseconds, so it reruns only after imports."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _one_thread(pools: Any) -> Any:
    return pools.limit(limits=1, user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread; safe to nest and to enter from several threads."""
    pools = _thread_pools(len(sys.modules))
    # The second limit is for MKL and OpenMP builds, in which each thread has its own.
    with _shared_limit.held(pools), _one_thread(pools):
        yield


def reproducible(function: Callable[P, R]) -> Callable[P, R]:
    """Hold BLAS to one thread for a whole method, and not only for the tasks that it runs.

    Threaded BLAS adds in another order. Otherwise the last bits of the algebra between tasks, and
    so a chain's draws, would depend on the cores and on what other threads are doing.
    """

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> R:
        with single_threaded_blas():
            return function(*args, **kwargs)

    return limited
