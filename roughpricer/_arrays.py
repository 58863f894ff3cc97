"""Array types, a base class for read-only results, and the rounding of array sizes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
#: Float32 or float64, as the engine's ``dtype`` says.
Reals = NDArray[Any]
#: An array of any library that follows the array API standard. It may be on a device.
Array = Any
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


class ReadOnlyArrays:
    """Base for frozen dataclasses: their arrays are read-only, after unpickling too."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        ReadOnlyArrays.__post_init__(self)


def round_up(count: int, multiple: int) -> int:
    """Return the first multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple


def power_of_two_below(value: float) -> int:
    """Return the largest power of two that is at most `value`, and at least 1."""
    return 1 << (max(int(value), 1).bit_length() - 1)
