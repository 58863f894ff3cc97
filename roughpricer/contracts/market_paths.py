"""The paths as a payoff reads them: the model's martingale, put in a market.

With cash dividends, the value of those that are paid before the maturity is held in *escrow*: it is
a part of the spot that is certain. The model moves only the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer._parallel import once
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.paths import bridges
from roughpricer.paths.terminal import OrthogonalFactor, TerminalDistribution
from roughpricer.paths.timeline import SAME_TIME
from roughpricer.schemes.model_paths import ModelPaths


@dataclass(frozen=True, eq=False)
class MarketPaths:
    """Paths to one maturity, on the backend's device.

    Arrays have a row for each time, or just one row, and a column for each path. They must not be
    written to. Many rows are in the engine's precision, and single rows in float64.
    """

    simulated: ModelPaths
    market: BumpedMarket
    maturity: float
    conditioned: bool

    @property
    def arrays(self) -> ArrayLibrary:
        """The library that the arrays belong to."""
        return self.simulated.arrays

    @property
    def spot(self) -> float:
        """The spot that the paths start from, with any bump."""
        return self.market.start

    @property
    def close(self) -> float:
        """The spot of today's fixings, which a bump at the end of the day does not move."""
        return self.market.todays_fixing

    @once
    def has_escrow(self) -> bool:
        """Whether a part of the spot is cash dividends, which the model does not move."""
        return bool((self.market.dividends.times <= self.maturity + SAME_TIME).any())

    @property
    def grid(self) -> Floats:
        """The times at which a continuous contract sees the spot."""
        return self.simulated.grid

    @once
    def terminal(self) -> TerminalDistribution:
        """The distribution of the spot at the maturity, given the variance's driver."""
        distribution = self.simulated.terminal
        return replace(
            distribution, log_forward=distribution.log_forward + float(np.log(self._last_forward))
        )

    @once
    def _last_forward(self) -> float:
        return float(self.forwards(np.array(self.maturity)))

    def forwards(self, times: Floats) -> Floats:
        """Return the forwards to fixings at these times, which for today's is its close."""
        return np.where(times > 0, self.market.forwards(times), self.close)

    def _escrows(self, times: Floats) -> Floats:
        return self.market.forwards(times) - self.market.risky_forwards(times, self.maturity)

    def growths(self, times: Floats) -> Floats:
        """Return what 1 that is paid at each time has grown to by the maturity."""
        return self.market.discounts(times) / self.market.discounts(np.array(self.maturity))

    def log_martingale(self, times: Floats) -> Array:
        """Return the log of the model's own martingale, which is S / forward but for escrow."""
        return self.arrays.rows(self.simulated.log_ratios, self.simulated.rows(times))

    def log_ratios(self, times: Floats) -> Array:
        """Return ``log(S / forward)`` at these times."""
        logs = self.log_martingale(times)
        xp = self.arrays.xp
        if not self.has_escrow:
            return logs
        safe = self.arrays.column(self._escrows(times) / self.market.forwards(times), logs)
        return xp.log(safe + (1 - safe) * xp.exp(logs))

    def log_moneyness(self, times: Floats, levels: Floats | float) -> Array:
        """Return log(S / level), with any escrow taken from both."""
        logs = self.log_martingale(times)
        forwards = self.forwards(times)
        if self.has_escrow:
            escrows = self._escrows(times) * (times > 0)
            levels = np.maximum(levels - escrows, 1e-9 * forwards)
            forwards = forwards - escrows
        return logs + self.arrays.column(np.log(forwards / levels), logs)

    def spots(self, times: Floats) -> Array:
        """Return the spot at these times, in float64."""
        ratios = self.arrays.xp.exp(self.arrays.widened(self.log_ratios(times)))
        return ratios * self.arrays.column(self.forwards(times), ratios)

    def variances(self, times: Floats) -> Array:
        """Return the instantaneous variance at the last grid point up to each time."""
        return self.simulated.spot_variances(times)

    def integrated_variance(self, start: float) -> Array:
        """Return the integral of the variance from `start` to the maturity."""
        return self.simulated.integrated_variance(start)

    def forward_vols(self, times: Floats, ends: Floats) -> Array:
        """Return the forward vol from each time to its end, as seen then, over today's value of it.

        It is the root of the geometric mean of the forward variance over that span. That is
        lognormal, so its log is a weighted sum of the driver's increments up to the time.
        """
        edges = self.simulated.driver_edges
        scenario = self.simulated.scenario
        starts = times[:, None] - scenario.model.elapsed
        stops = ends[:, None] - scenario.model.elapsed
        middles = (edges[:-1] + edges[1:]) / 2
        known = edges[1:] <= starts + 1e-12
        near, far = (
            scenario.model.kernel._integrals(np.maximum(t - middles, 0)) for t in (starts, stops)
        )
        weights = known * (far - near) / np.maximum(stops - starts, 1e-12) * np.sqrt(np.diff(edges))
        weights *= scenario.model.eta * np.sqrt(2 * scenario.hurst) / 2
        logs = self.simulated.driver_sums(weights)
        return self.arrays.xp.exp(logs - self.arrays.column((weights**2).sum(axis=1), logs))

    def _bridges(self, level: float, sign: int) -> bridges.Bridges:
        forwards = self.market.forwards(self.grid)
        (factors, variances) = self.simulated.cell_variances
        if self.has_escrow:
            variances = variances * (1 - self._escrows(self.grid) / forwards)[:-1] ** 2
        levels = np.log(level / forwards)
        return bridges.Bridges(self.log_ratios(self.grid), factors, variances, levels, sign)

    def survival(self, barrier: float, *, up: bool) -> Array:
        """Return the chance that the spot never reaches a barrier, given its values on the grid."""
        heights = self._bridges(barrier, -1 if up else 1)
        return self.arrays.widened(bridges.survival(self.arrays, heights))

    def extreme(self, *, up: bool) -> Array:
        """Return a draw of the highest or the lowest spot, given its values on the grid."""
        heights = self._bridges(self.spot, 1 if up else -1)
        exponentials = self.simulated.exponentials(len(heights.variances))
        height = bridges.highest(self.arrays, heights, exponentials)
        return self.spot * self.arrays.xp.exp(heights.sign * self.arrays.widened(height))

    def orthogonal_factor(self, times: Floats) -> OrthogonalFactor | None:
        """Return the normal that conditional Monte Carlo integrates out; None if it is not used."""
        if not self.conditioned:
            return None
        normal, slopes, curvatures = self.simulated.orthogonal_factor
        rows = self.simulated.rows(times)
        bends = None if curvatures is None else self.arrays.rows(curvatures, rows)
        return OrthogonalFactor(normal, self.arrays.rows(slopes, rows), bends)

    def vanilla_controls(self, strike: float, sign: int) -> tuple[Array, ...]:
        """Return two control variates: the last spot, and a call (sign 1) or a put (-1) on it.

        Both are per unit of the forward. Each has its known expectation taken off, which for the
        option is Black's price given the variance's driver.
        """
        simulated = self.simulated
        xp = self.arrays.xp
        moneyness = float(strike / self._last_forward)
        payoff = xp.maximum(sign * (xp.exp(simulated.lognormal_end) - moneyness), 0.0)
        expected = replace(simulated.terminal, corrections=()).option(moneyness, sign)
        return xp.exp(self.arrays.widened(simulated.log_ratios[-1:, :])) - 1, payoff - expected

    def square_controls(self) -> tuple[Array, ...]:
        """Return a control on the sum of squared returns, if the scheme knows its mean."""
        return self.simulated.square_controls()
