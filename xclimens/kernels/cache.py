"""Where compiled kernels are kept between runs, and when they are out of date."""

from __future__ import annotations

import hashlib
import pickle
import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


@cache
def _sources() -> str:
    """A digest of every kernel's source."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class _Files(IndexDataCacheFile):
    """Files with random names.

    Numba numbers them, so two processes that compile different versions of a kernel at once could
    each put theirs in the other's place.
    """

    def _data_name(self, number: int) -> str:
        return str(super()._data_name(secrets.randbits(48)))


class KernelCache(FunctionCache):
    """Numba's cache, which no change in a kernel outlives and no failure of the disk stops.

    Numba watches only the file that defines a function, though the compiled code holds all that
    the function calls. Here the files' names carry a digest of all the sources.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{self._impl.filename_base}.{_sources()}"
        self._cache_file = _Files(self.cache_path, name, _sources())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):  # Unreadable or cut short.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):  # As over a quota.
            for path in Path(self.cache_path).glob("*.nb[ic]"):
                if _sources() not in path.name:
                    path.unlink(missing_ok=True)
            super().save_overload(sig, data)
