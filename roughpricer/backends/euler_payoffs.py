"""From simulated paths to control variates and option values, in NumPy.

Given the driver, log S(T) is Gaussian, so a European option's value on a path is Black's formula.
"""

import numpy as np

from roughpricer._arrays import Floats, Reals
from roughpricer.backends.euler_plan import (
    LEAST_VARIANCE,
    TILTS,
    EulerPlan,
    Integrals,
    Trajectories,
    upper_triangle,
)
from roughpricer.model.black import black, digital, otm_sign


def conditional_law(noise: Floats, variance: Floats, exposure: float) -> tuple[Floats, Floats]:
    """Return the log forward and the deviation of log S(T), given I and Q."""
    return exposure * noise - exposure**2 / 2 * variance, np.sqrt((1 - exposure**2) * variance)


def controls(plan: EulerPlan, integrals: Integrals, index: int) -> Floats:
    """Return one slice's control variates, with shape (controls, samples). Each has mean 0."""
    if not plan.conditional:
        return np.zeros((0, len(integrals.driver)))
    deviation = np.sqrt(plan.mean_variances[index])
    rows = [integrals.driver**2 - 1]
    for level in range(len(plan.strides)):
        noise = integrals.noise[index, level] / deviation
        variance = integrals.variance[index, level] / deviation**2
        tilts = (plan.rho * deviation, *TILTS)
        martingales = (np.exp(tilt * noise - tilt**2 / 2 * variance) - 1 for tilt in tilts)
        rows += [(pair[0] + pair[1]) / 2 for pair in (variance - 1, noise, *martingales)]
    return np.array(rows)


def option_values(plan: EulerPlan, integrals: Integrals, index: int, log_strikes: Floats) -> Floats:
    """Return one slice's payoffs for `Backend.sums`, with shape (strikes + 1, levels, samples)."""
    law = conditional_law(integrals.noise[index], integrals.variance[index], plan.exposure)
    strikes = log_strikes[:, None, None, None]
    options = black(law[0], strikes, law[1], otm_sign(strikes))
    return np.asarray(np.concatenate([options, [digital(law[0], 0.0, law[1], 1.0)]]).mean(axis=2))


def product_sums(control_rows: Floats, payoffs: Floats, block: int) -> Floats:
    """Sum the `products` of features over each block, with shape (blocks, products).

    `control_rows` has shape (controls, samples) and `payoffs` (groups, members, samples).
    """
    count = payoffs.shape[-1]
    regressors = np.vstack([np.ones(count), control_rows])
    upper, own = upper_triangle(len(regressors)), upper_triangle(payoffs.shape[1])
    sums = []
    for start in range(0, count, block):
        x, y = regressors[:, start : start + block], payoffs[..., start : start + block]
        # Matrix products would start BLAS's threads, which fight ours.
        parts = (
            np.vecdot(x[:, None], x)[upper],
            np.vecdot(y[:, :, None], x),
            np.vecdot(y[:, :, None], y[:, None])[:, own[0], own[1]],
        )
        sums.append(np.concatenate(parts, axis=None))
    return np.array(sums)


def own_regression_sums(control_rows: Floats, values: Floats, sizes: Floats, block: int) -> Floats:
    """Return block sums for a value with controls of its own, to be joined to others side by side.

    `sizes` tells how many samples carry the value. The first column is the number of controls
    times the number of samples, so that the total still says how to split the joined sums.
    """
    sums = product_sums(control_rows, np.array([[values], [sizes]]), block)
    return np.column_stack([len(control_rows) * sums[:, 0], sums])


def survival(paths: Trajectories, means: Floats, levels: Floats, sign: int) -> Reals:
    """See `Backend.survival`."""
    dtype = paths.log_spot.dtype
    room = np.maximum(sign * (paths.log_spot - levels.astype(dtype)[:, None, None]), 0)
    variances = np.maximum(paths.variance[:-1] * means.astype(dtype)[:, None, None], LEAST_VARIANCE)
    return np.asarray(np.prod(-np.expm1(-2 * room[:-1] * room[1:] / variances), axis=0))
