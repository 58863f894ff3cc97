"""From estimated prices to implied vols, with their errors and the reason for each gap."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from roughpricer._arrays import Floats
from roughpricer.model import black
from roughpricer.montecarlo.extrapolation import Levels
from roughpricer.montecarlo.regression import Estimate

OK, UNRESOLVED = "ok", "unresolved"
#: With fewer samples carrying a price, its standard error is itself a guess.
LEAST_SUPPORT = 20.0
_LEAST_PRICE = 1e-25  # below this, float32 payoffs are cut off
_LEAST_SIGNAL = 3.0  # standard errors


@dataclass(frozen=True, eq=False)
class Vols:
    """One maturity's options on a unit forward.

    Numbers are kept even where `status` distrusts them, as they tell how much more work is needed.
    """

    prices: Floats  # out of the money, on the finest grid
    price_errors: Floats
    values: Floats
    errors: Floats
    bias: Floats
    bias_errors: Floats
    correction: Floats  # what extrapolation changed
    support: Floats
    status: NDArray[np.object_]
    samples: int

    def __getitem__(self, strikes: slice) -> "Vols":
        arrays = {name: value for name, value in vars(self).items() if name != "samples"}
        return Vols(
            **{name: array[strikes] for name, array in arrays.items()}, samples=self.samples
        )


@dataclass(frozen=True)
class AtTheMoney:
    """The implied vol at k = 0 and its slope in k, with standard errors."""

    vol: float
    vol_error: float
    skew: float
    skew_error: float


def vols_by_level(
    prices: Floats, log_strikes: Floats, maturity: float, *, in_bulk: bool = False
) -> Floats:
    """Invert prices of shape (strikes, levels). Unless `in_bulk`, vollib does the finest level."""
    vols = black.implied_vols_in_bulk(prices, log_strikes[:, None], maturity)
    if not in_bulk:
        vols[:, 0] = black.implied_vols(prices[:, 0], log_strikes, maturity)
    return vols


def read_vols(
    estimate: Estimate,
    by_level: Floats,
    log_strikes: Floats,
    maturity: float,
    levels: Levels,
    dtype: str,
) -> Vols:
    """Combine the levels' vols. Combining their prices would overshoot in the wings."""
    strikes, prices = log_strikes[:, None], estimate.means
    used = levels.weights != 0
    with np.errstate(all="ignore"):
        slopes = 1 / black.vegas(strikes, by_level, maturity)
        values = by_level[:, used] @ levels.weights[used]
        # Black's formula is a difference, which loses digits when the deviation is small.
        rounding = 4 * np.finfo(dtype).eps * prices[:, 0] * slopes[:, 0] / (values * maturity**0.5)
        errors = np.hypot(estimate.errors(np.where(used, levels.weights * slopes, 0)), rounding)
        bias_errors = estimate.errors(levels.bias_weights * slopes)
    price_errors = estimate.errors(np.eye(len(used))[0])

    status = np.full(len(values), OK, dtype=object)
    remedy = "use more paths or a nearer strike"
    for fault, reason in (
        (~(values > _LEAST_SIGNAL * errors), f"the vol is lost in its noise; {remedy}"),
        (np.isnan(values), f"no vol gives the estimated price; {remedy}"),
        (prices[:, 0] < _LEAST_SIGNAL * price_errors, f"the price is lost in its noise; {remedy}"),
        (~(estimate.support[:, 0] >= LEAST_SUPPORT), f"too few paths reach this strike; {remedy}"),
        (
            np.abs(prices[:, 0]) < _LEAST_PRICE,
            "the price is too small to compute; use a nearer strike",
        ),
    ):
        status[fault] = f"{UNRESOLVED}: {reason}"
    return Vols(
        prices=prices[:, 0],
        price_errors=price_errors,
        values=values,
        errors=errors,
        bias=by_level @ levels.bias_weights,
        bias_errors=bias_errors,
        correction=values - by_level[:, 0],
        support=estimate.support[:, 0],
        status=status,
        samples=estimate.samples,
    )


def read_at_the_money(
    call: Vols, by_level: Floats, digital: Estimate, maturity: float, levels: Levels
) -> AtTheMoney:
    """Read the vol from a call at the forward, and the skew from a digital there.

    A digital is minus the call's slope in strike, so the skew needs no difference of strikes.
    """
    if call.status[0] != OK:
        return AtTheMoney(*[np.nan] * 4)
    vegas = black.vegas(np.zeros(1), by_level, maturity)
    skews = (ndtr(-by_level * maturity**0.5 / 2) - digital.means[0]) / vegas
    # The vol's own error moves the skew by half of itself. Adding the two is an upper bound.
    error = digital.errors(levels.weights / vegas)[0] + call.errors[0] / 2
    return AtTheMoney(*map(float, (call.values[0], call.errors[0], skews @ levels.weights, error)))
