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
    """Hands results to the user in NumPy; subclasses do so for PyTorch, JAX and CuPy.

    No method copies an array unless the devices differ.
    """

    #: The command that an error suggests if the library cannot be imported.
    install = "pip install numpy"

    def __init__(self, module: Any) -> None:
        self.module = module

    def reads_gpu(self) -> bool:
        """Return whether the library can hold arrays on a CUDA device."""
        return False

    def prefers_gpu(self) -> bool:
        """Return whether the library puts new arrays on a CUDA device by default."""
        return False

    def require_dtype(self, dtype: str) -> None:
        """Raise `InputError` if the library would silently round arrays of this dtype."""

    def from_host(self, array: Reals) -> Array:
        """Convert a NumPy array to the library's type, on the library's default device."""
        return array

    def from_gpu(self, array: Array) -> Array:
        """Convert a CuPy array by DLPack, which makes the library's stream wait for CuPy's."""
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
    """Register `LibraryPaths` as a pytree, so that `jax.jit` functions can take and return it."""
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
    """Import the array library that a user named, or raise `MissingLibraryError`."""
    name = check.one_of("library", name, _LIBRARIES)
    try:
        module = sys.modules.get(name) or import_module(name)
    except ImportError as error:
        raise MissingLibraryError(
            f"library {name!r} is not installed, or cannot be imported ({one_line(error)}); "
            f"run: {_LIBRARIES[name].install}"
        ) from error
    return _LIBRARIES[name](module)
