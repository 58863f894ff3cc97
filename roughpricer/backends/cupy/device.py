"""One CUDA device: its compiled kernels, and batches sized to its memory."""

import threading
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from roughpricer._arrays import power_of_two_below
from roughpricer.backends.arrays import ArrayLibrary
from roughpricer.backends.cupy.source import OPTIONS, THREADS, cuda_source

Result = TypeVar("Result")

_MODULES = ("cupy", "cupyx.scipy.fft", "cupyx.scipy.special", "array_api_compat.cupy")
#: Of the free memory. The rest is for cuFFT's own needs and for the pool's fragments.
_MEMORY_SHARE = 0.6
#: Enough to fill any GPU. It also keeps a batch of transforms far below cuFFT's 2**31 values.
_MOST_BATCH_BYTES = 2**31


class Device:
    """Hides CuPy's device context, launch syntax and out-of-memory errors."""

    def __init__(self, index: int) -> None:
        self.index = index
        self.cupy, self.fft, special, xp = map(import_module, _MODULES)
        device = self.cupy.cuda.Device(index)
        self.arrays = ArrayLibrary(xp, device, special.ndtr, special.ndtri, self.cupy.asnumpy)
        self._modules: dict[str, Any] = {}
        self._lock = threading.RLock()
        self._batch_bytes = _MOST_BATCH_BYTES

    def describe(self) -> dict[str, str]:
        """Return the device's name and the versions."""
        runtime = self.cupy.cuda.runtime
        properties = runtime.getDeviceProperties(self.index)
        memory = properties["totalGlobalMem"] / 2**30
        name = f"{properties['name'].decode()}, sm_{properties['major']}{properties['minor']}"
        return {
            "device": f"{name}, {memory:.0f} GiB",
            "cupy": self.cupy.__version__,
            "cuda_runtime": str(runtime.runtimeGetVersion()),
            "cuda_driver": str(runtime.driverGetVersion()),
        }

    def held_bytes(self) -> int:
        """Return the size of the memory pool, which keeps its high-water mark."""
        with self.cupy.cuda.Device(self.index):
            return int(self.cupy.get_default_memory_pool().total_bytes())

    def upload(self, array: Any, dtype: Any) -> Any:
        """Copy an array to the device, C-contiguous, as raw kernels ignore strides."""
        return self.cupy.asarray(np.ascontiguousarray(array, dtype))

    def launch(self, dtype: str, name: str, threads: int, *arguments: Any) -> None:
        """Queue a kernel on at least `threads` threads. Python ints go as 64-bit integers."""
        if dtype not in self._modules:
            self._modules[dtype] = self.cupy.RawModule(code=cuda_source(dtype), options=OPTIONS)
        typed = tuple(np.int64(a) if isinstance(a, int) else a for a in arguments)
        self._modules[dtype].get_function(name)((-(-threads // THREADS),), (THREADS,), typed)

    def batched(
        self, job: Callable[[int], Result], samples: int, sample_bytes: int, least: int = 1
    ) -> Result:
        """Run `job` with a batch size that fits, halving it whenever memory runs out.

        The size is a power of two, at least `least`, so that a run needs few cuFFT plans.
        """
        with self._lock, self.cupy.cuda.Device(self.index):
            room = min(_MEMORY_SHARE * self._free_bytes(), self._batch_bytes)
            batch = max(power_of_two_below(min(room / sample_bytes, 2 * samples - 1)), least)
            while True:
                try:
                    return job(batch)
                except Exception as error:
                    if not _is_out_of_memory(error):
                        raise
                    reason = str(error)
                # Out here the traceback, which holds the failed batch's arrays, is gone.
                self.cupy.fft.config.get_plan_cache().clear()
                self.cupy.get_default_memory_pool().free_all_blocks()
                if batch <= least:
                    raise MemoryError(
                        f"GPU {self.index} has no room for a batch of {batch:,} paths ({reason}); "
                        "free some of its memory, or use backend='numba'"
                    )
                batch //= 2
                self._batch_bytes = batch * sample_bytes

    def _free_bytes(self) -> int:
        pool = self.cupy.get_default_memory_pool()
        free = int(self.cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes())
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free


def _is_out_of_memory(error: Exception) -> bool:
    # Planning reports a lack of memory in its own way, and sometimes as an internal error.
    return isinstance(error, MemoryError) or any(
        code in str(error) for code in ("CUFFT_ALLOC_FAILED", "CUFFT_INTERNAL_ERROR")
    )
