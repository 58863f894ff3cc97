"""The twin of paths/terminal.py: options on the last spot, for the kernels of both schemes."""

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
    """Return log-strikes as kernels take them."""
    return record(
        Strikes,
        logs=log_strikes.astype(dtype, order="C"),
        levels=np.exp(log_strikes).astype(dtype, order="C"),
        signs=otm_sign(log_strikes).astype(dtype, order="C"),
    )


class VectorDistribution:
    """A lognormal law, with the averaged scheme's variance and skew terms if it has them."""

    def __init__(
        self, log_forward: Value, total_vol: Value, corrections: Sequence[Value] = ()
    ) -> None:
        self.log_forward = log_forward
        self.forward = exp(log_forward)
        self._total_vol = total_vol
        self._precision = 1 / total_vol
        self._is_corrected = bool(corrections)
        if corrections:
            self._variance_term, skew_term = corrections
            self.both_terms = self._variance_term + skew_term
            self._skew_ratio = skew_term * self._precision

    def payoff(self, log_strike: Value, strike: Value, sign: Value) -> Value:
        """Return an option's value where the spot has no noise left."""
        return ((self.forward - strike) * sign).at_least(0)

    def option(self, log_strike: Value, strike: Value, sign: Value) -> Value:
        """Return the value of a call (sign 1) or a put."""
        lower = (self.log_forward - log_strike) * self._precision - self._total_vol * 0.5
        # F n(d1) = K n(d2), so one exponential serves both tails.
        density = exp(lower * lower * -0.5) * strike
        legs = []
        for d, amount in ((lower + self._total_vol, self.forward), (lower, strike)):
            tail = scaled_tail(d) * density
            legs.append((d * sign < 0).select(tail, amount - tail))
        if not self._is_corrected:
            return (legs[0] - legs[1]) * sign
        gamma = density * self._precision * (1 / ROOT_TWO_PI)
        black_and_delta = (legs[0] - legs[1] + legs[0] * self.both_terms) * sign
        return black_and_delta + gamma * self.both_terms - gamma * lower * self._skew_ratio

    def digital(self) -> Value:
        """Return the chance of ending above 1."""
        lower = self.log_forward * self._precision - self._total_vol * 0.5
        density = exp(lower * lower * -0.5)
        tail = scaled_tail(lower) * density
        chance = (lower < 0).select(tail, 1 - tail)
        if not self._is_corrected:
            return chance
        slope = density * self._precision * (1 / ROOT_TWO_PI) * self._precision
        chance = chance - slope * lower * self._variance_term
        return chance + slope * (lower * lower - 1) * self._skew_ratio
