"""An array library that follows the Python array API standard, so that one text runs on any."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from roughpricer._arrays import Array, Reals


@dataclass(frozen=True, eq=False)
class ArrayLibrary:
    """A namespace and a device, with the few functions that the standard lacks."""

    xp: Any
    device: Any
    ndtr: Callable[[Array], Array]
    ndtri: Callable[[Array], Array]
    download: Callable[[Array], Reals]

    def upload(self, values: Any, dtype: str) -> Array:
        """Return host values on the device."""
        return self.xp.asarray(np.asarray(values, dtype, order="C"), device=self.device)

    def upload_like(self, values: Any, other: Array) -> Array:
        """Return host values on the device, in the precision of `other`."""
        return self.upload(values, "float32" if other.dtype == self.xp.float32 else "float64")

    def widened(self, values: Array) -> Array:
        """Return values in float64."""
        return self.xp.astype(values, self.xp.float64, copy=False)


@cache
def host_arrays() -> ArrayLibrary:
    """Return NumPy."""
    from array_api_compat import numpy as xp

    return ArrayLibrary(xp, "cpu", special.ndtr, special.ndtri, np.asarray)
