"""Answers CuPy's calls to the CUDA runtime and driver. Every call is finished when it returns."""

import atexit
import ctypes
import faulthandler
import os
import shutil
import sys
import tempfile
from collections import Counter
from importlib import import_module
from pathlib import Path

from benchmarks.counting_driver import COUNTS, QUEUED, count_copy, one_a100
from tests.ptx_on_host import libraries, memory
from tests.ptx_on_host.callbacks import serve
from tests.ptx_on_host.compiler import Compiler
from tests.ptx_on_host.kernels import Module

#: How often each kernel has been launched, by name.
LAUNCHED = Counter()
#: The backend sizes its batches from this, and they must fit in the host's memory.
_FREE_BYTES = 2**30
_DEVICE_MEMORY = 2
#: With one device, and no work that is still running, these have nothing to do and return 0.
_IDLE_RUNTIME_CALLS = (
    "_ensure_context",
    "deviceSynchronize",
    "eventDestroy",
    "eventQuery",
    "eventSynchronize",
    "getDevice",
    "setDevice",
    "streamDestroy",
    "streamIsCapturing",
    "streamQuery",
    "streamSynchronize",
)


def why_unavailable():
    """Return the need that is missing, or None. This imports CuPy, so ask in another process."""
    if not shutil.which("gcc"):
        return "gcc is not installed"
    try:
        import_module("cupy").cuda.nvrtc.getVersion()
    except Exception as error:  # a missing library fails in many ways
        return f"CuPy or NVRTC is not installed: {error}"
    return None


def _copy(to, source, size, kind, *_):
    count_copy(kind)
    ctypes.memmove(to, source, size)


def _copy_rows(to, to_pitch, source, source_pitch, width, height, kind, *_):
    count_copy(kind)
    for row in range(height):
        ctypes.memmove(to + row * to_pitch, source + row * source_pitch, width)


def _fill(address, value, size, *_):
    COUNTS["launches"] += 1
    ctypes.memset(address, value, size)


def _runtime_answers(runtime):
    return {
        **one_a100(b"PTX on the host"),
        **dict.fromkeys(_IDLE_RUNTIME_CALLS, lambda *_: 0),
        **dict.fromkeys(("malloc", "hostAlloc"), lambda size, *_: memory.allocate(size)),
        **dict.fromkeys(("free", "freeHost"), memory.free),
        **dict.fromkeys(("memcpy", "memcpyAsync"), _copy),
        **dict.fromkeys(("memcpy2D", "memcpy2DAsync"), _copy_rows),
        **dict.fromkeys(("memset", "memsetAsync"), _fill),
        "memGetInfo": lambda: (_FREE_BYTES, _FREE_BYTES),
        "pointerGetAttributes": lambda at: runtime.PointerAttributes(0, at, 0, _DEVICE_MEMORY),
        # CuPy asks this only of the host's arrays, to learn whether they are pinned.
        "pointerGetMemoryType": lambda _: 0,
    }


def _driver_answers(driver, compiler):
    handles = [None]  # CuPy takes 0 for no module

    def handle_of(thing):
        handles.append(thing)
        return len(handles) - 1

    def launch(handle, *configuration):
        *shape, shared_bytes, stream, arguments, _ = configuration
        kernel = handles[handle]
        COUNTS["launches"] += 1
        LAUNCHED[kernel.name] += 1
        QUEUED.append(("launch", stream))
        kernel.launch(tuple(shape[:3]), tuple(shape[3:]), shared_bytes, arguments)

    return {
        "get_build_version": driver.get_build_version,
        "ctxGetCurrent": lambda: 1,
        "moduleLoadData": lambda ptx: handle_of(Module(ptx.decode(), compiler)),
        "moduleGetFunction": lambda module, name: handle_of(handles[module].kernel(name)),
        "moduleGetGlobal": lambda module, name: handles[module].address_of(name),
        "moduleUnload": lambda _: None,
        "launchKernel": launch,
    }


def _poison_new_arrays(cupy):
    """Poison at each request to the pool, which hands out the memory of arrays that have gone."""
    pool = cupy.get_default_memory_pool()

    def allocate(size):
        COUNTS["bytes"] += size
        pointer = pool.malloc(size)
        memory.poison(pointer.ptr, pointer.mem.size)
        return pointer

    cupy.cuda.set_allocator(allocate)


def install(cache=None):
    """Make CuPy see one A100, whose kernels run on the host.

    Compiled kernels are kept in the folder `cache`, or else in one that is removed at exit.
    """
    if "cupy" in sys.modules:
        raise RuntimeError("the driver must be installed before CuPy is imported")
    if cache is None:
        cache = tempfile.mkdtemp(prefix="ptx-on-host-")
        atexit.register(shutil.rmtree, cache, ignore_errors=True)
    os.environ["CUPY_CACHE_DIR"] = str(Path(cache, "ptx"))
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    # CUB's routines are built into CuPy as machine code for a device.
    os.environ["CUPY_ACCELERATORS"] = ""
    # A wild pointer in a kernel stops the process, and this shows which call it was in.
    faulthandler.enable(sys.__stderr__)
    from cupy_backends.cuda.api import driver, runtime

    compiler = Compiler(Path(cache, "host"))
    serve(runtime, _runtime_answers(runtime), compiler)
    serve(driver, _driver_answers(driver, compiler), compiler)
    libraries.install()
    _poison_new_arrays(import_module("cupy"))
