"""The protocol `Priceable`, which is all that pricing needs of a contract, and its types."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from roughpricer._arrays import Array, Floats
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.history import History
from roughpricer.paths.timeline import Needs


class Payoff(NamedTuple):
    """What each path pays, in the money of the maturity, with its controls and extra rows."""

    values: Array
    #: Control variates: rows of order 1 whose mean is 0.
    controls: tuple[Array, ...] = ()
    #: Rows whose means `Contract.details` reports.
    extras: tuple[Array, ...] = ()


class Ending(Enum):
    """The ways in which a trade comes to have nothing left to pay."""

    MATURED = auto()
    CALLED = auto()
    NEVER_KNOCKED_IN = auto()
    KNOCKED_OUT = auto()  # by a past close
    KNOCKED_OUT_TODAY = auto()  # by today's spot, which need not be the close


class Ended(Exception):
    """Raised for a trade with nothing left to pay. The message says why, and becomes its status."""

    def __init__(self, ending: Ending, status: str) -> None:
        super().__init__(status)
        self.ending = ending


#: Runs a function on a number of fresh samples for a contract, and returns its rows on the host.
Sampler = Callable[["Priceable", int, Callable[[MarketPaths], Sequence[Array]]], Floats]

#: Returns the price of another live contract, in the money of that one's maturity.
Pricer = Callable[["Priceable"], float]


class Priceable(Protocol):
    """All that pricing needs of a contract. The defaults suit a payoff on the last spot.

    Before any pricing, `seen_from` dates the contract, `in_market` reduces it to what is still
    live, and `trained` learns what it needs from paths. Then `needs` says what to simulate, and
    `value_on` gives the payoff.
    """

    maturity: Any
    #: Whether the payoff is continuous array code, once conditioned, and so has a pathwise slope.
    is_differentiable: ClassVar[bool] = True
    #: The power of the variance that the payoff grows like.
    variance_power: ClassVar[float] = 0.0
    #: Whether its first extra row is another claim's payoff, and it is worth at least as much.
    has_floor: ClassVar[bool] = False
    #: Whether it needs paths of the spot. If not, valuation/pathless.py prices it.
    needs_paths: ClassVar[bool] = True
    #: Whether its static hedge takes many paths to learn.
    is_hard_to_hedge: ClassVar[bool] = False

    def seen_from(self, history: History) -> "Priceable":
        """Return the contract with times in years and its past closes; or raise `Ended`."""

    def slips(self, spot: float, swap_vol: float) -> Iterator[str]:
        """Yield a warning for each term that looks wrong for this spot and variance swap vol."""

    def in_market(self, market: BumpedMarket) -> "Priceable":
        """Return what is left of a live contract at today's spot; or raise `Ended`."""
        return self

    def trained(self, sampler: Sampler, *, any_grid: bool) -> Self:
        """Return the contract with whatever it must learn from paths, such as an exercise rule.

        `any_grid` says that the user has not fixed the Euler grid, so the contract may choose its
        own.
        """
        return self

    def needs(self, *, conditioned: bool) -> Needs:
        """Return the times and the quantities that `value_on` reads from the paths.

        With `conditioned`, it may also read `MarketPaths.orthogonal_factor`.
        """
        return Needs()

    @abstractmethod
    def value_on(self, paths: MarketPaths) -> Payoff:
        """Return what each path is worth at the maturity."""

    @property
    def reach(self) -> float:
        """The last time whose variance affects the price. For the VIX it is past the maturity."""
        return float(self.maturity)

    @property
    def starts_later(self) -> bool:
        """Whether its first date sets the level that all its returns are measured from."""
        return False

    def key_times(self) -> tuple[float, ...]:
        """Return the times at which options would hedge it best."""
        return self.needs(conditioned=False).times

    def levels(self) -> list[float]:
        """Return the levels of the spot at which its payoff bends or jumps."""
        return []

    def bounds(self, market: BumpedMarket, value_of: Pricer) -> tuple[float, float]:
        """Return the least and the most that the contract is worth in any model.

        `value_of` prices the simpler contracts that bound it. Both bounds are in the money of the
        maturity. What the payoff's own range implies may be left out.
        """
        return -math.inf, math.inf

    def natural_size(self, spot: float, swap_vol: float) -> float:
        """Return the amount that the default tolerance is 2 bp of."""
        return spot

    def details(self, value: float, extras: Floats) -> dict[str, Any]:
        """Return what is reported beside the price, from the means of the payoff's rows."""
        return {}
