"""The one table of operations that work entry by entry, each with its meaning and its derivative.

A tape holds nothing but real numbers, so a comparison gives 1 or 0. Each backend's emitter has a
line for every name here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from roughpricer._arrays import Array
from roughpricer.model.black import ROOT_TWO_PI

#: A reverse-mode rule. It takes the namespace, the output's derivative `g` with respect to the
#: result, the result and the operands. It returns the derivative with respect to one operand.
Slope = Callable[..., Array]


class Operation(NamedTuple):
    """How to apply an operation in an `ArrayLibrary`, and a `Slope` or None for each operand."""

    apply: Callable[..., Array]
    slopes: tuple[Slope | None, ...]


def _standard(name: str, *slopes: Slope | None) -> Operation:
    """Return the operation that the array API standard has under this name."""
    return Operation(lambda arrays, *operands: getattr(arrays.xp, name)(*operands), slopes)


def _comparison(name: str) -> Operation:
    def apply(arrays: Any, left: Array, right: Array) -> Array:
        return arrays.xp.astype(getattr(arrays.xp, name)(left, right), left.dtype)

    return Operation(apply, (None, None))


def _same(xp: Any, slope: Array, *_: Array) -> Array:
    return slope


def _opposite(xp: Any, slope: Array, *_: Array) -> Array:
    return -slope


#: A maximum or a minimum passes its derivative to the operand that it equals; at a tie, the first.
_EXTREME_SLOPES = (
    lambda xp, g, result, a, b: g * xp.equal(result, a),
    lambda xp, g, result, a, b: g - g * xp.equal(result, a),
)

OPERATIONS = {
    "positive": _standard("positive", _same),
    "negative": _standard("negative", _opposite),
    "add": _standard("add", _same, _same),
    "subtract": _standard("subtract", _same, _opposite),
    "multiply": _standard(
        "multiply", lambda xp, g, result, a, b: g * b, lambda xp, g, result, a, b: g * a
    ),
    "divide": _standard(
        "divide", lambda xp, g, result, a, b: g / b, lambda xp, g, result, a, b: -(g / b) * result
    ),
    "multiply_add": Operation(
        lambda arrays, a, b, c: a * b + c,
        (lambda xp, g, result, a, b, c: g * b, lambda xp, g, result, a, b, c: g * a, _same),
    ),
    "maximum": _standard("maximum", *_EXTREME_SLOPES),
    "minimum": _standard("minimum", *_EXTREME_SLOPES),
    "clip": Operation(
        lambda arrays, x, low, high: arrays.xp.minimum(arrays.xp.maximum(x, low), high),
        (
            lambda xp, g, result, x, low, high: g * (low <= x) * (x <= high),
            lambda xp, g, result, x, low, high: g * (x < low) * (low <= high),
            lambda xp, g, result, x, low, high: g * (high < xp.maximum(x, low)),
        ),
    ),
    "where": Operation(
        lambda arrays, condition, a, b: arrays.xp.where(condition != 0, a, b),
        (
            None,
            lambda xp, g, result, condition, a, b: xp.where(condition, g, 0.0),
            lambda xp, g, result, condition, a, b: xp.where(condition, 0.0, g),
        ),
    ),
    "less": _comparison("less"),
    "less_equal": _comparison("less_equal"),
    "equal": _comparison("equal"),
    "abs": _standard("abs", lambda xp, g, result, x: xp.where(x < 0, -g, g)),
    "sqrt": _standard("sqrt", lambda xp, g, result, x: g / (2 * result)),
    "exp": _standard("exp", lambda xp, g, result, x: g * result),
    "expm1": _standard("expm1", lambda xp, g, result, x: g * (result + 1)),
    "log": _standard("log", lambda xp, g, result, x: g / x),
    "ndtr": Operation(
        lambda arrays, x: arrays.ndtr(x),
        (lambda xp, g, result, x: g * xp.exp(x * x / -2) / ROOT_TWO_PI,),
    ),
    "ndtri": Operation(
        lambda arrays, x: arrays.ndtri(x),
        (lambda xp, g, result, x: g * xp.exp(result * result / 2) * ROOT_TWO_PI,),
    ),
}


class UnknownOperationError(TypeError):
    """Code did something that cannot be recorded faithfully."""

    def __init__(self, operation: str) -> None:
        super().__init__(f"{operation} cannot be traced")


def _refused(operation: str) -> Callable[..., NoReturn]:
    def refuse(*_: object, **__: object) -> NoReturn:
        raise UnknownOperationError(operation)

    return refuse


class StandIn:
    """The base of symbolic values, which have no numbers yet.

    Python and NumPy would answer `if`, `==` or `np.asarray` for any object, and so record a wrong
    program in silence. Here those raise `UnknownOperationError`.
    """

    __slots__ = ()
    __bool__ = _refused("a truth value, as in `if` or `max`,")
    __eq__, __ne__ = _refused("=="), _refused("!=")
    __hash__ = object.__hash__
    __iter__ = _refused("iteration")
    __array__ = _refused("a conversion to a NumPy array")
    __array_ufunc__: Any = None
