"""Choosing a backend by name."""

import math
import re
import threading
from functools import cache
from importlib.util import find_spec

from roughpricer import _checks as check
from roughpricer.backends.errors import BackendUnavailableError, one_line
from roughpricer.schemes.device import Backend

NAMES = ("cupy", "numba", "numpy")
#: Two cores take about a tenth of a second over this. Less would not repay opening a GPU.
_LEAST_GPU_WORK = 2**25
_TESTED_NUMBA = "0.68.1"
_lock = threading.RLock()


def checked_backend_name(name: object) -> str:
    """Return a backend's name, if there is such a backend."""
    if isinstance(name, str) and re.fullmatch(r"auto|numpy|numba|cupy(:\d{1,3})?", name):
        return name
    raise check.InputError(
        "backend must be one of 'auto', 'cupy', 'numba', 'numpy', or 'cupy:1' for a device, "
        f"got {check.shown(name)}"
    )


def get_backend(name: str, work: float = math.inf, scheme: str = "", dtype: str = "") -> Backend:
    """Return a working backend, or raise `BackendUnavailableError`. Only "auto" falls back.

    `work` is in time steps of one sample. A GPU checks itself for the scheme and the precision, or
    for all if none is named.
    """
    with _lock:
        if name == "auto":
            return _first_that_works(work >= _LEAST_GPU_WORK, scheme, dtype)
        return _checked(name, scheme, dtype)


def _checked(name: str, scheme: str, dtype: str) -> Backend:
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
def _first_that_works(is_large: bool, scheme: str, dtype: str) -> Backend:
    from roughpricer.backends.cupy.opening import DeviceFailedError

    if is_large:
        try:
            return _checked("cupy", scheme, dtype)
        except DeviceFailedError as error:
            check.warn(f"using the CPU, because {error}")
        except BackendUnavailableError:
            pass  # most machines have no GPU
    try:
        return _open("numba")
    except BackendUnavailableError as error:
        check.warn(f"using NumPy, which is slower, as {error}. Backend 'numpy' gives no warning")
    return _open("numpy")
