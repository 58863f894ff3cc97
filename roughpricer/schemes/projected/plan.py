"""What the projected scheme is asked to price, and what a backend needs to run it on one grid."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from roughpricer._arrays import Array, Flags, Floats, Ints
from roughpricer.model.links import Link
from roughpricer.numerics.sobol import SCRAMBLINGS


@dataclass(frozen=True, eq=False)
class SmileBatch:
    """Many smiles, each with its own model and maturity. Every array has a row for each."""

    maturity: Floats
    hurst: Floats
    eta: Floats
    rho: Floats
    decay: Floats
    cell_variances: Floats  # the integral of xi over each cell of the finest grid
    log_strikes: Floats
    link: Link | None = None

    def __getitem__(self, rows: Ints | slice) -> Self:
        arrays = {name: value for name, value in vars(self).items() if name != "link"}
        return replace(self, **{name: array[rows] for name, array in arrays.items()})


class OptionConstants(NamedTuple):
    """An option's numbers that no cell or path changes. The symbols are docs/projected.md's."""

    loading: Array  # the weight of the earlier increments' process in the log of a cell's vol
    own_weight: Array  # b, the weight of the cell's own increment in the log of its vol
    correlation: Array  # rho c, of the spot with a cell's increment
    shared: Array  # the share of the spot's variance that the increments decide
    parity: Array  # beta, the number of at-the-money forward contracts added to the option
    log_weight: Array  # the constant in the log of the likelihood ratio
    # No derivatives are taken in the rest.
    strike: Array
    log_strike: Array
    sign: Array  # 1 for a call, and -1 for a put
    log_unit: Array  # prices are summed in this unit, as they may underflow in any other


#: The leading constants, which the price is differentiated in.
VARYING_CONSTANTS = 6
#: Sums are in units of a guess at the price, so one this large has met a capped exponential.
_LARGEST_SUM = 1e200
#: Under a link a strike may be reached in several ways, so each option has this many drifts.
ROUTES = 4


@dataclass(frozen=True, eq=False)
class ProjectedPlan:
    """Smiles on one grid of even cells. Each option has its own drift of the driver."""

    #: (smiles, cells): the weight of an earlier increment in the process, by lag. The first is 0.
    past_weights: Floats
    #: (smiles, strikes, cells): the log of the vol where all increments are at their means.
    centres: Floats
    drift: Floats  # (smiles, strikes, cells): those means
    constants: Floats  # (smiles, strikes, OptionConstants)
    repeats: int  # the drift is constant over each block of so many cells
    #: Under a link: (smiles, cells, nodes, 4). Places in them stand for the log of the vol.
    tables: Floats | None = None
    #: Under a link: (smiles, strikes, ROUTES, cells), the drifts that share each option's paths.
    route_drifts: Floats | None = None
    #: Which options' paths are led off the tables, where they would see a flat vol.
    leaves_tables: Flags | bool = False
    #: If derivatives are wanted: (smiles, directions, cells), changes of `past_weights`.
    directions: Floats | None = None

    @property
    def cells(self) -> int:
        """The number of cells."""
        return int(self.past_weights.shape[-1])

    @property
    def option(self) -> OptionConstants:
        """The constants by name, each of shape (smiles, strikes)."""
        return OptionConstants(*np.moveaxis(self.constants, -1, 0))

    @property
    def weights(self) -> Floats:
        """(smiles, cells): what an increment adds to the log of the vol, at each lag."""
        return lag_weights(self.past_weights, self.option.loading, self.option.own_weight)

    @property
    def route_gaps(self) -> Floats:
        """(smiles, strikes, routes, cells): the other drifts less this one. Only a link has any."""
        if self.route_drifts is None:
            return self.drift[:, :, None][:, :, :0]
        return np.asarray(self.route_drifts - self.drift[:, :, None])

    @property
    def sizes(self) -> list[int]:
        """The lengths of an option's `OptionSums`."""
        if self.directions is None:
            return [SCRAMBLINGS, 0, 0, 0, 0, 0, 0]
        linked = [0, 0] if self.tables is None else [ROUTES * self.cells, self.tables[0].size]
        directions = self.directions.shape[1]
        return [SCRAMBLINGS, self.cells, self.cells, VARYING_CONSTANTS, directions, *linked]

    def routes(self) -> list[Self]:
        """Return a plan for each drift. They take equal parts of the paths, and their sums add."""
        if self.route_drifts is None:
            return [self]
        matrices = convolution_matrices(self.weights)
        plans = []
        for drift in np.ascontiguousarray(np.moveaxis(self.route_drifts, 2, 0)):
            option = self.option._replace(log_weight=-np.vecdot(drift, drift) / 2)
            centres = drift @ matrices.mT
            plans.append(
                replace(self, drift=drift, centres=centres, constants=np.stack(option, -1))
            )
        return plans

    def split(self, sums: Floats) -> "OptionSums":
        """Return flat sums as `OptionSums`, whose parts lie end to end along the last axis."""
        return OptionSums(*np.split(sums, np.cumsum(self.sizes)[:-1], axis=-1))

    def log_total(self, by_scrambling: Floats) -> Floats:
        """Return the log of the sum of each option's values, or NaN where it has overflowed."""
        totals = by_scrambling.sum(axis=-1)
        return np.where(totals < _LARGEST_SUM, np.log(totals) + self.option.log_unit, np.nan)


class OptionSums(NamedTuple):
    """Sums over paths: of an option's value in each scrambling, and of its derivatives.

    The derivatives are in the plan's arrays. Each part has the shape (smiles, strikes, size).
    """

    by_scrambling: Floats
    in_centres: Floats
    in_drift: Floats
    in_constants: Floats
    in_directions: Floats
    in_route_gaps: Floats
    in_tables: Floats


def lag_weights(past_weights: Floats, loading: Floats, own_weight: Floats) -> Floats:
    """Return each lag's weight in the log vol. Only the first column of each factor is read."""
    return np.concatenate([own_weight[:, :1], loading[:, :1] * past_weights[:, 1:]], axis=1)


def convolution_matrices(weights: Floats) -> Floats:
    """Return the lower triangular matrices that have these weights at each lag."""
    padded = np.concatenate([weights[..., ::-1], np.zeros_like(weights[..., 1:])], axis=-1)
    windows = np.lib.stride_tricks.sliding_window_view(padded, weights.shape[-1], axis=-1)
    return np.ascontiguousarray(windows[..., ::-1, :])
