"""Conditional Monte Carlo, which smooths a payoff that jumps where the spot crosses a level.

One standard normal Z, the `OrthogonalFactor`, lifts a whole path. Given all else about the path,
the spot crosses a level exactly when Z passes some limit z. So the indicator of the crossing can be
replaced by its chance, N(z) or N(-z), which is continuous in every input. That lowers the noise of
a price, and lets Greeks take small bumps.

What the contract then pays is valued with Z drawn again from that side of z. Glasserman and Staum
do this at each step of a barrier ("Conditioning on one-step survival for barrier option
simulations", Operations Research 49, 2001). Here it is done once for the whole path.
"""

from roughpricer._arrays import Array
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.paths.terminal import OrthogonalFactor

#: Normals are cut off here, where their tails hold 6e-16.
_FAR = 8.0
#: Keeps divisions, roots and quantiles finite where the normal does not move the spot.
_TINY = 1e-20


def distance_to_crossing(
    arrays: ArrayLibrary, room: Array, factor: OrthogonalFactor, towards: int
) -> Array:
    """Return how far the normal must move for the log spot to move by `room` to a level.

    `towards` is 1 for a level above the spot and -1 for one below. A move d of the normal moves the
    log spot by ``slope * d + curvature * d**2``, and this solves that quadratic for d.
    """
    xp = arrays.xp
    speeds = factor.slopes
    if factor.curvatures is not None:
        squares = speeds * speeds + (4 * towards) * factor.curvatures * room
        speeds = (speeds + xp.sqrt(xp.maximum(squares, _TINY))) / 2
    return room / xp.maximum(speeds, _TINY)


def chance_under(arrays: ArrayLibrary, limit: Array) -> Array:
    """Return the chance that a standard normal is under a limit. It is never quite 0 or 1."""
    return arrays.ndtr(arrays.xp.minimum(arrays.xp.maximum(limit, -_FAR), _FAR))


def redrawn_growth(
    arrays: ArrayLibrary, at_end: OrthogonalFactor, chance: Array, tail: int
) -> Array:
    """Return what multiplies the last spot when the normal is drawn again from one of its tails.

    The tail is the lower (-1) or the upper (1), and holds the probability `chance`. The normal
    keeps its quantile, within the tail, so no new random number is needed.
    """
    xp = arrays.xp
    normal = at_end.normal
    quantile = xp.maximum(arrays.ndtr(-tail * normal) * chance, _TINY**2)
    move = -tail * arrays.ndtri(quantile) - normal
    slope = arrays.widened(at_end.slopes)
    if at_end.curvatures is not None:
        slope = slope + arrays.widened(at_end.curvatures) * move
    return xp.exp(slope * move)
