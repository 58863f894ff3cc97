"""A draw of paths in a market, as a contract reads it."""

from dataclasses import dataclass, replace

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer._parallel import once
from roughpricer.backends import bridges
from roughpricer.backends.arrays import ArrayLibrary
from roughpricer.backends.stream import Component
from roughpricer.contracts.batch import OwnNoise
from roughpricer.contracts.law import Law
from roughpricer.valuation.bumps import BumpedMarket
from roughpricer.valuation.draws import Draw


@dataclass(frozen=True, eq=False)
class MarketPaths:
    """See `Batch` for the methods."""

    draw: Draw
    market: BumpedMarket
    maturity: float
    conditioned: bool

    @property
    def arrays(self) -> ArrayLibrary:
        """The library that the arrays belong to."""
        return self.draw.arrays

    @property
    def spot(self) -> float:
        """Today's spot."""
        return self.market.spot

    @property
    def grid(self) -> Floats:
        """The times at which a continuous contract sees the spot."""
        return self.draw.grid

    @once
    def law(self) -> Law:
        """The law of the spot at the maturity, given the variance's driver."""
        law = self.draw.law
        return replace(law, log_forward=law.log_forward + float(np.log(self._last_forward)))

    @once
    def _last_forward(self) -> float:
        return float(self.forwards(np.array(self.maturity)))

    def forwards(self, times: Floats) -> Floats:
        """Return today's forwards."""
        return self.market.forwards(times)

    def growths(self, times: Floats) -> Floats:
        """Return what 1 that is paid at each time has grown to by the maturity."""
        return self.market.discounts(times) / self.market.discounts(np.array(self.maturity))

    def log_ratios(self, times: Floats) -> Array:
        """Return log(S / forward)."""
        return self.arrays.rows(self.draw.log_ratios, self.draw.rows(times))

    def log_moneyness(self, times: Floats, levels: Floats | float) -> Array:
        """Return log(S / level)."""
        logs = self.log_ratios(times)
        return logs + self.arrays.column(np.log(self.forwards(times) / levels), logs)

    def spots(self, times: Floats) -> Array:
        """Return S."""
        ratios = self.arrays.xp.exp(self.arrays.widened(self.log_ratios(times)))
        return ratios * self.arrays.column(self.forwards(times), ratios)

    def variances(self, times: Floats) -> Array:
        """Return v at the last grid point up to each time."""
        return self.draw.spot_variances(times)

    def integrated_variance(self, start: float) -> Array:
        """Return the integral of v from `start` to the maturity."""
        return self.draw.integrated_variance(start)

    def forward_vols(self, times: Floats, ends: Floats) -> Array:
        """Return the vol expected at each time for the span up to its end, over today's.

        It is that of the geometric mean of the forward variance, which is lognormal.
        """
        edges, increments = self.draw.driver()
        scenario = self.draw.scenario
        starts, stops = (part[:, None] - self.draw.elapsed for part in (times, ends))
        middles = (edges[:-1] + edges[1:]) / 2
        known = edges[1:] <= starts + 1e-12
        near, far = (scenario.kernel._integral(np.maximum(t - middles, 0)) for t in (starts, stops))
        weights = known * (far - near) / np.maximum(stops - starts, 1e-12) * np.sqrt(np.diff(edges))
        weights *= scenario.eta * np.sqrt(2 * scenario.hurst) / 2
        logs = self.arrays.upload_like(weights, increments) @ increments
        return self.arrays.xp.exp(logs - self.arrays.column((weights**2).sum(axis=1), logs))

    def _bridges(self, level: float, sign: int) -> bridges.Bridges:
        levels = np.log(level / self.forwards(self.grid))
        return bridges.Bridges(self.log_ratios(self.grid), *self.draw.cell_variances, levels, sign)

    def survival(self, barrier: float, *, up: bool) -> Array:
        """Return the chance that the spot never reaches a barrier, given it on the grid."""
        paths = self._bridges(barrier, -1 if up else 1)
        if self.arrays.is_traced:
            return self.arrays.widened(bridges.survival(self.arrays, paths))
        return self.arrays.widened(self.draw.backend.survival(paths))

    def extreme(self, *, up: bool) -> Array:
        """Return a draw of the highest or the lowest spot, given it on the grid."""
        draw = self.draw
        paths = self._bridges(self.spot, 1 if up else -1)
        if self.arrays.is_traced:
            cells, count = paths.factors.shape
            normals = draw.backend.normals(draw.stream, draw.samples, Component.EXTREME, 2 * cells)
            exponentials = bridges.exponentials_of(draw.backend.arrays, normals, count)
            height = bridges.highest(self.arrays, paths, self.arrays.constant(exponentials))
        else:
            height = draw.backend.highest(paths, draw.stream, draw.samples)
        return self.spot * self.arrays.xp.exp(paths.sign * self.arrays.widened(height))

    def own_noise(self, times: Floats) -> OwnNoise | None:
        """Return a normal to condition on, if the payoff is to be conditioned."""
        if not self.conditioned:
            return None
        normal, slopes, curvatures = self.draw.own_noise
        rows = self.draw.rows(times)
        bends = None if curvatures is None else self.arrays.rows(curvatures, rows)
        return OwnNoise(normal, self.arrays.rows(slopes, rows), bends)

    def vanilla_controls(self, strike: float, sign: int) -> tuple[Array, ...]:
        """Return the last spot's surprise, and that of a call (sign 1) or a put on it."""
        if self.arrays.is_traced:
            return ()
        draw = self.draw
        xp = self.arrays.xp
        moneyness = strike / self._last_forward
        payoff = xp.maximum(sign * (xp.exp(draw.lognormal_end) - moneyness), 0.0)
        expected = replace(draw.law, corrections=()).option(moneyness, sign)
        return xp.exp(self.arrays.widened(draw.log_ratios[-1:, :])) - 1, payoff - expected

    def square_controls(self) -> tuple[Array, ...]:
        """Return the surprise in the sum of squared returns, if the scheme knows its mean."""
        return self.draw.square_controls()
