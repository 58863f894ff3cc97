"""An array library that follows the Python array API standard, so that one text runs on any."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

import numpy as np
from scipy import special

from roughpricer._arrays import Array, Ints, Reals

_SCAN_ROWS = 16


@dataclass(frozen=True, eq=False)
class ArrayLibrary:
    """A namespace and a device, with the few functions that the standard lacks."""

    xp: Any
    device: Any
    ndtr: Callable[[Array], Array]
    ndtri: Callable[[Array], Array]
    download: Callable[[Array], Reals]
    bincount: Callable[[Array, Array, int], Array] = field(default=np.bincount, kw_only=True)
    #: Whether derivatives are being taken, which a backend's own kernels cannot follow.
    is_traced: ClassVar[bool] = False

    def upload(self, values: Any, dtype: str) -> Array:
        """Return host values on the device."""
        return self.xp.asarray(np.asarray(values, dtype, order="C"), device=self.device)

    def upload_like(self, values: Any, other: Array) -> Array:
        """Return host values on the device, in the precision of `other`."""
        return self.upload(values, "float32" if other.dtype == self.xp.float32 else "float64")

    def constant(self, values: Array) -> Array:
        """Return a device array as one that derivatives are not taken in."""
        return values

    def evaluated(self, values: Sequence[Array]) -> list[Array]:
        """Return rows by sample as the backend's own arrays. See `Backend.fusing`."""
        return list(values)

    def column(self, values: Any, like: Array) -> Array:
        """Return host values as a column on the device, in the precision of `like`."""
        return self.upload_like(np.reshape(values, (-1, 1)), like)

    def rows(self, values: Array, indexes: Ints) -> Array:
        """Return some rows of a two-dimensional array. Neighbouring rows are not copied."""
        if (np.diff(indexes) == 1).all():
            return values[int(indexes[0]) : int(indexes[-1]) + 1, :]
        return self.xp.take(values, self.upload(indexes, "int64"), axis=0)

    def running_sum(self, values: Array) -> Array:
        """Return the sums of the first 0, 1, 2 and so on of the rows."""
        xp, (rows, columns) = self.xp, values.shape
        if rows <= 2 * _SCAN_ROWS:
            return self.upload_like(np.tri(rows + 1, rows, -1), values) @ values
        # NumPy's own running sum takes one column at a time, which is five times as slow.
        zeros = xp.zeros((_SCAN_ROWS, columns), dtype=values.dtype, device=self.device)
        padded = xp.concat([zeros[:1, :], values, zeros[: -(rows + 1) % _SCAN_ROWS, :]])
        groups = xp.reshape(padded, (-1, _SCAN_ROWS, columns))
        sums = self.upload_like(np.tri(_SCAN_ROWS), values) @ groups
        sums += self.running_sum(sums[:-1, -1, :])[:, None, :]
        return xp.reshape(sums, (-1, columns))[: rows + 1, :]

    def total(self, values: Array) -> Array:
        """Return the sum of the rows, as one row."""
        return self.xp.sum(values, axis=0, keepdims=True)

    def widened(self, values: Array) -> Array:
        """Return values in float64."""
        return self.xp.astype(values, self.xp.float64, copy=False)


def clipped(xp: Any, values: Array, low: float, high: float) -> Array:
    """Return `xp.clip`, which under CuPy would index by masks, and so wait for the device."""
    return xp.minimum(xp.maximum(values, low), high)


@cache
def host_arrays() -> ArrayLibrary:
    """Return NumPy."""
    from array_api_compat import numpy as xp

    return ArrayLibrary(xp, "cpu", special.ndtr, special.ndtri, np.asarray)
