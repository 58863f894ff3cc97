"""Spot, forwards and discount factors."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from roughpricer import _checks as check

_SUSPECT_RATE = 0.5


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

    Attributes
    ----------
    maturities, forwards, discounts : tuple of float
        The quotes given to `from_forwards`; otherwise empty.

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

    def __post_init__(self) -> None:
        check.assign(self, spot=check.positive("spot", self.spot))
        for name in ("rate", "dividend"):
            value = check.real(name, getattr(self, name), -100, 100)
            check.assign(self, **{name: value})
            if abs(value) > _SUSPECT_RATE:
                check.warn(
                    f"{name} = {value:g} is {value:.0%} a year; {value:g}% is {value / 100:g}"
                )

    @classmethod
    def from_forwards(
        cls,
        spot: float,
        maturities: ArrayLike,
        forwards: ArrayLike,
        discounts: ArrayLike | None = None,
    ) -> Self:
        """Build a market from quoted forwards.

        Logarithms are interpolated linearly. Past the last maturity the average rates up to it
        continue, and these are the result's `rate` and `dividend`.

        Parameters
        ----------
        spot : float
            Today's price of the underlying.
        maturities : array_like
            Increasing, positive times in years.
        forwards : array_like
            The forward to each maturity.
        discounts : array_like, optional
            The discount factor to each maturity; 1 if left out.

        Returns
        -------
        Market
        """
        times = check.reals("maturities", maturities, 0, low_open=True)
        levels = check.reals("forwards", forwards, 0, low_open=True)
        factors = np.ones_like(times) if discounts is None else discounts
        factors = check.reals("discounts", factors, 0, 2, low_open=True)
        check.same_length("maturities", check.increasing("maturities", times), "forwards", levels)
        check.same_length("maturities", times, "discounts", factors)
        market = cls(spot)
        rate = float(-np.log(factors[-1]) / times[-1]) + 0.0
        check.assign(
            market,
            rate=rate,
            dividend=rate - float(np.log(levels[-1] / market.spot) / times[-1]),
            maturities=tuple(times.tolist()),
            forwards=tuple(levels.tolist()),
            discounts=tuple(factors.tolist()),
        )
        return market

    def forward(self, maturity: ArrayLike) -> Any:
        """Return the forward to `maturity`: a float, or an array for an array."""
        return self._curve(maturity, self.spot, self.forwards, self.rate - self.dividend)

    def discount(self, maturity: ArrayLike) -> Any:
        """Return the discount factor to `maturity`: a float, or an array for an array."""
        return self._curve(maturity, 1.0, self.discounts, -self.rate)

    def _curve(
        self, maturity: ArrayLike, start: float, quotes: tuple[float, ...], growth: float
    ) -> Any:
        time = np.asarray(maturity, dtype=np.float64)
        knots = np.array([0.0, *self.maturities])
        quoted = np.interp(time, knots, np.log(np.array([start, *quotes]) / start))
        return start * np.exp(quoted + growth * np.maximum(time - knots[-1], 0))


def checked_market(market: object) -> Market:
    """Return the user's market, or the default one."""
    return Market() if market is None else check.instance("market", market, Market)
