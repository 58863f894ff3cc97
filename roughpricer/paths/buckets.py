"""How each piece of a forward variance curve scales a path's volatility, for bucketed vegas."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from roughpricer._arrays import Floats, Ints
from roughpricer.model.curve import Curve, ForwardVariance, cell_variances, piece_overlaps


@dataclass(frozen=True, eq=False)
class Buckets:
    """How the pieces of a curve scale a path's volatility, on one grid.

    A *span* lies between two of the times at which paths are reported. Every cell that holds a
    knot of the curve is cut off from its neighbours, so a span has one mix of pieces.
    """

    vols: Floats  # the forward vol of each piece that begins before the maturity
    #: The relative move of a span's volatility, for a unit move of a piece's: (pieces, spans).
    span_slopes: Floats
    span_variances: Floats  # the integral of xi over each span

    @classmethod
    def of(cls, xi: ForwardVariance, grid: Floats, spans: Floats) -> Self:
        """Return the buckets of a curve on a grid. `spans` holds the times that bound the spans."""
        live = live_pieces(xi, float(grid[-1]))
        variances = piece_overlaps(xi.times, grid)[:, :live] * xi.variances[:live]
        vols = np.sqrt(xi.variances[:live])
        shares = variances / variances.sum(axis=1, keepdims=True)
        middles = (spans[:-1] + spans[1:]) / 2
        cells = np.minimum(np.searchsorted(grid, middles, "right"), len(shares)) - 1
        return cls(vols, shares[cells].T / vols[:, None], cell_variances(xi, spans))


def live_pieces(xi: Curve, maturity: float) -> int:
    """Return the number of a curve's pieces that begin before the maturity; 0 for other curves."""
    if not isinstance(xi, ForwardVariance):
        return 0
    return 1 + sum(end < maturity * (1 - 1e-12) for end in xi.times[:-1])


def edges_beside_knots(xi: ForwardVariance, grid: Floats) -> Ints:
    """Return the indexes of the grid points on both sides of each knot of a curve."""
    after = np.searchsorted(grid, xi.times[: live_pieces(xi, float(grid[-1])) - 1])
    return np.union1d(after - 1, after)
