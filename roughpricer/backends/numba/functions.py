"""Elementary functions as polynomials on vectors. Calls to libm would take one lane at a time.

They serve the ranges that the schemes need. careful.py has versions that take any number.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx, exprel, ndtri

from roughpricer._arrays import Floats
from roughpricer.backends.numba.vectors import FLOAT32, INT32, INT64, Array, Value
from roughpricer.numerics.lookup import FURTHEST, MIDDLE
from roughpricer.numerics.stream import UNIT

LOG2_E = 1 / math.log(2)
#: `scaled_tail` is a polynomial in 1 / (1 + 0.3 |d|), which maps all of |d| onto (0, 1].
_TAIL_SCALE = 0.3
#: From this degree on, a polynomial's even and odd terms are evaluated apart. A judgement.
_LONG_POLYNOMIAL = 8
#: `quantile` is a polynomial in sqrt(8 - 2 log(4 p (1 - p))). The ends are that root at p = 1/2 and
#: at 2**-33, the smallest tail of a 32-bit word.
_ROOT_OFFSET = 8.0
_ROOT_ENDS = math.sqrt(_ROOT_OFFSET), math.sqrt(_ROOT_OFFSET + 62 * math.log(2))
_ROOT_CENTRE = sum(_ROOT_ENDS) / 2
_ROOT_RADIUS = (_ROOT_ENDS[1] - _ROOT_ENDS[0]) / 2


@dataclass(frozen=True)
class Format:
    """A floating-point format, and the polynomial degrees that reach its precision."""

    integer: Any
    mantissa_bits: int
    bias: int
    cosh: int
    sinh: int
    log: int
    cos: int
    sin: int
    tail: int
    quantile: int
    exprel: int

    @property
    def least_exponent(self) -> int:
        """The power of 2 under which `exp` gives 0: well clear of the slow denormal numbers."""
        return 24 - self.bias


def format_of(x: Value, *, quick: bool = False) -> Format:
    """Return the `Format` of a value's type.

    With `quick`, float64 takes the degrees of float32: it stays as smooth, and is good to 1e-7.
    """
    if x.kind == FLOAT32 or quick:
        layout = (INT32, 23, 127) if x.kind == FLOAT32 else (INT64, 52, 1023)
        return Format(*layout, cosh=3, sinh=2, log=8, cos=6, sin=5, tail=9, quantile=14, exprel=6)
    return Format(
        INT64, 52, 1023, cosh=5, sinh=5, log=18, cos=10, sin=10, tail=22, quantile=28, exprel=11
    )


@cache
def _coefficients(
    function: Callable[[Floats], Floats], low: float, high: float, degree: int
) -> list[float]:
    series = Chebyshev.interpolate(function, degree, domain=[low, high])
    return [float(c) for c in series.convert(kind=Polynomial).coef]


def polynomial(
    x: Value, function: Callable[[Floats], Floats], low: float, high: float, degree: int
) -> Value:
    """Evaluate the Chebyshev interpolant of `function` on [low, high]."""
    coefficients = _coefficients(function, low, high, degree)
    if degree < _LONG_POLYNOMIAL:
        return _horner(x, coefficients)
    # Two chains of half the length keep the processor busy, where it would wait on one.
    square = x * x
    return _horner(square, coefficients[::2]) + _horner(square, coefficients[1::2]) * x


def _horner(x: Value, coefficients: list[float]) -> Value:
    result = x.constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


# The next six are the functions that `polynomial` interpolates. They run in NumPy, when compiling.
def _even_power(square: Floats) -> Floats:
    return np.cosh(np.sqrt(square) / LOG2_E)


def _odd_power(square: Floats) -> Floats:
    return np.sinh(np.sqrt(square) / LOG2_E) / np.sqrt(square)


def _log_ratio(excess: Floats) -> Floats:
    return np.asarray(-2 * np.log1p(excess) / excess)


def _cosine(square: Floats) -> Floats:
    return np.cos(np.pi * np.sqrt(square))


def _sine_ratio(square: Floats) -> Floats:
    return np.pi * np.sinc(np.sqrt(square))


def _scaled_tail(centred: Floats) -> Floats:
    reciprocal = centred + 0.5
    return np.asarray(erfcx((1 / reciprocal - 1) / _TAIL_SCALE / math.sqrt(2)) / (2 * reciprocal))


def exp2_pair(x: Value, *, quick: bool = False) -> tuple[Value, Value]:
    """Return 2**x and 2**-x, for little more than the cost of one. The range is clamped."""
    form = format_of(x, quick=quick)
    x = x.at_most(form.bias - 2).at_least(2 - form.bias)
    # 2**x = 2**n (even + odd * fraction) for the nearest integer n, and 2**-x flips two signs.
    # Adding the shifter leaves n in the low bits.
    shifter = 1.5 * 2**form.mantissa_bits
    shifted = x + shifter
    fraction = x - (shifted - shifter)
    square = fraction * fraction
    even = polynomial(square, _even_power, 0, 0.25, form.cosh)
    odd = polynomial(square, _odd_power, 0, 0.25, form.sinh)
    exponent = shifted.view(form.integer) << form.mantissa_bits
    up = (even + odd * fraction).view(form.integer) + exponent
    down = (even - odd * fraction).view(form.integer) - exponent
    return up.view(x.kind), down.view(x.kind)


def exp(x: Value, *, quick: bool = False) -> Value:
    """Return e**x, or 0 where that is so small that denormal numbers would slow what follows."""
    powers = x * LOG2_E
    is_in_range = x.constant(format_of(x).least_exponent) < powers
    return is_in_range.select(exp2_pair(powers, quick=quick)[0], 0)


def expm1(x: Value) -> Value:
    """Return e**x - 1, with its relative precision near 0."""
    small = x * polynomial(x, exprel, -0.5, 0.5, format_of(x).exprel)
    return (x.call("fabs") < 0.5).select(small, exp(x) - 1)


def minus_two_log(x: Value, *, quick: bool = False) -> Value:
    """Return -2 log(x), for x > 0."""
    form = format_of(x, quick=quick)
    low = math.sqrt(0.5)
    low_bits = x.constant(low).view(form.integer)
    # Splits x into a power of two and a mantissa in [sqrt(1/2), sqrt(2)).
    bits = x.view(form.integer) + (x.constant(1).view(form.integer) - low_bits)
    power = ((bits >> form.mantissa_bits) - form.bias).to(INT32).to(x.kind)
    excess = ((bits & (2**form.mantissa_bits - 1)) + low_bits).view(x.kind) - 1
    ratio = polynomial(excess, _log_ratio, low - 1, 2 * low - 1, form.log)
    result: Value = excess * ratio + power * (-2 / LOG2_E)
    return result


def squared_radius(radial: Value, kind: Any) -> Value:
    """Return the sum of the squares of the two normals that `box_muller` gives."""
    return minus_two_log((radial >> 1).to(kind) * UNIT + UNIT / 2)


def box_muller(radial: Value, angular: Value, kind: Any) -> tuple[Value, Value]:
    """Turn two random words into two standard normals, by the Box-Muller transform."""
    radius = squared_radius(radial, kind).call("sqrt")
    half_turns = angular.to(kind) * UNIT
    square = half_turns * half_turns
    form = format_of(radius)
    cosine = polynomial(square, _cosine, 0, 1, form.cos)
    sine = polynomial(square, _sine_ratio, 0, 1, form.sin) * half_turns
    return radius * cosine, radius * sine


def _quantile_ratio(centred: Floats) -> Floats:
    product = np.exp(((centred * _ROOT_RADIUS + _ROOT_CENTRE) ** 2 - _ROOT_OFFSET) / -2)
    distance = np.sqrt(1 - product)
    return np.asarray(-ndtri(product / (2 + 2 * distance)) / distance)


def quantile_terms(words: Value, kind: Any) -> tuple[Value, Value]:
    """Return the two arguments of `quantile` for 32-bit fractions, such as Sobol points.

    With p the nearer tail, the normal quantile over 1 - 2 p is smooth in log(4 p (1 - p)) (Giles,
    GPU Computing Gems, 2011). Taking an offset root of that log lets one polynomial serve the
    centre and the tails. The terms are that root, and 1 - 2 p with the quantile's sign.
    """
    upper = words < 0
    twice_tail = upper.select(words ^ -1, words).to(kind) * UNIT + UNIT / 2
    root = (minus_two_log(twice_tail * (2 - twice_tail)) + _ROOT_OFFSET).call("sqrt")
    return root, upper.select(1 - twice_tail, twice_tail - 1)


def quantile(root: Value, distance: Value) -> Value:
    """Return the standard normal quantile of a fraction, from its `quantile_terms`."""
    centred = root * (1 / _ROOT_RADIUS) - _ROOT_CENTRE / _ROOT_RADIUS
    return distance * polynomial(centred, _quantile_ratio, -1, 1, format_of(root).quantile)


def _interval(place: Value, kinds: int) -> tuple[Value, Value]:
    """Return the flat index of the table's node below a place, and the fraction past that node."""
    place = place.at_most(FURTHEST).at_least(-FURTHEST)  # which also keeps a NaN in bounds
    below = place.call("floor")
    return (below.to(INT32) + MIDDLE) * kinds, place - below


