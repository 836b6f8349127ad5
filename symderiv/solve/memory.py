"""Refuse a result that cannot fit, before any work is spent on it."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from symderiv.errors import SimulationError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> float:
    """Four fifths of the machine's memory or the container's, in bytes."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return 0.8 * min(limits, default=2**36)


def check_fits(size: float, what: str, advice: str) -> None:
    if size > memory_limit():
        raise SimulationError(
            f"{what} needs {size / 1e9:,.1f} GB, too large for the {memory_limit() / 1e9:.1f} GB "
            f"of memory that it may use here. {advice}"
        )
