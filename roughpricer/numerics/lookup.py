"""Tables of functions of a standard normal, such as a link's vol, that kernels interpolate.

A table has a value at each of the `SCORES`, and is linear between them. It is read at a *place*: a
normal score divided by `SPACING`, so that place 0 is the middle node.
"""

from collections.abc import Sequence

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.model.hermite import polynomials
from roughpricer.numerics.arrays import ArrayLibrary, clipped
from roughpricer.numerics.tape.recording import Tape, Terms

#: The nodes reach 8 standard deviations either way. The error falls with the square of the
#: spacing, but more nodes take more of the cache.
NODES = 161
SPACING = 0.1
MIDDLE = NODES // 2
#: Places are clipped just short of the ends, so that the node above a place always exists.
FURTHEST = MIDDLE - 0.01
SCORES: Floats = np.arange(-MIDDLE, MIDDLE + 1, dtype=float) * SPACING


def _masses() -> tuple[Floats, Floats, Floats]:
    """Return the normal means of each node's hat function, of its square, and of it times the next.

    The integrals are by 4-point Gauss-Legendre quadrature on each interval.
    """
    shares, weights = np.polynomial.legendre.leggauss(4)
    shares = (shares + 1) / 2
    masses = weights * np.exp(-((SCORES[:-1, None] + SPACING * shares) ** 2) / 2)
    masses /= masses.sum()
    hats, squares = (
        np.append(masses @ (1 - shares) ** p, 0) + np.append(0, masses @ shares**p) for p in (1, 2)
    )
    return hats, squares, masses @ (shares * (1 - shares))


MASSES, _SQUARES, _NEIGHBOURS = _masses()


def table_of(values: Floats) -> Floats:
    """Adjust values at the `SCORES`, on the last axis, so that the chords are right on average."""
    table = values.copy()
    # A chord's mean lies above the function's by a twelfth of the second difference.
    table[..., 1:-1] -= np.diff(values, 2) / 12
    return table


#: The table of each Hermite polynomial. A series' coefficients times these give the series' table.
HERMITE_TABLES = table_of(polynomials(SCORES))


def mean_square(table: Floats) -> Floats:
    """Return E[f(Z)**2] for a standard normal Z, where f is the table's linear interpolant."""
    return np.asarray(table**2 @ _SQUARES + 2 * (table[..., 1:] * table[..., :-1]) @ _NEIGHBOURS)


def _intervals(arrays: ArrayLibrary, rows: int, places: Array) -> tuple[Array, Array]:
    """Return the flat index of the node below each place, and the fraction past that node."""
    xp = arrays.xp
    places = clipped(xp, places, -FURTHEST, FURTHEST)
    below = xp.floor(places)
    starts = arrays.upload(NODES * np.arange(rows)[:, None] + MIDDLE, "int64")
    return xp.astype(below, xp.int64) + starts, places - below


def _ends(arrays: ArrayLibrary, table: Floats, nodes: Array, like: Array) -> list[Array]:
    """Return the entries of a table of shape (rows, nodes) at these nodes, and at the next ones."""
    xp = arrays.xp
    flat = arrays.upload_like(table.ravel(), like)
    return [
        xp.reshape(xp.take(part, xp.reshape(nodes, (-1,))), nodes.shape)
        for part in (flat, flat[1:])
    ]


def look_up(arrays: ArrayLibrary, tables: Floats, places: Array) -> list[Array]:
    """Interpolate tables of shape (rows, nodes, kinds) at places of shape (..., rows, samples)."""
    nodes, fractions = _intervals(arrays, len(tables), places)
    ends = (_ends(arrays, table, nodes, places) for table in np.moveaxis(tables, -1, 0))
    return [low + fractions * (high - low) for low, high in ends]


def look_up_rows(arrays: ArrayLibrary, tables: Floats, places: Array) -> Array:
    """Interpolate tables of shape (rows, nodes). Unlike `look_up`, this can be put on a tape."""
    if isinstance(arrays, Tape):
        return arrays.note("look_up", [places], Terms(len(tables), tables))
    return look_up(arrays, tables[..., None], places)[0]


def look_up_adjoint(
    arrays: ArrayLibrary, tables: Floats, places: Array, rates: Sequence[Array]
) -> tuple[Array, Array]:
    """Return the derivatives of the sum of `look_up` times `rates`, in the places and the tables.

    The places have the shape (sets, rows, samples). Each set gets its own derivatives in the
    tables, as one flat row.
    """
    xp = arrays.xp
    sets = places.shape[0]
    size = tables[..., 0].size
    nodes, fractions = _intervals(arrays, len(tables), places)
    starts = arrays.upload(size * np.arange(sets)[:, None, None], "int64")
    bins = xp.reshape(nodes + starts, (-1,))
    in_places = xp.zeros_like(places)
    in_tables = []
    for table, rate in zip(np.moveaxis(tables, -1, 0), rates, strict=True):
        low, high = _ends(arrays, table, nodes, places)
        in_places += rate * (high - low)
        in_low, in_high = (
            arrays.bincount(bins + step, xp.reshape(rate * shares, (-1,)), sets * size)
            for step, shares in enumerate((1 - fractions, fractions))
        )
        in_tables.append(in_low + in_high)
    is_inside = xp.astype(xp.abs(places) < FURTHEST, places.dtype)
    return in_places * is_inside, xp.reshape(xp.stack(in_tables, axis=-1), (sets, -1))
