"""From a path's I and Q to control variates and option values, in NumPy.

Given the driver, log S(T) is Gaussian, so a European option's value on a path is Black's formula.
"""

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.backends.plan import TILTS, Integrals, Plan


def conditional_law(noise: Floats, variance: Floats, exposure: float) -> tuple[Floats, Floats]:
    """Return the log forward and the deviation of log S(T), given I and Q."""
    return exposure * noise - exposure**2 / 2 * variance, np.sqrt((1 - exposure**2) * variance)


def controls(plan: Plan, integrals: Integrals, index: int) -> Floats:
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
