"""The Euler step's nested grids, and their Richardson weights: equation (M7) of docs/method.md."""

import numpy as np

from roughpricer.statistics.extrapolation import Levels

#: The remaining bias, as a share of the gap between the fine and the coarse extrapolation, by the
#: ratio of the two finest grids. Theory gives 1 / ((4 ratio)**p - 1). Against much finer runs,
#: large eta needed more than that whatever p was, so these are near theory's largest values.
_EULER_REMAINDER = {2: 0.4, 4: 0.3}


def weak_order(hurst: float) -> float:
    """Return p, where the Euler step's bias falls like steps**-p."""
    return min(3 * hurst + 0.5, 1.0)


def measured_levels(hurst: float, count: int = 2) -> Levels:
    """Return the Euler step's finest grid as it is, with coarser ones that measure its bias."""
    strides = (1, 2, 4)[:count]
    identity = np.eye(count)
    order = weak_order(hurst)
    return Levels(
        strides, identity[0], (identity[-1:] - identity[:1]) / (strides[-1] ** order - 1), order
    )


def extrapolated_levels(hurst: float, ratio: int = 2) -> Levels:
    """Return two Euler grids `ratio` apart to extrapolate, and a third that measures what remains.

    A ratio of 2 leaves the least bias at given steps. A ratio of 4 has under half the variance,
    which is the better trade where the steps are free to grow.
    """
    order = weak_order(hurst)
    near, far = (1 / (gap**order - 1) for gap in (ratio, 4))
    fine = np.array([1 + near, -near, 0.0])
    coarse = np.array([0.0, 1 + far, -far])
    remainder = _EULER_REMAINDER[ratio] * (coarse - fine)
    strides = (1, ratio, 4 * ratio)
    return Levels(strides, fine, remainder[None], order, doubted_share=(1 - order) / 2)
