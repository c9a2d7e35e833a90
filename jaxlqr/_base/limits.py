"""The processors and memory that this process may use. A container's limits count."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from jaxlqr._base.errors import InputError

ROOT = Path("/")
_SLIGHT = 10**7  # bytes, which are not worth asking the system about


@functools.cache
def _groups(root: Path, controller: str) -> list[Path]:
    """Return this process's control groups, of either version, and all above them.

    A container often sees its own group as the top, under the host's name for it.
    """
    mount = root / "sys/fs/cgroup"
    folders = []
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, names, path = line.split(":", 2)
            if not names or controller in names.split(","):
                own = Path(path.lstrip("/"))
                tops = {mount / names, mount / controller} if names else {mount}
                folders += [top / part for top in tops for part in (own, *own.parents)]
    return [folder for folder in folders if folder.is_dir()]


def _words(folder: Path, *names: str) -> list[str]:
    return [word for name in names for word in (folder / name).read_text().split()]


def _quotas() -> Iterator[float]:
    for folder in _groups(ROOT, "cpu"):
        for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                quota, period = map(int, _words(folder, *names))
                yield quota / period if quota > 0 else math.inf
    with contextlib.suppress(KeyError, ValueError):  # SLURM does not always enforce its share
        yield int(os.environ["SLURM_CPUS_PER_TASK"])


def cores() -> int:
    """Return the cores that this process may use."""
    host = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(math.ceil(min([host, *_quotas()])), 1)


def _allowances() -> Iterator[int]:
    versions = (
        ("memory.max", "memory.current", "inactive_file"),
        ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    )
    for folder in _groups(ROOT, "memory"):
        for limit, usage, cached in versions:
            left = None
            with contextlib.suppress(OSError, ValueError):
                left = int(*_words(folder, limit))
                left -= int(*_words(folder, usage))
                words = _words(folder, "memory.stat")
                left += int(words[words.index(cached) + 1])  # the kernel gives that back
            if left is not None:
                yield left


def free_memory() -> int:
    """Return the bytes of main memory that this process may still take."""
    return max(min([psutil.virtual_memory().available, *_allowances()]), 0)


def check_fits(needed: int, what: str, remedy: str) -> None:
    """Refuse to allocate more bytes than are free."""
    if needed > _SLIGHT and needed > (free := free_memory()):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory "
            f"is free. {remedy}"
        )


def share_of_maps() -> float:
    """Return the share of its allowed memory maps that this process has. Only Linux tells."""
    try:
        used = (ROOT / "proc/self/maps").read_bytes().count(b"\n")
        return used / int((ROOT / "proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0
