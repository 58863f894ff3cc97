"""Checking a day's fit against the days before it."""

import math

import numpy as np

from roughpricer._times import DAYS_PER_YEAR
from roughpricer.calibration.result import Fit
from roughpricer.model.curve import swap_vol

#: From one day to the next, these factors are more likely a fault in the quotes than a move.
_SPOT_FACTOR = 1.5
_VOL_FACTOR = 2.5
_ERROR_FACTOR = 3.0
#: No fit is suspect for an error under this.
_SMALL_ERROR = 0.005


def month_vol(fit: Fit) -> float:
    """Return the model's 30-day variance swap, as a vol."""
    return swap_vol(fit.model.xi, 30 / DAYS_PER_YEAR)


def _is_beyond(factor: float, first: float, second: float) -> bool:
    return abs(math.log(second / first)) > math.log(factor)


def oddity(fit: Fit, earlier: Fit) -> str:
    """Return how a fit is out of line with an earlier one, or "" if it is not."""
    spots = (earlier.market.spot, fit.market.spot)
    vols = (month_vol(earlier), month_vol(fit))
    since = f"since {earlier.date}"
    if _is_beyond(_SPOT_FACTOR, *spots):
        return f"{since} the spot has gone from {spots[0]:.7g} to {spots[1]:.7g}"
    if _is_beyond(_VOL_FACTOR, *vols):
        return f"{since} the 30-day vol has gone from {vols[0]:.1%} to {vols[1]:.1%}"
    if fit.rmse > max(_ERROR_FACTOR * earlier.rmse, _SMALL_ERROR):
        return f"{since} the error has gone from {earlier.rmse:.2%} to {fit.rmse:.2%}"
    return ""


def is_a_copy(fit: Fit, earlier: Fit) -> bool:
    """Return whether two days have exactly the same close, strikes and forwards."""
    if fit._quotes is None or earlier._quotes is None or fit.market.close != earlier.market.close:
        return False
    return all(np.array_equal(fit._quotes[n], earlier._quotes[n]) for n in ("strike", "forward"))
