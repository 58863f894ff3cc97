"""Extrapolating a price or a Greek across the levels, and estimating the bias that is left.

A contract may converge more slowly than its scheme's order, so the order is measured too.
"""

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.statistics.extrapolation import Extrapolated, Levels
from roughpricer.statistics.regression import Estimate
from roughpricer.statistics.status import OK

#: The most that a doubling of the steps is taken to leave of the bias. It is an order of 0.15.
_SLOWEST = 0.9


def extrapolated(estimate: Estimate, levels: Levels) -> Extrapolated:
    """Combine the levels. Where they converge more slowly than assumed, the bias allows for it."""
    values = estimate.means @ levels.weights
    biases = estimate.means @ levels.bias_weights.T
    bias_errors = np.column_stack([estimate.errors(row) for row in levels.bias_weights])
    if len(levels.strides) > 2:
        slow, errors = _bias_at_measured_order(estimate, levels)
        larger = np.abs(slow) > np.abs(biases[:, 0])
        biases[larger, 0] = slow[larger]
        bias_errors[larger, 0] = errors[larger]
    correction = values - estimate.means[:, 0]
    return Extrapolated(
        values=values,
        errors=estimate.errors(levels.weights),
        biases=biases,
        bias_errors=bias_errors,
        bias_doubts=levels.doubts(biases, correction),
        correction=correction,
        support=np.full(len(values), np.inf),
        status=np.full(len(values), OK, dtype=object),
        samples=estimate.samples,
    )


def _bias_at_measured_order(estimate: Estimate, levels: Levels) -> tuple[Floats, Floats]:
    """Return the bias if the gaps between levels shrink geometrically, and its standard error.

    The limit is that of Aitken's delta-squared process, with the least ratio of the gaps that two
    standard errors allow. The bias is 0 where they shrink as fast as the scheme's order says.
    """
    identity = np.eye(len(levels.strides))
    fine = identity[0] - identity[1]
    coarse = identity[1] - identity[2]
    gap = estimate.means @ fine
    coarse_gap = estimate.means @ coarse
    noise = estimate.errors(fine)
    ratios = (np.abs(gap) - 2 * noise) / (np.abs(coarse_gap) + 2 * estimate.errors(coarse) + 1e-300)
    slowest = _SLOWEST ** np.log2(levels.strides[1])
    ratios = np.where(gap * coarse_gap > 0, np.minimum(ratios, slowest), 0)
    slow = ratios > levels.strides[1] ** -levels.order
    gains = ratios / (1 - ratios)
    limits = estimate.means[:, 0] + gains * gap
    return np.where(slow, estimate.means @ levels.weights - limits, 0), np.abs(gains) * noise
