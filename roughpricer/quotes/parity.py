"""Forwards and discount factors by put-call parity regression, robust to stale quotes.

At one expiry, C - P = D (F - K). So the slope in the strike K gives the discount D, and then each
pair gives the forward F.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from roughpricer._arrays import Flags, Floats

#: The pairs that give the forward. Further from the money, an error in the discount counts more.
_NEAREST_FOR_FORWARD = 12
#: The pairs that give the discount. The repeated median's cost grows with their square.
_MOST_FOR_SLOPE = 150
#: No discount factor is believed above `_HIGHEST_DISCOUNT + _MOST_NEGATIVE_RATE * maturity`.
_HIGHEST_DISCOUNT = 1.004
_MOST_NEGATIVE_RATE = 0.025
_OUTLIER = 3.0  # robust standard deviations
#: A normal's standard deviation over its median absolute deviation.
_STD_PER_MAD = 1.4826


@dataclass(frozen=True)
class Pairs:
    """One expiry's strikes with both a call and a put, nearest the money first."""

    strikes: Floats
    gaps: Floats  # call minus put
    widths: Floats  # the call's bid-ask spread plus the put's, and never zero

    @classmethod
    def by_maturity(cls, quotes: pd.DataFrame) -> dict[float, "Pairs"]:
        """Pair up each expiry's quotes, in order of maturity."""
        values = quotes[["strike", "mid", "bid", "ask"]].to_numpy()
        calls = (quotes["kind"] == "C").to_numpy()
        return {
            float(quotes["maturity"].iloc[rows[0]]): cls._of(
                values[rows][calls[rows]], values[rows][~calls[rows]]
            )
            for rows in quotes.groupby("maturity").indices.values()
        }

    @classmethod
    def _of(cls, calls: Floats, puts: Floats) -> "Pairs":
        """Return the pairs among calls and puts, whose columns are strike, mid, bid and ask."""
        calls, puts = (side[np.isfinite(side[:, 1])] for side in (calls, puts))
        strikes, at_call, at_put = np.intersect1d(calls[:, 0], puts[:, 0], return_indices=True)
        call = calls[at_call, 1:]
        put = puts[at_put, 1:]
        gaps = call[:, 0] - put[:, 0]
        widths = np.nan_to_num((call + put) @ [0, -1, 1]) + 1e-5 * strikes
        # Even a few stale pairs cannot move the median of the forwards that the pairs imply.
        nearest = np.argsort(np.abs(gaps))[: 2 * _NEAREST_FOR_FORWARD]
        centre = np.median((strikes + gaps)[nearest]) if len(strikes) else 0.0
        order = np.argsort(np.abs(strikes - centre), kind="stable")
        return cls(strikes[order], gaps[order], widths[order])

    def __len__(self) -> int:
        return len(self.strikes)

    def nearest(self, count: int) -> "Pairs":
        """Return the pairs nearest the money."""
        return Pairs(self.strikes[:count], self.gaps[:count], self.widths[:count])

    def side(self, sign: int) -> "Pairs":
        """Return the pairs below (-1) or above (1) the money."""
        keep = sign * self.gaps < 0
        return Pairs(self.strikes[keep], self.gaps[keep], self.widths[keep])

    def discount(self) -> tuple[float, float]:
        """Return the discount factor and its standard error; NaN and infinity with too few pairs.

        A repeated-median line (Siegel 1982, "Robust regression using repeated medians") finds the
        outliers. The rest are fitted by least squares, weighted by their inverse squared widths.
        """
        if len(self) < 3:
            return np.nan, np.inf
        x, y, widths = (a[:_MOST_FOR_SLOPE] for a in (self.strikes, self.gaps, self.widths))
        # This is written out, as importing scipy.stats takes a second.
        others = ~np.eye(len(x), dtype=bool)
        slopes = (y[:, None] - y)[others] / (x[:, None] - x)[others]
        slope = float(np.median(np.median(slopes.reshape(len(x), -1), axis=1)))
        intercept = np.median(y - slope * x)
        keep = _inliers((y - intercept - slope * x) / widths)
        if keep.sum() < 3:
            return np.nan, np.inf
        x = x[keep]
        y = y[keep]
        weights = widths[keep] ** -2
        x = x - np.average(x, weights=weights)
        slope = float(weights @ (x * y) / (weights @ x**2))
        residuals = y - np.average(y, weights=weights) - slope * x
        error = np.sqrt(weights @ residuals**2 / (len(x) - 2) / (weights @ x**2))
        return -slope, float(error)

    def forward(self, discount: float) -> float:
        """Return the forward that the pairs nearest the money agree on."""
        forwards = (self.strikes + self.gaps / discount)[:_NEAREST_FOR_FORWARD]
        return float(forwards[_inliers(forwards - np.median(forwards))].mean())

    def scatter(self, discount: float) -> float:
        """Return the forward's uncertainty, from the nearest pairs' spreads and disagreement."""
        forwards = (self.strikes + self.gaps / discount)[:_NEAREST_FOR_FORWARD]
        typical_miss = np.median(np.abs(forwards - np.median(forwards)))
        return float(np.median(self.widths[:_NEAREST_FOR_FORWARD]) / 2 + _OUTLIER * typical_miss)


def _inliers(residuals: Floats) -> Flags:
    """Return which residuals are within `_OUTLIER` robust standard deviations of zero."""
    sizes = np.abs(residuals)
    return np.asarray(sizes <= _OUTLIER * _STD_PER_MAD * np.median(sizes) + 1e-9)


def early_exercise(pairs: dict[float, Pairs]) -> tuple[bool, bool]:
    """Return whether parity shows the early exercise of puts, and that of calls before a dividend.

    Puts in the money then hold their undiscounted value. Calls gain the dividend as they go into
    the money, and so rise faster than any discount factor allows.
    """
    of_puts = []
    of_calls = []
    for maturity, expiry in pairs.items():
        (low, low_error), (high, high_error) = (expiry.side(sign).discount() for sign in (-1, 1))
        if maturity > 0.2 and np.isfinite(low + high):
            of_puts.append(high - low > 0.01 * maturity + 2 * np.hypot(low_error, high_error))
        discount, error = expiry.nearest(_NEAREST_FOR_FORWARD).side(-1).discount()
        of_calls.append(
            discount - _OUTLIER * error > _HIGHEST_DISCOUNT + _MOST_NEGATIVE_RATE * maturity
        )
    return 2 * sum(of_puts) > len(of_puts), any(of_calls)
