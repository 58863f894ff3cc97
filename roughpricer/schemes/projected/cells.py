"""The projected scheme's Gaussian process on a grid: equations (1) to (3) of docs/projected.md.

Time is in units of the maturity. Each argument is a column, with a row for each smile.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from roughpricer._arrays import Floats

#: A Gauss-Legendre rule for lags within a cell. Its nodes are raised to a power before use, as the
#: integrand is singular at 0.
_ROOTS, _ROOT_WEIGHTS = special.roots_sh_legendre(12)
_NEWTON_STEPS = 5


class GridProcess(NamedTuple):
    """The mean of Y over each cell, conditional on the cells' increments."""

    past_weights: Floats  # (smiles, cells): of earlier increments, at each lag; the first is 0
    own_weight: Floats  # (smiles, 1): of the cell's own increment
    variances: Floats  # (smiles, cells)
    unseen_variance: Floats  # (smiles, 1): the rest of Y's variance


def _kernel_weights(hurst: Floats, fading: Floats, cells: int) -> Floats:
    """Return equation (1), from the second differences of the kernel's second integral."""
    times = np.maximum(np.arange(-1, cells + 1), 0) / cells
    power = hurst + 0.5
    second_integral = times ** (power + 1) / (power * (power + 1))
    if fading.any():
        second_integral = second_integral * special.hyp1f1(power, power + 2, -fading * times)
    return np.asarray(np.sqrt(2 * hurst) * cells**1.5 * np.diff(second_integral, 2))


def true_variances(hurst: Floats, fading: Floats, times: Floats | float) -> Floats:
    """Return the variance of Y. `fading` is the decay times the maturity."""
    faded = special.hyp1f1(2 * hurst, 2 * hurst + 1, -2 * fading * times)
    return np.asarray(times ** (2 * hurst) * faded)


def _matched_weight(hurst: Floats, vol_of_vol: Floats, weight: Floats, cells: int) -> Floats:
    """Return the weight of a cell's own increment that solves equation (2).

    Within a cell, the spot and the variance move together most at the shortest lags. The mean over
    the cell misses that, and a larger weight puts it back.
    """
    lags = _ROOTS ** (3 / (hurst + 0.5))
    masses = _ROOT_WEIGHTS * _ROOTS**2 * (1 - lags)
    half_variogram = hurst * special.gamma(hurst + 0.5) ** 2 / special.gamma(2 * hurst + 1)
    half_variogram /= np.sin(np.pi * hurst) * cells ** (2 * hurst)
    excess = 1 / ((2 * hurst + 1) * (hurst + 1)) - lags ** (2 * hurst)
    exponents = vol_of_vol**2 / 2 * half_variogram * excess
    target = special.logsumexp(exponents, -1, masses / masses.sum(-1, keepdims=True), True)
    # In the log of the weight's square the equation is convex, so Newton's method cannot fail.
    size = (vol_of_vol * weight) ** 2
    growth = np.zeros_like(weight)
    for _ in range(_NEWTON_STEPS):
        miss = growth + size * np.expm1(growth) - 2 * target
        growth = growth - miss / (1 + size * np.exp(growth))
    return np.asarray(weight * np.exp(growth / 2))


def grid_process(hurst: Floats, fading: Floats, vol_of_vol: Floats, cells: int) -> GridProcess:
    """Return the process on even cells. `vol_of_vol` is that of log v, in units of the maturity."""
    weights = _kernel_weights(hurst, fading, cells)
    own_weight = _matched_weight(hurst, vol_of_vol, weights[:, :1], cells)
    weights[:, 0] = 0
    variances = own_weight**2 + np.cumsum(weights**2, axis=-1)
    # What the grid does not see is nearly the same in every cell.
    unseen = true_variances(hurst, fading, 1 - 0.5 / cells) - variances[:, -1:]
    return GridProcess(weights, own_weight, variances, np.maximum(unseen, 0))
