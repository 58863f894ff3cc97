"""Richardson extrapolation across coupled levels, and the bias that it leaves."""

from dataclasses import dataclass

import numpy as np

from roughpricer._arrays import Floats

#: The remaining bias, as a share of the gap between the fine and the coarse extrapolation, by the
#: ratio of the two finest grids. Theory gives 1 / ((4 ratio)**p - 1). Against much finer runs,
#: large eta needed more than that whatever p was, so these are near theory's largest values.
_REMAINDER = {2: 0.4, 4: 0.3}


@dataclass(frozen=True, eq=False)
class Levels:
    """Grids on the same paths, and the weights that make a result and its bias from them."""

    strides: tuple[int, ...]
    weights: Floats
    bias_weights: Floats


def weak_order(hurst: float) -> float:
    """Return p, where the Euler step's bias falls like steps**-p."""
    return min(3 * hurst + 0.5, 1.0)


def one_level() -> Levels:
    """Return the finest grid alone, whose bias is then unknown."""
    return Levels((1,), np.ones(1), np.full(1, np.nan))


def unbiased_level() -> Levels:
    """Return the one level of a simulation that has no time step."""
    return Levels((1,), np.ones(1), np.zeros(1))


def measured_levels(hurst: float) -> Levels:
    """Return the finest grid as it is, with a second that measures its bias."""
    gain = 1 / (2 ** weak_order(hurst) - 1)
    return Levels((1, 2), np.array([1.0, 0.0]), np.array([-gain, gain]))


def extrapolated_levels(hurst: float, ratio: int = 2) -> Levels:
    """Return two grids `ratio` apart to extrapolate from, and a third that measures what remains.

    A ratio of 2 leaves the least bias at given steps. A ratio of 4 has under half the variance,
    which is the better trade where the steps are free to grow.
    """
    near, far = (1 / (gap ** weak_order(hurst) - 1) for gap in (ratio, 4))
    fine, coarse = np.array([1 + near, -near, 0.0]), np.array([0.0, 1 + far, -far])
    return Levels((1, ratio, 4 * ratio), fine, _REMAINDER[ratio] * (coarse - fine))
