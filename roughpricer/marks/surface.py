"""`Marks`, the marked surface, from which any European is read with no simulation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from roughpricer import _checks as check
from roughpricer._arrays import Flags, Floats, ReadOnlyArrays
from roughpricer._parallel import once
from roughpricer.marks.quantiles import STANDARD, ScoreGrid
from roughpricer.model import black
from roughpricer.model.curve import Curve, cell_variances
from roughpricer.statistics.status import EXTRAPOLATED, IMPRECISE, OK

#: A maturity or a strike that is within this share of a quoted one counts as quoted.
_NEAR = 1e-3
#: A quote with no bid and ask has given way if the marks miss it by over a quarter of a vol point.
_FAR_FROM_MID = 0.0025
GAVE_WAY = f"{IMPRECISE}: the marks gave way to quotes that they cannot all reach; see Fit.marks()"


def has_spread(quotes: NDArray[Any]) -> Flags:
    """Return which quotes have a bid or an ask."""
    return np.asarray(np.isfinite(quotes["bid_vol"]) | np.isfinite(quotes["ask_vol"]))


class Reading(NamedTuple):
    """Options that have been read from the marks, on a forward of 1."""

    prices: Floats  # of those that are out of the money
    scores: Floats  # the normal score of the chance of ending below the strike
    vols: Floats


@dataclass(frozen=True, eq=False)
class Marks(ReadOnlyArrays):
    """The distribution of S / F at each quoted expiry and some later times, by its quantiles.

    Between those times the quantiles are blended, so that the variance at the money grows as the
    integral of xi does.
    """

    xi: Curve
    maturities: Floats
    quantiles: Floats  # (maturities, scores)
    quotes: NDArray[Any]  # the rows of `Quotes.to_frame` that it was built from
    grid: ScoreGrid = STANDARD

    def _clock(self, times: Floats) -> Floats:
        """Return the integral of xi up to each time, which is the clock that blends expiries."""
        order = np.argsort(times)
        return np.cumsum(cell_variances(self.xi, np.append(0.0, times[order])))[np.argsort(order)]

    @once
    def _from_today(self) -> tuple[Floats, Floats, Floats]:
        """The clock, the quantiles and the shortfalls at the median, with today's first."""
        quantiles = np.vstack([np.ones(len(self.grid.scores)), self.quantiles])
        return (
            np.append(0.0, self._clock(self.maturities)),
            quantiles,
            (quantiles - 1) @ self.grid.to_shortfalls[:, self.grid.median],
        )

    def at(self, maturities: Floats) -> Floats:
        """Return the quantiles, with a row for each maturity.

        The shortfall at the median is about proportional to the total vol at the money. So the
        weight of the blend is the one that makes its square linear in the clock.
        """
        if maturities.max() > self.maturities[-1]:
            raise check.InputError(
                f"maturity {maturities.max():.4g} is past the end of the marked surface, at "
                f"{self.maturities[-1]:.4g} years; use the fit's bare model"
            )
        clock, quantiles, widths = self._from_today
        before = np.searchsorted(self.maturities, maturities)
        shares = np.clip((self._clock(maturities) - clock[before]) / np.diff(clock)[before], 0, 1)
        low, high = widths[before], widths[before + 1]
        wanted = np.sqrt(low**2 + shares * (high**2 - low**2))
        weights = np.where(shares < 1, shares * (high + low) / (wanted + low), 1)[:, None]
        return np.asarray((1 - weights) * quantiles[before] + weights * quantiles[before + 1])

    def read(self, maturities: Any, log_strikes: Floats) -> Reading:
        """Return options by maturity and log-strike, which broadcast against each other."""
        times, logs = np.broadcast_arrays(np.asarray(maturities, float), log_strikes)
        distinct, rows = np.unique(times.ravel(), return_inverse=True)
        quantiles = self.at(distinct)
        # Where a price is too small for a float, the vol goes on flat.
        lowest = np.maximum(quantiles[:, 1], quantiles[:, 0] * (1 + 1e-6))
        strikes = np.clip(np.exp(logs.ravel()), lowest[rows], quantiles[rows, -2])
        prices, scores = self.grid.options(quantiles, rows, strikes)
        vols = black.implied_vols(prices, np.log(strikes), times.ravel())
        return Reading(*(part.reshape(logs.shape) for part in (prices, scores, vols)))

    def strips(self, maturities: Floats) -> Floats:
        """Return the total variance that each maturity's options replicate."""
        return self.grid.strips(self.at(maturities))

    def strikes_at(self, maturities: Floats, scores: Floats) -> Floats:
        """Return K / F at some normal scores, with a row for each maturity."""
        return np.array([np.interp(scores, self.grid.scores, row) for row in self.at(maturities)])

    @once
    def _quoted_ranges(self) -> Floats:
        times, first = np.unique(self.quotes["maturity"], return_index=True)
        logs = self.quotes["log_strike"]
        return np.array([times, np.minimum.reduceat(logs, first), np.maximum.reduceat(logs, first)])

    @once
    def misses(self) -> Floats:
        """How far the marked vol is above each quote's ask, or below its bid; and otherwise 0."""
        quotes = self.quotes
        vols = self.read(quotes["maturity"], quotes["log_strike"]).vols
        leeway = np.where(has_spread(quotes), np.nan, _FAR_FROM_MID)
        bids = np.fmin(quotes["bid_vol"], quotes["vol"] - leeway)
        asks = np.fmax(quotes["ask_vol"], quotes["vol"] + leeway)
        return np.asarray(np.fmax(vols - asks, 0) - np.fmax(bids - vols, 0))

    @once
    def _in_doubt(self) -> Floats:
        """1 for a quote that gave way, and for the rest of an expiry where most did; else 0."""
        _, rows = np.unique(self.quotes["maturity"], return_inverse=True)
        is_mostly = np.bincount(rows, self.misses != 0) > np.bincount(rows) / 2
        return np.asarray((self.misses != 0) | is_mostly[rows], float)

    def between_quotes(self, values: Floats, maturities: Floats, log_strikes: Floats) -> Floats:
        """Interpolate a value of each quote linearly, in the strike and then in the maturity."""
        times = self._quoted_ranges[0]
        quotes = self.quotes
        total = np.zeros(log_strikes.shape)
        for time in np.unique(quotes["maturity"][values != 0]):
            own = quotes["maturity"] == time
            by_strike = np.interp(log_strikes, quotes["log_strike"][own], values[own])
            total += np.interp(maturities, times, times == time) * by_strike
        return total

    def statuses(self, maturities: Any, log_strikes: Floats | None = None) -> NDArray[np.object_]:
        """Return each option's status, which is "ok" where sound quotes surround it.

        With no strikes, only a maturity past the last quoted expiry counts against it.
        """
        times, lowest, highest = self._quoted_ranges
        when, logs = np.broadcast_arrays(maturities, 0.0 if log_strikes is None else log_strikes)
        status = np.full(when.shape, OK, dtype=object)
        if log_strikes is not None:
            status[self.between_quotes(self._in_doubt, when, logs) > _NEAR] = GAVE_WAY
            margin = _NEAR * np.interp(when, times, highest - lowest) + 1e-12
            beyond = (logs < np.interp(when, times, lowest) - margin) | (
                logs > np.interp(when, times, highest) + margin
            )
            status[beyond] = f"{EXTRAPOLATED}: beyond the quoted strikes"
            status[when < times[0] * (1 - _NEAR)] = (
                f"{EXTRAPOLATED}: before the first quoted expiry"
            )
        status[when > times[-1] * (1 + _NEAR)] = f"{EXTRAPOLATED}: past the last quoted expiry"
        return status
