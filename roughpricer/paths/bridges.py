"""What a path does between its grid points, as array code. There it is a Brownian bridge."""

from typing import NamedTuple

from roughpricer._arrays import Array, Floats
from roughpricer.numerics.arrays import ArrayLibrary

#: Stands in for the variance of a cell that has none.
LEAST_VARIANCE = 1e-30


class Bridges(NamedTuple):
    """Paths on a grid, measured from a level, upwards or downwards.

    A path's height is ``sign * (log_ratios - levels)``. Its variance over cell j is
    ``factors[j] * variances[j]``.
    """

    log_ratios: Array  # (points, paths)
    factors: Array  # (cells, paths)
    variances: Floats  # (cells,)
    levels: Floats  # (points,)
    sign: int

    def heights(self, arrays: ArrayLibrary) -> Array:
        """Return each path's height at each point."""
        levels = arrays.column(self.levels, self.log_ratios)
        return self.sign * (self.log_ratios - levels)

    def cell_variances(self, arrays: ArrayLibrary) -> Array:
        """Return each path's variance over each cell."""
        variances = self.factors * arrays.column(self.variances, self.factors)
        return arrays.xp.maximum(variances, LEAST_VARIANCE)


def survival(arrays: ArrayLibrary, bridges: Bridges) -> Array:
    """Return the chance that each path's height stays above 0, as one row."""
    xp = arrays.xp
    room = arrays.xp.maximum(bridges.heights(arrays), 0.0)
    chances = -xp.expm1(room[:-1, :] * room[1:, :] * -2 / bridges.cell_variances(arrays))
    return xp.prod(chances, axis=0, keepdims=True)


def highest(arrays: ArrayLibrary, bridges: Bridges, exponentials: Array) -> Array:
    """Return each path's greatest height, as one row, from a standard exponential for each cell."""
    heights = bridges.heights(arrays)
    starts, ends = heights[:-1, :], heights[1:, :]
    spread = (ends - starts) * (ends - starts) + 2 * bridges.cell_variances(arrays) * exponentials
    return arrays.xp.max(starts + ends + arrays.xp.sqrt(spread), axis=0, keepdims=True) / 2
