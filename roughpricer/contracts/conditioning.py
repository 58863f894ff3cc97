"""Smoothing a payoff that jumps where the spot crosses a level.

Given all else about a path, it crosses a level exactly when its `OrthogonalFactor` passes a
limit. So the crossing can be replaced by its chance, which is continuous in every input. That
lowers the noise of a price, and lets Greeks take small bumps.
"""

from roughpricer._arrays import Array
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.paths.terminal import OrthogonalFactor

#: Normals are cut off here, where their tails hold 6e-16.
_FAR = 8.0
_TINY = 1e-20


def distance_to_crossing(
    arrays: ArrayLibrary, room: Array, noise: OrthogonalFactor, towards: int
) -> Array:
    """Return how far the normal must move, up (1) or down (-1), for the log spot to use `room`."""
    xp = arrays.xp
    speeds = noise.slopes
    if noise.curvatures is not None:
        squares = speeds * speeds + (4 * towards) * noise.curvatures * room
        speeds = (speeds + xp.sqrt(xp.maximum(squares, _TINY))) / 2
    return room / xp.maximum(speeds, _TINY)


def chance_under(arrays: ArrayLibrary, limit: Array) -> Array:
    """Return the chance that a standard normal is under a limit. It is never quite 0 or 1."""
    return arrays.ndtr(arrays.xp.minimum(arrays.xp.maximum(limit, -_FAR), _FAR))


def redrawn_growth(
    arrays: ArrayLibrary, at_end: OrthogonalFactor, chance: Array, tail: int
) -> Array:
    """Return the factor on the last spot when the normal is drawn again, within one of its tails.

    That is the lower tail (-1) or the upper (1), and it holds `chance`.
    """
    xp = arrays.xp
    normal = at_end.normal
    quantile = xp.maximum(arrays.ndtr(-tail * normal) * chance, _TINY**2)
    move = -tail * arrays.ndtri(quantile) - normal
    slope = arrays.widened(at_end.slopes)
    if at_end.curvatures is not None:
        slope = slope + arrays.widened(at_end.curvatures) * move
    return xp.exp(slope * move)
