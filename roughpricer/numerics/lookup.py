"""Functions of a standard normal as tables, which kernels interpolate linearly."""

from collections.abc import Sequence

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.model.hermite import polynomials
from roughpricer.numerics.arrays import ArrayLibrary, clipped
from roughpricer.numerics.tape.recording import Tape, Terms

NODES = 161
SPACING = 0.1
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


def _intervals(arrays: ArrayLibrary, rows: int, places: Array) -> tuple[Array, Array]:
    """Return the node below each place, among those of all rows, and how far past it that is."""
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
    """Return the same for tables of one kind, with the shape (rows, nodes). A tape can note it."""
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
