"""A stand-in for the part of CuPy that the backend uses. It refuses all that a GPU would garble."""

import ctypes
import math
import os
import threading
import time
import weakref
from types import SimpleNamespace

import numpy as np
from scipy import fft

from tests.cuda_on_host.compiler import compile_for_host, kernels
from tests.strict_arrays import DEVICE, memory_of, ndtr, ndtri, on_device, xp

GUARD_BYTES = 4096
POISON = 0xFF  # a NaN in both precisions, so that stray reads show up in results
RUNTIME_ERRORS = {
    3: "cudaErrorInitializationError: initialization error",
    35: "cudaErrorInsufficientDriver: CUDA driver version is too old",
    100: "cudaErrorNoDevice: no CUDA-capable device is detected",
    600: "cudaErrorNotReady: device not ready",
}


class Allocation:
    """Memory between two guard zones."""

    def __init__(self, shape, dtype, device):
        self.size, self.device = math.prod(shape) * np.dtype(dtype).itemsize, device
        memory = np.full(self.size + 2 * GUARD_BYTES + 256, POISON, np.uint8)
        start = GUARD_BYTES + -memory.ctypes.data % 256
        self.guards = memory[:start], memory[start + self.size :]
        self.values = memory[start : start + self.size].view(dtype).reshape(shape)


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(RUNTIME_ERRORS[status])
        self.status = status

    def __reduce__(self):
        return type(self), (self.status,)


class Context(type(DEVICE)):
    """As CuPy's `Device` is, this is both a context and an array's `device`."""

    def __init__(self, gpu, index):
        super().__init__("device1")
        self._gpu, self._index = gpu, index

    def use(self):
        self._gpu.set_device(self._index)

    def __enter__(self):
        self._previous = self._gpu.thread.device
        self.use()

    def __exit__(self, *_):
        self._gpu.set_device(self._previous or 0)  # which opens a context there


class Event:
    """Reading an event that the device has not reached is an error."""

    time, is_done = None, False

    def record(self):
        self.time = time.perf_counter()

    def synchronize(self):
        self.is_done = True


class Stream:
    """Work is done as soon as it is queued, so nothing has to wait."""

    record = Event

    def wait_event(self, event):
        assert isinstance(event, Event)


def elapsed_milliseconds(start_event, end_event):
    if not end_event.is_done:
        raise CUDARuntimeError(600)
    return 1e3 * (end_event.time - start_event.time)


class ThreadState(threading.local):
    """CuPy keeps the current device and the cache of FFT plans for each thread."""

    device = None


