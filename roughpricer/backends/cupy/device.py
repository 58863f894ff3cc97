"""One CUDA device: the thread that drives it, its compiled kernels, and batches that fit it."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import numpy as np

from roughpricer._arrays import power_of_two_below
from roughpricer._checks import InputError
from roughpricer.backends.cupy.compiled import remember
from roughpricer.backends.cupy.source import OPTIONS, THREADS, cuda_source, parameters
from roughpricer.backends.errors import FORK_REMEDY, BackendUnavailableError
from roughpricer.numerics.arrays import ArrayLibrary

Result = TypeVar("Result")

_MODULES = ("cupy", "cupyx.scipy.fft", "cupyx.scipy.special", "array_api_compat.cupy")
#: Of the free memory. The rest is for cuFFT's own needs and for the pool's fragments.
_MEMORY_SHARE = 0.6
#: Enough for thousands of blocks in a launch, and far below cuFFT's limit of 2**31 values.
_MOST_BATCH_BYTES = 2**33
#: How the libraries report a lack of memory outside CuPy's pool. cuFFT has two ways.
_OUT_OF_MEMORY = (
    "cudaErrorMemoryAllocation",
    "CUDA_ERROR_OUT_OF_MEMORY",
    "CUBLAS_STATUS_ALLOC_FAILED",
    "CUFFT_ALLOC_FAILED",
    "CUFFT_INTERNAL_ERROR",
)


class Stage(NamedTuple):
    """A kernel or a library call that was queued between two CUDA events."""

    name: str
    traffic: int  # the bytes that it must read and write, at the least
    start: Any
    end: Any


def largest_batch(free_bytes: int, samples: int, sample_bytes: int) -> int:
    """Return a batch size that fits. It is a power of two, so a run needs few cuFFT plans."""
    room = min(_MEMORY_SHARE * free_bytes, _MOST_BATCH_BYTES)
    return power_of_two_below(min(room / sample_bytes, 2 * samples - 1))


class Device:
    """Hides CuPy's current device, launch syntax and out-of-memory errors.

    All work runs on one thread of the device's own. CuPy keeps a cache of cuFFT plans for each
    thread, and every plan holds a work area. And a caller's thread would have to be switched back
    to device 0 afterwards, which opens a context there.
    """

    def __init__(self, index: int) -> None:
        self.index = index
        self.cupy, self.fft, special, xp = map(import_module, _MODULES)
        self._device = self.cupy.cuda.Device(index)
        self.arrays = ArrayLibrary(
            xp,
            self._device,
            special.ndtr,
            special.ndtri,
            self.cupy.asnumpy,
            bincount=self.cupy.bincount,
        )
        #: The most memory that the pool has held at the end of a job.
        self.peak_bytes = 0
        #: Set to a list, this collects the stages that run.
        self.stages: list[Stage] | None = None
        self._modules: dict[str, Any] = {}
        self._process = os.getpid()
        self._driver = ThreadPoolExecutor(1, thread_name_prefix=f"roughpricer-gpu{index}")
        self._driver_id = self._driver.submit(threading.get_ident).result()
        self.run(self._device.use)

    def describe(self) -> dict[str, str]:
        """Return the device's name and the versions."""
        runtime = self.cupy.cuda.runtime
        properties = self.run(lambda: runtime.getDeviceProperties(self.index))
        memory = properties["totalGlobalMem"] / 2**30
        name = f"{properties['name'].decode()}, sm_{properties['major']}{properties['minor']}"
        return {
            "device": f"{name}, {memory:.0f} GiB",
            "cupy": self.cupy.__version__,
            "cuda_runtime": str(runtime.runtimeGetVersion()),
            "cuda_driver": str(runtime.driverGetVersion()),
        }

    def run(self, job: Callable[[], Result]) -> Result:
        """Run a job on the device's thread, and wait for it."""
        if os.getpid() != self._process:
            raise BackendUnavailableError(
                f"GPU {self.index} was opened before a fork. {FORK_REMEDY}"
            )
        if threading.get_ident() == self._driver_id:
            return job()
        # The context carries the caller's settings for NumPy's floating-point errors.
        return self._driver.submit(contextvars.copy_context().run, job).result()

    def in_stream_order(self, job: Callable[[], Result]) -> Result:
        """Queue a job after the work on the caller's current stream, and ahead of what follows.

        The job may reuse memory that the caller has freed, but whose readers are still queued.
        """
        current_stream = self.cupy.cuda.get_current_stream
        queued = current_stream().record()

        def ordered() -> tuple[Result, Any]:
            current_stream().wait_event(queued)
            return job(), current_stream().record()

        result, done = self.run(ordered)
        current_stream().wait_event(done)
        return result

    def empty(self, shape: tuple[int, ...], dtype: str) -> Any:
        """Return room for a result, which unlike a batch cannot be made smaller."""
        try:
            return self.cupy.empty(shape, dtype)
        except self.cupy.cuda.memory.OutOfMemoryError as error:
            raise InputError(
                f"GPU {self.index} has no room for a result of the shape {shape} ({error}); ask "
                "for fewer paths, fields or times, or take them in batches"
            ) from error

    def upload(self, array: Any, dtype: Any) -> Any:
        """Copy an array to the device, C-contiguous, as raw kernels ignore strides."""
        return self.cupy.asarray(np.ascontiguousarray(array, dtype))

    @contextmanager
    def stage(self, name: str, traffic: int) -> Iterator[None]:
        """Mark the work that is queued inside, if stages are being collected."""
        if self.stages is None:
            yield
            return
        start, end = self.cupy.cuda.Event(), self.cupy.cuda.Event()
        start.record()
        yield
        end.record()
        self.stages.append(Stage(name, traffic, start, end))

    def launch(self, dtype: str, kernel: str, threads: int, traffic: int, **arguments: Any) -> None:
        """Queue a kernel on at least `threads` threads, with its arguments by name.

        Raw kernels check nothing, so each number is given the type that the kernel declares.
        """
        typed = tuple(
            arguments[name]
            if kind.endswith("*")
            else np.dtype(dtype if kind == "real" else kind).type(arguments[name])
            for name, kind in parameters(kernel).items()
        )
        with self.stage(kernel, traffic):
            self.queue(cuda_source(dtype), kernel, threads, typed)

    def queue(
        self, source: str, kernel: str, threads: int, arguments: tuple[Any, ...], *options: str
    ) -> None:
        """Queue a kernel of any source, with arguments that have its types, and NVRTC's options."""
        is_new = source not in self._modules
        if is_new:
            self._modules[source] = self.cupy.RawModule(code=source, options=OPTIONS + options)
        function = self._modules[source].get_function(kernel)
        if is_new:
            remember(source)
        function((-(-threads // THREADS),), (THREADS,), arguments)

    def batched(
        self, job: Callable[[int], Result], samples: int, sample_bytes: int, least: int = 1
    ) -> Result:
        """Run `job` with a batch size of at least `least`, halved whenever memory runs out."""
        return self.run(lambda: self._halving(job, samples, sample_bytes, least))

    def _halving(
        self, job: Callable[[int], Result], samples: int, sample_bytes: int, least: int
    ) -> Result:
        pool = self.cupy.get_default_memory_pool()
        batch = max(largest_batch(self._free_bytes(), samples, sample_bytes), least)
        while True:
            try:
                return job(batch)
            except Exception as error:
                if not self._is_out_of_memory(error):
                    raise
                reason = str(error)
            finally:
                self.peak_bytes = max(self.peak_bytes, int(pool.total_bytes()))
            # Out here the traceback, which holds the failed batch's arrays, is gone.
            self.cupy.fft.config.get_plan_cache().clear()
            pool.free_all_blocks()
            if batch <= least:
                raise MemoryError(
                    f"GPU {self.index} has no room for a batch of {batch:,} paths ({reason}); "
                    "free some of its memory, or use backend='numba'"
                )
            batch //= 2

    def _free_bytes(self) -> int:
        pool = self.cupy.get_default_memory_pool()
        free = int(self.cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes())
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def _is_out_of_memory(self, error: Exception) -> bool:
        """Say whether the device has run out. Any other MemoryError is the host's."""
        from_pool = isinstance(error, self.cupy.cuda.memory.OutOfMemoryError)
        return from_pool or any(code in str(error) for code in _OUT_OF_MEMORY)
