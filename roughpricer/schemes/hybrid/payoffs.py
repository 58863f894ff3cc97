"""From simulated paths to control variates and option values, as array code.

This is conditional Monte Carlo: given the driver, log S(T) is Gaussian, so a European option's
value on a path is Black's formula. Equation numbers are those of docs/method.md.
"""

from typing import Any

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.model.black import TINY_TOTAL_VOL
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.paths.terminal import TILTS, TerminalDistribution
from roughpricer.schemes.hybrid.plan import EulerPlan, Integrals


def conditional_distribution(
    arrays: ArrayLibrary, noise: Array, variance: Array, correlation: float
) -> TerminalDistribution:
    """Return the distribution of S(T), given I and Q: equation (M5)."""
    total_vol = arrays.xp.sqrt((1 - correlation**2) * variance + TINY_TOTAL_VOL**2)
    return TerminalDistribution(
        arrays, correlation * noise - correlation**2 / 2 * variance, total_vol
    )


def path_controls(
    xp: Any, plan: EulerPlan, index: int, noise: Array, variance: Array
) -> list[Array]:
    """Return each of the control variates (M6) of one scenario, from I and Q."""
    total_vol = float(np.sqrt(plan.mean_variances[index]))
    noise = noise / total_vol
    variance = variance / total_vol**2
    tilts = (plan.rho * total_vol, *TILTS)
    martingales = (xp.exp(tilt * noise - tilt**2 / 2 * variance) - 1 for tilt in tilts)
    return [variance - 1, noise, *martingales]


def regression_rows(
    arrays: ArrayLibrary, plan: EulerPlan, integrals: Integrals, index: int, log_strikes: Floats
) -> Array:
    """Return one scenario's variables for `Backend.sums`, with shape (variables, samples)."""
    xp = arrays.xp
    end = integrals.driver[None, :]
    rows = [xp.ones_like(end)]
    if plan.conditional:
        rows.append(end**2 - 1)
        for level in range(len(plan.strides)):
            totals = integrals.noise[index, level, ...], integrals.variance[index, level, ...]
            pairs = path_controls(xp, plan, index, *totals)
            rows += [(pair[:1, :] + pair[1:, :]) / 2 for pair in pairs]
    noise, variance = (part[index, ..., None, :] for part in (integrals.noise, integrals.variance))
    values = conditional_distribution(arrays, noise, variance, plan.correlation).smile(log_strikes)
    by_strike = xp.permute_dims(xp.mean(values, axis=1), (1, 0, 2))
    return xp.concat([*rows, xp.reshape(by_strike, (-1, end.shape[1]))])
