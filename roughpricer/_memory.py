"""Refusal of results that cannot fit in memory, before anything is allocated."""

import os
from contextlib import suppress
from pathlib import Path

from roughpricer._checks import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 32 * 2**30  # where the system does not tell, as on Windows


def _machine_bytes() -> int:
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=_ASSUMED_BYTES)


def require_room(paths: int, steps: int, arrays: int) -> None:
    """Refuse float64 arrays of paths that would take over half of the machine's memory."""
    per_path = 8 * arrays * (steps + 1)
    limit = _machine_bytes() // 2
    if paths * per_path > limit:
        raise InputError(
            f"paths = {paths:,} with steps = {steps:,} needs {paths * per_path / 1e9:,.1f} GB, "
            f"over the limit of half this machine's memory ({limit / 1e9:.1f} GB); "
            f"ask for at most {limit // per_path:,} paths"
        )
