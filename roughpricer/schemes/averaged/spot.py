"""From the averaged scheme's sums over periods to the spot at the fixings, as array code.

Equation numbers are those of docs/averaged.md. Arrays have a column for each path.
"""

from typing import NamedTuple

from roughpricer._arrays import Array
from roughpricer.model.black import TINY_DEVIATION
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.schemes.averaged.arrays import PathSums

#: Bounds that keep equation (13) defined on the wildest paths. They bind less as cells shrink.
MOST_CURVATURE, LEAST_GROWTH = 0.2, 0.1


class SpotPaths(NamedTuple):
    """The first two have one row, and the others a row for today and for each fixing."""

    own_noise: Array  # the sum of s N, which is Gaussian given the driver
    square_surprise: Array  # the squares of the returns' Gaussian parts, less their means
    log_ratios: Array  # log(S / forward)
    #: What a rise of the normal behind `own_noise` adds to that, and what its square adds.
    slopes: Array = None
    curvatures: Array = None


def spot_paths(
    arrays: ArrayLibrary, sums: PathSums, normals: Array, rho: float, *, with_slopes: bool
) -> SpotPaths:
    """Return the paths, given the spot's own normal N for each period."""
    xp, variances = arrays.xp, sums.own_variance + TINY_DEVIATION**2
    deviations = xp.sqrt(variances)
    # Equation (12).
    precisions = 1 / deviations
    stretch = sums.variance_correction * precisions
    skew = sums.skew_correction * (precisions * precisions)
    shrink = deviations / xp.sqrt(variances + stretch * stretch + 2 * skew * skew)
    linear = (deviations + stretch) * shrink
    square = xp.maximum(xp.minimum(skew * shrink, MOST_CURVATURE), -MOST_CURVATURE)
    # Equation (13). Each of its three parts has an exponential of mean 1, so forwards are exact.
    shared = rho * sums.noise - rho**2 / 2 * sums.shared_variance
    growth = xp.maximum(1 + sums.variance_correction + sums.skew_correction, LEAST_GROWTH)
    narrowing = 1 - 2 * square
    own = (linear + square * normals) * normals - linear * linear / (2 * narrowing)
    log_ratios = arrays.running_sum(shared + own + xp.log(growth * growth * narrowing) / 2)

    moves = rho * sums.noise + linear * normals
    surprise = arrays.total(moves * moves - linear * linear - rho**2 * sums.shared_variance)
    slopes = curvatures = None
    if with_slopes:
        directions = deviations * (1 / xp.sqrt(arrays.total(variances)))
        slopes = arrays.running_sum((linear + 2 * square * normals) * directions)
        curvatures = arrays.running_sum(square * directions * directions)
    return SpotPaths(arrays.total(deviations * normals), surprise, log_ratios, slopes, curvatures)
