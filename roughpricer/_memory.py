"""Aligned arrays, and the refusal of results that cannot fit, before anything is allocated."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from roughpricer._arrays import Reals
from roughpricer._checks import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 32 * 2**30  # where the system does not tell, as on Windows
_CACHE_LINE = 64


@cache
def usable_bytes() -> int:
    """Return half of the machine's memory, or of its container's."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=_ASSUMED_BYTES) // 2


def require_memory(paths: int, steps: int, path_bytes: int, remedy: str = "") -> None:
    """Refuse paths that would take over half of the machine's memory."""
    limit = usable_bytes()
    if paths * path_bytes > limit:
        raise InputError(
            f"paths = {paths:,} with steps = {steps:,} needs {paths * path_bytes / 1e9:,.1f} GB, "
            f"over the limit of half this machine's memory ({limit / 1e9:.1f} GB); "
            f"ask for at most {limit // path_bytes:,} paths{remedy}"
        )


def aligned(shape: tuple[int, ...], dtype: Any, allocate: Any = np.zeros) -> Reals:
    """Return an array that starts on a cache line.

    A SIMD vector that straddles two lines costs two loads, and JAX copies an unaligned array.
    """
    memory = allocate(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)
