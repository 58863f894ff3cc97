"""The data that the projected scheme hands to a backend, and the sums that come back.

The scheme, in docs/projected.md, projects the log vol of each cell onto the normalised increments z
of the driver W, the cell's own among them. For importance sampling, z is a standard normal e plus a
`drift` that leads paths to the option's strike. The log vol of cell j is then

    centres[j] + own_weight * e[j] + loading * (sum over lags k >= 1 of past_weights[k] * e[j - k]).

A path is worth Black's price given those vols, times its likelihood ratio.
"""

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
    """The numbers of one option that are the same on every cell and path.

    The symbols in the comments are those of equations (3) to (5) in docs/projected.md.
    """

    loading: Array  # what scales `past_weights` in the log of a cell's vol: a / 2 with no link
    own_weight: Array  # b, the weight of the cell's own increment in the log of its vol
    correlation: Array  # rho c, of the spot with a cell's increment
    shared: Array  # q, the share of the spot's variance that is fixed once the increments are
    parity: Array  # beta, the forwards that are added to blend a put into a call, by parity
    log_weight: Array  # the constant in the log of the likelihood ratio
    # No derivatives are taken in the rest.
    strike: Array
    log_strike: Array
    sign: Array  # 1 for a call, and -1 for a put
    log_unit: Array  # prices are summed in this unit, as they may underflow in any other


#: The leading constants, which the price is differentiated in.
VARYING_CONSTANTS = 6
#: Sums are in units of a guess at the price. The backends cap exponentials where they would
#: overflow, and only a capped one can give a sum this large.
_LARGEST_SUM = 1e200
#: Under a link, a strike may be reached in several ways, so each option has several drifts, or
#: *routes*. They are searched for from a driver that is flat, rises, falls, or rises and falls.
ROUTES = 4


@dataclass(frozen=True, eq=False)
class ProjectedPlan:
    """The weights and the drifts that price a batch of smiles on one grid of even cells."""

    #: (smiles, cells): the weight of an earlier increment in the Gaussian process, by its lag. That
    #: of lag 0 is 0, as `own_weight` takes its place.
    past_weights: Floats
    #: (smiles, strikes, cells): the log of each cell's vol on the path that is the drift itself.
    #: With no link, it includes the cell's forward variance. Under a link, the tables do.
    centres: Floats
    drift: Floats  # (smiles, strikes, cells): the mean of each increment
    constants: Floats  # (smiles, strikes, OptionConstants)
    #: The drift is constant over each block of this many cells, as it is found on a coarser grid.
    repeats: int
    #: Under a link, (smiles, cells, nodes, 4): the four functions of `LinkTables.values`. What
    #: would be the log vol is then a position among the nodes, at which those are interpolated.
    tables: Floats | None = None
    #: Under a link: (smiles, strikes, ROUTES, cells), the drifts that share each option's paths.
    route_drifts: Floats | None = None
    #: Which options have a drift that passes the tables' last nodes. The vol is flat out there, so
    #: their results are flagged as unreliable.
    leaves_tables: Flags | bool = False
    #: If derivatives are wanted, (smiles, directions, cells): the changes of `past_weights` under a
    #: bump of `hurst` or of `decay`, along which the price is differentiated.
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
        """(smiles, strikes, routes, cells): each route's drift minus this plan's.

        The likelihood ratio of the routes' mixture needs them. With no link, there are no routes.
        """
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
    """Sums over paths of each option's value, by scrambling, and of its pathwise derivatives.

    `in_centres` is the derivative with respect to the plan's `centres`, and so on. Each part has
    the shape (smiles, strikes, size).
    """

    by_scrambling: Floats
    in_centres: Floats
    in_drift: Floats
    in_constants: Floats
    in_directions: Floats
    in_route_gaps: Floats
    in_tables: Floats


def lag_weights(past_weights: Floats, loading: Floats, own_weight: Floats) -> Floats:
    """Return each lag's weight in the log vol.

    `loading` and `own_weight` have a column for each strike. Those are equal, so the first is read.
    """
    return np.concatenate([own_weight[:, :1], loading[:, :1] * past_weights[:, 1:]], axis=1)


def convolution_matrices(weights: Floats) -> Floats:
    """Return the lower triangular matrices that have these weights at each lag."""
    padded = np.concatenate([weights[..., ::-1], np.zeros_like(weights[..., 1:])], axis=-1)
    windows = np.lib.stride_tricks.sliding_window_view(padded, weights.shape[-1], axis=-1)
    return np.ascontiguousarray(windows[..., ::-1, :])
