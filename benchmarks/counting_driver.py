"""Real CuPy on a driver that counts what it is asked to do, and does none of it.

CuPy's compiled modules find its runtime and driver wrappers in a table of C pointers when they are
imported. So this must be installed first, and in a process of its own. CuPy's dispatch, its type
rules and its memory pool are then real. Its kernels are not compiled, and no value is computed.
"""

import ctypes
import itertools
import os
import sys
import types
from collections import Counter, deque

COUNTS = Counter()
#: The last of ("launch", stream), ("record", stream, event) and ("wait", ...).
QUEUED = deque(maxlen=10_000)
#: CuPy asks for this, to work around the faults of some versions.
CUBLAS_VERSION = 130_000
_HOST_TO_DEVICE, _DEVICE_TO_HOST = 1, 2
_addresses, _callbacks = itertools.count(2**40, 2**36), []
_new_capsule = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p
)(("PyCapsule_New", ctypes.pythonapi))
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)


def _launch(*_):
    COUNTS["launches"] += 1


def _launch_kernel(*arguments):
    _launch()
    QUEUED.append(("launch", arguments[8]))


def count_copy(kind):
    COUNTS[{_HOST_TO_DEVICE: "uploads", _DEVICE_TO_HOST: "syncs"}.get(kind, "launches")] += 1


def _copy(to, source, size, kind, *_):
    count_copy(kind)
    if kind == _DEVICE_TO_HOST:
        ctypes.memset(to, 0, size)


def _callback(answer, result, parameters):
    """Return the address of a C function with these C types, which calls `answer`."""
    kinds = [
        ctypes.c_int if p.split()[0] in ("int", "unsigned") else ctypes.c_ssize_t
        for p in parameters
    ]
    returned = ctypes.py_object if "*" in result else ctypes.c_ssize_t
    callback = ctypes.PYFUNCTYPE(returned, *kinds)(answer)
    _callbacks.append(callback)
    return ctypes.cast(callback, ctypes.c_void_p)


def signatures(module):
    """Map each function that a Cython module exports to its result's and parameters' C types."""
    found = {}
    for name, capsule in module.__pyx_capi__.items():
        signature = ctypes.string_at(_capsule_name(capsule)).decode()
        if "(" in signature:
            result, parameters = signature.removesuffix(")").split("(", 1)
            found[name] = result.strip(), [part.strip() for part in parameters.split(",")]
    return found


def redirect(module, name, answer, address):
    """Send Python's calls of a function to `answer`, and those of compiled code to `address`."""
    signature = _capsule_name(module.__pyx_capi__[name])
    module.__pyx_capi__[name] = _new_capsule(address, signature, None)
    setattr(module, name, answer)


def _replace(module, answers):
    """Point every function of a Cython module at its answer, or else at one that returns 0."""
    for name, signature in signatures(module).items():
        answer = answers.get(name, lambda *_: 0)
        redirect(module, name, answer, _callback(answer, *signature))


def one_a100(name):
    """Return the runtime's answers that describe the card, and that order its streams."""
    card = {"name": name, "major": 8, "minor": 0, "totalGlobalMem": 80 * 2**30, "warpSize": 32}
    return {
        "getDeviceCount": lambda *_: 1,
        "getDeviceProperties": lambda *_: card,
        "deviceGetAttribute": lambda name, *_: {75: 8, 76: 0}.get(name, 1_024),
        "memGetInfo": lambda *_: (80 * 2**30, 80 * 2**30),
        **dict.fromkeys(("driverGetVersion", "runtimeGetVersion"), lambda *_: 13_000),
        "_getCUDAMajorVersion": lambda *_: 13,
        **dict.fromkeys(
            ("eventCreateWithFlags", "streamCreateWithFlags", "streamCreateWithPriority"),
            lambda *_: next(_addresses),
        ),
        "eventRecord": lambda event, stream, *_: QUEUED.append(("record", stream, event)),
        "streamWaitEvent": lambda stream, event, *_: QUEUED.append(("wait", stream, event)),
    }


class _Blas(types.ModuleType):
    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        if name == "getVersion":
            return lambda _: CUBLAS_VERSION
        is_product = any(part in name for part in ("gemm", "gemv", "dot", "syrk"))
        return 0 if name.isupper() else _launch if is_product else lambda *_: 1


def _transform(value_type):
    """Stand in for CuPy's call to cuFFT, which is not installed."""

    def transform(values, n=None, *_, **__):
        import cupy

        _launch()
        if value_type == "real":
            return cupy.empty((*values.shape[:-1], n), values.real.dtype)
        bins = (n or values.shape[-1]) // 2 + 1
        return cupy.empty((*values.shape[:-1], bins), cupy.result_type(values.dtype, 1j))

    return transform


def install(compiles=False):
    """Make CuPy see one A100. With `compiles`, NVRTC compiles each kernel, though none runs."""
    os.environ["CUPY_ACCELERATORS"] = ""
    os.environ["CUPY_CACHE_IN_MEMORY"] = "1"  # so that no later process counts on this one's
    from cupy_backends.cuda import libs
    from cupy_backends.cuda.api import driver, runtime

    _replace(
        runtime,
        {
            **one_a100(b"Counting driver"),
            "malloc": lambda *_: next(_addresses),
            "hostAlloc": lambda size, *_: (
                _callbacks.append(memory := ctypes.create_string_buffer(size))
                or ctypes.addressof(memory)
            ),
            **dict.fromkeys(("memcpy", "memcpyAsync"), _copy),
            **dict.fromkeys(("memset", "memsetAsync"), _launch),
        },
    )
    _replace(driver, {"launchKernel": _launch_kernel, "moduleGetFunction": lambda *_: 1})
    libs.cublas = sys.modules[f"{libs.__name__}.cublas"] = _Blas("cublas")

    import cupy

    if not compiles:
        cupy.cuda.compiler._compile_module_with_cache = lambda *_, **__: cupy.cuda.Module()
    import cupyx.scipy.fft

    cupy.fft.rfft = cupyx.scipy.fft.rfft = _transform("complex")
    cupy.fft.irfft = cupyx.scipy.fft.irfft = _transform("real")
    pool = cupy.get_default_memory_pool()

    def allocate(size):
        COUNTS["bytes"] += size
        return pool.malloc(size)

    cupy.cuda.set_allocator(allocate)
