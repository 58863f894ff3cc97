"""A model and a market, each perhaps bumped."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from roughpricer._arrays import Floats, Ints
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import Curve, ForwardVariance, cell_variances, piece_overlaps
from roughpricer.model.market import Market
from roughpricer.montecarlo.scenario import Scenario
from roughpricer.schemes.kernels import VolterraKernel, volterra_kernel


@dataclass(frozen=True, eq=False)
class BumpedModel:
    """A model's parameters. A bump may pass the bounds that users meet: the schemes are smooth."""

    hurst: float
    eta: float
    rho: float
    xi: Curve
    decay: float
    #: A move of the driver today, which multiplies xi(t) by exp(move * kernel(t)).
    driver_move: float = 0.0
    #: Years that have gone by with nothing happening. Simulated time starts then.
    elapsed: float = 0.0

    @classmethod
    def of(cls, model: RoughBergomi) -> Self:
        """Return the model as it is."""
        return cls(model.hurst, model.eta, model.rho, model.xi, model.decay)

    @property
    def kernel(self) -> VolterraKernel:
        """The kernel, less its factor sqrt(2 H)."""
        return volterra_kernel(self.hurst, self.decay)

    def kernel_means(self, edges: Floats) -> Floats:
        """Return the kernel's mean over each cell."""
        return np.asarray(np.diff(self.kernel._integral(edges)) / np.diff(edges))

    def curve_factors(self, edges: Floats) -> Floats:
        """Return what the driver's move multiplies xi by in each cell."""
        return np.exp(self.driver_move * self.kernel_means(edges))

    def scenario(self, edges: Floats) -> Scenario:
        """Return the model on a grid of simulated times."""
        variances = cell_variances(self.xi, edges + self.elapsed) * self.curve_factors(edges)
        return Scenario(self.kernel, self.eta, self.rho, float(edges[-1]), variances)


@dataclass(frozen=True)
class BumpedMarket:
    """A market with a new spot, to which the forwards keep in proportion, or with new rates."""

    market: Market
    spot: float
    rate_shift: float = 0.0
    dividend_shift: float = 0.0
    elapsed: float = 0.0

    def forwards(self, times: Floats) -> Floats:
        """Return the forwards to these times."""
        times = np.maximum(times, self.elapsed)
        growths = self.market.forward(times) / self.market.forward(self.elapsed)
        return np.asarray(
            self.spot * growths * np.exp((self.rate_shift - self.dividend_shift) * times)
        )

    def discounts(self, times: Floats) -> Floats:
        """Return the discount factors to these times."""
        times = np.maximum(times, self.elapsed)
        factors = self.market.discount(times) / self.market.discount(self.elapsed)
        return np.asarray(factors * np.exp(-self.rate_shift * times))


@dataclass(frozen=True, eq=False)
class Buckets:
    """How the pieces of a curve scale a path's volatility, on one grid.

    A *span* lies between two of the times at which paths are reported. Every cell that holds a
    knot of the curve is cut off from its neighbours, so a span has one mix of pieces.
    """

    vols: Floats  # the forward vol of each piece that begins before the maturity
    #: The relative move of a span's volatility, for a unit move of a piece's: (pieces, spans).
    span_slopes: Floats
    span_variances: Floats  # the integral of xi over each span

    @classmethod
    def of(cls, xi: ForwardVariance, grid: Floats, spans: Floats) -> Self:
        """Lay a curve out on a grid's cells, and then on the spans between these times."""
        live = live_pieces(xi, float(grid[-1]))
        variances = piece_overlaps(xi.times, grid)[:, :live] * xi.variances[:live]
        vols = np.sqrt(xi.variances[:live])
        shares = variances / variances.sum(axis=1, keepdims=True)
        cells = (
            np.minimum(np.searchsorted(grid, (spans[:-1] + spans[1:]) / 2, "right"), len(shares))
            - 1
        )
        return cls(vols, shares[cells].T / vols[:, None], cell_variances(xi, spans))


def live_pieces(xi: Curve, maturity: float) -> int:
    """Return the number of a curve's pieces that begin before the maturity; 0 for other curves."""
    if not isinstance(xi, ForwardVariance):
        return 0
    return 1 + sum(end < maturity * (1 - 1e-12) for end in xi.times[:-1])


def edges_beside_knots(xi: ForwardVariance, grid: Floats) -> Ints:
    """Return the indexes of the grid points on both sides of each knot of a curve."""
    after = np.searchsorted(grid, xi.times[: live_pieces(xi, float(grid[-1])) - 1])
    return np.union1d(after - 1, after)
