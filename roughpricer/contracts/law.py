"""The law of the last spot on each path, given the variance's driver, and options under it."""

import math
from dataclasses import dataclass

from roughpricer._arrays import Array
from roughpricer._parallel import once
from roughpricer.backends.arrays import ArrayLibrary
from roughpricer.model.black import ROOT_TWO_PI


@dataclass(frozen=True, eq=False)
class Law:
    """A lognormal law, with the averaged scheme's corrections if it has any. Each is one row."""

    arrays: ArrayLibrary
    log_forward: Array
    deviation: Array
    #: Of the second and third derivatives in the log forward: equation (10) of docs/averaged.md.
    corrections: tuple[Array, ...] = ()

    def option(self, strike: float, sign: int, *, digital: bool = False, order: int = 0) -> Array:
        """Return the value of a call (sign 1) or a put, or a derivative in the log forward."""
        black = _Black(self, strike, sign)
        derivative = black.digital if digital else black.vanilla
        value = derivative(order)
        for extra, correction in enumerate(self.corrections, 2):
            value = value + correction * derivative(order + extra)
        return value


class _Black:
    """Black's formula and its derivatives in the log forward, of any order."""

    def __init__(self, law: Law, strike: float, sign: int) -> None:
        self._law, self._arrays, self._strike, self._sign = law, law.arrays, strike, sign
        self._lower = (law.log_forward - math.log(strike)) / law.deviation - law.deviation / 2

    def digital(self, order: int) -> Array:
        if not order:
            return self._arrays.ndtr(self._sign * self._lower)
        # The density's derivatives are Hermite's polynomials times itself.
        before, slope = 0.0, self._density
        for degree in range(order - 1):
            before, slope = (
                slope,
                (-self._lower * slope - degree * before / self._law.deviation)
                / self._law.deviation,
            )
        return self._sign * slope

    def vanilla(self, order: int) -> Array:
        if not order:
            return self._delta - self._sign * self._strike * self.digital(0)
        value = self._delta
        for lower in range(1, order):
            value = value + self._sign * self._strike * self.digital(lower)
        return value

    @once
    def _density(self) -> Array:
        return self._arrays.xp.exp(self._lower * self._lower / -2) / (
            ROOT_TWO_PI * self._law.deviation
        )

    @once
    def _delta(self) -> Array:
        upper = self._sign * (self._lower + self._law.deviation)
        return self._sign * self._arrays.xp.exp(self._law.log_forward) * self._arrays.ndtr(upper)
