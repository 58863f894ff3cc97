"""The tape's exp, log and normal functions on vectors, for payoffs.

Unlike those of functions.py, they must take any number, infinities and NaN too, as NumPy's do. With
`quick`, float64 takes the shorter polynomials of float32.
"""

import math

import numpy as np
from scipy import special

from roughpricer._arrays import Floats
from roughpricer.backends.numba.functions import (
    LOG2_E,
    format_of,
    minus_two_log,
    polynomial,
    scaled_tail,
)
from roughpricer.backends.numba.vectors import Value

#: log(2) in two parts, for Cody-Waite range reduction: a whole multiple of the first is exact.
_LOG_2_HEAD, _LOG_2_TAIL = 355 / 512, -2.1219444005469058e-4
#: `ndtri` is a polynomial in 1 / sqrt(8 - 2 log(4 p (1 - p))), for tails from 1e-45 to a half.
_OFFSET = 8.0
_LOW = (_OFFSET - 2 * math.log(4e-45)) ** -0.5
_HIGH = _OFFSET**-0.5
_CENTRE = (_HIGH + _LOW) / 2
_RADIUS = (_HIGH - _LOW) / 2


def _exp_parts(x: Value, quick: bool) -> tuple[Value, Value]:
    """Return a power of two `scale` and a small `excess`, with e**x = scale * (1 + excess)."""
    form = format_of(x, quick=quick)
    # Adding this leaves the power's biased exponent in the low bits.
    shifter = 1.5 * 2**form.mantissa_bits + form.bias
    shifted = x * LOG2_E + shifter
    power = shifted - shifter
    rest = x - power * _LOG_2_HEAD - power * _LOG_2_TAIL
    scale = (shifted.view(form.integer) << form.mantissa_bits).view(x.kind)
    return scale, rest * polynomial(rest, special.exprel, -0.5, 0.5, form.exprel)


def _unless_underflow(x: Value, value: Value, limit: float) -> Value:
    """Return `value`, or `limit` where e**x nears the denormal numbers, which are slow."""
    return (x < format_of(x).least_exponent / LOG2_E).select(x.constant(limit), value)


def _unless_overflow(x: Value, value: Value) -> Value:
    return x.compared(">", format_of(x).bias / LOG2_E).select(x.constant(math.inf), value)


def exp(x: Value, quick: bool) -> Value:
    """Return e**x, which is exactly 1 at 0."""
    scale, excess = _exp_parts(x, quick)
    return _unless_underflow(x, _unless_overflow(x, scale * excess + scale), 0)


def expm1(x: Value, quick: bool) -> Value:
    """Return e**x - 1, with its relative precision near 0."""
    scale, excess = _exp_parts(x, quick)
    return _unless_underflow(x, _unless_overflow(x, scale * excess + (scale - 1)), -1)


def log(x: Value, quick: bool) -> Value:
    """Return the natural log of x. A denormal number counts as 0."""
    usual = (x < math.inf).select(minus_two_log(x, quick=quick) * -0.5, x)
    at_low_end = (x < 0).select(x.constant(math.nan), -math.inf)
    return (x < 2.0 ** (1 - format_of(x).bias)).select(at_low_end, usual)


def ndtr(x: Value, quick: bool) -> Value:
    """Return the standard normal distribution function at x."""
    exponent = x * x * -0.5
    scale, excess = _exp_parts(exponent, quick)
    tail = _unless_underflow(exponent, scaled_tail(x, quick=quick) * (scale * excess + scale), 0)
    return (x < 0).select(tail, 1 - tail)


def _quantile_ratio(centred: Floats) -> Floats:
    reciprocal = centred * _RADIUS + _CENTRE
    product = np.exp((reciprocal**-2 - _OFFSET) / -2)
    distance = np.sqrt(1 - product)
    return np.asarray(-special.ndtri(product / (2 + 2 * distance)) / distance * reciprocal)


def ndtri(chance: Value, quick: bool) -> Value:
    """Return the inverse of `ndtr`, to 1e-11 in float64. A tail under 1e-45 gives NaN."""
    product = chance * (1 - chance) * 4
    root = (minus_two_log(product, quick=quick) + _OFFSET).call("sqrt")
    centred = (1 / _RADIUS) / root - _CENTRE / _RADIUS
    ratio = polynomial(centred, _quantile_ratio, -1, 1, format_of(root, quick=quick).quantile + 4)
    is_in_reach = centred.compared(">=", -1) & product.compared(">", 0)
    quantile: Value = is_in_reach.select((chance * 2 - 1) * root * ratio, math.nan)
    return quantile
