"""Functions of a standard normal as tables, which kernels interpolate linearly."""

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.model.hermite import polynomials
from roughpricer.numerics.arrays import ArrayLibrary, clipped

NODES, SPACING = 161, 0.1
#: A *place* is a score in spacings. It is the middle node's at 0, and stops just short of the ends.
MIDDLE, FURTHEST = NODES // 2, NODES // 2 - 0.01
SCORES: Floats = np.arange(-MIDDLE, MIDDLE + 1, dtype=float) * SPACING


def _masses() -> tuple[Floats, Floats, Floats]:
    """Return the normal means of each hat function, of its square, and of it times the next."""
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
    table[..., 1:-1] -= np.diff(values, 2) / 12
    return table


#: A Hermite series times these is its table.
HERMITE_TABLES = table_of(polynomials(SCORES))


def mean_square(table: Floats) -> Floats:
    """Return the exact mean of the square of what is interpolated."""
    return np.asarray(table**2 @ _SQUARES + 2 * (table[..., 1:] * table[..., :-1]) @ _NEIGHBOURS)


def look_up(arrays: ArrayLibrary, tables: Floats, places: Array) -> list[Array]:
    """Interpolate tables of shape (rows, nodes, kinds) at places of shape (..., rows, samples)."""
    xp, (rows, _, kinds) = arrays.xp, tables.shape
    places = clipped(xp, places, -FURTHEST, FURTHEST)
    below = xp.floor(places)
    starts = arrays.upload(NODES * np.arange(rows)[:, None] + MIDDLE, "int64")
    nodes, found = xp.reshape(xp.astype(below, xp.int64) + starts, (-1,)), []
    for kind in range(kinds):
        table = arrays.upload_like(tables[..., kind].ravel(), places)
        low, high = (xp.reshape(xp.take(part, nodes), places.shape) for part in (table, table[1:]))
        found.append(low + (places - below) * (high - low))
    return found
