"""Early exercise, by Longstaff and Schwartz's regression (Review of Financial Studies 14, 2001).

Going back from the maturity, the value of holding on is regressed on the state at each date. The
holder exercises where the payoff is larger than that.

Holding on is worth at least the forward value of exercising on the next date, in any model. So only
the time value above that is regressed. It fades to 0 deep in the money, where few paths go.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer.contracts.base import Contract, check_terms, future_of, sign_of
from roughpricer.contracts.interface import Payoff, Priceable, Pricer, Sampler
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.contracts.stopping import hedges, still_alive
from roughpricer.contracts.terminal import some_of, vanilla_left, vanilla_value
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.numerics.arrays import clipped
from roughpricer.paths.timeline import Needs

#: Each date needs a regression and rows of its own. This allows two years of daily exercise.
MAX_EXERCISES = 512
#: The rule has 13 coefficients at each date, so this leaves over 1,000 samples for each.
_TRAINING_SAMPLES = 2**15
#: The forward vols, as multiples of today's, are cut off here, as few paths go further.
_LOWEST_VOL, _HIGHEST_VOL = 0.05, 3.0
#: The time value is a quadratic spline in the depth in the money, with these knots. The depth is in
#: standard deviations of the log spot up to the maturity.
_KNOTS = (0.4, 0.8, 1.3, 2.0, 3.0, 5.0)
#: With fewer paths in the money, a date gets no rule, and the option is held.
_LEAST_PATHS = 200
#: Constant time values that force a choice: to exercise whenever in the money, or never.
_ALWAYS = -1e30
_NEVER = 1e30
#: An advantage of exercise under this share of the strike is only rounding.
_ROUNDING = 1e-9
#: An American has this many even exercise dates. Its docstring says what that leaves out.
_AMERICAN_DATES = 64
#: It may also be exercised this long before each cash dividend, which is six hours.
_EVE = 0.25 / 365


def _basis(xp: Any, depth: Array, near: Array, far: Array) -> Iterator[Array]:
    """Yield the regression's basis functions, of the depth in the money and two forward vols.

    `near` is the vol up to the next date, and `far` the vol up to the maturity.
    """
    yield 0 * far + 1
    for at, knot in enumerate(_KNOTS):
        room = xp.maximum(1 - depth / knot, 0.0)
        term = room * room * far
        yield from (term, term * near, term * far) if at % 2 else (term,)


class _State(NamedTuple):
    """What the holder knows at each date. Amounts are shares of the strike, grown to maturity."""

    martingale: Array
    gains: Array  # what exercise pays
    advantages: Array  # that, less the forward value of exercising on the next date
    distances: Array  # |log(S / K)|
    near: Array  # the forward vol up to the next date, over today's
    far: Array  # the same up to the maturity


@dataclass(frozen=True)
class Bermudan(Contract):
    """A call or a put that may be exercised at given times.

    The rule for exercise is a regression on the spot and on the forward variance, to the next date
    and to the maturity: the model is not Markov in the spot and its variance alone. The rule is
    learnt on one set of paths and priced on another. No rule is perfect, so **the price is a lower
    bound**, and its error and bias are those of this rule's value. It is never under the European.

    Parameters
    ----------
    strike : float
    maturity : time
        Years, a tenor, a time difference or a date.
    kind : {"call", "put"}
    exercises : array_like
        Up to 512 increasing times. The maturity is always one, and past ones are taken as unused.
    """

    strike: float
    maturity: Any
    kind: str = "call"
    _: KW_ONLY
    exercises: Any
    is_differentiable = False
    is_hard_to_hedge = True
    has_floor = True
    #: The time value, as weights on the basis: (basis, dates).
    _rule = np.zeros((0, 0))
    #: The standard deviation of the change in log S, from each date to the maturity.
    _total_vols = np.zeros(0)

    def __post_init__(self) -> None:
        check.assign(self, strike=check.positive("strike", self.strike))
        if self.exercises is None:
            raise check.InputTypeError("exercises must be a sequence of times, got None")
        check_terms(self)
        check.whole("the number of exercises", len(self.exercises), 1, MAX_EXERCISES)

    @property
    def _times(self) -> Floats:
        return np.union1d(future_of(self.exercises), [self.maturity])

    def _lines(self, market: BumpedMarket) -> tuple[Floats, Floats]:
        """Return what exercise pays at each date, as ``slope * martingale + constant``."""
        times = self._times
        risky = market.risky_forwards(times, self.maturity)
        growths = market.discounts(times) / market.discounts(self.maturity)
        scales = sign_of(self.kind) * growths / self.strike
        return scales * risky, scales * (market.forwards(times) - risky - self.strike)

    def in_market(self, market: BumpedMarket) -> Priceable:
        """Drop the dates on which waiting for the next is better, at any spot in the money."""
        times = self._times
        (slopes, constants) = self._lines(market)
        kept = [len(times) - 1]
        for date in reversed(range(len(times) - 1)):
            slope = slopes[date] - slopes[kept[0]]
            constant = constants[date] - constants[kept[0]]
            at_the_money = constant + slope * max(-constants[date] / slopes[date], 0)
            if max(at_the_money, slope if self.kind == "call" else constant) > _ROUNDING:
                kept.insert(0, date)
        if len(kept) == 1:
            return vanilla_left(self.strike, self, bound="lower")
        return self if len(kept) == len(times) else self._with(exercises=tuple(times[kept]))

    def needs(self, *, conditioned: bool) -> Needs:
        return Needs(tuple(self._times))

    def bounds(self, market: BumpedMarket, value_of: Pricer) -> tuple[float, float]:
        # It is worth at least the European of each of its dates, today's among them.
        vanillas = (
            vanilla_value(market, value_of, self.strike, time, self.kind) * market.discounts(time)
            for time in {float(self._times[0]), *some_of(self._times)}
        )
        return float(max(vanillas) / market.discounts(self.maturity)), np.inf

    def details(self, value: float, extras: Floats) -> dict[str, Any]:
        return {"bound": "lower"}

    def _state(self, paths: MarketPaths) -> _State:
        arrays = paths.arrays
        xp = paths.arrays.xp
        times = self._times
        slopes, constants = self._lines(paths.market)
        if not times[0]:  # today's exercise is at the close
            extra_gain = sign_of(self.kind) * (paths.close - paths.spot) / self.strike
            constants[0] += extra_gain * paths.growths(times[0])
        martingale = xp.exp(paths.log_martingale(times))

        def line(slope: Floats, constant: Floats) -> Array:
            varying = arrays.column(slope, martingale) * martingale
            return varying + arrays.column(constant, martingale)

        gains = xp.maximum(line(slopes, constants), 0.0)
        advantages = line(-np.diff(slopes, append=0), -np.diff(constants, append=0))
        ends = (np.append(times[1:], self.maturity), np.full(len(times), self.maturity))
        forward_vols = (paths.forward_vols(times, end) for end in ends)
        vols = (clipped(xp, values, _LOWEST_VOL, _HIGHEST_VOL) for values in forward_vols)
        return _State(
            martingale, gains, advantages, xp.abs(paths.log_moneyness(times, self.strike)), *vols
        )

    def trained(self, sampler: Sampler, *, any_grid: bool) -> Self:
        markets = []

        def read(paths: MarketPaths) -> _State:
            markets.append(paths.market)
            return self._state(paths)

        state = _State(*np.split(sampler(self, _TRAINING_SAMPLES, read), len(_State._fields)))
        slopes, constants = self._lines(markets[0])
        logs = np.log(np.maximum(state.martingale, 1e-30))
        total_vols = np.maximum((logs[-1] - logs).std(axis=1, dtype=float), 1e-9)
        rule = np.zeros((len(list(_basis(np, 0.0, 0.0, 0.0))), len(logs)))
        rule[0, -1] = _ALWAYS
        # What each path is paid, and the martingale when it is.
        paid = state.gains[-1].astype(float)
        stopped = state.martingale[-1].astype(float)
        for date in reversed(range(len(logs) - 1)):
            live = np.flatnonzero(state.gains[date] > 0)
            now = _State(*(rows[date, live].astype(float) for rows in state))
            # The martingale keeps its mean up to the stop, so this hedge only takes out noise.
            time_values = paid[live] - slopes[date + 1] * stopped[live] - constants[date + 1]
            if len(live) < _LEAST_PATHS:
                rule[0, date] = _NEVER
            elif not self._times[date]:
                rule[0, date] = self._todays_choice(markets[0], now, time_values)
            else:
                depths = now.distances / (total_vols[date] * now.far)
                design = np.array(list(_basis(np, depths, now.near, now.far)))
                normal_equations = design @ design.T, design @ time_values
                rule[:, date] = np.linalg.lstsq(*normal_equations, rcond=1e-10)[0]
                stops = now.advantages > np.maximum(rule[:, date] @ design, 0)
                paid[live[stops]] = now.gains[stops]
                stopped[live[stops]] = now.martingale[stops]
        return self._with(_rule=rule, _total_vols=total_vols)

    def _todays_choice(self, market: BumpedMarket, now: _State, time_values: Floats) -> float:
        """Return the time value that forces today's choice, as all paths are in one state.

        A choice that was made at the close stands when the spot is bumped after it.
        """
        if self._rule.size and market.close is not None:
            return float(self._rule[0, 0])
        return _ALWAYS if now.advantages[0] > max(time_values.mean(), 0) else _NEVER

    def value_on(self, paths: MarketPaths) -> Payoff:
        arrays = paths.arrays
        xp = paths.arrays.xp
        times = self._times
        sign = sign_of(self.kind)
        _, gains, advantages, distances, near, far = self._state(paths)
        depths = distances / (arrays.column(self._total_vols, far) * far)
        terms = zip(self._rule, _basis(xp, depths, near, far), strict=True)
        time_values = sum(arrays.column(weights, gains) * term for weights, term in terms)
        least = arrays.column(np.where(self._rule[0] == _ALWAYS, _ALWAYS, 0), gains)
        stops = xp.astype((gains > 0) & (advantages > xp.maximum(time_values, least)), gains.dtype)
        alive = still_alive(paths, stops)[:-1, :]
        paid = self.strike * arrays.widened(arrays.total(alive * stops * gains))
        controls = (
            *hedges(paths, times, alive, self.strike),
            *paths.vanilla_controls(self.strike, sign),
        )
        return Payoff(paid, controls, (paths.terminal.option(self.strike, sign),))


@dataclass(frozen=True)
class American(Contract):
    """A call or a put that may be exercised at any time.

    It is priced as a `Bermudan` with exercise today, on 64 even dates and on the eve of each cash
    dividend. So it is a lower bound too, by about a further 1 bp of the spot for a year at 5%.

    Parameters
    ----------
    strike : float
    maturity : time
        Years, a tenor, a time difference or a date.
    kind : {"call", "put"}
    """

    strike: float
    maturity: Any
    kind: str = "call"

    def __post_init__(self) -> None:
        check.assign(self, strike=check.positive("strike", self.strike))
        check_terms(self)

    def in_market(self, market: BumpedMarket) -> Priceable:
        """Return the Bermudan that is priced in place of the American."""
        eves = market.dividends.times - _EVE
        times = np.union1d(
            np.linspace(0, self.maturity, _AMERICAN_DATES + 1),
            eves[(eves > 0) & (eves < self.maturity)],
        )
        bermudan = Bermudan(self.strike, 1.0, self.kind, exercises=[1.0])
        bermudan = bermudan._with(maturity=self.maturity, exercises=tuple(times.tolist()))
        return bermudan.in_market(market)

    def value_on(self, paths: MarketPaths) -> Payoff:
        raise NotImplementedError  # `in_market` has replaced it
