"""A stand-in for the part of CuPy that the backend uses. It refuses all that a GPU would garble."""

import ctypes
import math
import weakref
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
from scipy import fft

from tests.cuda_on_host.compiler import compile_for_host, kernels

GUARD_BYTES = 4096
POISON = 0xFF  # a NaN in both precisions, so that stray reads show up in results


class DeviceArray:
    """Memory between two guard zones. Like a CuPy array, it never converts to NumPy by itself."""

    def __init__(self, gpu, shape, dtype):
        self.shape, self.dtype, self.size = tuple(shape), np.dtype(dtype), math.prod(shape)
        size = self.size * self.dtype.itemsize
        gpu.reserve(self, size)
        self._device = gpu.current_device()
        memory = np.full(size + 2 * GUARD_BYTES + 256, POISON, np.uint8)
        start = GUARD_BYTES + -memory.ctypes.data % 256
        self._guards = memory[:start], memory[start + size :]
        self._values = memory[start : start + size].view(self.dtype).reshape(shape)
        self._address = memory.ctypes.data + start

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion of a device array to NumPy")


class Gpu:
    """The state of a made-up machine; `cupy` and `fft` are its modules."""

    def __init__(self, devices=1, capacity=2**30, edit=lambda source: source):
        self.capacity = self.claimed_capacity = capacity
        self.limit = self.used = self.peak = self.planning_failures = 0
        self.log, self.plans, self.devices_used = [], set(), set()
        self._devices, self._entered, self._edit = devices, [], edit
        pool = SimpleNamespace(
            free_bytes=lambda: 0,
            used_bytes=lambda: self.used,
            total_bytes=lambda: self.peak,
            get_limit=lambda: self.limit,
            free_all_blocks=lambda: self.log.append("free_all_blocks"),
        )
        properties = {"name": b"Stand-in", "major": 8, "minor": 0, "totalGlobalMem": capacity}
        runtime = SimpleNamespace(
            getDeviceCount=self._device_count,
            getDeviceProperties=lambda index: properties,
            memGetInfo=lambda: (self.claimed_capacity - self.used, self.claimed_capacity),
            runtimeGetVersion=lambda: 13000,
            driverGetVersion=lambda: 13000,
        )
        plan_cache = SimpleNamespace(clear=self.plans.clear)
        self.cupy = SimpleNamespace(
            __version__="stand-in",
            cuda=SimpleNamespace(runtime=runtime, Device=self._device),
            fft=SimpleNamespace(config=SimpleNamespace(get_plan_cache=lambda: plan_cache)),
            get_default_memory_pool=lambda: pool,
            empty=lambda shape, dtype: DeviceArray(self, shape, dtype),
            asarray=self._upload,
            asnumpy=self._download,
            matmul=lambda x1, x2: self._holding(self._read(x1) @ self._read(x2)),
            RawModule=self._module,
        )
        self.fft = SimpleNamespace(rfft=self._rfft, irfft=self._irfft)

    def modules(self):
        return {"cupy": self.cupy, "cupyx.scipy.fft": self.fft}

    def current_device(self):
        assert self._entered, "device memory was touched outside a Device context"
        return self._entered[-1]

    def reserve(self, array, size):
        if self.used + size > min(self.capacity, self.limit or math.inf):
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        self.used += size
        self.peak = max(self.peak, self.used)
        weakref.finalize(array, self._release, size)

    def _release(self, size):
        self.used -= size

    def _device_count(self):
        if not self._devices:
            raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
        return self._devices

    @contextmanager
    def _device(self, device):
        assert 0 <= device < self._devices
        self._entered.append(device)
        self.devices_used.add(device)
        try:
            yield
        finally:
            self._entered.pop()

    def _read(self, array):
        if not isinstance(array, DeviceArray):
            raise TypeError(f"expected a device array, got {type(array).__name__}")
        assert array._device == self.current_device(), "the array is on another device"
        return array._values

    def _holding(self, values):
        array = DeviceArray(self, values.shape, values.dtype)
        array._values[...] = values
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

    def _plan(self, *key):
        if key not in self.plans and self.planning_failures:
            self.planning_failures -= 1
            raise RuntimeError("CUFFT_ALLOC_FAILED")
        self.plans.add(key)

    def _rfft(self, x):
        self._plan("rfft", x.shape, x.dtype)
        return self._holding(fft.rfft(self._read(x)))

    def _irfft(self, x, n, *, norm, overwrite_x):
        assert n // 2 + 1 == x.shape[-1], "padding would copy the input"
        self._plan("irfft", x.shape, x.dtype)
        result = self._holding(fft.irfft(self._read(x), n, norm=norm))
        if overwrite_x:
            x._values.fill(np.nan)
        return result

    def _module(self, *, code, options):
        assert isinstance(options, tuple)
        source = self._edit(code)
        real = np.dtype("float32" if "typedef float real;" in source else "float64")
        types = {"real": real, "Complex": np.result_type(real, 1j), "double": np.dtype("float64")}
        types |= {"int64": np.dtype("int64"), "uint64": np.dtype("uint64")}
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
            if (
                not isinstance(value, DeviceArray if pointer else np.generic)
                or value.dtype != dtype
            ):
                raise TypeError(f"argument {at} of {name} must be {parameter}, got {value!r}")
            if pointer and not self._read(value).flags.c_contiguous:
                raise TypeError(f"argument {at} of {name} must be contiguous")
            cells.append(np.array(value._address, np.uintp) if pointer else np.array(value))
        self.log.append(name)
        launch(blocks, threads, (ctypes.c_void_p * len(cells))(*(c.ctypes.data for c in cells)))
        for at, value in enumerate(args):
            if isinstance(value, DeviceArray) and any((g != POISON).any() for g in value._guards):
                raise IndexError(f"{name} wrote outside argument {at}")
