"""Refusing, before allocation, what cannot fit in memory."""

from __future__ import annotations

import math
import os
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory() -> float:
    """Bytes of memory on this machine or in this container; infinite where that is unknown."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):  # No such control group, or its limit reads "max".
            continue
    return min(limits)


def check_fits(size: float, what: str, remedy: str) -> None:
    """Raise MemoryError if ``what`` needs more bytes than there are, naming the ``remedy``."""
    total = total_memory()
    if size > 0.9 * total:
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, and this machine has {total / 1e9:,.1f} GB. "
            f"{remedy}"
        )
