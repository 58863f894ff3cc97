"""The averaged scheme's grids for a contract. Cells end on the fixings, on every level."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from roughpricer._arrays import Floats, Ints
from roughpricer._parallel import once
from roughpricer.paths.timeline import Needs, Timeline
from roughpricer.schemes.averaged.levels import AVERAGED_STRIDES


@dataclass(frozen=True, eq=False)
class Periods:
    """A contract's periods, each between two fixings, and how they are cut into cells."""

    ends: Floats
    coarsest_cells: Ints  # in each period
    strides: tuple[int, ...]
    needs: Needs

    @classmethod
    def of(cls, timeline: Timeline, steps: int) -> Self:
        """Return about `steps` cells, on as many levels as leave each period a cell of its own."""
        maturity, needs = timeline
        ends = timeline.ends
        most = max(steps // (len(ends) - 1), 2)
        strides = tuple(stride for stride in AVERAGED_STRIDES if stride <= most)
        # Each period gets one cell, and the rest go where they leave the widest cell narrowest.
        widths = np.diff(ends)
        total = max(steps // strides[-1], len(ends) - 1)
        cells = 1 + np.floor(widths / maturity * (total - len(widths))).astype(np.int64)
        while True:
            # Periods that tie, up to rounding, gain a cell together, so even fixings stay even.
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

    @once
    def edges_by_level(self) -> list[Ints]:
        """The `edges` of every level."""
        return [self.edges(stride) for stride in self.strides]

    def grid(self, elapsed: float) -> Floats:
        """Return the finest grid's points, in years from when the simulation starts."""
        places = np.append(0, np.cumsum(self.coarsest_cells)) * self.strides[-1]
        return np.asarray(
            np.interp(np.arange(self.cells + 1), places, np.maximum(self.ends - elapsed, 0))
        )
