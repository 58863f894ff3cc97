"""From the averaged scheme's sums over periods to the spot at the fixings, as array code.

Equation numbers are those of docs/averaged.md. Arrays have a column for each path.
"""

from typing import NamedTuple

from roughpricer._arrays import Array
from roughpricer.model.black import TINY_TOTAL_VOL
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.schemes.averaged.arrays import PathSums

#: Bounds on |q| and 1 + A + B that keep equation (13) defined. They bind less as cells shrink.
_MOST_CURVATURE, _LEAST_GROWTH = 0.2, 0.1


class SpotPaths(NamedTuple):
    """The spot's paths. The first two fields have one row; the rest, today's and each fixing's."""

    orthogonal_integral: Array  # the sum of s N, which is Gaussian given the driver
    square_surprise: Array  # the squares of the returns' Gaussian parts, less their means
    log_ratios: Array  # log(S / forward)
    #: The slopes of `log_ratios` in the standardised `orthogonal_integral`, and in its square.
    slopes: Array = None
    curvatures: Array = None


def spot_paths(
    arrays: ArrayLibrary, sums: PathSums, normals: Array, rho: float, *, with_slopes: bool
) -> SpotPaths:
    """Return the spot's paths, given the normal N of the orthogonal noise in each period."""
    xp = arrays.xp
    variances = sums.orthogonal_variance + TINY_TOTAL_VOL**2
    total_vols = xp.sqrt(variances)
    # Equation (12), whose d, b and q are `shrink`, `linear` and `square`.
    inverse_vols = 1 / total_vols
    stretch = sums.variance_correction * inverse_vols
    skew = sums.skew_correction * (inverse_vols * inverse_vols)
    shrink = total_vols / xp.sqrt(variances + stretch * stretch + 2 * skew * skew)
    linear = (total_vols + stretch) * shrink
    square = xp.maximum(xp.minimum(skew * shrink, _MOST_CURVATURE), -_MOST_CURVATURE)
    # Equation (13). Each of its three parts has an exponential of mean 1, so forwards are exact.
    shared = rho * sums.noise - rho**2 / 2 * sums.shared_variance
    growth = xp.maximum(1 + sums.variance_correction + sums.skew_correction, _LEAST_GROWTH)
    narrowing = 1 - 2 * square
    orthogonal = (linear + square * normals) * normals - linear * linear / (2 * narrowing)
    log_ratios = arrays.running_sum(shared + orthogonal + xp.log(growth * growth * narrowing) / 2)

    moves = rho * sums.noise + linear * normals
    surprise = arrays.total(moves * moves - linear * linear - rho**2 * sums.shared_variance)
    slopes = curvatures = None
    if with_slopes:
        directions = total_vols * (1 / xp.sqrt(arrays.total(variances)))
        slopes = arrays.running_sum((linear + 2 * square * normals) * directions)
        curvatures = arrays.running_sum(square * directions * directions)
    return SpotPaths(arrays.total(total_vols * normals), surprise, log_ratios, slopes, curvatures)
