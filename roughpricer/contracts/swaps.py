"""Swaps on realised variance and volatility."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.contracts.base import Batch, Contract, Payoff, check_terms


@dataclass(frozen=True)
class _Swap(Contract):
    maturity: float
    _: KW_ONLY
    strike: float = 0.0
    fixings: Any = None

    def __post_init__(self) -> None:
        check.assign(self, strike=check.real("strike", self.strike, 0))
        check_terms(self)
        if self.fixings == (0.0,):
            raise check.InputError("fixings = [0] holds no return; add a later time")

    def _times(self, grid: Floats) -> Floats:
        return np.zeros(0) if self.fixings is None else np.union1d([0.0], self.fixings)

    def _realised_variance(self, batch: Batch) -> Floats:
        if self.fixings is None:
            return batch.integrated_variance / self.maturity
        times = self._times(batch.grid)
        drifts = np.diff(np.log(batch.forwards(times)))[:, None]
        returns = np.diff(batch.log_ratios(times), axis=0) + drifts
        return np.asarray((returns**2).sum(axis=0) / times[-1])


@dataclass(frozen=True)
class VarianceSwap(_Swap):
    """Pays the annualised realised variance less the strike, on a notional of 1.

    Parameters
    ----------
    maturity : float
        In years.
    strike : float
        A variance, such as ``0.2**2``. At 0 the price is the discounted fair strike.
    fixings : array_like, optional
        Increasing times. The variance is then the sum of squared log returns from today, over the
        last fixing's time. By default it is the mean of v.
    """

    _variance_power = 1.0

    def _payoff(self, batch: Batch) -> Payoff:
        return Payoff(self._realised_variance(batch) - self.strike)


@dataclass(frozen=True)
class VolatilitySwap(_Swap):
    """Pays the square root of the annualised realised variance less the strike.

    Parameters
    ----------
    maturity : float
        In years.
    strike : float
        A vol, such as 0.2. At 0 the price is the discounted fair strike.
    fixings : array_like, optional
        As for `VarianceSwap`.
    """

    _variance_power = 0.5

    def _payoff(self, batch: Batch) -> Payoff:
        return Payoff(np.sqrt(self._realised_variance(batch)) - self.strike)
