"""What a backend needs to run the averaged scheme: small float64 arrays, built on the CPU."""

from dataclasses import dataclass
from typing import NamedTuple

from roughpricer._arrays import Floats, Ints
from roughpricer.numerics.stream import Stream
from roughpricer.paths.terminal import TILTS
from roughpricer.schemes.averaged.grids import Grid

#: Q, I, the forward, the forward times the corrections, and the exponential martingales.
CONTROLS_PER_LEVEL = 4 + len(TILTS)


class CellCoefficients(NamedTuple):
    """What multiplies a cell's powers of f and z in the sums of equation (9), docs/averaged.md.

    Each has shape (scenarios, cells). With y the grid's process, ``f = scale * exp(a y / 2)``.
    """

    scale: Floats
    noise: Floats  # of f z, in I
    shared_variance: Floats  # of f**2, in Qc
    orthogonal_variance: Floats  # of f**2, in s**2
    feedback: Floats  # of f**2 z, in the variance correction
    leverage: Floats  # of f**3, taken from the variance correction
    skew: Floats  # of f**3, in the skew correction


class LinkCoefficients(NamedTuple):
    """The `CellCoefficients` under a link, for the tables A, B, L and M of docs/links.md."""

    reach: Floats  # turns the grid's process into a position in the tables, in nodes
    noise: Floats  # of B z, in I
    shared_variance: Floats  # of B**2, in Qc
    variance: Floats  # of A, in s**2
    correlated: Floats  # of B**2, taken from s**2
    feedback: Floats  # of M z, in the variance correction
    leverage: Floats  # of L, taken from the variance correction and added to the skew's
    skew: Floats  # of M B, taken from the skew correction


@dataclass(frozen=True, eq=False)
class Level:
    """The scheme on one of the nested grids."""

    stride: int  # the finest grid's cells in one of these
    grid: Grid
    weights: Floats  # (convolutions, cells, cells), below the diagonal
    coefficients: CellCoefficients | LinkCoefficients
    tables: Floats | None = None  # under a link: (sets, cells, nodes, 4)


@dataclass(frozen=True, eq=False)
class AveragedPlan:
    """Scenarios (maturities or bumps) that share Sobol points, on nested grids from fine to coarse.

    A sample is an antithetic pair of paths. Scenarios with the same weights share a convolution.
    """

    stream: Stream
    levels: tuple[Level, ...]
    convolutions: Ints  # (scenarios,): which weights each takes
    vol_of_vols: Floats  # (scenarios,): a / 2
    rhos: Floats  # (scenarios,)
    mean_variances: Floats  # (scenarios,): E[Q]
    coordinates: Ints  # (cells,): the Sobol coordinates that feed the driver's bridge
    table_sets: Ints | None = None  # under a link, (scenarios,): which tables each takes

    @property
    def steps(self) -> int:
        """The number of cells in the finest grid."""
        return self.levels[0].grid.cells

    @property
    def scenarios(self) -> int:
        """The number of scenarios."""
        return len(self.rhos)

    @property
    def regressors(self) -> int:
        """The number of regressors: the constant 1, W(T)**2 - T, and a set for each level."""
        return 2 + CONTROLS_PER_LEVEL * len(self.levels)