class Gpu:
    """The state of a made-up machine; `cupy` and `fft` are its modules."""

    def __init__(
        self, devices=1, capacity=2**30, edit=lambda source: source, card=(8, 0), driver=13000
    ):
        self.capacity = self.claimed_capacity = capacity
        self.limit = self.used = self.pooled = 0
        #: Errors that the next FFT plans raise.
        self.planning_failures = []
        self.log, self.plans, self.devices_used = [], set(), set()
        self.thread = ThreadState()
        self._allocations, self._process = {}, None
        self._devices, self._edit, self._driver = devices, edit, driver
        pool = SimpleNamespace(
            free_bytes=lambda: self.pooled - self.used,
            used_bytes=lambda: self.used,
            total_bytes=lambda: self.pooled,
            get_limit=lambda: self.limit,
            free_all_blocks=self._free_all_blocks,
        )
        properties = {"name": b"Stand-in", "totalGlobalMem": capacity}
        properties |= {"major": card[0], "minor": card[1]}
        runtime = SimpleNamespace(
            getDeviceCount=self._device_count,
            getDeviceProperties=lambda index: properties,
            memGetInfo=lambda: (self.claimed_capacity - self.pooled, self.claimed_capacity),
            runtimeGetVersion=lambda: 13000,
            driverGetVersion=lambda: driver,
            CUDARuntimeError=CUDARuntimeError,
        )
        plan_cache = SimpleNamespace(clear=self._clear_own_plans)
        self.cupy = SimpleNamespace(
            __version__="stand-in",
            ndarray=type("ndarray", (), {}),  # array-api-compat asks whether a value is one
            cuda=SimpleNamespace(
                runtime=runtime,
                memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
                Device=lambda index: Context(self, index),
                Event=Event,
                get_current_stream=Stream,
                get_elapsed_time=elapsed_milliseconds,
            ),
            fft=SimpleNamespace(config=SimpleNamespace(get_plan_cache=lambda: plan_cache)),
            get_default_memory_pool=lambda: pool,
            empty=self._empty,
            asarray=self._upload,
            ascontiguousarray=lambda a: on_device(np.ascontiguousarray(self._read(a))),
            asnumpy=self._download,
            bincount=lambda x, weights, minlength: self._holding(
                np.bincount(self._read(x), self._read(weights), minlength)
            ),
            copyto=lambda dst, src: np.copyto(self._read(dst), self._read(src)),
            matmul=lambda x1, x2: self._holding(self._read(x1) @ self._read(x2)),
            RawModule=self._module,
        )
        self.fft = SimpleNamespace(rfft=self._rfft, irfft=self._irfft)

    def modules(self):
        return {
            "cupy": self.cupy,
            "cupyx.scipy.fft": self.fft,
            "cupyx.scipy.special": SimpleNamespace(ndtr=ndtr, ndtri=ndtri),
            "array_api_compat.cupy": xp,
        }

    def current_device(self):
        self._initialise()
        assert self.thread.device is not None, "a thread touched memory before choosing a device"
        return self.thread.device

    def _initialise(self):
        self._process = self._process or os.getpid()
        if self._process != os.getpid():
            raise CUDARuntimeError(3)

    def _free_all_blocks(self):
        self.log.append("free_all_blocks")
        self.pooled = self.used

    def _empty(self, shape, dtype):
        allocation = Allocation(tuple(shape), dtype, self.current_device())
        if self.used + allocation.size > min(self.capacity, self.limit or math.inf):
            raise OutOfMemoryError(f"Out of memory allocating {allocation.size:,} bytes")
        self.used += allocation.size
        self.pooled = max(self.pooled, self.used)
        array = on_device(allocation.values)
        self._allocations[id(array)] = allocation
        weakref.finalize(array, self._release, id(array))
        return array

    def _release(self, key):
        self.used -= self._allocations.pop(key).size

    def _device_count(self):
        if self._driver < 13000:
            raise CUDARuntimeError(35)
        self._initialise()
        if not self._devices:
            raise CUDARuntimeError(100)
        return self._devices

    def set_device(self, device):
        self._initialise()
        assert 0 <= device < self._devices
        self.thread.device = device
        self.devices_used.add(device)

    def _read(self, array):
        values, allocation, device = (
            memory_of(array),
            self._allocations.get(id(array)),
            self.current_device(),
        )
        assert not allocation or allocation.device == device, "the array is on another device"
        return values

    def _holding(self, values):
        array = self._empty(values.shape, values.dtype)
        memory_of(array)[...] = values
        return array

    def _upload(self, a):
        # CuPy would keep a Fortran order, and a kernel would then read it as C order.
        if not (isinstance(a, np.ndarray) and a.flags.c_contiguous):
            raise TypeError("expected a C-contiguous host array")
        self.log.append("upload")
        return self._holding(a)

    def _download(self, a):
        self.log.append("download")
        return self._read(a).copy()

    def _plan(self, *shape):
        key = (threading.get_ident(), *shape)
        if key not in self.plans and self.planning_failures:
            raise self.planning_failures.pop()
        self.plans.add(key)

    def _clear_own_plans(self):
        self.plans -= {key for key in self.plans if key[0] == threading.get_ident()}

    def _rfft(self, x):
        self._plan("rfft", x.shape, memory_of(x).dtype)
        return self._holding(fft.rfft(self._read(x)))

    def _irfft(self, x, n, *, norm, overwrite_x):
        assert n // 2 + 1 == x.shape[-1], "padding would copy the input"
        self._plan("irfft", x.shape, memory_of(x).dtype)
        result = self._holding(fft.irfft(self._read(x), n, norm=norm))
        if overwrite_x:
            memory_of(x).fill(np.nan)
        return result

    def _module(self, *, code, options):
        assert isinstance(options, tuple)
        source = self._edit(code)
        real = np.dtype("float32" if "typedef float real;" in source else "float64")
        types = {"real": real, "Complex": np.result_type(real, 1j), "double": np.dtype("float64")}
        types |= {"int64": np.dtype("int64"), "uint64": np.dtype("uint64")}
        types |= {"float": np.dtype("float32"), "unsigned": np.dtype("uint32")}
        library, signatures = compile_for_host(source), kernels(source)

        def get_function(name):
            launch, parameters = getattr(library, f"launch_{name}"), signatures[name][0]
            return lambda grid, block, args: self._launch(
                name, launch, types, parameters, grid, block, args
            )

        return SimpleNamespace(get_function=get_function)

    def _launch(self, name, launch, types, parameters, grid, block, args):
        (blocks,), (threads,) = grid, block
        assert isinstance(args, tuple) and type(blocks) is int and type(threads) is int
        assert 0 < blocks < 2**31 and 0 < threads <= 1024
        if len(args) != len(parameters):
            raise TypeError(f"{name} takes {len(parameters)} arguments, got {len(args)}")
        cells = []
        for at, (parameter, value) in enumerate(zip(parameters, args, strict=True)):
            pointer, dtype = parameter.endswith("*"), types[parameter.split()[-1].rstrip("*")]
            host = self._read(value) if pointer else value
            if not (pointer or isinstance(value, np.generic)) or host.dtype != dtype:
                raise TypeError(f"argument {at} of {name} must be {parameter}, got {value!r}")
            if not host.flags.c_contiguous:
                raise TypeError(f"argument {at} of {name} must be contiguous")
            cells.append(np.array(host.ctypes.data, np.uintp) if pointer else np.array(value))
        self.log.append(name)
        launch(blocks, threads, (ctypes.c_void_p * len(cells))(*(c.ctypes.data for c in cells)))
        for at, value in enumerate(args):
            allocation = self._allocations.get(id(value))
            if allocation and any((guard != POISON).any() for guard in allocation.guards):
                raise IndexError(f"{name} wrote outside argument {at}")
