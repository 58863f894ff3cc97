"""Symbols that pass for NumPy arrays with a row for each path, so that a user's code is recorded.

Whatever NumPy would do differently is refused. A kernel rounds plain arithmetic just as NumPy does,
but not a function such as `log`. A comparison of such a value could break a tie the other way, and
so turn a rounding into a jump. It is refused too.
"""

from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any

import numpy as np

from roughpricer.numerics.tape.operations import StandIn, UnknownOperationError
from roughpricer.numerics.tape.recording import UNKNOWN_COUNT, Symbol, Tape

#: Each takes the tape's namespace, and then its operands.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "absolute": lambda xp, x: xp.abs(x),
    "square": lambda xp, x: x * x,
    "sign": lambda xp, x: xp.where(xp.equal(x, x), (x > 0) - (x < 0), x),
} | {
    name: partial(lambda name, xp, *operands: getattr(xp, name)(*operands), name)
    for name in (
        *("add", "subtract", "multiply", "divide", "negative", "positive"),
        *("maximum", "minimum", "sqrt", "exp", "expm1", "log"),
    )
}
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "less": lambda xp, a, b: xp.less(a, b),
    "less_equal": lambda xp, a, b: xp.less_equal(a, b),
    "greater": lambda xp, a, b: xp.less(b, a),
    "greater_equal": lambda xp, a, b: xp.less_equal(b, a),
    "equal": lambda xp, a, b: xp.equal(a, b),
    "not_equal": lambda xp, a, b: 1 - xp.equal(a, b),
}
#: What NumPy's functions mean when every operand is a flag: a boolean, held as 0 or 1.
_LOGIC: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("logical_and", "bitwise_and", "multiply", "minimum"), _ARITHMETIC["minimum"]),
    **dict.fromkeys(("logical_or", "bitwise_or", "add", "maximum"), _ARITHMETIC["maximum"]),
    **dict.fromkeys(("logical_not", "invert"), lambda xp, x: 1 - x),
}
#: The state that each ufunc's `accumulate` starts from.
_FIRST_STATES = {"add": 0.0, "multiply": 1.0, "maximum": -np.inf, "minimum": np.inf}
_METHODS = ("sum", "prod", "max", "min", "mean", "var", "std", "any", "all", "cumsum", "cumprod")
#: NumPy takes these powers by plain arithmetic.
_EXACT_POWERS = (-1, 0.5, 1, 2)


