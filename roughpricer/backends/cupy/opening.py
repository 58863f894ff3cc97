"""Opens a GPU, or says why it cannot be used. A GPU is trusted only once it has matched NumPy."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from roughpricer.backends.errors import FORK_REMEDY, BackendUnavailableError, one_line
from roughpricer.schemes.device import Backend

_log = logging.getLogger("roughpricer")
#: CUDA 13 dropped the cards before Turing, even under a driver that is new enough.
_OLDEST_CARD_OF_CUDA_13 = (7, 5)
#: The major compute capability of Ampere.
_OLDEST_CARD_WITH_TF32 = 8
#: The `status` of CuPy's CUDARuntimeError for cudaErrorInitializationError,
#: cudaErrorInsufficientDriver and cudaErrorNoDevice.
_INITIALIZATION_ERROR, _INSUFFICIENT_DRIVER, _NO_DEVICE = 3, 35, 100
_CHOICE_OF_EXTRA = (
    'in the project\'s folder run: pip install ".[cuda12]" (".[cuda13]" needs a driver from 580 '
    "and a card of compute capability 7.5 or more)"
)


class DeviceFailedError(BackendUnavailableError):
    """There is a GPU, or an install meant for one, but it does not work or gives wrong numbers."""


def _version(number: int) -> str:
    """Return a CUDA version such as 12040 as "12.4"."""
    return f"{number // 1000}.{number % 1000 // 10}"


def _wheel_remedy(installed: int, wanted: int) -> str:
    """Return the commands that swap CuPy's wheel, as two cannot share an environment."""
    return (
        f"in the project's folder run: pip uninstall cupy-cuda{installed}x, "
        f'then pip install ".[cuda{wanted}]"'
    )


def _import_cupy(name: str) -> Any:
    try:
        return import_module("cupy")
    except Exception as error:  # a broken install fails in many ways
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        raise (BackendUnavailableError if is_absent else DeviceFailedError)(
            f"backend {name!r} cannot import CuPy ({one_line(error)}); {_CHOICE_OF_EXTRA}"
        ) from error


def _why_no_device(name: str, runtime: Any, error: Exception) -> BackendUnavailableError:
    """Return the error to raise: either there is no GPU, or this process cannot use it."""
    reason = one_line(error)
    status = getattr(error, "status", None)
    if status == _INITIALIZATION_ERROR:
        return DeviceFailedError(f"CUDA did not start ({reason}). {FORK_REMEDY}")
    driver = runtime.driverGetVersion()
    if not driver or status == _NO_DEVICE:
        return BackendUnavailableError(
            f"backend {name!r} finds no CUDA device ({reason}); it needs an NVIDIA GPU and its "
            f"driver; then {_CHOICE_OF_EXTRA}"
        )
    if status != _INSUFFICIENT_DRIVER:
        return DeviceFailedError(f"the NVIDIA driver fails ({reason}); check it with nvidia-smi")
    remedy = _wheel_remedy(13, 12) if driver // 1000 == 12 else "update it to version 525 or later"
    return DeviceFailedError(
        f"the NVIDIA driver, which serves CUDA {_version(driver)}, is too old for this CuPy; "
        f"{remedy}"
    )


def _require_supported_card(runtime: Any, index: int) -> None:
    properties = runtime.getDeviceProperties(index)
    card = (properties["major"], properties["minor"])
    toolkit = runtime.runtimeGetVersion() // 1000
    if toolkit >= 13 and card < _OLDEST_CARD_OF_CUDA_13:
        raise DeviceFailedError(
            f"GPU {index} has compute capability {card[0]}.{card[1]}, which CUDA {toolkit} does "
            f"not support; {_wheel_remedy(toolkit, 12)}"
        )


def _require_full_precision(name: str) -> None:
    """Refuse TF32. The self-check may miss it, as cuBLAS need not use it on a small product."""
    setting = os.environ.get("CUPY_TF32", "").strip()
    if not setting.strip("0"):
        return
    card = import_module("cupy").cuda.runtime.getDeviceProperties(_device_index(name))
    if card["major"] >= _OLDEST_CARD_WITH_TF32:
        raise DeviceFailedError(
            f"CUPY_TF32={setting} lets the GPU round float32 matrix products to 3 digits, which is "
            "too few for a price; unset it, or use dtype='float64' (--dtype)"
        )


def _device_index(name: str) -> int:
    return int(name.partition(":")[2] or 0)


def open_device(name: str) -> Backend:
    """Return the backend for "cupy" or "cupy:N"."""
    index = _device_index(name)
    runtime = _import_cupy(name).cuda.runtime
    try:
        count = runtime.getDeviceCount()
    except Exception as error:
        raise _why_no_device(name, runtime, error) from error
    if index >= count:
        raise BackendUnavailableError(
            f"backend {name!r} asks for device {index}, but CUDA sees {count}, numbered from 0; "
            "check CUDA_VISIBLE_DEVICES"
        )

    from roughpricer.backends.cupy.backend import CupyBackend
    from roughpricer.backends.cupy.device import Device

    with _as_self_check(name):
        device = Device(index)
        device.run(lambda: _require_supported_card(runtime, index))
    return CupyBackend(name, device)


@cache
def check_itself(backend: Backend, scheme: str, dtype: str) -> None:
    """Compare a GPU's kernels for a scheme and a precision with NumPy, once in a process."""
    from roughpricer.backends import comparison
    from roughpricer.backends.cupy import compiled

    if dtype != "float64":
        _require_full_precision(backend.name)
    # A lower level would not be shown to a caller who has set up no logging.
    _log.warning("compiling and checking the GPU's kernels; CuPy keeps them for the next time")
    with _as_self_check(backend.name):
        comparison.require_agreement(backend, scheme, dtype)
    compiled.remember(compiled.self_check_source(scheme, dtype))


@contextmanager
def _as_self_check(name: str) -> Iterator[None]:
    """Turn any error that is raised inside into a `DeviceFailedError` with a remedy."""
    try:
        yield
    except DeviceFailedError:
        raise
    except Exception as error:
        raise DeviceFailedError(
            f"GPU {_device_index(name)} failed its self-check ({one_line(error)}); if a "
            f"CUDA library is missing, {_CHOICE_OF_EXTRA}"
        ) from error
