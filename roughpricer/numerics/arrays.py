"""`ArrayLibrary`, through which the same array code runs on NumPy, on CuPy and on the tape.

That code follows the Python array API standard. Its arrays have a column for each path.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from roughpricer._arrays import Array, Floats, Ints, Reals
from roughpricer.numerics.tape.operations import OPERATIONS

#: `running_sum` multiplies groups of this many rows by a triangular matrix. A larger group wastes
#: arithmetic, and a smaller one recurses deeper.
_SCAN_ROWS = 16


@dataclass(frozen=True, eq=False)
class ArrayLibrary:
    """An array API namespace `xp` and a device, with the few functions that the standard lacks."""

    xp: Any
    device: Any
    ndtr: Callable[[Array], Array]
    ndtri: Callable[[Array], Array]
    download: Callable[[Array], Reals]
    bincount: Callable[[Array, Array, int], Array] = field(default=np.bincount, kw_only=True)

    def upload(self, values: Any, dtype: str) -> Array:
        """Return host values on the device."""
        return self.xp.asarray(np.asarray(values, dtype, order="C"), device=self.device)

    def upload_like(self, values: Any, other: Array) -> Array:
        """Return host values on the device, in the precision of `other`."""
        return self.upload(values, "float32" if other.dtype == self.xp.float32 else "float64")

    def column(self, values: Any, like: Array) -> Array:
        """Return host values as a column on the device, in the precision of `like`."""
        return self.upload_like(np.reshape(values, (-1, 1)), like)

    def rows(self, values: Array, indexes: Ints) -> Array:
        """Return some rows of a two-dimensional array. Neighbouring rows are not copied."""
        if (np.diff(indexes) == 1).all():
            return values[int(indexes[0]) : int(indexes[-1]) + 1, :]
        return self.xp.take(values, self.upload(indexes, "int64"), axis=0)

    def stacked(self, parts: Sequence[Array]) -> Array:
        """Stack arrays by rows. A part that is the same on all paths may have a single column."""
        columns = max(part.shape[1] for part in parts)
        return self.xp.concat([self.xp.broadcast_to(x, (x.shape[0], columns)) for x in parts])

    def weighted(self, weights: Floats, values: Array) -> Array:
        """Return ``weights @ values``, where the matrix `weights` is on the host."""
        return self.upload_like(weights, values) @ values

    def mixed(self, indexes: Ints, weights: Floats, values: Array) -> Array:
        """Return a sparse matrix times `values`. `sparse_rows` gives `indexes` and `weights`."""
        terms = zip(indexes.T, weights.T, strict=True)
        return sum(self.column(factors, values) * self.rows(values, at) for at, factors in terms)

    def scan(self, operation: str, first: Array, *operands: Array) -> Array:
        """Carry a state down the rows, and return it at the start and after each row.

        Each turn sets ``state = operation(state, *rows)``, for an operation in `OPERATIONS` and
        that turn's row of each operand. So "minimum" gives a running minimum.
        """
        states = [self.column(first, operands[0]) if isinstance(first, float) else first]
        for at in range(max(operand.shape[0] for operand in operands)):
            rows = (x if x.shape[0] == 1 else x[at : at + 1, :] for x in operands)
            states.append(OPERATIONS[operation].apply(self, states[-1], *rows))
        return self.stacked(states)

    def running_sum(self, values: Array) -> Array:
        """Return the cumulative sums down the rows, after a first row of zeros."""
        xp = self.xp
        rows, columns = values.shape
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


def sparse_rows(rows: Ints, columns: Ints, entries: Floats, count: int) -> tuple[Ints, Floats]:
    """Convert a sparse matrix of `count` rows from coordinate form to padded rows (ELLPACK).

    The results are each row's column indexes and its entries. Short rows end in zeros.
    """
    order = np.argsort(rows, kind="stable")
    rows = rows[order]
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    shape = (count, places.max(initial=0) + 1)
    indexes = np.zeros(shape, np.int64)
    weights = np.zeros(shape)
    indexes[rows, places] = columns[order]
    weights[rows, places] = entries[order]
    return indexes, weights


def clipped(xp: Any, values: Array, low: float, high: float) -> Array:
    """Clip values to [low, high]. CuPy's `clip` indexes by masks, and so waits for the device."""
    return xp.minimum(xp.maximum(values, low), high)


@cache
def host_arrays() -> ArrayLibrary:
    """Return the `ArrayLibrary` of NumPy."""
    from array_api_compat import numpy as xp

    return ArrayLibrary(xp, "cpu", special.ndtr, special.ndtri, np.asarray)
