"""Barrier and lookback options, which depend on the highest or the lowest spot."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array
from roughpricer._times import in_years
from roughpricer.contracts.base import (
    Contract,
    Monitored,
    check_terms,
    constant_row,
    exercised,
    future_of,
    sign_of,
)
from roughpricer.contracts.conditioning import chance_under, distance_to_crossing, redrawn_growth
from roughpricer.contracts.interface import Ended, Ending, Payoff, Priceable, Pricer
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.contracts.terminal import Digital, some_of, vanilla_left, vanilla_value
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.history import History
from roughpricer.model.market import Market
from roughpricer.paths.terminal import OrthogonalFactor
from roughpricer.paths.timeline import Needs


@dataclass(frozen=True)
class Barrier(Monitored):
    """A call or a put that a barrier knocks in or out. There is no rebate.

    A spot at or past the barrier has crossed it. Today's spot counts if the barrier is watched
    continuously, or if today is one of the fixings.

    Parameters
    ----------
    strike : float
    maturity : time
        Years, a tenor, a time difference or a date.
    kind : {"call", "put"}
    barrier : float
    direction : {"up", "down"}
        The way that the spot must move to cross.
    knock : {"out", "in"}
    fixings : array_like, optional
        Increasing times at which the barrier is watched. By default it is watched continuously.
    start : date, optional
        For a continuous contract that has begun, the first day that counts.
    """

    strike: float
    maturity: Any
    kind: str = "call"
    _: KW_ONLY
    barrier: float
    direction: str
    knock: str = "out"
    fixings: Any = None
    start: Any = None

    def __post_init__(self) -> None:
        for name in ("strike", "barrier"):
            check.assign(self, **{name: check.positive(name, getattr(self, name))})
        check.one_of("direction", self.direction, ("up", "down"))
        check.one_of("knock", self.knock, ("out", "in"))
        check_terms(self)
        self._check_start()

    def needs(self, *, conditioned: bool) -> Needs:
        needs = super().needs(conditioned=conditioned)
        return needs._replace(variance=needs.grid, integrals=conditioned and not needs.grid)

    def _clear_of_the_gap(self, market: Market) -> "Barrier":
        """Return the barrier, moved if the paths would start too near it or past it.

        A fit's paths start from the spot that its options imply, which may differ from the official
        close. That gap must not knock a barrier that the close has not. So a continuous barrier is
        kept at least half as far from the start as it is from the close.
        """
        start = BumpedMarket(market, market.spot).start
        if self.fixings is not None or self._remarks or start == market.close:
            return self
        sign = 1 if self.direction == "up" else -1
        nearest = start * math.sqrt(self.barrier / market.close)
        is_knocked = (sign * (np.append(self._past.closes, market.close) - self.barrier) >= 0).any()
        if is_knocked or sign * (self.barrier - nearest) >= 0:
            return self
        check.warn(
            f"the barrier, {self.barrier:g}, is not hit at the close of {market.close:.7g}, but "
            f"the options are priced on {start:.7g}; it is valued as if it lay at {nearest:.7g}, "
            "which is only a rough guide; read quotes that were taken with their spot"
        )
        return self._with(barrier=nearest, _remarks=(("barrier_taken_at", nearest),))

    def in_market(self, market: BumpedMarket) -> Priceable:
        if (cleared := self._clear_of_the_gap(market.market)) is not self:
            return cleared.in_market(market)
        days = [f"on {date}" for date in self._past.dates]
        spots = list(self._past.closes)
        if self.fixings is None or 0 in self.fixings:
            spots += [market.todays_fixing, *[market.start] * (self.fixings is None)]
        heights = (np.array(spots) - self.barrier) * (1 if self.direction == "up" else -1)
        if not (heights >= 0).any():
            if self.fixings is None or self.fixings[-1] >= 0:
                return self
            if self.knock == "in":
                raise Ended(
                    Ending.NEVER_KNOCKED_IN,
                    "lapsed: its fixings are over, and it was never knocked in",
                )
            return vanilla_left(self.strike, self)
        first = int(np.argmax(heights >= 0))
        is_today = first >= len(days)
        when = f"{'today' if is_today else days[first]}, at a spot of {spots[first]:g}"
        if self.knock == "out":
            ending = Ending.KNOCKED_OUT_TODAY if is_today else Ending.KNOCKED_OUT
            raise Ended(ending, f"knocked out: {when}")
        return vanilla_left(self.strike, self, knocked_in=when)

    def bounds(self, market: BumpedMarket, value_of: Pricer) -> tuple[float, float]:
        # A path that ends past the barrier has crossed it, if the barrier is watched then.
        maturity = self.maturity
        kind = self.kind
        sign = sign_of(self.kind)
        vanilla = vanilla_value(market, value_of, self.strike, maturity, kind)
        crossed = 0.0
        if self.fixings is None or self.fixings[-1] == maturity:
            rebate = max(sign * (self.barrier - self.strike), 0.0)
            level = self.strike + sign * rebate
            deep = vanilla_value(market, value_of, level, maturity, kind)
            deep += rebate * value_of(Digital(level, maturity, kind))
            crossed = deep if (self.direction == "up") == (kind == "call") else vanilla - deep
        return (crossed, vanilla) if self.knock == "in" else (0.0, vanilla - crossed)

    def value_on(self, paths: MarketPaths) -> Payoff:
        """Return the payoff. Its terms enter as signs, so that all barriers share one kernel."""
        xp = paths.arrays.xp
        up = self.direction == "up"
        end = np.array([self.maturity])
        controls = paths.vanilla_controls(self.strike, sign_of(self.kind))
        last = paths.spots(end)
        if self.fixings is None:
            survival = paths.survival(self.barrier, up=up)  # averaging the chance beats drawing it
        else:
            times = self._times(paths)
            room = (-1 if up else 1) * paths.log_moneyness(times, self.barrier)
            factor = paths.orthogonal_factor(times)
            at_end = paths.orthogonal_factor(end)
            if factor and at_end:
                chance, lift = self._conditioned(paths, room, factor, at_end)
                return Payoff(
                    chance * exercised(paths, last * lift, self.strike, self.kind), controls
                )
            survival = xp.astype(xp.min(room, axis=0, keepdims=True) > 0, xp.float64)
        alive = float(self.knock == "in") + (1 if self.knock == "out" else -1) * survival
        return Payoff(alive * exercised(paths, last, self.strike, self.kind), controls)

    def _conditioned(
        self, paths: MarketPaths, room: Array, factor: OrthogonalFactor, at_end: OrthogonalFactor
    ) -> tuple[Array, Array]:
        """Return the chance that the option pays, and what multiplies the last spot if it does."""
        arrays = paths.arrays
        towards = 1 if self.direction == "up" else -1
        survives = 1 if self.knock == "out" else -1
        nearest = arrays.xp.min(
            distance_to_crossing(arrays, room, factor, towards), axis=0, keepdims=True
        )
        chance = chance_under(
            arrays, survives * (towards * factor.normal + arrays.widened(nearest))
        )
        return chance, redrawn_growth(arrays, at_end, chance, tail=-towards * survives)


@dataclass(frozen=True)
class Lookback(Monitored):
    """An option on the highest or lowest spot.

    Parameters
    ----------
    strike : float or None
        With a strike, a call pays on the highest spot and a put on the lowest. With None the
        strike floats: a call buys at the lowest spot, and a put sells at the highest.
    maturity : time
        Years, a tenor, a time difference or a date.
    kind : {"call", "put"}
    fixings : array_like, optional
        Increasing times at which the spot counts; include 0 for today's. By default it counts
        continuously, from today.
    start : date, optional
        The first day that counts, with or without fixings.
    """

    strike: float | None
    maturity: Any
    kind: str = "call"
    _: KW_ONLY
    fixings: Any = None
    start: Any = None

    is_hard_to_hedge = True

    def __post_init__(self) -> None:
        if self.strike is not None:
            check.assign(self, strike=check.positive("strike", self.strike))
        check_terms(self)

    def seen_from(self, history: History) -> Contract:
        if self.start is None or self.fixings is None:
            return super().seen_from(history)
        start, first = (in_years("start", t, history.today) for t in (self.start, self.fixings[0]))
        fixings = (self.start, *self.fixings) if start < first else self.fixings
        return self._with(start=None, fixings=fixings).seen_from(history)

    @property
    def _is_on_highest(self) -> bool:
        return (self.kind == "call") == (self.strike is not None)

    def in_market(self, market: BumpedMarket) -> Priceable:
        """Return a copy if the spot has moved to a new extreme, and otherwise the contract itself.

        The gamma jumps there, and a copy tells the Greeks not to bump the spot across it.
        """
        levels = np.array(
            [*self._past.closes, market.todays_fixing, self.strike or market.todays_fixing]
        )
        beyond = market.start > levels if self._is_on_highest else market.start < levels
        return self._with() if self.fixings is None and beyond.all() else self

    def needs(self, *, conditioned: bool) -> Needs:
        return super().needs(conditioned=conditioned)._replace(variance=self.fixings is None)

    def bounds(self, market: BumpedMarket, value_of: Pricer) -> tuple[float, float]:
        # It pays what is locked in, and at least a European that is struck at the extreme.
        levels = list(self._past.closes)
        if self.fixings is None or 0 in self.fixings:
            levels += [market.todays_fixing, *[market.start] * (self.fixings is None)]
        extreme = max if self._is_on_highest else min
        if self.strike is None:
            if not levels:
                return 0.0, np.inf
            least = vanilla_value(market, value_of, extreme(levels), self.maturity, self.kind)
            return least, np.inf
        level = extreme([*levels, self.strike])
        times = some_of(future_of(self.fixings or (self.maturity,)))
        vanillas = (vanilla_value(market, value_of, level, time, self.kind) for time in times)
        return abs(level - self.strike) + max(vanillas, default=0.0), np.inf

    def value_on(self, paths: MarketPaths) -> Payoff:
        xp = paths.arrays.xp
        up = self._is_on_highest
        closes = np.append(self._past.closes, [paths.close] * (self.fixings is None))
        so_far = float(closes.max(initial=0.0) if up else closes.min(initial=np.inf))
        if self.fixings is None:
            extreme = paths.extreme(up=up)
        elif len(times := self._times(paths)):
            logs = paths.log_ratios(times)
            logs = logs + paths.arrays.column(np.log(paths.forwards(times) / paths.spot), logs)
            logs = (xp.max if up else xp.min)(logs, axis=0, keepdims=True)
            extreme = paths.spot * xp.exp(paths.arrays.widened(logs))
        else:
            extreme = constant_row(paths, so_far)
        extreme = xp.maximum(extreme, so_far) if up else xp.minimum(extreme, so_far)
        last = paths.spots(np.array([self.maturity]))
        level, strike = (last, extreme) if self.strike is None else (extreme, self.strike)
        controls = paths.vanilla_controls(self.strike or paths.spot, sign_of(self.kind))
        return Payoff(exercised(paths, level, strike, self.kind), controls)
