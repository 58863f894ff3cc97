"""Contracts on the last spot alone. Their value given the variance's driver is a formula."""

from dataclasses import dataclass
from typing import Any, ClassVar

from roughpricer import _checks as check
from roughpricer._arrays import Array
from roughpricer.contracts.base import Contract, check_terms, sign_of
from roughpricer.contracts.interface import Payoff
from roughpricer.contracts.market_paths import MarketPaths


@dataclass(frozen=True)
class Terminal(Contract):
    """A contract that also gives its derivatives in the spot, path by path."""

    strike: float
    maturity: Any
    kind: str = "call"
    _digital: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check.assign(self, strike=check.positive("strike", self.strike))
        check_terms(self)

    def value_on(self, paths: MarketPaths) -> Payoff:
        return Payoff(self._value(paths, 0))

    def spot_derivative(self, paths: MarketPaths, order: int) -> Array:
        """Return the first or second derivative of `value_on` in today's spot."""
        slope = self._value(paths, 1)
        return slope / paths.spot if order == 1 else (self._value(paths, 2) - slope) / paths.spot**2

    def _value(self, paths: MarketPaths, order: int) -> Array:
        return paths.law.option(self.strike, sign_of(self.kind), digital=self._digital, order=order)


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
