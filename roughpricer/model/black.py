"""Black's formula and its inverse, on a unit forward with no discounting.

Prices are of the option that is out of the money: the put for k < 0, else the call. That one
holds all the information, with no intrinsic value to cancel. A *total vol* is the standard
deviation of log S at the maturity, which is the vol times the root of the time.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, ndtr

from roughpricer._arrays import Floats

ROOT_TWO_PI = math.sqrt(2 * math.pi)
#: Stands in for a total vol of 0, where the formula would divide by it.
TINY_TOTAL_VOL = 1e-15


def otm_sign(log_strikes: ArrayLike) -> Floats:
    """Return 1 where the call is out of the money, and -1 where the put is."""
    return np.where(np.asarray(log_strikes) < 0, -1.0, 1.0)


def black(
    log_forward: ArrayLike, log_strike: ArrayLike, total_vol: ArrayLike, sign: ArrayLike
) -> Floats:
    """Return Black's value of a call (sign 1) or a put (sign -1)."""
    x = np.asarray(log_forward)
    k = np.asarray(log_strike)
    side = np.asarray(sign)
    total_vol = np.maximum(total_vol, TINY_TOTAL_VOL)
    d1 = (x - k) / total_vol + total_vol / 2
    value: Floats = side * (np.exp(x) * ndtr(side * d1) - np.exp(k) * ndtr(side * (d1 - total_vol)))
    return value


def digital(
    log_forward: ArrayLike, log_strike: ArrayLike, total_vol: ArrayLike, sign: ArrayLike
) -> Floats:
    """Return the probability that S ends above the strike (sign 1) or below it (sign -1)."""
    total_vol = np.maximum(total_vol, TINY_TOTAL_VOL)
    d2 = np.subtract(log_forward, log_strike) / total_vol - total_vol / 2
    return np.asarray(ndtr(np.multiply(sign, d2)))


def otm_prices(log_strikes: Floats, vols: ArrayLike, maturity: ArrayLike) -> Floats:
    """Return the prices of out-of-the-money options."""
    return black(0.0, log_strikes, np.multiply(vols, np.sqrt(maturity)), otm_sign(log_strikes))


def upper_d(log_strikes: Floats, vols: ArrayLike, maturity: ArrayLike) -> Floats:
    """Return Black's d1."""
    total_vol = np.multiply(vols, np.sqrt(maturity))
    d1: Floats = -log_strikes / total_vol + total_vol / 2
    return d1


def density(d: Floats) -> Floats:
    """Return the standard normal density."""
    return np.asarray(np.exp(-0.5 * d**2) / ROOT_TWO_PI)


def vegas(log_strikes: Floats, vols: ArrayLike, maturity: ArrayLike) -> Floats:
    """Return the derivative of the price in the vol."""
    vega: Floats = density(upper_d(log_strikes, vols, maturity)) * np.sqrt(maturity)
    return vega


def _scaled_tails(distance: Floats, total_vol: Floats) -> Floats:
    """Return an option's price over sqrt(2 pi) times its derivative in the total vol.

    `distance` is the absolute log-strike. The ratio is written with `erfcx`, so it cannot
    underflow.
    """
    centre = distance / total_vol
    half = total_vol / 2
    tails = erfcx((centre - half) / math.sqrt(2)) - erfcx((centre + half) / math.sqrt(2))
    return np.asarray(np.maximum(tails, 1e-300) / 2)


def slopes_in_log_price(log_strikes: Floats, vols: Floats, maturity: ArrayLike) -> Floats:
    """Return the derivative of the vol in the log of the price, which may itself underflow."""
    root = np.sqrt(maturity)
    return np.asarray(_scaled_tails(np.abs(log_strikes), vols * root) * ROOT_TWO_PI / root)


def implied_vols(prices: Floats, log_strikes: Floats, maturity: ArrayLike) -> Floats:
    """Invert out-of-the-money prices; NaN where no vol gives the price.

    It is tested against vollib, which takes one value at a time and is slow to import.
    """
    log_prices = np.log(np.where(prices > 1e-300, prices, np.nan))
    return vols_of_log_prices(log_prices, log_strikes, maturity)


def vols_of_log_prices(log_prices: Floats, log_strikes: Floats, maturity: ArrayLike) -> Floats:
    """Return implied vols from the logs of out-of-the-money prices, by Newton's method."""
    log_prices, log_strikes = np.broadcast_arrays(log_prices, log_strikes)
    valid = np.isfinite(log_prices) & (log_prices < np.minimum(log_strikes, 0) - 1e-12)
    distance = np.abs(log_strikes[valid])
    target = log_prices[valid] - log_strikes[valid] / 2
    # The log price is concave in the total vol, so Newton's method climbs from this lower bound.
    total_vol = np.maximum(np.exp(target) * ROOT_TWO_PI, distance / np.sqrt(-2 * target))
    for _ in range(100):
        tails = _scaled_tails(distance, total_vol)
        exponent = ((distance / total_vol) ** 2 + total_vol**2 / 4) / 2
        step = (target - np.log(tails) + exponent) * tails * ROOT_TWO_PI
        total_vol += step
        if np.all(np.abs(step) <= 1e-8 * total_vol):
            break
    total_vols = np.full(log_prices.shape, np.nan)
    total_vols[valid] = total_vol
    vols: Floats = total_vols / np.sqrt(maturity)
    return vols