class PathArray(np.lib.mixins.NDArrayOperatorsMixin):
    """A symbol that acts as a NumPy array of shape (paths, times), or (paths,) if `ndim` is 1.

    The symbol itself is the transpose, with a row for each time. `is_flag` marks a boolean array.
    The public methods are NumPy's.
    """

    __bool__, __iter__, __array__ = StandIn.__bool__, StandIn.__iter__, StandIn.__array__

    def __init__(
        self, symbol: Symbol, ndim: int = 2, *, is_flag: bool = False, is_exact: bool = True
    ) -> None:
        self.symbol = symbol
        self.ndim = ndim
        self.is_flag = is_flag
        self.shape = (UNKNOWN_COUNT, symbol.shape[0])[:ndim]
        #: Whether a kernel's values equal NumPy's on the same paths, to the last bit.
        self.is_exact = is_exact
        #: Whether no other array shares its memory, so that `+=` changes it alone.
        self.owns_data = True

    def __getattr__(self, name: str) -> Any:
        is_conversion = name.startswith("__array")
        raise UnknownOperationError(
            "a conversion, as in numpy.asarray," if is_conversion else f".{name}"
        )

    def __len__(self) -> int:
        raise UnknownOperationError("the number of paths")

    def __getitem__(self, index: Any) -> "PathArray":
        match index:
            case (slice(start=None, stop=None, step=None), None) if self.ndim == 1:
                return self._view(self.symbol, 2)
            case (paths, times) if self.ndim == 2 and isinstance(index, tuple):
                is_all = paths is Ellipsis or (isinstance(paths, slice) and paths == slice(None))
                chosen = np.arange(self.symbol.shape[0])[times]
                if is_all and chosen.ndim < 2:
                    rows = self.symbol.tape.rows(self.symbol, chosen.reshape(-1))
                    return self._view(rows, 1 + chosen.ndim)
        raise UnknownOperationError("an index that is not of the form [:, times]")

    def _view(self, symbol: Symbol, ndim: int) -> "PathArray":
        view = self._derived(symbol, ndim, is_flag=self.is_flag)
        self.owns_data = view.owns_data = False
        return view

    def _derived(self, symbol: Symbol, ndim: int, *, is_flag: bool = False) -> "PathArray":
        return PathArray(symbol, ndim, is_flag=is_flag, is_exact=self.is_exact)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        name = ufunc.__name__
        (target,) = options.pop("out", (None,))
        if method == "accumulate" and name in _FIRST_STATES and target is None:
            is_flag = self.is_flag and name in ("maximum", "minimum")
            return self._running(name, is_flag=is_flag, **options)
        if method != "__call__" or options:
            raise UnknownOperationError(f"this use of numpy.{name}")
        result = _entrywise(name, *given)
        if target is None:
            return result
        is_alike = isinstance(target, PathArray) and target._form == result._form
        if not (is_alike and target.owns_data):
            raise UnknownOperationError("writing into an array")
        target.symbol, target.is_exact = result.symbol, result.is_exact
        return target

    def __array_function__(self, function: Any, _: Any, given: Any, options: Any) -> Any:
        name = {"amax": "max", "amin": "min"}.get(function.__name__, function.__name__)
        if name in (*_METHODS, "clip", "copy", "diff") and given and given[0] is self:
            return getattr(self, name)(*given[1:], **options)
        if name in ("where", "dot") and not options:
            return _entrywise({"dot": "matmul"}.get(name, name), *given)
        if name in ("zeros_like", "ones_like") and not (given[1:] or options or self.is_flag):
            value = float(name == "ones_like")
            return PathArray(self.symbol.tape.xp.where(self.symbol, value, value), self.ndim)
        raise UnknownOperationError(f"numpy.{name}")

    @property
    def _form(self) -> tuple[int, int, bool]:
        return self.ndim, self.symbol.shape[0], self.is_flag

    def _require_times(self, axis: int | None) -> None:
        if self.ndim == 1 or axis not in (1, -1):
            raise UnknownOperationError("work across the paths")

    def _reduced(self, name: str, axis: int | None = None, *, keepdims: bool = False) -> Any:
        self._require_times(axis)
        row = getattr(self.symbol.tape.xp, name)(self.symbol, axis=0, keepdims=True)
        is_flag = self.is_flag and name in ("max", "min")
        return self._derived(row, 2 if keepdims else 1, is_flag=is_flag)

    def _running(self, name: str, axis: int | None = None, *, is_flag: bool = False) -> Any:
        self._require_times(axis)
        states = self.symbol.tape.scan(name, _FIRST_STATES[name], self.symbol)
        return self._derived(states[1:, :], 2, is_flag=is_flag)

    sum, prod = partialmethod(_reduced, "sum"), partialmethod(_reduced, "prod")
    max, min = partialmethod(_reduced, "max"), partialmethod(_reduced, "min")
    cumsum, cumprod = partialmethod(_running, "add"), partialmethod(_running, "multiply")

    def any(self, axis: int | None = None, *, keepdims: bool = False) -> Any:
        return (self != 0).max(axis, keepdims=keepdims)

    def all(self, axis: int | None = None, *, keepdims: bool = False) -> Any:
        return (self != 0).min(axis, keepdims=keepdims)

    def mean(self, axis: int | None = None, *, keepdims: bool = False) -> Any:
        return self.sum(axis, keepdims=keepdims) / self.symbol.shape[0]

    def var(self, axis: int | None = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
        squares = (self - self.mean(axis, keepdims=True)) ** 2
        return squares.sum(axis, keepdims=keepdims) / max(self.symbol.shape[0] - ddof, 0)

    def std(self, axis: int | None = None, **options: Any) -> Any:
        return np.sqrt(self.var(axis, **options))

    def diff(self, n: int = 1, axis: int = -1, prepend: float | None = None) -> Any:
        self._require_times(axis)
        if n != 1:
            raise UnknownOperationError(f"a difference of the order {n}")
        joined = self
        tape = self.symbol.tape
        if prepend is not None:
            joined = self._derived(tape.xp.concat([_symbol_of(tape, 1, prepend), self.symbol]), 2)
        return joined[:, 1:] - joined[:, :-1]

    def clip(
        self, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
    ) -> Any:
        low = a_min if min is None else min
        high = a_max if max is None else max
        floored = self + 0.0 if low is None else np.maximum(self, low)
        return floored if high is None else np.minimum(floored, high)

    def copy(self) -> "PathArray":
        return self._derived(self.symbol, self.ndim, is_flag=self.is_flag)

    def astype(self, dtype: Any) -> "PathArray":
        allowed = (float, int) if self.is_flag else (float,)
        if np.dtype(dtype) not in allowed:
            raise UnknownOperationError(f"a conversion to {np.dtype(dtype)}")
        return self._derived(self.symbol, self.ndim)


def _entrywise(name: str, *given: Any) -> PathArray:
    """Record the NumPy function of this name, and whether its result is a flag and is exact."""
    traced = [operand for operand in given if isinstance(operand, PathArray)]
    tape = traced[0].symbol.tape
    ndim = traced[0].ndim
    if name == "matmul":
        return _matrix_product(*given)
    operands = [_symbol_of(tape, ndim, operand) for operand in given]
    are_flags = [
        x.is_flag if isinstance(x, PathArray) else np.asarray(x).dtype == bool for x in given
    ]
    is_exact = all(operand.is_exact for operand in traced)
    if name == "where":
        _require_exact(given[0])
        chosen = tape.xp.where(*operands)
        return PathArray(chosen, ndim, is_flag=all(are_flags[1:]), is_exact=is_exact)
    if name == "power" and not all(are_flags):
        power, is_plain = _power(given, *operands)
        return PathArray(power, ndim, is_exact=is_exact and is_plain)
    if name in (*_COMPARISONS, "sign"):
        _require_exact(*traced)
    formulas = _COMPARISONS | (_LOGIC if all(are_flags) else _ARITHMETIC)
    if name not in formulas:
        suffix = " of flags" if all(are_flags) else ""
        raise UnknownOperationError(f"numpy.{name}{suffix}")
    return PathArray(
        formulas[name](tape.xp, *operands),
        ndim,
        is_flag=name in _COMPARISONS or all(are_flags),
        is_exact=is_exact and name not in ("exp", "expm1", "log"),
    )


def _require_exact(*compared: Any) -> None:
    if not all(x.is_exact for x in compared if isinstance(x, PathArray)):
        raise UnknownOperationError("a comparison after log, exp, a power or @")


def _matrix_product(values: Any, weights: Any) -> PathArray:
    """Record ``values @ weights``, for paths by times and a constant vector over the times."""
    is_by_vector = isinstance(values, PathArray) and not isinstance(weights, PathArray)
    if not is_by_vector or values.ndim == 1 or np.shape(weights) != values.shape[1:]:
        raise UnknownOperationError("this product of matrices")
    products = values * weights
    total: PathArray = products.max(axis=1) if products.is_flag else products.sum(axis=1)
    total.is_exact = products.is_flag  # BLAS adds in an order of its own
    return total


def _symbol_of(tape: Tape, ndim: int, operand: Any) -> Symbol:
    """Return an operand as a symbol. A constant must be the same for all paths."""
    if isinstance(operand, PathArray):
        if operand.ndim != ndim:
            raise UnknownOperationError("broadcasting across paths")
        return operand.symbol
    values = np.asarray(operand)
    per_path = values.shape[:-1] if ndim == 2 else values.shape
    if values.dtype.kind not in "biuf" or per_path not in ((), (1,)):
        raise UnknownOperationError(f"a {values.dtype} array of the shape {values.shape}")
    if np.isnan(values).any():
        raise UnknownOperationError("a constant that is NaN")
    return tape.upload(values.reshape(-1, 1), "float64")


def _power(given: tuple[Any, ...], base: Symbol, exponent: Symbol) -> tuple[Symbol, bool]:
    """Record a power of which one operand is a plain number, and return whether it is exact too.

    `Symbol.__pow__` takes whole powers and the square root. Any other becomes exp(y log x).
    """
    xp = base.tape.xp
    numbers = [None if isinstance(x, PathArray) or np.ndim(x) else float(x) for x in given]
    match numbers:
        case [None, float(power)] if abs(power) == 0.5 or (power and power.is_integer()):
            result = base**power if power > 0 else 1 / base**-power
            return result, power in _EXACT_POWERS
        case [None, float(power)] if power:
            return xp.exp(exponent * xp.log(base)), False
        case [float(constant), None] if constant > 0:
            return xp.exp(exponent * np.log(constant)), False
    raise UnknownOperationError("this power")
