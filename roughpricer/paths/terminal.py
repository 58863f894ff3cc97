"""The law of the last spot on each path, given the variance's driver, and options under it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer._parallel import once
from roughpricer.model.black import ROOT_TWO_PI, otm_sign
from roughpricer.numerics.arrays import ArrayLibrary

#: Each exponential martingale exp(t I - t**2 Q / 2) has mean 1. These values of t, in units of
#: E[Q]**-0.5, span what a timer option does, for every strike at once. They are negative because
#: a positive t gives a heavy tail.
TILTS = (-0.5, -1.0, -2.0)


@dataclass(frozen=True, eq=False)
class TerminalDistribution:
    """A lognormal law, with the averaged scheme's corrections if it has any. Each is one row."""

    arrays: ArrayLibrary
    log_forward: Array
    total_vol: Array
    #: Of the second and third derivatives in the log forward: equation (10) of docs/averaged.md.
    corrections: tuple[Array, ...] = ()

    def option(self, strike: float, sign: int, *, digital: bool = False, order: int = 0) -> Array:
        """Return the value of a call (sign 1) or a put, or a derivative in the log forward."""
        black = _Black(self, strike, math.log(strike), sign)
        return self._corrected(black.digital if digital else black.vanilla, order)

    def smile(self, log_strikes: Floats) -> Array:
        """Return a row for each out-of-the-money option, then one for a digital call at 1."""
        terms = np.exp(log_strikes), log_strikes, otm_sign(log_strikes)
        vanillas = self.vanillas(*(self.arrays.column(term, self.total_vol) for term in terms))
        return self.arrays.xp.concat([vanillas, self.option(1.0, 1, digital=True)], axis=-2)

    def vanillas(self, strikes: Array, log_strikes: Array, signs: Array) -> Array:
        """Return calls and puts whose terms are columns on the device."""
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
        self._terminal = distribution
        self._arrays = distribution.arrays
        self._strike = strike
        self._sign = sign
        self._lower = (
            distribution.log_forward - log_strike
        ) / distribution.total_vol - distribution.total_vol / 2

    def digital(self, order: int) -> Array:
        if not order:
            return self._arrays.ndtr(self._sign * self._lower)
        # The density's derivatives are Hermite's polynomials times itself.
        before = 0.0
        slope = self._density
        for degree in range(order - 1):
            before, slope = (
                slope,
                (-self._lower * slope - degree * before / self._terminal.total_vol)
                / self._terminal.total_vol,
            )
        return self._sign * slope

    def vanilla(self, order: int) -> Array:
        if not order:
            return self._delta - self._sign * self._strike * self.digital(0)
        while len(self._slopes) < order:  # each is the last plus a digital's, so all are kept
            step = self._sign * self._strike * self.digital(len(self._slopes))
            self._slopes.append(self._slopes[-1] + step)
        return self._slopes[order - 1]

    @once
    def _slopes(self) -> list[Array]:
        return [self._delta]

    @once
    def _density(self) -> Array:
        return self._arrays.xp.exp(self._lower * self._lower / -2) / (
            ROOT_TWO_PI * self._terminal.total_vol
        )

    @once
    def _delta(self) -> Array:
        upper = self._sign * (self._lower + self._terminal.total_vol)
        return (
            self._sign * self._arrays.xp.exp(self._terminal.log_forward) * self._arrays.ndtr(upper)
        )


class OrthogonalFactor(NamedTuple):
    """One standard normal that lifts a whole path, and is independent of all else about it.

    If it rises by h, the log spot at each time rises by ``slopes * h + curvatures * h**2``.
    """

    normal: Array
    slopes: Array
    curvatures: Array | None
