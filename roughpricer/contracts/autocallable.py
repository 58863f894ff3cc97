"""The autocallable note."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer._parallel import Pieces
from roughpricer._times import date_after
from roughpricer.contracts.base import Contract, check_terms, future_of, past_of, read_schedule
from roughpricer.contracts.conditioning import chance_under, distance_to_crossing, redrawn_growth
from roughpricer.contracts.interface import Ended, Ending, Payoff, Priceable
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.contracts.stopping import hedges, still_alive
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.history import History, Past
from roughpricer.model.market import Market
from roughpricer.paths.timeline import Needs

#: A coupon above this was probably given in percent, and gets a warning.
_SUSPECT_COUPON = 0.5
#: A relative nudge that settles a tie, as when today is a fixing and the spot is at a level.
_TIE_BREAK = 1e-7
#: Coupons with memory need a row for each pair of fixings. This many are taken at once, which
#: bounds the memory.
_MOST_PAIRS = 2**13


@dataclass(frozen=True)
class Autocallable(Contract):
    """A note of 1 that pays coupons, and is repaid early once the spot is high enough.

    At each fixing a coupon is paid if the spot is at or above the coupon level, and the note is
    repaid if it is at or above the call level. If it is never called, it repays 1 at the last
    fixing, less a put on ``spot / strike`` if that was knocked in. Each payment is discounted from
    its own date. Its price's ``details["call_probabilities"]`` has the chance of a call at each
    fixing from today on.

    Parameters
    ----------
    fixings : array_like
        Increasing times. The last is the maturity.
    strike : float, optional
        The spot when the note began. The levels are shares of it. By default it is today's spot,
        which then stays fixed for the Greeks.
    call_levels : float or array_like
        One for all fixings, or one for each: 1 for 100%. Infinity means no call there.
    coupon : float
        The amount of each coupon: 0.02 for 2% of the note.
    coupon_levels : float or array_like, optional
        By default, the call levels.
    memory : bool
        Whether a coupon also pays those that were missed before it.
    knock_in : float, optional
        The put is knocked in at or below this level. By default there is no put.
    knock_in_fixings : array_like, optional
        When that level is watched. By default, at the maturity only.
    """

    fixings: Any
    _: KW_ONLY
    strike: float | None = None
    call_levels: Any = 1.0
    coupon: float = 0.0
    coupon_levels: Any = None
    memory: bool = False
    knock_in: float | None = None
    knock_in_fixings: Any = None
    maturity: Any = field(init=False)

    is_hard_to_hedge = True

    def __post_init__(self) -> None:
        check.assign(self, maturity=read_schedule("fixings", self.fixings)[-1])
        check_terms(self)
        check.instance("memory", self.memory, bool)
        check.assign(self, coupon=check.real("coupon", self.coupon, 0))
        if self.coupon > _SUSPECT_COUPON:
            coupon = self.coupon
            check.warn(f"coupon = {coupon:g} is {coupon:.0%}; {coupon:g}% is {coupon / 100:g}")
        if self.strike is not None:
            check.assign(self, strike=check.positive("strike", self.strike))
        if self.knock_in is not None:
            what = "knock_in (a share of the strike: 0.6 for 60%)"
            check.assign(self, knock_in=check.positive(what, self.knock_in, 2))
        elif self.knock_in_fixings is not None:
            raise check.InputError("knock_in_fixings need a level to watch; give knock_in")
        for name in ("call_levels", "coupon_levels"):
            if (levels := getattr(self, name)) is not None:
                check.assign(self, **{name: self._checked_levels(name, levels)})

    def _checked_levels(self, name: str, levels: Any) -> tuple[float, ...]:
        given = list(levels) if np.iterable(levels) and not isinstance(levels, str) else [levels]
        if len(given) not in (1, len(self.fixings)):
            raise check.InputError(
                f"{name} has {len(given)} levels for {len(self.fixings)} fixings; give one for "
                "all, or one for each"
            )
        what = f"{name} (a share of the strike: 1 for 100%)"
        return tuple(
            level if level == np.inf else check.real(what, level, 0, 10) for level in given
        )

    def _by_fixing(self) -> tuple[Floats, Floats]:
        """Return the call level and the coupon level of the spot at every fixing."""
        shares = (self.call_levels, self.coupon_levels or self.call_levels)
        # Finite bounds keep the logarithms finite.
        calls, coupons = (
            np.clip(np.broadcast_to(s, len(self.fixings)), 1e-30, 1e30) for s in shares
        )
        return calls * (self.strike or 1), coupons * (self.strike or 1)

    @property
    def _watched(self) -> tuple[float, ...]:
        """The times at which the knock-in level is watched."""
        return () if self.knock_in is None else self.knock_in_fixings or (self.maturity,)

    def _closes(self, history: History) -> Past:
        if self.strike is None and min(self.fixings[:1] + self._watched[:1]) < 0:
            raise check.InputError("an autocallable that has begun needs strike, its first spot")
        for time, level in zip(past_of(self.fixings), self._by_fixing()[0], strict=False):
            if history.today and history.at(np.array([time])).closes[0] >= level:
                day = date_after(history.today, time)
                raise Ended(Ending.CALLED, f"expired: it was called on {day}")
        return history.at(np.union1d(past_of(self.fixings), past_of(self._watched)))

    def begun_in(self, market: Market) -> Self:
        return self._with(strike=self.strike or market.close)

    def early_payment_times(self) -> tuple[Any, ...]:
        return tuple(self.fixings[:-1])

    def paid_today(self, close: float) -> float:
        today = len(past_of(self.fixings))
        is_called, has_coupon = (
            close >= (1 - _TIE_BREAK) * row[today] for row in self._by_fixing()
        )
        return float(is_called + has_coupon * self.coupon * (1 + self.memory * self._missed()))

    def _missed(self) -> int:
        """Return the number of past coupons since the last that was paid."""
        closes = self._past_closes(self.fixings)
        last_paid = np.flatnonzero(closes >= self._by_fixing()[1][: len(closes)]).max(initial=-1)
        return int(len(closes) - 1 - last_paid)

    def in_market(self, market: BumpedMarket) -> Priceable:
        return self._with(strike=market.todays_fixing) if self.strike is None else self

    def needs(self, *, conditioned: bool) -> Needs:
        times = np.union1d(future_of(self.fixings), future_of(self._watched))
        return Needs(tuple(times), integrals=conditioned)

    def key_times(self) -> tuple[float, ...]:
        return tuple(future_of(self.fixings))

    def levels(self) -> list[float]:
        return [self._first_spot * share for share in (1, self.knock_in) if share]

    def natural_size(self, spot: float, swap_vol: float) -> float:
        return 1.0

    def details(self, value: float, extras: Floats) -> dict[str, Any]:
        details: dict[str, Any] = {"call_probabilities": tuple(np.clip(extras, 0, 1).tolist())}
        level = (self.knock_in or 0) * self._first_spot
        knocks = np.isin(self._past.times, self._watched) & (self._past.closes <= level)
        if knocks.any():
            details["knocked_in"] = f"on {self._past.dates[knocks.argmax()]}"
        return details

    def _past_closes(self, times: tuple[float, ...]) -> Floats:
        return np.asarray(self._past.closes[np.isin(self._past.times, times)])

    def value_on(self, paths: MarketPaths) -> Payoff:
        """Return the sum of the note's payments, each times the chance that it is made.

        The chances are conditional on all but one normal, as `conditioning` explains. Every event
        is that this normal is under some limit, so the chance that several happen is the least of
        their chances. Without conditioning, each chance is 0 or 1.
        """
        arrays = paths.arrays
        times = future_of(self.fixings)
        call_levels, coupon_levels = (levels[-len(times) :] for levels in self._by_fixing())
        uncalled = _chances_under(paths, times, call_levels, -_TIE_BREAK)
        alive = arrays.scan("minimum", 1.0, uncalled)  # before each fixing, and after the last
        called = alive[:-1, :] - alive[1:, :]
        never_called = arrays.widened(alive[-1:, :])
        values = _paid(paths, paths.growths(times), called) + never_called
        if self.coupon:
            unpaid = uncalled
            if self.coupon_levels is not None:
                unpaid = _chances_under(paths, times, coupon_levels, -_TIE_BREAK)
            values = values + self.coupon * self._coupons(paths, alive[:-1, :], unpaid)
        values = values - self._put(paths, never_called)
        controls = (
            *hedges(paths, times, self._held(paths, times, call_levels), self._first_spot),
            *paths.vanilla_controls(self._first_spot * (self.knock_in or 1), -1),
        )
        return Payoff(values, controls, (called,))

    @property
    def _first_spot(self) -> float:
        assert self.strike is not None
        return self.strike

    def _held(self, paths: MarketPaths, times: Floats, call_levels: Floats) -> Array:
        """Return 1 for each period in which the path, with no conditioning, is not yet called."""
        heights = paths.log_moneyness(times, call_levels)
        return still_alive(paths, paths.arrays.xp.astype(heights >= 0, heights.dtype))[:-1, :]

    def _coupons(self, paths: MarketPaths, alive: Array, unpaid: Array) -> Array:
        """Return the number of coupons, each grown from its payment to the maturity."""
        arrays = paths.arrays
        xp = paths.arrays.xp
        growths = paths.growths(future_of(self.fixings))
        if not self.memory:
            return _paid(paths, growths, xp.maximum(alive - unpaid, 0.0))
        missed = self._missed()
        count = len(growths)
        total = 0.0
        chances = xp.concat([alive, unpaid])
        # A row is a fixing and a lag. Going down a fixing's lags, `owed` is the chance that the
        # note is alive and that the coupon from so many fixings back is still unpaid.
        for some in Pieces(range(count), max(_MOST_PAIRS // count, 1)):
            fixings, lags = np.nonzero(np.array(some)[:, None] >= np.arange(count))
            fixings += some.start
            limits = arrays.rows(chances, np.where(lags, count + fixings - lags, fixings))
            restarts = arrays.column(np.where(lags, -np.inf, np.inf), limits)
            owed = arrays.scan("clip", 1.0, restarts, limits)[1:, :]
            weights = growths[fixings] * (1 + missed * (lags == fixings))
            paid = xp.maximum(owed - arrays.rows(unpaid, fixings), 0.0)
            total = total + _paid(paths, weights, paid)
        return total

    def _put(self, paths: MarketPaths, never_called: Array) -> Array | float:
        """Return the payoff of the put, which needs the note to be knocked in and never called."""
        if self.knock_in is None:
            return 0.0
        arrays = paths.arrays
        xp = paths.arrays.xp
        end = np.array([self.maturity])
        level = self.knock_in * self._first_spot
        chance = never_called
        if not (self._past_closes(self._watched) <= level).any():
            if not len(times := future_of(self._watched)):
                return 0.0
            knocked = _chances_under(paths, times, level, _TIE_BREAK, at_any=True)
            chance = xp.minimum(chance, arrays.widened(knocked))
        last = paths.spots(end)
        if at_end := paths.orthogonal_factor(end):
            last = last * redrawn_growth(arrays, at_end, chance, tail=-1)
        return chance * xp.maximum(1 - last / self._first_spot, 0.0)


def _chances_under(
    paths: MarketPaths, times: Floats, levels: Floats | float, tie: float, *, at_any: bool = False
) -> Array:
    """Return the chance that the spot is under its level at each time, or at any of them.

    `tie` is added to the log of the level, so its sign says whether a spot at the level is under
    it.
    """
    arrays = paths.arrays
    xp = paths.arrays.xp
    room = tie - paths.log_moneyness(times, levels)
    factor = paths.orthogonal_factor(times)
    distance = room if factor is None else distance_to_crossing(arrays, room, factor, 1)
    if at_any:
        distance = xp.max(distance, axis=0, keepdims=True)
    if factor is None:
        return xp.astype(distance > 0, distance.dtype)
    return chance_under(arrays, distance + xp.astype(factor.normal, distance.dtype))


def _paid(paths: MarketPaths, amounts: Floats, chances: Array) -> Array:
    """Return the sum over the fixings of each amount times its chance, in float64."""
    return paths.arrays.widened(paths.arrays.weighted(amounts[None], chances))
