"""From a measure's means on each level to its value and its bias, with the order measured."""

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.statistics.extrapolation import Extrapolated, Levels
from roughpricer.statistics.regression import Estimate
from roughpricer.statistics.status import OK

#: The most that a doubling of the steps is taken to leave of the bias. It is an order of 0.15.
_SLOWEST = 0.9


def extrapolated(estimate: Estimate, levels: Levels) -> Extrapolated:
    """Combine the levels. Where they converge more slowly than their scheme's order, say so."""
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
    """Return the bias if the gaps between levels go on shrinking as the last two did, or else 0.

    The ratio of the gaps is the least that their noise allows.
    """
    alone = np.eye(len(levels.strides))
    near = alone[0] - alone[1]
    far = alone[1] - alone[2]
    gap = estimate.means @ near
    before = estimate.means @ far
    noise = estimate.errors(near)
    ratios = (np.abs(gap) - 2 * noise) / (np.abs(before) + 2 * estimate.errors(far) + 1e-300)
    ratios = np.where(
        gap * before > 0, np.minimum(ratios, _SLOWEST ** np.log2(levels.strides[1])), 0
    )
    slow = ratios > levels.strides[1] ** -levels.order
    gains = ratios / (1 - ratios)
    limits = estimate.means[:, 0] + gains * gap
    return np.where(slow, estimate.means @ levels.weights - limits, 0), np.abs(gains) * noise
