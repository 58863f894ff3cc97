"""Reading the marked surface, which needs no simulation."""

import datetime
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from roughpricer import _checks as check
from roughpricer._arrays import Floats, ReadOnlyArrays
from roughpricer._parallel import once
from roughpricer._times import as_date
from roughpricer.marks.quantiles import MIDDLE, SCORES, TO_SPREADS, options
from roughpricer.model import black
from roughpricer.model.curve import Curve, cell_variances
from roughpricer.statistics.status import EXTRAPOLATED, OK

#: A maturity or a strike this close to a quoted one, as a share of it, is that one.
_NEAR = 1e-3


class Reading(NamedTuple):
    """Options on a forward of 1."""

    prices: Floats  # of those that are out of the money
    scores: Floats  # the normal score of the chance of ending below the strike
    vols: Floats


@dataclass(frozen=True, eq=False)
class Marks(ReadOnlyArrays):
    """The law of S / F at each quoted expiry, and at some later times.

    Between them the quantiles are blended, so that the variance at the money grows as xi's does.
    """

    xi: Curve
    maturities: Floats
    quantiles: Floats  # (maturities, scores)
    quotes: NDArray[Any]  # the rows of `Quotes.to_frame` that it was built from

    def _clock(self, times: Floats) -> Floats:
        order = np.argsort(times)
        return np.cumsum(cell_variances(self.xi, np.append(0.0, times[order])))[np.argsort(order)]

    @once
    def _from_today(self) -> tuple[Floats, Floats, Floats]:
        """The clock, the quantiles and the squared spreads at the median, with today's first."""
        quantiles = np.vstack([np.ones(len(SCORES)), self.quantiles])
        return (
            np.append(0.0, self._clock(self.maturities)),
            quantiles,
            (quantiles - 1) @ TO_SPREADS[:, MIDDLE],
        )

    def at(self, maturities: Floats) -> Floats:
        """Return the quantiles, with a row for each maturity."""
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
        weights = (shares * (high + low) / (wanted + low))[:, None]
        return np.asarray((1 - weights) * quantiles[before] + weights * quantiles[before + 1])

    def read(self, maturities: Any, log_strikes: Floats) -> Reading:
        """Return options by maturity and log-strike, which broadcast against each other."""
        times, logs = np.broadcast_arrays(np.asarray(maturities, float), log_strikes)
        distinct, rows = np.unique(times.ravel(), return_inverse=True)
        quantiles = self.at(distinct)
        # Where a price is too small for a float, the vol goes on flat.
        lowest = np.maximum(quantiles[:, 1], quantiles[:, 0] * (1 + 1e-6))
        strikes = np.clip(np.exp(logs.ravel()), lowest[rows], quantiles[rows, -2])
        prices, scores = options(quantiles, rows, strikes)
        vols = black.implied_vols(prices, np.log(strikes), times.ravel())
        return Reading(*(part.reshape(logs.shape) for part in (prices, scores, vols)))

    def strikes_at(self, maturities: Floats, scores: Floats) -> Floats:
        """Return K / F at some normal scores, with a row for each maturity."""
        return np.array([np.interp(scores, SCORES, row) for row in self.at(maturities)])

    @once
    def _quoted_ranges(self) -> Floats:
        times, first = np.unique(self.quotes["maturity"], return_index=True)
        logs = self.quotes["log_strike"]
        return np.array([times, np.minimum.reduceat(logs, first), np.maximum.reduceat(logs, first)])

    def statuses(self, maturities: Any, log_strikes: Floats | None = None) -> NDArray[np.object_]:
        """Say which options no quotes surround. With no strikes, only a late maturity counts."""
        times, lowest, highest = self._quoted_ranges
        when, logs = np.broadcast_arrays(maturities, 0.0 if log_strikes is None else log_strikes)
        status = np.full(when.shape, OK, dtype=object)
        if log_strikes is not None:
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

    @once
    def expiries(self) -> dict[datetime.date, float]:
        """Each quoted date's maturity, with its time of day. The later of two is taken."""
        _, first = np.unique(self.quotes["maturity"], return_index=True)
        dated = ((as_date(row["expiry"]), float(row["maturity"])) for row in self.quotes[first])
        return {date: maturity for date, maturity in dated if date}
