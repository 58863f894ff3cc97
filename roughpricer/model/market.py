"""Spot, forwards and discount factors."""

import copy
import datetime
import math
from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._times import (
    Time,
    all_in_years,
    as_moment,
    checked_date,
    checked_time_of_day,
    in_years,
)
from roughpricer.model.bergomi import checked_maturity
from roughpricer.model.dividends import Dividends, checked_dividends
from roughpricer.model.origin import origin_of, with_origin, with_origin_rolled

AnyMarket = TypeVar("AnyMarket", bound="Market")

#: A rate or a yield beyond this gets a warning, as it is probably in percent.
_SUSPECT_RATE = 0.5
#: Fixed-point passes that add cash dividends back to quoted forwards. Each cuts the miss by about
#: the dividends' share of the spot, so these reach rounding even where that share is a half.
_PASSES = 60
_CASH_DIVIDENDS = "give cash dividends as cash_dividends={date: amount}, to Market or from_forwards"


@dataclass(frozen=True)
class Market:
    """The underlying's spot, forwards and discount factors.

    Rates compound continuously. Time is in years, ACT/365.

    Parameters
    ----------
    spot : float
        Today's price of the underlying.
    rate : float
        The interest rate: 0.05 for 5%.
    dividend : float
        The dividend yield.
    date : date, optional
        The valuation date. With it, a date may be given wherever a time is taken.
    cash_dividends : mapping, optional
        Amounts by ex-date or time. Those up to a contract's maturity are held in escrow, and the
        model moves the rest of the spot. Those of today or earlier are ignored.
    time_of_day : datetime.time or str, optional
        The time of the valuation, such as "12:00". It may also be given as a part of `date`.
        It matters only for maturities and fixings that have a time of day too.

    Attributes
    ----------
    maturities, forwards, discounts : tuple of float
        The quotes given to `from_forwards`; otherwise empty.
    close : float
        What today's fixings and barriers see. It is the spot, unless `read_quotes` replaced a
        file's stale spot: then it is the file's, until the spot or the date is changed.

    Notes
    -----
    `shifted` and `dataclasses.replace` both keep quoted curves: a new spot scales the forwards, and
    a new rate or dividend moves the curves in parallel. New cash dividends leave them as quoted.

    Examples
    --------
    >>> round(float(Market(spot=100, rate=0.05, dividend=0.02).forward(2.0)), 4)
    106.1837
    """

    spot: float = 1.0
    rate: float = 0.0
    dividend: float = 0.0
    maturities: tuple[float, ...] = field(default=(), init=False)
    forwards: tuple[float, ...] = field(default=(), init=False)
    discounts: tuple[float, ...] = field(default=(), init=False)
    date: Any = None
    cash_dividends: Any = ()
    time_of_day: Any = None
    _close: float | None = field(default=None, init=False, repr=False)
    #: The log of the level that quoted forwards start from, over the spot. The two differ if they
    #: were not taken at one moment, and that is no carry.
    _gap: float = field(default=0.0, init=False, repr=False)
    #: A copy of a market that has quoted curves. `dataclasses.replace` drops the fields that are
    #: not arguments but passes this on, so the new market can rebuild its curves from it.
    _quoted: InitVar["Market | None"] = None
    _dividends = Dividends.of((), None)
    #: The quoted forwards as they would be with no cash dividends.
    _gross_forwards = tuple[float, ...]()

    def __post_init__(self, _quoted: "Market | None") -> None:
        check.assign(self, spot=check.positive("spot", self.spot))
        if self.date is not None:
            if isinstance(now := as_moment(self.date), datetime.datetime):
                check.assign(self, time_of_day=now.timetz())
            check.assign(self, date=checked_date("date", self.date))
        if self.time_of_day is not None:
            check.assign(self, time_of_day=checked_time_of_day("time_of_day", self.time_of_day))
        pairs = checked_dividends(self.cash_dividends)
        check.assign(self, cash_dividends=pairs, _dividends=Dividends.of(pairs, now_of(self)))
        if np.iterable(self.dividend) and not isinstance(self.dividend, str):
            raise check.InputTypeError(
                f"dividend is a yield, got {check.shown(self.dividend)}; {_CASH_DIVIDENDS}"
            )
        for name in ("rate", "dividend"):
            value = check.real(name, getattr(self, name), -100, 100)
            check.assign(self, **{name: value})
            if abs(value) > _SUSPECT_RATE:
                hint = f"; {_CASH_DIVIDENDS}" if name == "dividend" else ""
                check.warn(
                    f"{name} = {value:g} is {value:.0%} a year; {value:g}% is {value / 100:g}{hint}"
                )
        if _quoted is not None:
            self._inherit_curves(_quoted)
        self.forward(self._dividends.times)  # refuses dividends that exceed the spot

    def _inherit_curves(self, quoted: "Market") -> None:
        """Take another market's quoted curves, moved to this one's spot, rate and yield."""
        times = np.array(quoted.maturities)
        rate_shift = self.rate - quoted.rate
        growth = np.exp((rate_shift - self.dividend + quoted.dividend) * times)
        gross = quoted._gross_forwards * growth * (self.spot / quoted.spot)
        check.assign(self, _origin=getattr(quoted, "_origin", None), _gap=quoted._gap)
        if (self.spot, self.date) == (quoted.spot, quoted.date):
            check.assign(self, _close=quoted._close)
        self._store_as_tuples(maturities=times, _gross_forwards=gross, forwards=gross)
        forwards = gross * quoted._dividends.share_left(times, partial(gross_forward, self))
        self._take_quotes(times, forwards, quoted.discounts * np.exp(-rate_shift * times))

    @property
    def close(self) -> float:
        """The level of today's fixings."""
        return self._close or self.spot

    def _store_as_tuples(self, **arrays: Floats) -> None:
        check.assign(self, **{name: tuple(array.tolist()) for name, array in arrays.items()})

    def _take_quotes(self, maturities: Floats, forwards: Floats, discounts: Floats) -> None:
        """Store quoted curves, and solve for their forwards with no cash dividends."""
        self._store_as_tuples(maturities=maturities, forwards=forwards, discounts=discounts)
        self._store_as_tuples(_gross_forwards=forwards)
        for _ in range(_PASSES if self.cash_dividends else 0):
            owed = 1 - self._dividends.share_left(
                maturities, partial(gross_forward, self), strict=False
            )
            self._store_as_tuples(_gross_forwards=forwards + owed * np.array(self._gross_forwards))
        snapshot = copy.copy(self)
        check.assign(snapshot, _quoted=None)
        check.assign(self, _quoted=snapshot)

    @classmethod
    def from_forwards(
        cls,
        spot: float,
        maturities: Any,
        forwards: ArrayLike,
        discounts: ArrayLike | None = None,
        *,
        date: Any = None,
        cash_dividends: Any = (),
    ) -> Self:
        """Build a market from quoted forwards.

        Logarithms are interpolated linearly. Past the last maturity the average rates up to it
        continue, and these are the result's `rate` and `dividend`.

        Parameters
        ----------
        spot : float
            Today's price of the underlying.
        maturities : array_like
            Increasing times after today: years, tenors or dates.
        forwards : array_like
            The forward to each maturity.
        discounts : array_like, optional
            The discount factor to each maturity; 1 if left out.
        date : date, optional
            The valuation date.
        cash_dividends : mapping, optional
            The forwards are already net of these. They say how much of the spot is in escrow.

        Returns
        -------
        Market
        """
        market = cls(spot, date=date, cash_dividends=cash_dividends)
        return with_curves(market, maturities, forwards, discounts)

    def shifted(self, *, spot: float = 0.0, rate: float = 0.0, dividend: float = 0.0) -> Self:
        """Return a market that has moved, with the shapes of its curves kept.

        Parameters
        ----------
        spot : float
            A relative move of the spot and all forwards: -0.1 for a fall of 10%.
        rate, dividend : float
            Added to the rates at every maturity: 0.01 for one point.

        Returns
        -------
        Market
        """
        move = check.real(
            "the spot's relative move (-0.1 is a fall of 10%)", spot, -1, 10, low_open=True
        )
        return replace(
            self,
            spot=self.spot * (1 + move),
            rate=self.rate + check.real("rate", rate),
            dividend=self.dividend + check.real("dividend", dividend),
        )

    def rolled(self, date: Any) -> Self:
        """Return the market on a later day, with the forward to each date held.

        The new spot is that day's forward. ``replace(market, date=...)`` would hold them by time
        to maturity instead.

        Parameters
        ----------
        date : date
            It may have a time of day.

        Returns
        -------
        Market
        """
        later = type(self)(date=date)
        elapsed = check.real(
            "the years to the new date", in_years("date", now_of(later), now_of(self)), 0
        )
        if not elapsed:
            return replace(self, date=later.date, time_of_day=later.time_of_day)
        spot = float(self.forward(elapsed))
        discount = float(self.discount(elapsed))
        cash = [
            (time - elapsed, amount)
            for time, amount in zip(*self._dividends, strict=True)
            if time > elapsed
        ]
        if not self.maturities:
            return type(self)(spot, self.rate, self.dividend, date, cash)
        times = np.array(
            [time for time in self.maturities if time > elapsed + 1e-9] or [elapsed + 1]
        )
        curves = self.forward(times), self.discount(times) / discount
        later = self.from_forwards(spot, times - elapsed, *curves, date=date, cash_dividends=cash)
        return with_origin_rolled(later, self, elapsed)

    def forward(self, maturity: Any) -> Any:
        """Return the forward to `maturity`: a float, or an array for an array."""
        time = self._years(maturity)
        gross = partial(gross_forward, self)
        forwards = gross(time) * self._dividends.share_left(time, gross)
        return np.where(time > 0, forwards, self.spot)[()]

    def discount(self, maturity: Any) -> Any:
        """Return the discount factor to `maturity`: a float, or an array for an array."""
        return _log_linear(self._years(maturity), self.maturities, 1.0, self.discounts, -self.rate)

    def _years(self, maturity: Any) -> Floats:
        return np.asarray(maturities_in(self, "maturity", maturity), dtype=np.float64)


