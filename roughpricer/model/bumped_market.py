"""A market, perhaps bumped."""

from dataclasses import dataclass

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.model.market import Market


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
