"""Forward starts and cliquets, whose strikes are set in the future."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array
from roughpricer.contracts.base import (
    Contract,
    check_terms,
    constant_row,
    exercised,
    past_of,
    read_schedule,
    sign_of,
)
from roughpricer.contracts.interface import Payoff, Priceable, Pricer
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.contracts.periods import Periodic
from roughpricer.contracts.terminal import vanilla_left
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.history import History, Past
from roughpricer.paths.timeline import Needs


@dataclass(frozen=True)
class ForwardStart(Contract):
    """A call or a put struck at ``strike * S(start)``.

    Parameters
    ----------
    strike : float
        A share of the spot at the start: 1 is at the money.
    maturity : time
        Years, a tenor, a time difference or a date.
    kind : {"call", "put"}
    start : time
        When the strike is set, before the maturity. A past date needs its close in the history.
    """

    strike: float
    maturity: Any
    kind: str = "call"
    _: KW_ONLY
    start: Any

    def __post_init__(self) -> None:
        check_terms(self)
        check.assign(
            self,
            strike=check.positive("strike (a share of the spot at the start)", self.strike, 10),
        )
        if self.start is None:
            raise check.InputTypeError("start must be the time when the strike is set, got None")

    def _closes(self, history: History) -> Past:
        check.real("start, in years", self.start, high=self.maturity, high_open=True)
        return history.at(past_of((self.start,)))

    def in_market(self, market: BumpedMarket) -> Priceable:
        if self.start >= 0:
            return self
        return vanilla_left(self.strike * float(self._past.closes[0]), self)

    def _levels(self) -> dict[str, float | None]:
        return {}

    def needs(self, *, conditioned: bool) -> Needs:
        return Needs((self.start, self.maturity))

    def bounds(self, market: BumpedMarket, value_of: Pricer) -> tuple[float, float]:
        # It is worth at least the forward on its gain.
        first = market.forwards(self.start) if self.start else market.todays_fixing
        gain = float(market.forwards(self.maturity) - self.strike * first)
        return max(sign_of(self.kind) * gain, 0.0), np.inf

    def value_on(self, paths: MarketPaths) -> Payoff:
        times = np.array([self.start, self.maturity])
        spots = paths.spots(times)
        surprises = spots / paths.arrays.column(paths.forwards(times), spots) - 1
        return Payoff(
            exercised(paths, spots[1:, :], self.strike * spots[:1, :], self.kind), (surprises,)
        )


@dataclass(frozen=True)
class Cliquet(Periodic):
    """Pays the sum of the returns between fixings at the last one, on a notional of 1.

    Parameters
    ----------
    fixings : array_like
        The increasing ends of the periods. The first period starts today, unless `start` is given
        or the first fixing is already past; that fixing is then the start.
    local_floor, local_cap : float, optional
        Bounds on each return: 0.05 for 5%.
    global_floor, global_cap : float, optional
        Bounds on the sum.
    start : time, optional
        When the first period starts.
    """

    fixings: Any
    _: KW_ONLY
    local_floor: float | None = None
    local_cap: float | None = None
    global_floor: float | None = None
    global_cap: float | None = None
    start: Any = None
    maturity: Any = field(init=False)

    def __post_init__(self) -> None:
        check.assign(self, maturity=read_schedule("fixings", self.fixings)[-1])
        check_terms(self)
        for scope in ("local", "global"):
            floor = getattr(self, f"{scope}_floor")
            cap = getattr(self, f"{scope}_cap")
            lowest = -np.inf if floor is None else check.real(f"{scope}_floor", floor)
            if cap is not None:
                check.real(f"{scope}_cap", cap, lowest)
        for name in ("local_floor", "local_cap", "global_floor", "global_cap"):
            # A bound of 200%, or a cap of 100% on one period, was probably given in percent.
            bound = getattr(self, name) or 0
            if bound <= -2 or bound >= (1 if name == "local_cap" else 2):
                check.warn(
                    f"{name} = {bound:g} is a return of {bound:.0%}; {bound:g}% is {bound / 100:g}"
                )

    def natural_size(self, spot: float, swap_vol: float) -> float:
        return 1.0

    def value_on(self, paths: MarketPaths) -> Payoff:
        arrays = paths.arrays
        locked, surprises, drifts = self._returns(paths)
        xp = arrays.xp
        bounds = (self.local_floor, self.local_cap)
        total = constant_row(paths, _bounded(np, np.expm1(locked), *bounds).sum())
        controls = []
        if surprises is not None:
            moves = xp.exp(surprises) - 1
            growths = arrays.column(np.exp(drifts), moves)
            returns = moves * growths + arrays.column(np.expm1(drifts), moves)
            total = total + arrays.widened(arrays.total(_bounded(xp, returns, *bounds)))
            if paths.has_escrow:  # the spot's own moves then have a mean that is not known
                moves = xp.exp(paths.log_martingale(np.array([self.maturity]))) - 1
            controls.append(arrays.total(moves))
        return Payoff(_bounded(xp, total, self.global_floor, self.global_cap), tuple(controls))


def _bounded(xp: Any, values: Array, floor: float | None, cap: float | None) -> Array:
    values = values if floor is None else xp.maximum(values, float(floor))
    return values if cap is None else xp.minimum(values, float(cap))
