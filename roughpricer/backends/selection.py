"""Opens a backend by name, and for "auto" chooses the fastest one that works on this machine."""

import math
import re
import sys
import threading
from collections.abc import Callable, Iterable
from functools import cache
from importlib.util import find_spec

from roughpricer import _checks as check
from roughpricer.backends.errors import BackendUnavailableError, one_line
from roughpricer.numerics.tape.program import Program
from roughpricer.schemes.device import Backend

NAMES = ("cupy", "numba", "numpy")
#: Work is counted in samples times steps. Two cores take about a tenth of a second over this much,
#: and less would not repay opening a GPU.
_LEAST_GPU_WORK = 2**25
#: The same speed of two cores, which turns a GPU's compile time into work.
_CPU_WORK_PER_SECOND = 2**28
#: The release that an error suggests if the installed Numba cannot compile the kernels.
_TESTED_NUMBA = "0.68.1"
_lock = threading.RLock()


def checked_backend_name(name: object) -> str:
    """Return the name unchanged if it is a backend's, and raise `InputError` otherwise."""
    if isinstance(name, str) and re.fullmatch(r"auto|numpy|numba|cupy(:\d{1,3})?", name):
        return name
    raise check.InputError(
        "backend must be one of 'auto', 'cupy', 'numba', 'numpy', or 'cupy:1' for a device, "
        f"got {check.shown(name)}"
    )


def get_backend(
    name: str,
    work: float = math.inf,
    scheme: str = "",
    dtype: str = "",
    programs: Callable[[], Iterable[Program]] = tuple,
) -> Backend:
    """Return a working backend, or raise `BackendUnavailableError`. Only "auto" falls back.

    "auto" chooses by the job's `work`, in samples times steps, and by the `programs` that the job
    would have to compile. A GPU runs its self-check for `scheme` and `dtype`, or for all schemes
    and precisions if none is named.
    """
    with _lock:
        if name == "auto":
            return _first_that_works(_repays_a_gpu(work, scheme, dtype, programs), scheme, dtype)
        return _open_and_check(name, scheme, dtype)


def _repays_a_gpu(
    work: float, scheme: str, dtype: str, programs: Callable[[], Iterable[Program]]
) -> bool:
    """Return whether a CPU would take longer than a GPU needs to open and compile new kernels."""
    if work < _LEAST_GPU_WORK or not (sys.modules.get("cupy") or find_spec("cupy")):
        return False
    from roughpricer.backends.cupy.compiled import seconds_to_compile

    compile_seconds = seconds_to_compile(scheme, dtype, programs())
    return work >= _LEAST_GPU_WORK + compile_seconds * _CPU_WORK_PER_SECOND


def _open_and_check(name: str, scheme: str, dtype: str) -> Backend:
    backend = _open(name)
    if backend.on_device:
        from roughpricer.backends.cupy.opening import check_itself

        check_itself(backend, scheme, dtype)
    return backend


@cache
def _open(name: str) -> Backend:
    if name == "numpy":
        from roughpricer.backends.numpy_backend import NumpyBackend

        return NumpyBackend()
    if name == "numba":
        return _open_numba()
    from roughpricer.backends.cupy.opening import open_device

    return open_device(name)


def _open_numba() -> Backend:
    try:
        if find_spec("numba") is None:
            raise ImportError("it is not installed")
        from roughpricer.backends.numba.backend import NumbaBackend
        from roughpricer.backends.numba.compiling import require_compiler

        require_compiler()
    except Exception as error:  # it uses private parts of Numba, which may move in any way
        raise BackendUnavailableError(
            f"backend 'numba' cannot use Numba ({one_line(error)}); run: pip install numba, or "
            f'for a release that is known to work: pip install "numba<={_TESTED_NUMBA}"'
        ) from error
    return NumbaBackend()


@cache
def _first_that_works(tries_gpu: bool, scheme: str, dtype: str) -> Backend:
    """Try CuPy if asked, then Numba, then NumPy. Warn of a broken backend, but not of no GPU."""
    from roughpricer.backends.cupy.opening import DeviceFailedError

    if tries_gpu:
        try:
            return _open_and_check("cupy", scheme, dtype)
        except DeviceFailedError as error:
            check.warn(f"using the CPU, because {error}")
        except BackendUnavailableError:
            pass  # most machines have no GPU
    try:
        return _open("numba")
    except BackendUnavailableError as error:
        check.warn(f"using NumPy, which is slower, as {error}. Backend 'numpy' gives no warning")
    return _open("numpy")
