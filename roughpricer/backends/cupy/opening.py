"""Opening a GPU, which is trusted only once it has matched NumPy path by path."""

from importlib import import_module

from roughpricer.backends.interface import Backend, BackendUnavailableError

_INSTALL = (
    'in the project\'s folder run: pip install ".[cuda12]" (or ".[cuda13]", to match nvidia-smi)'
)


class DeviceFailedError(BackendUnavailableError):
    """There is a GPU, but it does not work or gives wrong numbers."""


def _one_line(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def open_device(name: str) -> Backend:
    """Return the backend for "cupy" or "cupy:N"."""
    index = int(name.partition(":")[2] or 0)
    # CuPy reports a missing driver or library through many kinds of exception.
    try:
        cupy = import_module("cupy")
    except Exception as error:
        raise BackendUnavailableError(
            f"backend {name!r} cannot import CuPy ({_one_line(error)}); {_INSTALL}"
        ) from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        raise BackendUnavailableError(
            f"backend {name!r} finds no CUDA device ({_one_line(error)}); it needs an NVIDIA GPU "
            f"and its driver; then {_INSTALL}"
        ) from error
    if index >= count:
        raise BackendUnavailableError(
            f"backend {name!r} asks for device {index}, but CUDA sees {count}, numbered from 0; "
            "check CUDA_VISIBLE_DEVICES"
        )

    from roughpricer.backends.comparison import require_agreement
    from roughpricer.backends.cupy.backend import CupyBackend
    from roughpricer.backends.cupy.device import Device

    try:
        backend = CupyBackend(name, Device(index))
        require_agreement(backend)
    except Exception as error:
        raise DeviceFailedError(
            f"GPU {index} failed its self-check ({_one_line(error)}); if a CUDA library is "
            f"missing, {_INSTALL}"
        ) from error
    return backend
