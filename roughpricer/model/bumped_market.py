"""A market under the bumps of a Greek: a new spot, shifted rates, or time that has passed."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.model.dividends import Dividends
from roughpricer.model.market import Market, gross_forward


@dataclass(frozen=True)
class BumpedMarket:
    """A market with a new spot or new rates. Forwards follow the spot, but for cash dividends."""

    market: Market
    spot: float
    #: The spot that today's fixings were made at, before any bump. With None, they follow it.
    close: float | None = None
    rate_shift: float = 0.0
    dividend_shift: float = 0.0
    elapsed: float = 0.0

    @property
    def todays_fixing(self) -> float:
        """The spot that a fixing of today gets."""
        return self.close or self.spot * (self.market.close / self.market.spot)

    @property
    def start(self) -> float:
        """The level that the paths start from: the spot, but for any gap to the quoted forwards."""
        return self.spot * math.exp(self.market._gap)

    @property
    def dividends(self) -> Dividends:
        """The cash dividends to come."""
        return self.market._dividends

    def _gross(self, times: Any) -> Floats:
        """Return the forwards as they would be with no cash dividends."""
        times = np.maximum(times, self.elapsed)
        growths = gross_forward(self.market, times) / gross_forward(self.market, self.elapsed)
        carry = self.rate_shift - self.dividend_shift
        return np.asarray(self.start * growths * np.exp(carry * times))

    def forwards(self, times: Any) -> Floats:
        """Return the forwards to these times."""
        return np.asarray(self._gross(times) * self.dividends.share_left(times, self._gross))

    def risky_forwards(self, times: Any, maturity: float) -> Floats:
        """Return the part of each forward that the model moves.

        The rest is the cash dividends up to `maturity`, which are held in escrow.
        """
        return np.asarray(self._gross(times) * self.dividends.share_left(maturity, self._gross))

    def discounts(self, times: Any) -> Floats:
        """Return the discount factors to these times."""
        times = np.maximum(times, self.elapsed)
        factors = self.market.discount(times) / self.market.discount(self.elapsed)
        return np.asarray(factors * np.exp(-self.rate_shift * times))
