"""Refusing work that cannot fit in this process's memory, before it starts."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from fair_dask.errors import InputError


def memory_limit() -> int:
    """In bytes: the least of the machine's memory, a container's limit and `ulimit -v`."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_bytes()))
    if sys.platform == "linux":
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return int(min(limit for limit in limits if limit > 0))


def check_memory(n_bytes: int, what: str, remedy: str) -> None:
    if n_bytes > (limit := memory_limit()):
        raise InputError(
            f"{what} would take about {n_bytes // 2**30 + 1:,} GiB of memory, and there are "
            f"{limit / 2**30:,.1f}. {remedy}"
        )
