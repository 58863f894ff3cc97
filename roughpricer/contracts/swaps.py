"""Swaps on realised variance and volatility."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer.contracts.base import check_terms, constant_row
from roughpricer.contracts.interface import Payoff, Pricer
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.contracts.periods import Periodic
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.history import History, Past
from roughpricer.paths.timeline import Needs

#: A strike that is a vol of over 200% was probably given in percent, and gets a warning.
_SUSPECT_VOL = 2.0


@dataclass(frozen=True)
class _Swap(Periodic):
    """The terms and the realised variance that variance swaps and volatility swaps share."""

    maturity: Any
    _: KW_ONLY
    strike: float = 0.0
    fixings: Any = None
    start: Any = None
    days_per_year: float | None = None

    def __post_init__(self) -> None:
        check.assign(self, strike=check.real("strike", self.strike, 0))
        check_terms(self)
        if self.fixings == (0.0,):
            raise check.InputError("fixings = [0] holds no return; add a later time")
        if self.days_per_year is not None:
            check.assign(
                self, days_per_year=check.real("days_per_year", self.days_per_year, 1, 366)
            )
            if self.fixings is None:
                raise check.InputError(
                    "days_per_year counts returns, so it needs fixings; give them"
                )

    def _levels(self) -> dict[str, float | None]:
        return {}

    def _closes(self, history: History) -> Past:
        if self.fixings is not None:
            return super()._closes(history)
        if (self.start or 0) >= self.maturity:
            raise check.InputError(
                "the swap ends at or before its start, which is today if none is given; give start="
            )
        return history.since(self.start)

    def needs(self, *, conditioned: bool) -> Needs:
        if self.fixings is not None:
            return super().needs(conditioned=conditioned)
        return Needs((self.start,), integrals=True) if (self.start or 0) > 0 else Needs()

    def _realised_variance(self, paths: MarketPaths) -> tuple[Array, tuple[Array, ...]]:
        """Return the annualised variance, and its control variates."""
        arrays = paths.arrays
        past = self._past
        if self.fixings is None:
            start = float(past.times[0]) if len(past.times) else self.start or 0.0
            locked = np.diff(np.log([*past.closes, paths.close, paths.spot]))
            locked = locked * (start <= 0)  # the last is a bump's, and comes after today's close
            total = paths.integrated_variance(max(start, 0.0)) + float(locked @ locked)
            return total / (self.maturity - start), ()
        locked, surprises, drifts = self._returns(paths)
        resets = self._resets
        total = constant_row(paths, locked @ locked)
        if surprises is not None:
            returns = surprises + arrays.column(drifts, surprises)
            total = total + arrays.widened(arrays.total(returns * returns))
        years = resets[-1] - resets[0]
        if self.days_per_year is not None:
            years = (len(resets) - 1) / self.days_per_year
        return total / years, paths.square_controls()


@dataclass(frozen=True)
class VarianceSwap(_Swap):
    """Pays the annualised realised variance less the strike, on a notional of 1.

    Its price's ``details["fair_vol"]`` is the fair strike, as a vol.

    Parameters
    ----------
    maturity : time
        Years, a tenor, a time difference or a date.
    strike : float
        A variance, such as ``0.2**2``. At 0 the price is the discounted fair strike.
    fixings : array_like, optional
        Increasing times. The variance is then the sum of the squared log returns, over the years
        from the start to the last fixing. By default it is the mean of v.
    start : time, optional
        When the first return starts. By default today, or the first fixing if that is past.
    days_per_year : float, optional
        Annualise by the number of returns, with this many in a year, such as 252.
    """

    variance_power = 1.0

    def value_on(self, paths: MarketPaths) -> Payoff:
        variance, controls = self._realised_variance(paths)
        return Payoff(variance - self.strike, controls)

    def bounds(self, market: BumpedMarket, value_of: Pricer) -> tuple[float, float]:
        return -self.strike, np.inf

    def natural_size(self, spot: float, swap_vol: float) -> float:
        return 2 * swap_vol  # so that the tolerance is in the fair vol

    def details(self, value: float, extras: Floats) -> dict[str, Any]:
        return {"fair_vol": max(value + self.strike, 0.0) ** 0.5}

    def slips(self, spot: float, swap_vol: float) -> Iterator[str]:
        strike = self.strike
        # Read as a vol, it would be nearer to the model's than it is as a variance.
        if strike > _SUSPECT_VOL**2 or (
            strike > max(2.5 * swap_vol**2, swap_vol ** (4 / 3)) and swap_vol < 1
        ):
            vol = strike if strike < _SUSPECT_VOL else strike / 100
            yield (
                f"strike = {strike:g} is a variance, so a vol of {strike**0.5:.0%}, and the "
                f"model's is {swap_vol:.0%}; a vol of {vol:.0%} is a strike of {vol**2:.4g}"
            )


@dataclass(frozen=True)
class VolatilitySwap(_Swap):
    """Pays the square root of the annualised realised variance less the strike.

    Its price's ``details["fair_vol"]`` is the fair strike.

    Parameters
    ----------
    maturity : time
        Years, a tenor, a time difference or a date.
    strike : float
        A vol, such as 0.2. At 0 the price is the discounted fair strike.
    fixings, start, days_per_year
        As for `VarianceSwap`.
    """

    variance_power = 0.5
    is_hard_to_hedge = True

    def value_on(self, paths: MarketPaths) -> Payoff:
        xp = paths.arrays.xp
        variance, controls = self._realised_variance(paths)
        return Payoff(xp.sqrt(xp.maximum(variance, 1e-30)) - self.strike, controls)

    def bounds(self, market: BumpedMarket, value_of: Pricer) -> tuple[float, float]:
        # The mean of a root is at most the root of the mean (Jensen's inequality).
        variance = value_of(VarianceSwap(1.0)._with(**vars(self) | {"strike": 0.0}))
        return -self.strike, max(variance, 0.0) ** 0.5 - self.strike

    def natural_size(self, spot: float, swap_vol: float) -> float:
        return 1.0

    def details(self, value: float, extras: Floats) -> dict[str, Any]:
        return {"fair_vol": value + self.strike}

    def slips(self, spot: float, swap_vol: float) -> Iterator[str]:
        if self.strike > max(_SUSPECT_VOL, 3 * swap_vol):
            yield (
                f"strike = {self.strike:g} is a vol of {self.strike:.0%}; {self.strike:g}% is "
                f"{self.strike / 100:g}"
            )
