"""Variance swaps replicated from the quotes' own strip of options, with no model."""

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri

from roughpricer._arrays import Floats
from roughpricer.model.black import upper_d
from roughpricer.model.curve import ForwardVariance

#: Equally likely points of a standard normal, over which a mean stands for an expectation.
_QUANTILES = ndtri((np.arange(2_000) + 0.5) / 2_000)
#: The curve's least forward variance, as a share of the lowest swap's variance.
_FLOOR = 0.2


def strip_vol(log_strikes: Floats, vols: Floats, maturity: float) -> float:
    """Return the fair vol of a variance swap, from one expiry's vols in order of strike.

    The log contract's price is the mean of the implied variance over a standard normal d2
    (Gatheral, The Volatility Surface, chapter 11). Past the last quotes the vol is held flat.
    """
    return float(
        np.interp(_QUANTILES, _minus_d2(log_strikes, vols, maturity), vols**2).mean() ** 0.5
    )


def unquoted_chance(log_strikes: Floats, vols: Floats, maturity: float) -> float:
    """Return the strip's weight below the lowest strike, where the vol is a guess."""
    return float(ndtr(_minus_d2(log_strikes, vols, maturity)[0]))


def _minus_d2(log_strikes: Floats, vols: Floats, maturity: float) -> Floats:
    """Return minus Black's d2, which must not fall as the strike rises."""
    return np.maximum.accumulate(vols * maturity**0.5 - upper_d(log_strikes, vols, maturity))


def strip_curve(maturities: Floats, swap_vols: Floats) -> ForwardVariance:
    """Return the forward variance curve that reprices the swaps.

    Where total variance falls, or rises by less than the floor, isotonic regression pools expiries.
    """
    floor = _FLOOR * swap_vols.min() ** 2
    pooled = isotonic_regression((swap_vols**2 - floor) * maturities)
    times = np.add.reduceat(maturities, pooled.blocks[:-1]) / np.diff(pooled.blocks)
    totals = pooled.x[pooled.blocks[:-1]] + floor * times
    return ForwardVariance.piecewise(times, np.diff(totals, prepend=0) / np.diff(times, prepend=0))
