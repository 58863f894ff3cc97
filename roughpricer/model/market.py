"""Spot, forwards and discount factors."""

import copy
from dataclasses import InitVar, dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._times import all_in_years, checked_date

_SUSPECT_RATE = 0.5
_CASH_DIVIDENDS = "for cash dividends, give the forwards net of them to Market.from_forwards"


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

    Attributes
    ----------
    maturities, forwards, discounts : tuple of float
        The quotes given to `from_forwards`; otherwise empty.

    Notes
    -----
    `shifted` and `dataclasses.replace` both keep quoted curves: a new spot scales the forwards, and
    a new rate or dividend moves the curves in parallel.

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
    #: `replace` passes this on, where it would drop the three fields that are not arguments.
    _quoted: InitVar["Market | None"] = None

    def __post_init__(self, _quoted: "Market | None") -> None:
        check.assign(self, spot=check.positive("spot", self.spot))
        if self.date is not None:
            check.assign(self, date=checked_date("date", self.date))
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
            times = np.array(_quoted.maturities)
            rate_shift = self.rate - _quoted.rate
            growth = np.exp((rate_shift - self.dividend + _quoted.dividend) * times)
            self._take_quotes(
                times,
                _quoted.forwards * growth * (self.spot / _quoted.spot),
                _quoted.discounts * np.exp(-rate_shift * times),
            )

    def _take_quotes(self, maturities: Floats, forwards: Floats, discounts: Floats) -> None:
        check.assign(
            self,
            maturities=tuple(maturities.tolist()),
            forwards=tuple(forwards.tolist()),
            discounts=tuple(discounts.tolist()),
        )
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

        Returns
        -------
        Market
        """
        market = cls(spot, date=date)
        times = check.reals(
            "maturities", all_in_years("maturities", maturities, market.date), 0, low_open=True
        )
        levels = check.reals("forwards", forwards, 0, low_open=True)
        factors = np.ones_like(times) if discounts is None else discounts
        factors = check.reals("discounts", factors, 0, 2, low_open=True)
        check.same_length("maturities", check.increasing("maturities", times), "forwards", levels)
        check.same_length("maturities", times, "discounts", factors)
        rate = float(-np.log(factors[-1]) / times[-1]) + 0.0
        check.assign(
            market,
            rate=rate,
            dividend=rate - float(np.log(levels[-1] / market.spot) / times[-1]),
        )
        market._take_quotes(times, levels, factors)
        return market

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

    def forward(self, maturity: Any) -> Any:
        """Return the forward to `maturity`: a float, or an array for an array."""
        return self._curve(maturity, self.spot, self.forwards, self.rate - self.dividend)

    def discount(self, maturity: Any) -> Any:
        """Return the discount factor to `maturity`: a float, or an array for an array."""
        return self._curve(maturity, 1.0, self.discounts, -self.rate)

    def _curve(self, maturity: Any, start: float, quotes: tuple[float, ...], growth: float) -> Any:
        time = np.asarray(all_in_years("maturity", maturity, self.date), dtype=np.float64)
        knots = np.array([0.0, *self.maturities])
        quoted = np.interp(time, knots, np.log(np.array([start, *quotes]) / start))
        return start * np.exp(quoted + growth * np.maximum(time - knots[-1], 0))


def market_fields(market: Market) -> dict[str, Any]:
    """Return a market as plain values, for JSON."""
    names = ("spot", "rate", "dividend", "maturities", "forwards", "discounts")
    dated = {"date": market.date.isoformat()} if market.date else {}
    return {name: getattr(market, name) for name in names} | dated


def checked_market(market: object) -> Market:
    """Return the user's market, or the default one."""
    return Market() if market is None else check.instance("market", market, Market)
