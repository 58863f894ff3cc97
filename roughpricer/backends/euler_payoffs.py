"""From simulated paths to control variates and option values, in NumPy.

Given the driver, log S(T) is Gaussian, so a European option's value on a path is Black's formula.
Equation numbers are those of docs/method.md.
"""

from typing import Any

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.backends.euler_plan import (
    TILTS,
    EulerPlan,
    Integrals,
    upper_triangle,
)
from roughpricer.model.black import TINY_DEVIATION, black, digital, otm_sign


def conditional_law(
    xp: Any, noise: Array, variance: Array, correlation: float
) -> tuple[Array, Array]:
    """Return the log forward and the deviation of log S(T), given I and Q: equation (M5)."""
    deviation = xp.sqrt((1 - correlation**2) * variance + TINY_DEVIATION**2)
    return correlation * noise - correlation**2 / 2 * variance, deviation


def controls(xp: Any, plan: EulerPlan, integrals: Integrals, index: int, level: int) -> list[Array]:
    """Return the control variates (M6) of one scenario and level, each a row with mean 0."""
    deviation = float(np.sqrt(plan.mean_variances[index]))
    noise = integrals.noise[index, level, ...] / deviation
    variance = integrals.variance[index, level, ...] / deviation**2
    tilts = (plan.rho * deviation, *TILTS)
    martingales = (xp.exp(tilt * noise - tilt**2 / 2 * variance) - 1 for tilt in tilts)
    return [(pair[:1, :] + pair[1:, :]) / 2 for pair in (variance - 1, noise, *martingales)]


def all_controls(plan: EulerPlan, integrals: Integrals, index: int) -> Floats:
    """Return a scenario's control variates on every level, with shape (controls, samples)."""
    if not plan.conditional:
        return np.zeros((0, len(integrals.driver)))
    by_level = (controls(np, plan, integrals, index, level) for level in range(len(plan.strides)))
    return np.vstack([integrals.driver**2 - 1, *(row for rows in by_level for row in rows)])


def option_values(plan: EulerPlan, integrals: Integrals, index: int, log_strikes: Floats) -> Floats:
    """Return one scenario's payoffs for `Backend.sums`: (strikes + 1, levels, samples)."""
    law = conditional_law(np, integrals.noise[index], integrals.variance[index], plan.correlation)
    strikes = log_strikes[:, None, None, None]
    options = black(law[0], strikes, law[1], otm_sign(strikes))
    return np.asarray(np.concatenate([options, [digital(law[0], 0.0, law[1], 1.0)]]).mean(axis=2))


def product_sums(control_rows: Floats, payoffs: Floats, block: int) -> Floats:
    """Sum the `products` of variates over each block, with shape (blocks, products).

    `control_rows` has shape (controls, samples) and `payoffs` (groups, members, samples).
    """
    count = payoffs.shape[-1]
    regressors = np.vstack([np.ones(count), control_rows])
    upper = upper_triangle(len(regressors))
    own = upper_triangle(payoffs.shape[1])
    sums = []
    for start in range(0, count, block):
        x = regressors[:, start : start + block]
        y = payoffs[..., start : start + block]
        # Matrix products would start BLAS's threads, which fight ours.
        parts = (
            np.vecdot(x[:, None], x)[upper],
            np.vecdot(y[:, :, None], x),
            np.vecdot(y[:, :, None], y[:, None])[:, own[0], own[1]],
        )
        sums.append(np.concatenate(parts, axis=None))
    return np.array(sums)