def look_up_with_slopes(table: Array, place: Value, kinds: int) -> tuple[list[Value], list[Value]]:
    """Return `look_up`, and the slopes of its chords, which go on past the ends of the table."""
    start, fraction = _interval(place, kinds)
    ends = table.gather(start, 2 * kinds)
    slopes = [high - low for low, high in zip(ends, ends[kinds:], strict=False)]
    return [low + fraction * slope for low, slope in zip(ends, slopes, strict=False)], slopes


def look_up(table: Array, place: Value, kinds: int) -> list[Value]:
    """Interpolate one row's flat table linearly at a place, as `lookup.look_up` does."""
    return look_up_with_slopes(table, place, kinds)[0]


def add_table_derivatives(out: Array, place: Value, rates: list[Value]) -> None:
    """Add the derivatives, in a flat table's entries, of the sum of `look_up` times `rates`."""
    start, fraction = _interval(place, len(rates))
    out.add_at(start, [rate * (1 - fraction) for rate in rates])
    out.add_at(start + len(rates), [rate * fraction for rate in rates])


def look_up_pair(table: Array, place: Value, kinds: int) -> Iterator[list[Value]]:
    """Yield `look_up` at a place and at its negative: for a path and its mirror image."""
    return (look_up(table, signed, kinds) for signed in (place, -place))


def scaled_tail(d: Value, *, quick: bool = False) -> Value:
    """Return N(-|d|) exp(d**2 / 2), which keeps its relative precision far into the tail."""
    reciprocal = 1 / (d.call("fabs") * _TAIL_SCALE + 1)
    degree = format_of(d, quick=quick).tail
    return reciprocal * polynomial(reciprocal - 0.5, _scaled_tail, -0.5, 0.5, degree)
