"""`Price`, the result for a price or a Greek, and its arithmetic with NumPy and pandas."""

import operator
import sys
from collections.abc import Callable, Mapping
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from roughpricer.engine.runner import Run
from roughpricer.statistics.status import OK
from roughpricer.valuation.hedge import Hedge, scaled_hedge

#: The details that are amounts of money, and so scale with a position.
_AMOUNTS = ("model_price", "mark")
#: The details that are standard errors of such amounts, and so stay positive for a short position.
_ERRORS = ("hedge_error",)
_ARITHMETIC: dict[np.ufunc, Callable[[Any, Any], Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.floor_divide: operator.floordiv,
    np.remainder: operator.mod,
    np.power: operator.pow,
}
#: This is above a DataFrame's priority, so pandas leaves arithmetic to a price.
_PANDAS_PRIORITY = 5_000


def _is_number(operand: object) -> bool:
    return isinstance(operand, Real) or getattr(operand, "ndim", None) == 0


def _is_array(operand: object) -> bool:
    return getattr(operand, "ndim", 0) > 0


def _on_value(apply: Callable[[Any, Any], Any], *, swap: bool = False) -> Callable[..., Any]:
    """Make an operator that takes a price as its value, as it does not carry the error along."""

    def method(price: "Price", other: Any) -> Any:
        if not (_is_number(other) or _is_array(other)):
            return NotImplemented
        return apply(other, price.value) if swap else apply(price.value, other)

    return method


def _on_pair(compare: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Make a tuple's comparison, which also answers when pandas leaves it to the price."""
    return lambda price, other: compare(tuple(price), other)


class _Pair(NamedTuple):
    value: float
    error: float


class Price(_Pair):
    """A price or a Greek, with its standard error.

    It unpacks as ``value, error``, and ``float(price)`` is its value.

    Multiplying or dividing by a number scales it, with its hedge and those details that are money.
    Adding two prices adds their errors, which is the most that the sum's can be, as they may share
    their random numbers. In arithmetic with an array, a Series or a DataFrame it is its value.
    Anywhere else NumPy sees the pair, so ``np.array(prices)`` has two columns.

    Attributes
    ----------
    value : float
    error : float
        One standard error.
    bias : float
        The estimated time-step bias: the value minus the continuous-time model's. After
        extrapolation it errs on the large side. It is NaN with one step, kappa = 0 or forward
        points, where coarser grids cannot measure it.
    status : str
        "ok"; or "imprecise: ..." with the reason, if the tolerance was missed, the steps are too
        few to tell the bias, or the marks gave way; or
        "unresolved: ..." if the sample cannot tell; "extrapolated: ..." for a marked price beyond
        the quotes; or "expired: ...", "knocked out: ..." or "lapsed: ..." for a trade that is over.
    run : Run or None
        Has `paths`, `steps`, `seed`, `backend`, `seconds` and `scheme`. It is None if nothing was
        simulated.
    details : mapping
        What else the contract reports: a swap's "fair_vol", an autocallable's
        "call_probabilities", or a Bermudan's "bound". A price that is marked through its hedge
        has "model_price", "mark", and the share of its variance that is "explained" by the hedge.
    hedge : Hedge or None
        For a marked price, the listed options that replicate it best.

    Examples
    --------
    >>> value, error = 100 * Price(0.08, 0.0001)
    >>> value
    8.0
    >>> np.array([10, 20]) * Price(0.5, 0.0001)
    array([ 5., 10.])
    """

    bias: float = 0.0
    status: str = OK
    run: Run | None = None
    hedge: Hedge | None = None
    _details: tuple[tuple[str, Any], ...] = ()

    def __new__(
        cls,
        value: float,
        error: float,
        bias: float = 0.0,
        status: str = OK,
        run: Run | None = None,
        details: Mapping[str, Any] | None = None,
        hedge: Hedge | None = None,
    ) -> Self:
        """Make a pair that carries the rest as attributes."""
        price = super().__new__(cls, value, error)
        vars(price).update(
            bias=bias, status=status, run=run, hedge=hedge, _details=tuple((details or {}).items())
        )
        return price

    @property
    def details(self) -> Mapping[str, Any]:
        """What else the contract reports."""
        return MappingProxyType(dict(self._details))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a Price cannot be changed, so {name} cannot be set")

    def __repr__(self) -> str:
        details = "".join(f", {name}={_short(value)}" for name, value in self._details)
        return (
            f"Price(value={self.value:.8g}, error={self.error:.2g}, bias={self.bias:.2g}, "
            f"status={self.status!r}{details})"
        )

    def __float__(self) -> float:
        return float(self.value)

    def __mul__(self, factor: Any) -> Any:
        if _is_array(factor):
            return self.value * factor
        if not _is_number(factor):
            raise TypeError(
                "a Price can be multiplied only by a number or an array, got "
                f"{type(factor).__name__}"
            )
        scale = float(factor)
        scales = dict.fromkeys(_AMOUNTS, scale) | dict.fromkeys(_ERRORS, abs(scale))
        details = {
            name: detail * scales[name] if name in scales else detail
            for name, detail in self._details
        }
        scaled = self.value * scale, self.error * abs(scale), self.bias * scale
        hedge = self.hedge and scaled_hedge(self.hedge, scale)
        return Price(*scaled, self.status, self.run, details, hedge)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        if _is_array(divisor):
            return self.value / divisor
        return self * (1 / divisor) if _is_number(divisor) else NotImplemented

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self, other: Any) -> Any:
        if _is_array(other):
            return self.value + other
        if _is_number(other):
            return Price(self.value + float(other), self.error, self.bias, self.status, self.run)
        if not isinstance(other, Price):
            return tuple(self) + other
        status = other.status if self.status == OK else self.status
        return Price(
            self.value + other.value, self.error + other.error, self.bias + other.bias, status
        )

    def __radd__(self, other: Any) -> Any:
        return self + other if _is_number(other) or _is_array(other) else other + tuple(self)

    def __sub__(self, other: Any) -> Any:
        return self + -1.0 * other  # a float, as unsigned integers have no negatives

    def __rsub__(self, other: Any) -> Any:
        return NotImplemented if isinstance(other, tuple) else -self + other

    __rtruediv__ = _on_value(operator.truediv, swap=True)
    __floordiv__, __rfloordiv__ = (_on_value(operator.floordiv, swap=s) for s in (False, True))
    __mod__, __rmod__ = (_on_value(operator.mod, swap=s) for s in (False, True))
    __pow__, __rpow__ = (_on_value(operator.pow, swap=s) for s in (False, True))
    __eq__, __ne__ = map(_on_pair, (operator.eq, operator.ne))
    __lt__, __le__, __gt__, __ge__ = map(
        _on_pair, (operator.lt, operator.le, operator.gt, operator.ge)
    )
    __hash__ = _Pair.__hash__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        is_arithmetic = method == "__call__" and ufunc in _ARITHMETIC
        if is_arithmetic and any(isinstance(x, list) or hasattr(x, "ndim") for x in inputs):
            if not options and any(map(_is_number, inputs)):
                return _ARITHMETIC[ufunc](*(x if x is self else float(x) for x in inputs))
            return ufunc(*(self.value if x is self else x for x in inputs), **options)
        return getattr(ufunc, method)(*(tuple(x) if x is self else x for x in inputs), **options)

    @property
    def __pandas_priority__(self) -> int:
        # pandas would read the pair as a row. It asks for this before each operator, but one such
        # as *= crashes if it has to give way, so there a Series of NumPy's goes on to the ufunc.
        caller = sys._getframe(2)
        if caller.f_code.co_name != "_inplace_method":
            return _PANDAS_PRIORITY
        if not isinstance(getattr(caller.f_locals["self"], "dtype", None), np.dtype):
            raise TypeError("pandas cannot change this table in place by a Price; use price.value")
        return 0


def details_text(price: Price) -> str:
    """Return what a contract reports beside its price, as a line of text."""

    def shown(value: Any) -> str:
        if isinstance(value, tuple):
            return " ".join(f"{share:.3f}" for share in value)
        return f"{value:.5g}" if isinstance(value, float) else str(value)

    return "; ".join(f"{name} {shown(value)}" for name, value in price.details.items())


def _short(detail: object) -> str:
    """Show a price's detail with no more digits than a simulation can give."""
    if isinstance(detail, tuple):
        return f"({', '.join(map(_short, detail))})"
    return f"{detail:.5g}" if isinstance(detail, float) else repr(detail)
