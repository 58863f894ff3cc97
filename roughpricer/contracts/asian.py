"""Asian options, which are calls and puts on the average of the spot."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer.contracts.base import (
    Monitored,
    check_terms,
    constant_row,
    exercised,
    future_of,
    sign_of,
)
from roughpricer.contracts.interface import Payoff, Pricer, Sampler
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.contracts.terminal import vanilla_value
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.paths.timeline import Needs

#: The periods of a continuous average. The trapezoid rule then misses 1 / (4 * 48**2) of the
#: average's variance, which is about 0.03 bp of price.
_PERIODS = 48


@dataclass(frozen=True)
class Asian(Monitored):
    """A call or a put on the average of the spot.

    Parameters
    ----------
    strike : float
    maturity : time
        Years, a tenor, a time difference or a date.
    kind : {"call", "put"}
    fixings : array_like, optional
        Increasing times up to the maturity, equally weighted. By default the average is
        continuous, by the trapezoid rule: on the engine's grid, or on 48 periods if that is not
        fixed.
    average : {"arithmetic", "geometric"}
    start : date, optional
        For a continuous contract that has begun, the first day that counts.
    """

    strike: float
    maturity: Any
    kind: str = "call"
    _: KW_ONLY
    fixings: Any = None
    average: str = "arithmetic"
    start: Any = None
    #: The times at which a continuous average is sampled, if those are not the engine's grid.
    _nodes = None

    def __post_init__(self) -> None:
        check.assign(self, strike=check.positive("strike", self.strike))
        check.one_of("average", self.average, ("arithmetic", "geometric"))
        check_terms(self)
        self._check_start()

    def trained(self, sampler: Sampler, *, any_grid: bool) -> Self:
        if self.fixings is not None or not any_grid:
            return self
        return self._with(_nodes=tuple(np.linspace(0, self.maturity, _PERIODS + 1).tolist()))

    def needs(self, *, conditioned: bool) -> Needs:
        return Needs(self._nodes) if self._nodes else super().needs(conditioned=conditioned)

    def _times(self, paths: MarketPaths) -> Floats:
        return np.array(self._nodes) if self._nodes else super()._times(paths)

    def _weights(self, times: Floats) -> Floats:
        """Return each time's weight in the average: equal, or by the trapezoid rule."""
        if self.fixings is not None or times[0] == times[-1]:
            return np.full(len(times), 1 / len(times))
        halves = np.diff(times) / (2 * (times[-1] - times[0]))
        return np.asarray(np.append(halves, 0) + np.append(0, halves))

    def _terms(self, market: BumpedMarket, times: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the past closes, their weights, the forwards to `times`, and their weights."""
        past_times, closes, _ = self._past
        forwards = market.forwards(times)
        if self.fixings is None:  # the past runs up to today's close, and the rest from the spot
            past_times = np.append(past_times, 0.0)
            closes = np.append(closes, market.todays_fixing)
        else:
            forwards = np.where(times > 0, forwards, market.todays_fixing)
        past_weights, weights = np.split(self._weights(np.append(past_times, times)), [len(closes)])
        return closes, past_weights, forwards, weights

    def bounds(self, market: BumpedMarket, value_of: Pricer) -> tuple[float, float]:
        # The average varies more than the spot at its first fixing, and less than at its last.
        times = future_of(self.fixings or tuple(np.linspace(0, self.maturity, _PERIODS + 1)))
        closes, past_weights, forwards, weights = self._terms(market, times)
        if not len(times):
            return 0.0, np.inf
        mean = float(weights @ forwards)
        strike = self.strike - float(past_weights @ closes)

        def with_all_fixed_at(time: float) -> float:
            units = mean / float(market.forwards(time) if time else market.todays_fixing)
            return units * vanilla_value(market, value_of, strike / units, time, self.kind)

        least, most = with_all_fixed_at(float(times[0])), with_all_fixed_at(float(times[-1]))
        if self.average == "arithmetic":
            return least, most
        # A geometric average is never above the arithmetic one, so only one bound carries over.
        return (0.0, most) if self.kind == "call" else (least, np.inf)

    def value_on(self, paths: MarketPaths) -> Payoff:
        arrays = paths.arrays
        times = self._times(paths)
        closes, past_weights, forwards, weights = self._terms(paths.market, times)
        geometric = self.average == "geometric"
        level = constant_row(paths, past_weights @ (np.log(closes) if geometric else closes))
        controls = paths.vanilla_controls(self.strike, sign_of(self.kind))
        if weights.any():
            logs = paths.log_ratios(times)

            def weighted(shares: Floats, rows: Array) -> Array:
                return arrays.widened(arrays.weighted(shares[None], rows))

            mean = float(weights @ forwards)
            ratio = weighted(weights * forwards / mean, arrays.xp.exp(logs))
            if geometric:
                level = level + float(weights @ np.log(forwards)) + weighted(weights, logs)
            else:
                level = level + mean * ratio
            controls = (ratio - 1, *controls)  # the arithmetic average has a known mean
        level = arrays.xp.exp(level) if geometric else level
        return Payoff(exercised(paths, level, self.strike, self.kind), controls)