def with_curves(
    flat: AnyMarket,
    maturities: Any,
    forwards: ArrayLike,
    discounts: ArrayLike | None,
    *,
    close: float | None = None,
    gap: float = 0.0,
) -> AnyMarket:
    """Return a market with quoted curves, and the spot, time and cash dividends of `flat`."""
    years = all_in_years("maturities", maturities, now_of(flat))
    times = check.reals("maturities", years, 0, low_open=True)
    levels = check.reals("forwards", forwards, 0, low_open=True)
    factors = np.ones_like(times) if discounts is None else discounts
    factors = check.reals("discounts", factors, 0, 2, low_open=True)
    check.same_length("maturities", check.increasing("maturities", times), "forwards", levels)
    check.same_length("maturities", times, "discounts", factors)
    rate = float(-np.log(factors[-1]) / times[-1]) + 0.0
    carry = float((np.log(levels[-1] / flat.spot) - gap) / times[-1])
    market = copy.copy(flat)
    check.assign(market, rate=rate, dividend=rate - carry, _gap=gap)
    check.assign(market, _close=None if close == flat.spot else close)
    market._take_quotes(times, levels, factors)
    return market


def with_close_of(quoted: Market, market: Market, *, with_gap: bool) -> Market:
    """Return `market` with the origin and close of `quoted`, and its gap too if asked."""
    kept = with_origin(market, origin_of(quoted))
    check.assign(kept, _close=quoted._close, _gap=quoted._gap * with_gap)
    return kept


