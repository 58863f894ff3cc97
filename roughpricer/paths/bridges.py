"""Brownian bridges between grid points, for continuous barriers and lookbacks, as array code.

See Glasserman, "Monte Carlo Methods in Financial Engineering", 2004.
"""

from typing import NamedTuple

from roughpricer._arrays import Array, Floats
from roughpricer.numerics.arrays import ArrayLibrary

#: A floor on a cell's variance, so that it can be divided by, in float32 too.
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
    """Return the probability that each path's height stays above 0, as one row.

    A Brownian bridge from a > 0 to b > 0 with variance s touches 0 with probability exp(-2 a b /
    s).
    """
    xp = arrays.xp
    heights = xp.maximum(bridges.heights(arrays), 0.0)
    chances = -xp.expm1(heights[:-1, :] * heights[1:, :] * -2 / bridges.cell_variances(arrays))
    return xp.prod(chances, axis=0, keepdims=True)


def highest(arrays: ArrayLibrary, bridges: Bridges, exponentials: Array) -> Array:
    """Return a draw of each path's greatest height, as one row.

    The maximum of a Brownian bridge from a to b with variance s is distributed as ``(a + b +
    sqrt((b - a)**2 + 2 s E)) / 2``, for a standard exponential E in each cell.
    """
    heights = bridges.heights(arrays)
    starts, ends = heights[:-1, :], heights[1:, :]
    radicand = (ends - starts) * (ends - starts) + 2 * bridges.cell_variances(arrays) * exponentials
    return arrays.xp.max(starts + ends + arrays.xp.sqrt(radicand), axis=0, keepdims=True) / 2
