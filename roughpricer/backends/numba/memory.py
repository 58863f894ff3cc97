"""Buffers for the kernels."""

import math
from typing import Any

import numpy as np

from roughpricer._arrays import Reals

_CACHE_LINE = 64


def aligned(shape: tuple[int, ...], dtype: Any, allocate: Any = np.zeros) -> Reals:
    """Allocate on a cache line: a vector that straddles two costs two loads."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = allocate(size + _CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return np.asarray(memory[start : start + size].view(dtype).reshape(shape))