def _log_linear(
    time: Any, ends: Sequence[float], start: float, quotes: Sequence[float], growth: float
) -> Any:
    """Interpolate a quoted curve's log linearly from `start`, and extend it at `growth` a year."""
    knots = np.array([0.0, *ends])
    quoted = np.interp(time, knots, np.log(np.array([start, *quotes]) / start))
    return start * np.exp(quoted + growth * np.maximum(time - knots[-1], 0))


def pure_yield(market: Market) -> float:
    """Return the dividend yield less the cash dividends, which a quoted market's includes."""
    if not (gross := market._gross_forwards):
        return market.dividend
    return market.dividend - math.log(gross[-1] / market.forwards[-1]) / market.maturities[-1]


def gross_forward(market: Market, time: Any) -> Any:
    """Return the forward as it would be with no cash dividends. At time 0 it includes the gap."""
    start = market.spot * math.exp(market._gap)
    growth = market.rate - pure_yield(market)
    return _log_linear(time, market.maturities, start, market._gross_forwards, growth)


def maturities_in(market: Market, name: str, times: Any) -> Any:
    """Return one maturity or a sequence in years. A listed date is the moment that it settles."""
    return all_in_years(name, times, now_of(market), origin_of(market).listings.years)


def maturity_in(market: Market, time: Time) -> float:
    """Return one maturity in years, as `maturities_in` reads it, and refuse one that is past."""
    return checked_maturity(time, today=now_of(market), read=origin_of(market).listings.years)


def now_of(market: Market) -> datetime.date | None:
    """Return the valuation date, with its time of day if it has one."""
    if market.date is None or market.time_of_day is None:
        return cast("datetime.date | None", market.date)
    return datetime.datetime.combine(market.date, market.time_of_day)


def market_fields(market: Market) -> dict[str, Any]:
    """Return a market as plain values, for JSON."""
    names = ("spot", "rate", "dividend", "maturities", "forwards", "discounts")
    values = {name: getattr(market, name) for name in names}
    if market.close != market.spot:
        values["close"] = market.close
    if market.cash_dividends:
        values["cash_dividends"] = np.column_stack(market._dividends).tolist()
    return values | ({"date": now.isoformat()} if (now := now_of(market)) else {})


_DEFAULT_MARKET = Market()


def checked_market(market: object) -> Market:
    """Return the user's market, or the default one."""
    return _DEFAULT_MARKET if market is None else check.instance("market", market, Market)
