"""Black's formula on vectors, for the kernels of the hybrid and averaged schemes.

The readable version is paths/terminal.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.backends.numba.compiling import record
from roughpricer.backends.numba.functions import exp, scaled_tail
from roughpricer.backends.numba.vectors import Value
from roughpricer.model.black import ROOT_TWO_PI, otm_sign


class Strikes(NamedTuple):
    """Out-of-the-money options on a forward of 1, each array of shape (scenarios, strikes)."""

    logs: Array
    levels: Array
    signs: Array  # 1 for a call, and -1 for a put


def laid_out_strikes(log_strikes: Floats, dtype: str) -> Strikes:
    """Return the `Strikes` of the out-of-the-money options at these log-strikes."""
    return record(
        Strikes,
        logs=log_strikes.astype(dtype, order="C"),
        levels=np.exp(log_strikes).astype(dtype, order="C"),
        signs=otm_sign(log_strikes).astype(dtype, order="C"),
    )


class VectorDistribution:
    """The lognormal distribution of the final spot given the driver, with a path in each lane.

    `corrections` are the averaged scheme's A and B: see equation (10) of docs/averaged.md.
    """

    def __init__(
        self, log_forward: Value, total_vol: Value, corrections: Sequence[Value] = ()
    ) -> None:
        self.log_forward = log_forward
        self.forward = exp(log_forward)
        self._total_vol = total_vol
        self._inverse_vol = 1 / total_vol
        self._is_corrected = bool(corrections)
        if corrections:
            self._variance_term, skew_term = corrections
            self.both_terms = self._variance_term + skew_term
            self._skew_ratio = skew_term * self._inverse_vol

    def payoff(self, log_strike: Value, strike: Value, sign: Value) -> Value:
        """Return an option's payoff at the forward: its value when the total vol is 0."""
        return ((self.forward - strike) * sign).at_least(0)

    def option(self, log_strike: Value, strike: Value, sign: Value) -> Value:
        """Return the value of a call (sign 1) or a put (sign -1)."""
        d2 = (self.log_forward - log_strike) * self._inverse_vol - self._total_vol * 0.5
        # F n(d1) = K n(d2), so one exponential serves both tails.
        density = exp(d2 * d2 * -0.5) * strike
        legs = []
        for d, amount in ((d2 + self._total_vol, self.forward), (d2, strike)):
            tail = scaled_tail(d) * density
            legs.append((d * sign < 0).select(tail, amount - tail))
        if not self._is_corrected:
            return (legs[0] - legs[1]) * sign
        gamma = density * self._inverse_vol * (1 / ROOT_TWO_PI)
        black_and_delta = (legs[0] - legs[1] + legs[0] * self.both_terms) * sign
        return black_and_delta + gamma * self.both_terms - gamma * d2 * self._skew_ratio

    def digital(self) -> Value:
        """Return the chance of ending above 1."""
        d2 = self.log_forward * self._inverse_vol - self._total_vol * 0.5
        density = exp(d2 * d2 * -0.5)
        tail = scaled_tail(d2) * density
        chance = (d2 < 0).select(tail, 1 - tail)
        if not self._is_corrected:
            return chance
        slope = density * self._inverse_vol * (1 / ROOT_TWO_PI) * self._inverse_vol
        chance = chance - slope * d2 * self._variance_term
        return chance + slope * (d2 * d2 - 1) * self._skew_ratio
