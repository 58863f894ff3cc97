"""The distribution of the last spot on each path, given the driver, and options' values under it.

This is conditional Monte Carlo (Romano and Touzi, 1997; Willard, 1997). Given the Brownian motion
behind the variance, the log spot is Gaussian, so Black's formula integrates out the rest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer._parallel import once
from roughpricer.model.black import ROOT_TWO_PI, otm_sign
from roughpricer.numerics.arrays import ArrayLibrary

#: The t of the control variates exp(t I - t**2 Q / 2), in units of E[Q]**-0.5: see (M4) and (M6) of
#: docs/method.md. Together they do the work of McCrickerd and Pakkanen's timer option (arXiv
#: 1708.02563), for every strike at once. They are negative because a positive t gives a heavy tail.
TILTS = (-0.5, -1.0, -2.0)


@dataclass(frozen=True, eq=False)
class TerminalDistribution:
    """A lognormal for each path, with any corrections of the averaged scheme. Arrays are rows."""

    arrays: ArrayLibrary
    log_forward: Array
    total_vol: Array
    #: The weights of the second and third derivatives in the log forward: (10) of docs/averaged.md.
    corrections: tuple[Array, ...] = ()

    def option(self, strike: float, sign: int, *, digital: bool = False, order: int = 0) -> Array:
        """Return a call's (sign 1) or a put's value, or a derivative in the log forward."""
        black = _Black(self, strike, math.log(strike), sign)
        return self._corrected(black.digital if digital else black.vanilla, order)

    def smile(self, log_strikes: Floats) -> Array:
        """Return a row for each out-of-the-money option, then one for a digital call at 1."""
        terms = np.exp(log_strikes), log_strikes, otm_sign(log_strikes)
        vanillas = self.vanillas(*(self.arrays.column(term, self.total_vol) for term in terms))
        return self.arrays.xp.concat([vanillas, self.option(1.0, 1, digital=True)], axis=-2)

    def vanillas(self, strikes: Array, log_strikes: Array, signs: Array) -> Array:
        """Return a row of values for each call or put. The arguments are columns on the device."""
        return self._corrected(_Black(self, strikes, log_strikes, signs).vanilla, 0)

    def _corrected(self, derivative: Callable[[int], Array], order: int) -> Array:
        value = derivative(order)
        for extra, correction in enumerate(self.corrections, 2):
            value = value + correction * derivative(order + extra)
        return value


class _Black:
    """Black's formula and its derivatives in the log forward, of any order."""

    def __init__(
        self, distribution: TerminalDistribution, strike: Array, log_strike: Array, sign: Array
    ) -> None:
        self._log_forward = distribution.log_forward
        self._total_vol = distribution.total_vol
        self._arrays = distribution.arrays
        self._strike = strike
        self._sign = sign
        self._d2 = (self._log_forward - log_strike) / self._total_vol - self._total_vol / 2

    def digital(self, order: int) -> Array:
        if not order:
            return self._arrays.ndtr(self._sign * self._d2)
        # The normal density's derivatives follow the recurrence of the Hermite polynomials.
        total_vol = self._total_vol
        before = 0.0
        slope = self._density
        for degree in range(order - 1):
            before, slope = slope, (-self._d2 * slope - degree * before / total_vol) / total_vol
        return self._sign * slope

    def vanilla(self, order: int) -> Array:
        if not order:
            return self._asset_leg - self._sign * self._strike * self.digital(0)
        # Each derivative is the one before plus a derivative of the digital, so all are kept.
        while len(self._slopes) < order:
            step = self._sign * self._strike * self.digital(len(self._slopes))
            self._slopes.append(self._slopes[-1] + step)
        return self._slopes[order - 1]

    @once
    def _slopes(self) -> list[Array]:
        return [self._asset_leg]

    @once
    def _density(self) -> Array:
        return self._arrays.xp.exp(self._d2 * self._d2 / -2) / (ROOT_TWO_PI * self._total_vol)

    @once
    def _asset_leg(self) -> Array:
        signed_d1 = self._sign * (self._d2 + self._total_vol)
        return self._sign * self._arrays.xp.exp(self._log_forward) * self._arrays.ndtr(signed_d1)


class OrthogonalFactor(NamedTuple):
    """The orthogonal noise's total effect on the last spot, as one standard normal for each path.

    The orthogonal noise is the part of the spot's Brownian motion that is independent of the
    driver. If `normal` rises by h with all else held, the log spot at each time rises by ``slopes *
    h + curvatures * h**2``.
    """

    normal: Array
    slopes: Array
    curvatures: Array | None
