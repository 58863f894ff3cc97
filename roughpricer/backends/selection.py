"""Choosing a backend by name."""

import re
import threading
from functools import cache
from importlib.util import find_spec

from roughpricer import _checks as check
from roughpricer.backends.errors import BackendUnavailableError
from roughpricer.schemes.device import Backend

NAMES = ("cupy", "numba", "numpy")
_lock = threading.RLock()


def checked_backend_name(name: object) -> str:
    """Return a backend's name, if there is such a backend."""
    if isinstance(name, str) and re.fullmatch(r"auto|numpy|numba|cupy(:\d{1,3})?", name):
        return name
    raise check.InputError(
        "backend must be one of 'auto', 'cupy', 'numba', 'numpy', or 'cupy:1' for a device, "
        f"got {check.shown(name)}"
    )


def get_backend(name: str) -> Backend:
    """Return a working backend, or raise `BackendUnavailableError`. Only "auto" falls back."""
    with _lock:
        return _open(name)


@cache
def _open(name: str) -> Backend:
    if name == "auto":
        return _first_that_works()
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
    except (ImportError, OSError, RuntimeError) as error:
        raise BackendUnavailableError(
            f"backend 'numba' cannot use Numba ({error}); run: pip install numba"
        ) from error
    return NumbaBackend()


def _first_that_works() -> Backend:
    from roughpricer.backends.cupy.opening import DeviceFailedError

    for name in NAMES[:-1]:
        try:
            return _open(name)
        except DeviceFailedError as error:
            check.warn(f"using the CPU, because {error}")
        except BackendUnavailableError:
            continue
    return _open(NAMES[-1])
