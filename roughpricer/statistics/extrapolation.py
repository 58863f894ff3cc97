"""Richardson extrapolation across nested grids on the same paths, and the bias that it leaves.

If the bias of x(n) on n steps falls like n**-p, then ``x(n) + (x(n) - x(n / r)) / (r**p - 1)``
cancels its leading term: (M7) of docs/method.md. Each scheme's levels.py gives the weights.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from roughpricer._arrays import Floats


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
    #: What is left after extrapolating is hard to estimate. The bias that is stated is this
    #: multiple of the largest estimate, plus this share of what extrapolating changed.
    margin: float = 1.0
    doubted_share: float = 0.0

    def doubts(self, biases: Floats, correction: Floats) -> Floats:
        """Return how much larger than its best estimate each bias may be."""
        largest = np.fmax.reduce(np.abs(biases), axis=1)
        return np.asarray(
            self.margin * largest + self.doubted_share * np.abs(correction) - np.abs(biases[:, 0])
        )


@dataclass(frozen=True, eq=False)
class Extrapolated:
    """Results, with all that is known of their distance from the continuous-time model's.

    Numbers are kept even where `status` distrusts them, as they tell how much more work is needed.
    """

    values: Floats
    errors: Floats
    biases: Floats  # (values, estimates), as `Levels.bias_weights` gives them
    bias_errors: Floats
    bias_doubts: Floats  # how much larger than its best estimate the bias may be
    correction: Floats  # what extrapolation changed
    support: Floats  # the effective sample size: see `Estimate`
    status: NDArray[np.object_]
    samples: int

    @property
    def bias(self) -> Floats:
        """The best estimate of each value minus the continuous-time model's."""
        return self.biases[:, 0]

    @property
    def stated_bias(self) -> Floats:
        """The bias that users see: the best estimate, moved away from 0 by its `bias_doubts`."""
        return np.asarray(self.bias + np.copysign(self.bias_doubts, self.bias))

    def with_bias_of(self, other: "Extrapolated") -> Self:
        """Return the results with the bias that another run measured."""
        names = "biases", "bias_errors", "bias_doubts"
        return replace(self, **{name: getattr(other, name) for name in names})

    def __getitem__(self, rows: slice) -> Self:
        arrays = {name: value for name, value in vars(self).items() if name != "samples"}
        return replace(self, **{name: array[rows] for name, array in arrays.items()})


def one_level() -> Levels:
    """Return the finest grid alone, whose bias is then unknown."""
    return Levels((1,), np.ones(1), np.full((1, 1), np.nan))


def unbiased_level() -> Levels:
    """Return the one level of a simulation that has no time step."""
    return Levels((1,), np.ones(1), np.zeros((1, 1)))
