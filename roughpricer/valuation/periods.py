"""The averaged scheme's grids for a contract. Cells end on the fixings, on every level."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from roughpricer._arrays import Floats, Ints
from roughpricer.contracts.base import Needs
from roughpricer.montecarlo.extrapolation import AVERAGED_STRIDES
from roughpricer.schemes.choices import MAX_AVERAGED_STEPS

#: The two coarsest grids have one cell a period and two.
MAX_PERIODS = MAX_AVERAGED_STEPS // 2
#: As a share of the maturity. It is three seconds in ten years.
SAME_TIME = 1e-8


def period_ends(maturity: float, needs: Needs) -> Floats:
    """Return today, the fixings and the maturity. Times that differ only by rounding are one."""
    ends = np.union1d([0.0, maturity], needs.times)
    is_last_of_kind = np.diff(ends, append=np.inf) > SAME_TIME * maturity
    return np.append(0.0, ends[is_last_of_kind & (ends > SAME_TIME * maturity)])


@dataclass(frozen=True, eq=False)
class Periods:
    """A *period* lies between two fixings."""

    ends: Floats
    coarsest_cells: Ints  # in each period
    strides: tuple[int, ...]
    needs: Needs

    @classmethod
    def of(cls, maturity: float, needs: Needs, steps: int) -> Self:
        """Return about `steps` cells, on as many levels as leave each period a cell of its own."""
        ends = period_ends(maturity, needs)
        most = max(steps // (len(ends) - 1), 2)
        strides = tuple(stride for stride in AVERAGED_STRIDES if stride <= most)
        # Each period gets one cell, and the rest go where they leave the widest cell narrowest.
        widths = np.diff(ends)
        total = max(steps // strides[-1], len(ends) - 1)
        cells = 1 + np.floor(widths / maturity * (total - len(widths))).astype(np.int64)
        while True:
            widest = widths / cells > (widths / cells).max() * (1 - 1e-6)
            if cells.sum() + widest.sum() > total:
                return cls(ends, cells, strides, needs)
            cells += widest

    @property
    def cells(self) -> int:
        """The number of cells in the finest grid."""
        return int(self.coarsest_cells.sum()) * self.strides[-1]

    @property
    def count(self) -> int:
        """The number of periods."""
        return len(self.coarsest_cells)

    def edges(self, stride: int) -> Ints:
        """Return the indexes of the periods' ends among one level's grid points."""
        return np.asarray(
            np.append(0, np.cumsum(self.coarsest_cells)) * (self.strides[-1] // stride)
        )

    def grid(self, elapsed: float) -> Floats:
        """Return the finest grid's points, in years from when the simulation starts."""
        places = np.append(0, np.cumsum(self.coarsest_cells)) * self.strides[-1]
        return np.asarray(
            np.interp(np.arange(self.cells + 1), places, np.maximum(self.ends - elapsed, 0))
        )
