"""The twin of schemes/averaged/spot.py, which is the readable one."""

from roughpricer.backends.numba.compiling import kernel
from roughpricer.backends.numba.functions import minus_two_log
from roughpricer.backends.numba.tracing import LANES, Array, Value, loop
from roughpricer.model.black import TINY_DEVIATION
from roughpricer.schemes.averaged.arrays import PathSums
from roughpricer.schemes.averaged.spot import LEAST_GROWTH, MOST_CURVATURE, SpotPaths


@kernel
def spot_paths(
    sums: PathSums, normals: Array, rho: Value, out: SpotPaths, *, with_slopes: bool
) -> None:
    """Fill `out`, whose first rows are 0. The caller scales the slopes and curvatures."""
    rho = rho.to(normals.kind)
    for period in loop(0, normals.shape[0]):
        for column in loop(0, normals.shape[1], LANES):
            noise, shared_variance, variance, stretching, skewing = (
                part[period].load(column) for part in sums
            )
            normal = normals[period].load(column)
            variance = variance + TINY_DEVIATION**2
            deviation = variance.call("sqrt")
            precision = 1 / deviation
            stretch = stretching * precision
            skew = skewing * precision * precision
            shrink = deviation / (variance + stretch * stretch + skew * skew * 2).call("sqrt")
            linear = (deviation + stretch) * shrink
            square = (skew * shrink).at_most(MOST_CURVATURE).at_least(-MOST_CURVATURE)
            growth = (stretching + skewing + 1).at_least(LEAST_GROWTH)
            narrowing = 1 - square * 2
            own = (linear + square * normal) * normal - linear * linear / (narrowing * 2)
            drift = minus_two_log(growth * growth * narrowing) * -0.25
            shared_variance *= rho * rho
            steps = [(out.log_ratios, noise * rho - shared_variance * 0.5 + own + drift)]
            if with_slopes:
                steps.append((out.slopes, (linear + square * normal * 2) * deviation))
                steps.append((out.curvatures, square * variance))
            for rows, step in steps:
                rows[period + 1].store(column, rows[period].load(column) + step)
            move = noise * rho + linear * normal
            surprise = move * move - linear * linear - shared_variance
            for row, step in ((out.own_noise, deviation * normal), (out.square_surprise, surprise)):
                row[0].store(column, row[0].load(column) + step)
