"""Symbols that pass for NumPy arrays with a row for each path, so that a user's code is recorded.

Whatever NumPy would do differently is refused.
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
#: What these mean when every operand is a flag.
_LOGIC: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("logical_and", "bitwise_and", "multiply", "minimum"), _ARITHMETIC["minimum"]),
    **dict.fromkeys(("logical_or", "bitwise_or", "add", "maximum"), _ARITHMETIC["maximum"]),
    **dict.fromkeys(("logical_not", "invert"), lambda xp, x: 1 - x),
}
_FIRST_STATES = {"add": 0.0, "multiply": 1.0, "maximum": -np.inf, "minimum": np.inf}
_METHODS = ("sum", "prod", "max", "min", "mean", "var", "std", "any", "all", "cumsum", "cumprod")


def _refuse(operation: str) -> Any:
    raise UnknownOperationError(operation)


class PathArray(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for an array of the shape (paths, times), or with `ndim` 1 of the shape (paths,)."""

    __bool__, __iter__, __array__ = StandIn.__bool__, StandIn.__iter__, StandIn.__array__

    def __init__(self, symbol: Symbol, ndim: int = 2, *, is_flag: bool = False) -> None:
        self.symbol, self.ndim, self.is_flag = symbol, ndim, is_flag
        self.shape = (UNKNOWN_COUNT, symbol.shape[0])[:ndim]
        #: Whether no other array shares its memory, so that `+=` changes it alone.
        self.is_own = False

    def __getattr__(self, name: str) -> Any:
        return _refuse(f"the attribute {name}")

    def __len__(self) -> int:
        raise UnknownOperationError("the number of paths")

    def __getitem__(self, index: Any) -> "PathArray":
        self.is_own = False
        match index:
            case (slice(start=None, stop=None, step=None), None) if self.ndim == 1:
                return PathArray(self.symbol, is_flag=self.is_flag)
            case (paths, times) if self.ndim == 2 and isinstance(index, tuple):
                is_all = paths is Ellipsis or (isinstance(paths, slice) and paths == slice(None))
                chosen = np.arange(self.symbol.shape[0])[times]
                if is_all and chosen.ndim < 2:
                    rows = self.symbol.tape.rows(self.symbol, chosen.reshape(-1))
                    return PathArray(rows, 1 + chosen.ndim, is_flag=self.is_flag)
        raise UnknownOperationError("an index that chooses among the paths")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        name, (target,) = ufunc.__name__, options.pop("out", (None,))
        if method == "accumulate" and name in _FIRST_STATES and target is None:
            is_flag = self.is_flag and name in ("maximum", "minimum")
            return self._running(name, is_flag=is_flag, **options)
        if method != "__call__" or options:
            raise UnknownOperationError(f"this use of numpy.{name}")
        result = _entrywise(name, *given)
        if target is None:
            return result
        is_alike = isinstance(target, PathArray) and target._form == result._form
        if not (is_alike and target.is_own):
            raise UnknownOperationError("writing into an array")
        target.symbol = result.symbol
        return target

    def __array_function__(self, function: Any, _: Any, given: Any, options: Any) -> Any:
        name = {"amax": "max", "amin": "min"}.get(function.__name__, function.__name__)
        if name in (*_METHODS, "clip", "diff") and given and given[0] is self:
            return getattr(self, name)(*given[1:], **options)
        if name in ("where", "dot") and not options:
            return _entrywise({"dot": "matmul"}.get(name, name), *given)
        if name in ("zeros_like", "ones_like") and not (given[1:] or options or self.is_flag):
            return _entrywise("where", self > 0, *[float(name == "ones_like")] * 2)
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
        return _own(row, 1 + keepdims, is_flag=self.is_flag and name in ("max", "min"))

    def _running(self, name: str, axis: int | None = None, *, is_flag: bool = False) -> Any:
        self._require_times(axis)
        states = self.symbol.tape.scan(name, _FIRST_STATES[name], self.symbol)
        return _own(states[1:, :], 2, is_flag=is_flag)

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

    def diff(self, *, axis: int = -1) -> Any:
        self._require_times(axis)
        return self[:, 1:] - self[:, :-1]

    def clip(self, min: Any = None, max: Any = None) -> Any:
        floored = self + 0.0 if min is None else np.maximum(self, min)
        return floored if max is None else np.minimum(floored, max)

    def astype(self, dtype: Any) -> "PathArray":
        if np.dtype(dtype) not in (float, *[int] * self.is_flag):
            raise UnknownOperationError(f"a conversion to {np.dtype(dtype)}")
        return _own(self.symbol, self.ndim)


def _own(symbol: Symbol, ndim: int, *, is_flag: bool = False) -> PathArray:
    result = PathArray(symbol, ndim, is_flag=is_flag)
    result.is_own = True
    return result


def _entrywise(name: str, *given: Any) -> PathArray:
    first = next(operand for operand in given if isinstance(operand, PathArray))
    tape, ndim = first.symbol.tape, first.ndim
    if name == "matmul":
        if ndim == 1 or given[0] is not first or np.shape(given[1]) != first.shape[1:]:
            raise UnknownOperationError("this product of matrices")
        products = first * given[1]
        return products.max(axis=1) if products.is_flag else products.sum(axis=1)  # type: ignore[no-any-return]
    operands = [_symbol_of(tape, ndim, operand) for operand in given]
    are_flags = [
        x.is_flag if isinstance(x, PathArray) else np.asarray(x).dtype == bool for x in given
    ]
    if name == "where":
        return _own(tape.xp.where(*operands), ndim, is_flag=all(are_flags[1:]))
    if name == "power" and np.ndim(given[1]) == 0 and not all(are_flags):
        return _own(_power(operands[0], float(given[1])), ndim)
    formulas = _COMPARISONS | (_LOGIC if all(are_flags) else _ARITHMETIC)
    if name not in formulas:
        raise UnknownOperationError(f"numpy.{name}")
    is_flag = name in _COMPARISONS or all(are_flags)
    return _own(formulas[name](tape.xp, *operands), ndim, is_flag=is_flag)


def _symbol_of(tape: Tape, ndim: int, operand: Any) -> Symbol:
    """Return an operand that NumPy would broadcast over the paths."""
    if isinstance(operand, PathArray):
        return operand.symbol if operand.ndim == ndim else _refuse("broadcasting across paths")
    values = np.asarray(operand)
    per_path = values.shape[:-1] if ndim == 2 else values.shape
    if values.dtype.kind not in "biuf" or per_path not in ((), (1,)):
        raise UnknownOperationError(f"a {values.dtype} array of the shape {values.shape}")
    if np.isnan(values).any():
        raise UnknownOperationError("a constant that is NaN")
    return tape.upload(values.reshape(-1, 1), "float64")


def _power(base: Symbol, exponent: float) -> Any:
    xp = base.tape.xp
    if abs(exponent) in (0.5, *range(1, 9)):
        return base**exponent if exponent > 0 else 1 / base**-exponent
    if exponent % 1:
        return xp.exp(exponent * xp.log(base))
    raise UnknownOperationError(f"the power {exponent:g}")
