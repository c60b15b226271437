"""The memory and cores that this job may use, and refusing beforehand what cannot fit."""

from __future__ import annotations

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROC = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_ALWAYS_FITS = 1e6  # Bytes. Reading the limits would cost more than so small a result.


def total_memory() -> float:
    """Bytes of memory: the least that the machine, control group, Slurm and ``ulimit -v`` allow."""
    if hasattr(os, "sysconf"):
        limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    else:
        import psutil

        limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    limits.append(2**20 * _setting("SLURM_MEM_PER_NODE"))
    limits.append(2**20 * _setting("SLURM_MEM_PER_CPU") * _setting("SLURM_CPUS_ON_NODE"))
    return min(limit for limit in limits if limit > 0)


def usable_cores() -> int:
    """The fewest cores that the affinity, control group, Slurm and ``OMP_NUM_THREADS`` allow."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits: list[float] = [own or 1]
    for group in _control_groups("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota := [number for name in files for number in _numbers(group / name)]) == 2:
            limits.append(quota[0] / quota[1])
    limits += map(_setting, ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "OMP_NUM_THREADS"))
    return math.ceil(min(limit for limit in limits if limit > 0))


def check_fits(size: float, what: str, remedy: str) -> None:
    """Raise MemoryError if ``what`` needs more bytes than there are, naming the ``remedy``."""
    if size > _ALWAYS_FITS and size > 0.9 * (total := total_memory()):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, and this machine or job has {total / 1e9:,.1f} "
            f"GB. {remedy}"
        )


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and all above them, in versions 1 and 2 of cgroups.

    A batch system sets its limits on the job, some levels above the task. Dask and joblib read
    only the top of the tree or its leaf, and so miss them.
    """
    yield from (_CGROUPS, _CGROUPS / controller)
    with contextlib.suppress(OSError, ValueError):
        for line in _PROC.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(name.lstrip("/"))
                yield from (_CGROUPS / controllers / group for group in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):  # No such file, or the limit reads "max".
        return []


def _setting(name: str) -> int:
    """An environment variable's number, or the first of a list; 0 if it has none."""
    first = str(os.environ.get(name)).partition(",")[0].strip()
    return int(first) if first.isdecimal() else 0
