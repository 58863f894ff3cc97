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
#: The share of free memory that a batch may take. The rest is for cuFFT and the pool's fragments.
_MEMORY_SHARE = 0.6
#: Enough for thousands of blocks in a launch, and far below cuFFT's limit of 2**31 values.
_MOST_BATCH_BYTES = 2**33
#: CuPy's exceptions and codes for a lack of memory outside its pool. The classes go by name, as
#: importing cuFFT's would load that library, which most runs do not need.
_OUT_OF_MEMORY = (
    ("CUDARuntimeError", 2),  # cudaErrorMemoryAllocation
    ("CUDADriverError", 2),  # CUDA_ERROR_OUT_OF_MEMORY
    ("CUBLASError", 3),  # CUBLAS_STATUS_ALLOC_FAILED
    ("CuFFTError", 2),  # CUFFT_ALLOC_FAILED
    ("CuFFTError", 5),  # CUFFT_INTERNAL_ERROR, which is cuFFT's other way to report it
)


class Stage(NamedTuple):
    """A kernel or a library call that was queued between two CUDA events."""

    name: str
    traffic: int  # the bytes that it must read and write, at the least
    start: Any
    end: Any


def largest_batch(free_bytes: int, samples: int, sample_bytes: int) -> int:
    """Return a batch size that fits. It is a power of two, so a run needs few cuFFT plans."""
    budget = min(_MEMORY_SHARE * free_bytes, _MOST_BATCH_BYTES)
    return power_of_two_below(min(budget / sample_bytes, 2 * samples - 1))


class Device:
    """A GPU, which hides CuPy's current device, launch syntax and out-of-memory errors.

    All work runs on one dedicated thread, for two reasons. CuPy caches cuFFT plans for each thread,
    and every plan holds a work area. And a caller's thread would have to be switched back to device
    0 afterwards, which opens a context there.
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
        self._worker = ThreadPoolExecutor(1, thread_name_prefix=f"roughpricer-gpu{index}")
        self._worker_id = self._worker.submit(threading.get_ident).result()
        self.run(self._device.use)

    def describe(self) -> dict[str, str]:
        """Return the card's name and memory, and the versions of CuPy and CUDA."""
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
        if threading.get_ident() == self._worker_id:
            return job()
        # The context carries the caller's settings for NumPy's floating-point errors.
        return self._worker.submit(contextvars.copy_context().run, job).result()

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
        """Allocate a result. Unlike a batch it cannot be halved, so failing is an `InputError`."""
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
        """Time the work that is queued inside with CUDA events, if `stages` is collecting."""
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
        `traffic` is the `Stage`'s count of bytes, which only profiling reads.
        """
        typed = []
        for name, c_type in parameters(kernel).items():
            value = arguments[name]
            if not c_type.endswith("*"):
                value = np.dtype(dtype if c_type == "real" else c_type).type(value)
            typed.append(value)
        with self.stage(kernel, traffic):
            self.queue(cuda_source(dtype), kernel, threads, tuple(typed))

    def queue(
        self, source: str, kernel: str, threads: int, arguments: tuple[Any, ...], *options: str
    ) -> None:
        """Queue a kernel of any source, compiled on first use with NVRTC's `options`.

        The arguments must already have the types that the kernel declares.
        """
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
        """Return whether the device's memory has run out. Any other MemoryError is the host's."""
        from_pool = isinstance(error, self.cupy.cuda.memory.OutOfMemoryError)
        # cuFFT's exception has no `status`, and keeps its code in `result`.
        code = getattr(error, "status", getattr(error, "result", None))
        return from_pool or (type(error).__name__, code) in _OUT_OF_MEMORY
