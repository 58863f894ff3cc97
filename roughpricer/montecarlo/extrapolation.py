"""Richardson extrapolation across nested grids on the same paths, and the bias that it leaves.

This is equation (M7) of docs/method.md.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from roughpricer._arrays import Floats
from roughpricer.schemes.grids import even_grid

#: The remaining bias, as a share of the gap between the fine and the coarse extrapolation, by the
#: ratio of the two finest grids. Theory gives 1 / ((4 ratio)**p - 1). Against much finer runs,
#: large eta needed more than that whatever p was, so these are near theory's largest values.
_EULER_REMAINDER = {2: 0.4, 4: 0.3}
#: The same for the averaged scheme, as shares of the last gap and of the one before it.
_AVERAGED_REMAINDERS = (0.6, 0.13)
#: With only two grids, this share of their gap is not trusted.
_LONE_GAP_SHARE = 0.7
AVERAGED_STRIDES = (1, 2, 4, 8)


@dataclass(frozen=True, eq=False)
class Levels:
    """Grids on the same paths, and the weights that make a result and its bias from them."""

    strides: tuple[int, ...]  # the finest grid's cells in one of each level's
    weights: Floats
    #: A row for each estimate of the bias. The first is the best. Later ones come from coarser
    #: grids, and catch the cases in which the finer ones agree by accident.
    bias_weights: Floats
    #: The bias is taken to fall like steps**-order.
    order: float = 1.0
    #: Whether options' prices are combined. If not, their implied vols are.
    of_prices: bool = False


@dataclass(frozen=True, eq=False)
class Extrapolated:
    """Results, with all that is known of their distance from the continuous-time model's.

    Numbers are kept even where `status` distrusts them, as they tell how much more work is needed.
    """

    values: Floats
    errors: Floats
    biases: Floats  # (values, estimates), as `Levels.bias_weights` gives them
    bias_errors: Floats
    correction: Floats  # what extrapolation changed
    support: Floats
    status: NDArray[np.object_]
    samples: int

    @property
    def bias(self) -> Floats:
        """The best estimate of each value minus the continuous-time model's."""
        return self.biases[:, 0]

    def __getitem__(self, rows: slice) -> Self:
        arrays = {name: value for name, value in vars(self).items() if name != "samples"}
        return replace(self, **{name: array[rows] for name, array in arrays.items()})


def weak_order(hurst: float) -> float:
    """Return p, where the Euler step's bias falls like steps**-p."""
    return min(3 * hurst + 0.5, 1.0)


def one_level() -> Levels:
    """Return the finest grid alone, whose bias is then unknown."""
    return Levels((1,), np.ones(1), np.full((1, 1), np.nan))


def unbiased_level() -> Levels:
    """Return the one level of a simulation that has no time step."""
    return Levels((1,), np.ones(1), np.zeros((1, 1)))


def measured_levels(hurst: float, count: int = 2) -> Levels:
    """Return the Euler step's finest grid as it is, with coarser ones that measure its bias."""
    strides = (1, 2, 4)[:count]
    alone = np.eye(count)
    order = weak_order(hurst)
    return Levels(strides, alone[0], (alone[-1:] - alone[:1]) / (strides[-1] ** order - 1), order)


def extrapolated_levels(hurst: float, ratio: int = 2) -> Levels:
    """Return two Euler grids `ratio` apart to extrapolate, and a third that measures what remains.

    A ratio of 2 leaves the least bias at given steps. A ratio of 4 has under half the variance,
    which is the better trade where the steps are free to grow.
    """
    near, far = (1 / (gap ** weak_order(hurst) - 1) for gap in (ratio, 4))
    fine = np.array([1 + near, -near, 0.0])
    coarse = np.array([0.0, 1 + far, -far])
    remainder = _EULER_REMAINDER[ratio] * (coarse - fine)
    return Levels((1, ratio, 4 * ratio), fine, remainder[None], weak_order(hurst))


def averaged_levels(steps: int, count: int = 4, *, extrapolate: bool = True) -> Levels:
    """Return two to four of the averaged scheme's grids, whose bias is in proportion to a cell."""
    strides, alone = AVERAGED_STRIDES[:count], np.eye(count)
    grids = (even_grid(steps).coarsened(stride) for stride in strides)
    widths = np.array([grid.widths @ grid.widths for grid in grids])  # the last cell may be short
    extrapolated = alone[:-1] - (widths[:-1] / np.diff(widths))[:, None] * np.diff(alone, axis=0)
    if not extrapolate:
        return Levels(strides, alone[0], alone[:1] - extrapolated[:1], of_prices=True)
    remainders = np.array(_AVERAGED_REMAINDERS)[: count - 2, None] * np.diff(extrapolated, axis=0)
    if count == 2:
        remainders = _LONE_GAP_SHARE * np.diff(alone, axis=0)
    return Levels(strides, extrapolated[0], remainders, of_prices=True)
