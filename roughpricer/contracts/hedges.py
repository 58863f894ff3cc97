"""Stock, forwards, futures and VIX trades, which hedge a book and need no paths of the spot."""

from dataclasses import dataclass
from typing import Any, Self

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._times import DAYS_PER_YEAR
from roughpricer.contracts.base import Contract, check_terms
from roughpricer.contracts.interface import Payoff
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.model.bumped_market import BumpedMarket

VIX_WINDOW = 30 / DAYS_PER_YEAR


class _Pathless(Contract):
    """A contract that `valuation/pathless.py` values without simulating the spot."""

    needs_paths = False

    def __post_init__(self) -> None:
        check.assign(self, strike=check.real("strike", getattr(self, "strike", 0.0), 0))
        check_terms(self)

    def _levels(self) -> dict[str, float | None]:
        return {}

    def value_on(self, paths: MarketPaths) -> Payoff:
        raise NotImplementedError


@dataclass(frozen=True)
class Forward(_Pathless):
    """A forward, which pays the spot less the strike at the maturity."""

    strike: float
    maturity: Any

    def value_in(self, market: BumpedMarket) -> float:
        """Return the forward's value today."""
        return float(
            market.discounts(self.maturity) * (market.forwards(self.maturity) - self.strike)
        )


@dataclass(frozen=True)
class Future(Forward):
    """A future: a forward that is margined, and so is not discounted."""

    def value_in(self, market: BumpedMarket) -> float:
        return float(market.forwards(self.maturity) - self.strike)


@dataclass(frozen=True)
class Stock(_Pathless):
    """One unit of the underlying."""

    maturity = 1 / DAYS_PER_YEAR  # a contract with no time left would have no risk

    def aged(self, years: float) -> Self:
        return self

    def value_in(self, market: BumpedMarket) -> float:
        """Return the spot."""
        return market.spot


class OnVix(_Pathless):
    """The base of futures and options on the VIX."""

    strike: float
    #: On a fit's marks, this multiplies the model's VIX so that its mean is the quoted future.
    _scale: float | None = None
    #: What is then added to an option's payoff, to bring its implied vol to the quoted one.
    _mark: float = 0.0
    #: The change in that mark over a year, as the gap in vol is held.
    _mark_theta: float = 0.0

    @property
    def reach(self) -> float:
        return float(self.maturity) + VIX_WINDOW

    def natural_size(self, spot: float, swap_vol: float) -> float:
        return 100.0

    def details(self, value: float, extras: Floats) -> dict[str, Any]:
        return {"vix": "the bare model's" if self._scale is None else "marked to its quotes"}


@dataclass(frozen=True)
class VixFuture(OnVix):
    """A future that pays the VIX less the strike, in index points, and is margined."""

    maturity: Any
    strike: float = 0.0


@dataclass(frozen=True)
class VixOption(OnVix):
    """A call or a put on the VIX, in index points."""

    strike: float
    maturity: Any
    kind: str = "call"

    def __post_init__(self) -> None:
        check.real("a VIX option's strike, in index points such as 20", self.strike, 2, 1_000)
        super().__post_init__()
