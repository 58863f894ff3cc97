"""Reverse-mode differentiation of array code, path by path.

A payoff that runs on `tracing(arrays)` records its steps. One pass back through them gives its
derivative in every input, at a cost that does not depend on how many those are. The libraries
that do this need their own arrays, or NumPy's; this one runs on whatever the backend has.
Arrays have two dimensions, and paths are the columns.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from roughpricer._arrays import Array, Ints
from roughpricer.model.black import ROOT_TWO_PI
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.recorded import Recorded, UnknownOperationError

#: From the derivative in a step's result to that in one of its inputs.
Pullback = Callable[[Array], Array]

_clock = count()


def _raw(operand: Any) -> Any:
    return operand.value if isinstance(operand, Traced) else operand


def _binary(
    apply: Callable[[Any, Any], Array], *slopes: Callable[..., Array], swap: bool = False
) -> Callable[["Traced", Any], "Traced"]:
    """Make an operator. Each slope takes the derivative so far, both operands and the result."""

    def method(self: "Traced", other: Any) -> "Traced":
        operands = (other, self) if swap else (self, other)
        left, right = map(_raw, operands)
        result = apply(left, right)
        pullbacks = (lambda g, slope=slope: slope(g, left, right, result) for slope in slopes)
        return self.then(result, *zip(operands, pullbacks, strict=True))

    return method


_SUM = (operator.add, lambda g, *_: g, lambda g, *_: g)
_DIFFERENCE = (operator.sub, lambda g, *_: g, lambda g, *_: -g)
_PRODUCT = (operator.mul, lambda g, a, b, c: g * b, lambda g, a, b, c: g * a)
_QUOTIENT = (operator.truediv, lambda g, a, b, c: g / b, lambda g, a, b, c: -g / b * c)


class Traced(Recorded):
    """An array that remembers which inputs it came from, and how."""

    def __init__(self, arrays: ArrayLibrary, value: Array, *, varies: bool = False) -> None:
        self.arrays = arrays
        self.value = value
        self.varies = varies
        self.order = next(_clock)
        self.shape, self.dtype = value.shape, value.dtype
        self.sources: list[tuple[Traced, Pullback]] = []

    def then(self, result: Array, *sources: tuple[Any, Pullback]) -> "Traced":
        """Return the result of a step. Constants among its sources are forgotten."""
        traced = Traced(self.arrays, result)
        traced.sources = [
            pair for pair in sources if isinstance(pair[0], Traced) and pair[0].varies
        ]
        traced.varies = bool(traced.sources)
        return traced

    __add__ = __radd__ = _binary(*_SUM)
    __sub__ = _binary(*_DIFFERENCE)
    __rsub__ = _binary(*_DIFFERENCE, swap=True)
    __mul__ = __rmul__ = _binary(*_PRODUCT)
    __truediv__ = _binary(*_QUOTIENT)
    __rtruediv__ = _binary(*_QUOTIENT, swap=True)
    __matmul__ = _binary(operator.matmul, lambda g, a, b, c: g @ b.mT, lambda g, a, b, c: a.mT @ g)

    def __neg__(self) -> "Traced":
        return self * -1.0

    def __getitem__(self, index: tuple[slice, slice]) -> "Traced":
        if index[1:] != (slice(None),) or not isinstance(index[0], slice):
            raise UnknownOperationError(f"the index {index}, which is not of whole rows,")
        return self.rows(np.arange(self.shape[0])[index[0]])

    def rows(self, indexes: Ints) -> "Traced":
        """Return some rows."""
        arrays, size = self.arrays, self.shape[0]
        if np.array_equal(indexes, np.arange(size)):
            return self

        def scattered(g: Array) -> Array:
            if (np.diff(indexes) <= 0).any():
                return arrays.upload_like(np.arange(size)[:, None] == indexes, g) @ g
            places = np.full(size, len(indexes))
            places[indexes] = np.arange(len(indexes))
            return arrays.rows(arrays.xp.concat([g, arrays.xp.zeros_like(g[:1, :])]), places)

        return self.then(arrays.rows(self.value, indexes), (self, scattered))


class _Namespace:
    """The part of the array API standard that differentiable payoffs use. Axes are always 0."""

    def __init__(self, arrays: ArrayLibrary) -> None:
        self._xp = xp = arrays.xp
        self.float32, self.float64 = xp.float32, xp.float64
        self.exp = _unary(xp.exp, lambda g, x, y: g * y)
        self.expm1 = _unary(xp.expm1, lambda g, x, y: g * (y + 1))
        self.log = _unary(xp.log, lambda g, x, y: g / x)
        self.sqrt = _unary(xp.sqrt, lambda g, x, y: g / (2 * y))
        self.ndtr = _unary(arrays.ndtr, lambda g, x, y: g * xp.exp(x * x / -2) / ROOT_TWO_PI)
        self.ndtri = _unary(arrays.ndtri, lambda g, x, y: g * xp.exp(y * y / 2) * ROOT_TWO_PI)
        self.sum = _fold(xp.sum, lambda g, x, y: xp.broadcast_to(g, x.shape))
        self.max, self.min = (_fold(pick, self._where_picked) for pick in (xp.max, xp.min))
        self.prod = _fold(xp.prod, lambda g, x, y: g * y / xp.where(xp.abs(x) < 1e-30, 1e-30, x))
        slopes = (
            lambda g, a, b, c: self._where_picked(g, a, c),
            lambda g, a, b, c: g - self._where_picked(g, a, c),
        )
        self.maximum, self.minimum = (_binary(pick, *slopes) for pick in (xp.maximum, xp.minimum))

    def _where_picked(self, g: Array, candidate: Array, picked: Array) -> Array:
        return g * self._xp.astype(candidate == picked, g.dtype)

    def concat(self, parts: Sequence[Traced]) -> Traced:
        ends = np.cumsum([part.shape[0] for part in parts]).tolist()
        pullbacks = (
            lambda g, rows=slice(end - part.shape[0], end): g[rows, :]
            for part, end in zip(parts, ends, strict=True)
        )
        joined = self._xp.concat([part.value for part in parts])
        return parts[0].then(joined, *zip(parts, pullbacks, strict=True))

    def astype(self, x: Traced, dtype: Any, *, copy: bool = True) -> Traced:
        result = self._xp.astype(x.value, dtype, copy=copy)
        return x.then(result, (x, lambda g: self._xp.astype(g, x.dtype, copy=False)))


def _unary(apply: Callable[..., Array], slope: Callable[..., Array]) -> Callable[..., Traced]:
    def function(x: Traced) -> Traced:
        result = apply(x.value)
        return x.then(result, (x, lambda g: slope(g, x.value, result)))

    return function


def _fold(apply: Callable[..., Array], slope: Callable[..., Array]) -> Callable[..., Traced]:
    """Make a function that takes the rows to one row."""
    over_rows = _unary(partial(apply, axis=0, keepdims=True), slope)

    def function(x: Traced, *, axis: int, keepdims: bool) -> Traced:
        if axis != 0 or not keepdims:
            raise UnknownOperationError(f"a reduction with axis={axis} and keepdims={keepdims}")
        return over_rows(x)

    return function


@dataclass(frozen=True, eq=False)
class _Tracing(ArrayLibrary):
    plain: ArrayLibrary
    is_traced = True

    def upload(self, values: Any, dtype: str) -> Traced:
        return Traced(self.plain, self.plain.upload(values, dtype))

    def constant(self, values: Array) -> Traced:
        return Traced(self.plain, values)

    def rows(self, values: Traced, indexes: Ints) -> Traced:
        return values.rows(indexes)

    def running_sum(self, values: Traced) -> Traced:
        def tail_sums(g: Array) -> Array:
            sums = self.plain.running_sum(g)
            return sums[-1:, :] - sums[1:-1, :]

        return values.then(self.plain.running_sum(values.value), (values, tail_sums))


def gradients(
    arrays: ArrayLibrary,
    function: Callable[[ArrayLibrary, list[Traced]], Traced],
    inputs: Sequence[Array],
) -> list[Array | None]:
    """Return the derivatives of a function's one row in each input; None where it is not used."""
    names = _Namespace(arrays)
    leaves = [Traced(arrays, value, varies=True) for value in inputs]
    output = function(
        _Tracing(names, arrays.device, names.ndtr, names.ndtri, arrays.download, arrays), leaves
    )
    derivatives = {output: arrays.xp.ones_like(output.value)}
    found = {}
    while derivatives:
        # The latest step has had all its uses counted.
        step = max(derivatives, key=lambda traced: traced.order)
        derivative = derivatives.pop(step)
        if not step.sources:
            found[step] = derivative
        for source, pullback in step.sources:
            part = pullback(derivative)
            if part.shape[0] != source.shape[0]:  # one row was broadcast to many
                part = arrays.total(part)
            derivatives[source] = derivatives[source] + part if source in derivatives else part
    return [found.get(leaf) for leaf in leaves]
