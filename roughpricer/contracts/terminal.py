"""Europeans and digitals, which depend on the last spot alone.

Given the variance's driver, the last spot is lognormal. So each path is worth a Black price, and
the simulation averages those (Romano and Touzi, 1997).
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer.contracts.base import Contract, check_terms, constant_row, sign_of
from roughpricer.contracts.interface import Payoff, Pricer
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.model.bumped_market import BumpedMarket


@dataclass(frozen=True)
class Terminal(Contract):
    """The base of contracts on the last spot, which give their delta and gamma by formula."""

    strike: float
    maturity: Any
    kind: str = "call"
    _digital: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check.assign(self, strike=check.positive("strike", self.strike))
        check_terms(self)

    def value_on(self, paths: MarketPaths) -> Payoff:
        if not self.maturity:  # the formula would give a digital at its strike a half
            gain = max(sign_of(self.kind) * (paths.close - self.strike), 0.0)
            return Payoff(constant_row(paths, gain > 0 if self._digital else gain))
        return Payoff(self._value(paths, 0))

    def spot_derivative(self, paths: MarketPaths, order: int) -> Array:
        """Return the first or second derivative of `value_on` in today's spot."""
        slope = self._value(paths, 1)
        risky = float(paths.market.risky_forwards(0.0, self.maturity))
        return slope / risky if order == 1 else (self._value(paths, 2) - slope) / risky**2

    def _value(self, paths: MarketPaths, order: int) -> Array:
        return paths.terminal.option(
            self.strike, sign_of(self.kind), digital=self._digital, order=order
        )


@dataclass(frozen=True)
class European(Terminal):
    """A call or a put.

    Parameters
    ----------
    strike : float
    maturity : time
        Years, a tenor, a time difference or a date.
    kind : {"call", "put"}
    """


@dataclass(frozen=True)
class Digital(Terminal):
    """Pays 1 if the spot ends above the strike (a call) or below it (a put).

    Parameters
    ----------
    strike : float
    maturity : time
        Years, a tenor, a time difference or a date.
    kind : {"call", "put"}
    """

    _digital = True

    def natural_size(self, spot: float, swap_vol: float) -> float:
        return 1.0


@dataclass(frozen=True)
class QuotedAmerican(Terminal):
    """An American option that is read from the marks of an American chain, with no simulation.

    It is the marked European, plus the early exercise premium that was taken out of that chain's
    prices when they were read.
    """


#: A price's bound needs a European for each date that it looks at, so it takes only this many.
_MOST_DATES = 8


def some_of(times: Floats) -> list[float]:
    """Return up to `_MOST_DATES` evenly spaced ones of a contract's dates, from the last back."""
    return [float(time) for time in times[:: -(len(times) // _MOST_DATES + 1)]]


def vanilla_value(
    market: BumpedMarket, value_of: Pricer, strike: float, time: float, kind: str
) -> float:
    """Return a European's value at its expiry, which may be today; its strike may be negative."""
    if time > 0 and strike > 0:
        return value_of(European(strike, time, kind))
    forward = float(market.forwards(time)) if time > 0 else market.todays_fixing
    return max(sign_of(kind) * (forward - strike), 0.0)


def vanilla_left(strike: float, contract: Any, **remarks: Any) -> European:
    """Return the European that a live contract has turned into, which may pay today."""
    return European(strike, 1.0, contract.kind)._with(
        maturity=contract.maturity, _remarks=tuple(remarks.items())
    )
