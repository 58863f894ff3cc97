"""A device that refuses any mix with NumPy, and any hidden copy to the host."""

import array_api_strict as xp
from array_api_strict._array_object import Array
from scipy import special

from roughpricer.numerics.arrays import ArrayLibrary

DEVICE = xp.Device("device1")


def on_device(values):
    """Wrap host memory as a device array, with no copy."""
    return Array._new(values, device=DEVICE)


def memory_of(array):
    if not (isinstance(array, Array) and array.device == DEVICE):
        raise TypeError(f"expected a device array, got {type(array).__name__}")
    return array._array


def ndtr(x):
    return on_device(special.ndtr(memory_of(x)))


def ndtri(x):
    return on_device(special.ndtri(memory_of(x)))


STRICT = ArrayLibrary(xp, DEVICE, ndtr, ndtri, lambda array: memory_of(array).copy())
