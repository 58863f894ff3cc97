"""Turning estimated prices into implied vols, with their errors and the reason for each NaN."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from roughpricer._arrays import Floats
from roughpricer.model import black
from roughpricer.statistics.extrapolation import Extrapolated, Levels
from roughpricer.statistics.regression import Estimate
from roughpricer.statistics.status import LEAST_SUPPORT, OK, TOO_COARSE, UNRESOLVED

#: Under this price, payoffs in float32 are cut off.
_LEAST_PRICE = 1e-25
#: A price or a vol must be this many standard errors above 0 to count as resolved.
_LEAST_SIGNAL = 3.0


@dataclass(frozen=True, eq=False)
class Vols(Extrapolated):
    """Implied vols, and the out-of-the-money prices on a unit forward."""

    prices: Floats
    price_errors: Floats


@dataclass(frozen=True)
class AtTheMoney:
    """The implied vol at k = 0 and its slope in k, with standard errors."""

    vol: float
    vol_error: float
    skew: float
    skew_error: float


def vols_by_level(
    prices: Floats, log_strikes: Floats, maturity: Floats | float, levels: Levels
) -> tuple[Floats, Floats]:
    """Return the vols of prices of shape (strikes, levels), and their slopes in those prices.

    Where prices are to be combined, the vols lie on the tangent at the combined price. Their
    combination is then that price's vol, even if a coarse level's price has none.
    """
    strikes = log_strikes[:, None]
    maturity = np.reshape(maturity, (-1, 1))
    points = prices @ levels.weights[:, None] if levels.of_prices else prices
    vols = black.implied_vols(points, strikes, maturity)
    with np.errstate(all="ignore"):
        slopes = np.broadcast_to(1 / black.vegas(strikes, vols, maturity), prices.shape)
        return vols + np.where(prices == points, 0, (prices - points) * slopes), slopes


def read_vols(
    estimate: Estimate, log_strikes: Floats, maturity: Floats | float, levels: Levels, dtype: str
) -> Vols:
    """Return implied vols from each level's prices, extrapolated across the levels.

    A vol's error is its price's over the vega. `levels` says whether prices or vols are
    extrapolated: on the Euler step it is vols, as prices would overshoot in the wings.
    """
    by_level, slopes = vols_by_level(estimate.means, log_strikes, maturity, levels)
    used = levels.weights != 0
    price_weights = levels.weights if levels.of_prices else np.eye(len(used))[0]
    prices = estimate.means @ price_weights
    price_errors = estimate.errors(price_weights)
    with np.errstate(all="ignore"):
        values = by_level[:, used] @ levels.weights[used]
        # Black's formula is a difference, which loses digits when the total vol is small.
        rounding = 4 * np.finfo(dtype).eps * prices * slopes[:, 0] / (values * maturity**0.5)
        errors = np.hypot(estimate.errors(np.where(used, levels.weights * slopes, 0)), rounding)
        bias_errors = np.column_stack(
            [estimate.errors(row * slopes) for row in levels.bias_weights]
        )
        biases = by_level @ levels.bias_weights.T
        correction = values - by_level[:, 0]

    status = np.full(len(values), OK, dtype=object)
    remedy = "use more paths or a nearer strike"
    for fault, reason in (
        (~(values > _LEAST_SIGNAL * errors), f"the vol is lost in its noise; {remedy}"),
        (np.isnan(values), f"no vol gives the estimated price; {remedy}"),
        (prices < _LEAST_SIGNAL * price_errors, f"the price is lost in its noise; {remedy}"),
        (~(estimate.support[:, 0] >= LEAST_SUPPORT), f"too few paths reach this strike; {remedy}"),
        (np.abs(prices) < _LEAST_PRICE, "the price is too small to compute; use a nearer strike"),
    ):
        status[fault] = f"{UNRESOLVED}: {reason}"
    status[prices < -np.maximum(_LEAST_SIGNAL * price_errors, _LEAST_PRICE)] = TOO_COARSE
    return Vols(
        values=values,
        errors=errors,
        biases=biases,
        bias_errors=bias_errors,
        bias_doubts=levels.doubts(biases, correction),
        correction=correction,
        support=estimate.support[:, 0],
        status=status,
        samples=estimate.samples,
        prices=prices,
        price_errors=price_errors,
    )


def read_at_the_money(
    vols: Vols, calls: Estimate, digitals: Estimate, maturities: Floats, levels: Levels
) -> list[AtTheMoney]:
    """Read each maturity's vol from a call at the forward, and its skew from a digital there.

    A digital is minus the call's slope in strike, so the skew needs no difference of strikes.
    """
    by_level, slopes = vols_by_level(calls.means, np.zeros(len(maturities)), maturities, levels)
    with np.errstate(all="ignore"):
        skews = (ndtr(-by_level * maturities[:, None] ** 0.5 / 2) - digitals.means) * slopes
        # The vol's own error moves the skew by half of itself. Adding the two is an upper bound.
        errors = digitals.errors(levels.weights * slopes) + vols.errors / 2
        rows = np.column_stack([vols.values, vols.errors, skews @ levels.weights, errors])
    rows[vols.status != OK] = np.nan
    return [AtTheMoney(*row) for row in rows.tolist()]
