"""The array libraries that results can be given in. Each is imported only when it is asked for."""

import sys
from dataclasses import fields
from functools import cache
from importlib import import_module
from typing import Any

from roughpricer import _checks as check
from roughpricer._arrays import Array, Reals
from roughpricer.backends.errors import one_line
from roughpricer.model.paths import LibraryPaths


class MissingLibraryError(check.InputError, ImportError):
    """A library that was asked for is not installed, or cannot run here."""


class Library:
    """NumPy, and the base of the others. No method copies unless the devices differ."""

    #: What to run if it cannot be imported.
    install = "pip install numpy"

    def __init__(self, module: Any) -> None:
        self.module = module

    def reads_gpu(self) -> bool:
        """Say whether it can hold arrays on a CUDA device."""
        return False

    def prefers_gpu(self) -> bool:
        """Say whether it puts new arrays on one."""
        return False

    def require_dtype(self, dtype: str) -> None:
        """Refuse a precision that it would not keep."""

    def from_host(self, array: Reals) -> Array:
        """Return a NumPy array as its own, on its default device."""
        return array

    def from_gpu(self, array: Array) -> Array:
        """Return a CuPy array as its own. By DLPack, its stream waits for CuPy's current one."""
        return self.module.from_dlpack(array)


class _Torch(Library):
    install = "pip install torch"

    def reads_gpu(self) -> bool:
        return bool(self.module.cuda.is_available())

    def prefers_gpu(self) -> bool:
        return bool(self.module.get_default_device().type == "cuda")

    def from_host(self, array: Reals) -> Array:
        return self.module.as_tensor(array)


@cache
def _register_paths(jax: Any) -> None:
    """Let compiled functions take and return paths."""
    names = [field.name for field in fields(LibraryPaths)]
    jax.tree_util.register_dataclass(LibraryPaths, data_fields=names, meta_fields=[])


class _Jax(Library):
    install = "pip install jax"

    def __init__(self, module: Any) -> None:
        super().__init__(module)
        _register_paths(module)

    def reads_gpu(self) -> bool:
        return bool(self.module.default_backend() == "gpu")

    prefers_gpu = reads_gpu

    def require_dtype(self, dtype: str) -> None:
        if dtype == "float64" and not self.module.config.jax_enable_x64:
            raise check.InputError(
                "dtype = 'float64' would be rounded to float32 by JAX; use dtype='float32', or "
                "first call jax.config.update('jax_enable_x64', True)"
            )

    def from_host(self, array: Reals) -> Array:
        return self.module.device_put(array, may_alias=True)

    def from_gpu(self, array: Array) -> Array:
        return self.module.numpy.from_dlpack(array)


class _Cupy(Library):
    install = 'in the project\'s folder, pip install ".[cuda12]"'

    def __init__(self, module: Any) -> None:
        super().__init__(module)
        try:
            module.cuda.runtime.getDeviceCount()
        except Exception as error:
            raise MissingLibraryError(
                f"library 'cupy' finds no CUDA device ({one_line(error)}); it needs an NVIDIA GPU "
                "and its driver, so here use library='numpy'"
            ) from error

    def reads_gpu(self) -> bool:
        return True

    prefers_gpu = reads_gpu

    def from_host(self, array: Reals) -> Array:
        return self.module.asarray(array)

    def from_gpu(self, array: Array) -> Array:
        return array


_LIBRARIES = {"numpy": Library, "torch": _Torch, "jax": _Jax, "cupy": _Cupy}


def get_library(name: object) -> Library:
    """Import a library by a user's name for it."""
    name = check.one_of("library", name, _LIBRARIES)
    try:
        module = sys.modules.get(name) or import_module(name)
    except ImportError as error:
        raise MissingLibraryError(
            f"library {name!r} is not installed, or cannot be imported ({one_line(error)}); "
            f"run: {_LIBRARIES[name].install}"
        ) from error
    return _LIBRARIES[name](module)
