"""Refuse work that cannot fit, before it allocates."""

from pathlib import Path

import psutil

# The rest is for the data, the interpreter and other programs.
_USABLE = 0.8
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def limit() -> int:
    """Return the bytes that this process may use: the machine's memory, or its container's."""
    found = [psutil.virtual_memory().total]
    for name in _CGROUP_LIMITS:
        try:
            found.append(int(Path(name).read_text()))
        except (OSError, ValueError):  # no container, or no limit on it
            continue
    return min(found)


def allows(size: float) -> bool:
    return size <= _USABLE * limit()


def require(size: float, what: str, advice: str) -> None:
    """Raise `MemoryError` if `what` needs more than the machine has, with `advice` on what would fit."""
    if not allows(size):
        raise MemoryError(
            f"{what} would take about {size / 1e9:,.1f} GB, and this machine has {limit() / 1e9:,.1f} GB. {advice}"
        )
