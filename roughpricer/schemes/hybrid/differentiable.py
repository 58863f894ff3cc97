"""The terms of `Hybrid()` from parameters that are arrays, so that derivatives pass through.

Each parameter is a column, with one row or a row for each path. Time is in cells.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from roughpricer._arrays import Array
from roughpricer.model.curve import Curve, cell_variances, variance_at
from roughpricer.model.kernels import graded_rule
from roughpricer.schemes.hybrid.arrays import (
    Taps,
    Terms,
    lognormal_root_factors,
    transform_length,
    with_leading_zeros,
)
from roughpricer.schemes.hybrid.covariance import LEAST_RESIDUAL, cell_means
from roughpricer.schemes.hybrid.filters import later_cell_means
from roughpricer.schemes.hybrid.plan import Report
from roughpricer.schemes.hybrid.planning import even_times, volterra_scale

#: Converts host values to the normals' library, device and precision.
Constant = Callable[[Any], Array]

#: At lags under exp(_LOG_START), the decay is lost in rounding, and the kernel is a pure power.
_LOG_START = -36.0


def _power_cells(xp: Any, constant: Constant, steps: int, hurst: Array) -> tuple[Array, Array]:
    """Return the kernel's mean over each cell, and its standard deviation over the first."""
    means = cell_means(hurst - 0.5, constant(np.arange(1.0, steps + 1)), xp)
    return means, (0.5 - hurst) / (hurst + 0.5) / xp.sqrt(2 * hurst)


def _decayed_cells(
    xp: Any, constant: Constant, steps: int, hurst: Array, decay: Array
) -> tuple[Array, Array]:
    """Return `_power_cells` with decay, by quadrature: PyTorch cannot differentiate `gammainc`."""

    def kernel(lags: Array) -> Array:
        return xp.exp((hurst - 0.5) * xp.log(lags) - decay * lags)

    nodes, weights = map(constant, graded_rule(_LOG_START, 0.0))

    def moment(values: Array) -> Array:
        return xp.sum(values * weights, axis=1, keepdims=True)

    def power_integral(shape: Array) -> Array:
        return xp.exp(shape * _LOG_START) / shape

    values = kernel(nodes)
    start = power_integral(hurst + 0.5)
    mean = moment(values) + start
    variance = moment((values - mean) ** 2) + power_integral(2 * hurst) - 2 * mean * start
    means = xp.concat([mean, later_cell_means(kernel, np.arange(1.0, steps), constant)], axis=1)
    # At hurst = 1/2 the engine draws no residual normal, with or without decay.
    _, undecayed = _power_cells(xp, constant, 1, hurst)
    is_drawn = undecayed**2 > LEAST_RESIDUAL
    return means, xp.where(is_drawn, xp.sqrt(xp.where(is_drawn, variance, 1.0)), undecayed)


def default_terms(
    xp: Any,
    constant: Constant,
    maturity: float,
    steps: int,
    *,
    hurst: Array,
    eta: Array,
    rho: Array,
    xi: Array | Curve,
    decay: Array | None = None,
) -> tuple[Taps, Terms]:
    """Return the `Taps` and `Terms` of the default hybrid scheme, with no link and no market."""
    dt = maturity / steps
    times = even_times(maturity, steps)
    if decay is None:
        weights, residual = _power_cells(xp, constant, steps, hurst)
    else:
        weights, residual = _decayed_cells(xp, constant, steps, hurst, decay * dt)
    if callable(xi):
        cell_vols = constant(np.sqrt(cell_variances(xi, times)))
        xi = constant(variance_at(xi, times))
    else:
        cell_vols = xp.sqrt(xi * dt)
    scale = volterra_scale(hurst, dt)
    vol_of_vol = eta * scale / 2
    variances = with_leading_zeros(xp, xp.cumulative_sum(weights**2, axis=1) + residual**2)
    spectrum = xp.fft.rfft(weights, n=transform_length(2 * steps - 1))
    return Taps(steps, spectrum, [[residual]]), Terms(
        partial(lognormal_root_factors, xp, vol_of_vol, -(vol_of_vol**2) * variances),
        cell_vols,
        (rho, xp.sqrt((1 - rho) * (1 + rho))),
        Report(np.arange(steps + 1), constant(1.0), 0.0, xi, scale, dt**0.5),
    )
