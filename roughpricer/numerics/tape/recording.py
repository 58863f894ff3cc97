"""Records array code that works path by path, so that it can be differentiated and compiled.

The code runs once on `Symbol`s, which note its steps on a `Tape`. An array has a column for each
path, and one row or a row for each of some times. A step says only what is done. Its numbers, its
indexes and its count of rows are kept apart, so one kernel serves any levels, dates and weights.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer.numerics.arrays import ArrayLibrary, sparse_rows
from roughpricer.numerics.tape.operations import OPERATIONS, StandIn, UnknownOperationError

#: Stands for the number of paths.
UNKNOWN_COUNT = StandIn()
#: Each reduction's operation, and the state that it starts from.
_FOLDS = {
    "sum": ("add", 0.0),
    "prod": ("multiply", 1.0),
    "max": ("maximum", -np.inf),
    "min": ("minimum", np.inf),
}


class Step(NamedTuple):
    """One instruction of a tape, of a kind below. Its operands are the numbers of earlier steps.

    ========  ====================================================================================
    input     Values that differ by path.
    numbers   Values that are the same on every path.
    apply     An operation of the table, on each entry.
    convert   A change of precision.
    take      Some rows of an array.
    mix       Weighted sums of some rows of an array.
    look_up   Each row's table of a normal, at that row's places.
    scan      A loop down the rows, in which an operation updates a state: all the states.
    fold      A scan that keeps only its last state.
    put       An array as a part of a later `concat`.
    concat    Parts that were `put`, one under another.
    write     A result of a `Program`.
    ========  ====================================================================================
    """

    kind: str
    operation: str
    operands: tuple[int, ...]
    dtype: str
    is_one_row: bool


class Terms(NamedTuple):
    """A step's run-time data, which a kernel takes as arguments and not as part of its code."""

    rows: int
    numbers: Any = None
    indexes: Any = None
    fetch: Callable[[Any], Array] | None = None  # gets an input's values from a block of samples


def _operator(name: str, *, swap: bool = False) -> Callable[["Symbol", Any], "Symbol"]:
    if swap:
        return lambda self, other: self.tape.apply(name, other, self)
    return lambda self, other: self.tape.apply(name, self, other)


class Symbol(StandIn):
    """The array that a step gives. Its number of columns, or paths, is not known."""

    __slots__ = ("dtype", "number", "shape", "tape")

    def __init__(self, tape: "Tape", number: int) -> None:
        self.tape = tape
        self.number = number
        self.dtype = tape.steps[number].dtype
        self.shape = (tape.terms[number].rows, UNKNOWN_COUNT)

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = __and__ = _operator("multiply")
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swap=True)
    __rtruediv__ = _operator("divide", swap=True)
    __lt__, __gt__ = _operator("less"), _operator("less", swap=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", swap=True)

    def __neg__(self) -> "Symbol":
        return self.tape.apply("negative", self)

    def __truediv__(self, other: Any) -> "Symbol":
        if isinstance(other, float | int) and other:  # a product is several times as quick
            return self * (1 / other)
        return self.tape.apply("divide", self, other)

    def __pow__(self, power: Any) -> "Symbol":
        if not isinstance(power, float | int) or (power != 0.5 and (power < 1 or power % 1)):
            raise UnknownOperationError(f"the power {power}")
        if power == 0.5:
            return self.tape.apply("sqrt", self)
        if power == 1:
            return self
        half = self ** (power // 2)  # exponentiation by squaring
        return half * half * self if power % 2 else half * half

    def __matmul__(self, other: "Symbol") -> "Symbol":
        if not isinstance(other, Symbol) or other.shape[0] > 1:
            raise UnknownOperationError("a product of matrices that differ by path")
        return self * other

    def __getitem__(self, index: Any) -> "Symbol":
        match index:
            case (slice() as rows, slice(start=None, stop=None, step=None)):
                return self.tape.rows(self, np.arange(self.shape[0])[rows])
        raise UnknownOperationError(f"the index {index}, which is not of whole rows,")


class _Namespace:
    """The part of the array API standard that can be recorded."""

    float32 = "float32"
    float64 = "float64"

    def __init__(self, tape: "Tape") -> None:
        self._tape = tape

    def __getattr__(self, name: str) -> Callable[..., Symbol]:
        if name in _FOLDS:
            return partial(self._fold, *_FOLDS[name])
        if name not in OPERATIONS:
            raise UnknownOperationError(name)
        return partial(self._tape.apply, name)

    def _fold(self, name: str, first: float, x: Symbol, *, axis: int, keepdims: bool) -> Symbol:
        if axis not in (0, -2) or not keepdims:
            raise UnknownOperationError(f"a reduction with axis={axis} and keepdims={keepdims}")
        if x.shape[0] == 1:
            return x
        return self._tape.note("fold", self._tape.promoted([first, x]), Terms(1), name)

    def astype(self, x: Symbol, dtype: str, *, copy: bool = True) -> Symbol:
        if x.dtype == dtype:
            return x
        return self._tape.note_once(x.number, "convert", [x], Terms(x.shape[0]), dtype=dtype)

    def concat(self, parts: Sequence[Symbol], axis: int = 0) -> Symbol:
        if axis not in (0, -2):
            raise UnknownOperationError("joining paths")
        if len(parts) == 1:
            return parts[0]
        puts = [self._tape.note("put", [x], Terms(x.shape[0])) for x in self._tape.promoted(parts)]
        return self._tape.note("concat", puts, Terms(sum(put.shape[0] for put in puts)))


class Tape(ArrayLibrary):
    """An `ArrayLibrary` whose arrays are `Symbol`s. It records steps and computes nothing."""

    def __init__(self) -> None:
        xp = _Namespace(self)
        super().__init__(xp, None, xp.ndtr, xp.ndtri, np.asarray)
        self.steps: list[Step] = []
        self.terms: list[Terms] = []
        self._known: dict[Hashable, Symbol] = {}

    def note(
        self,
        kind: str,
        operands: Sequence[Symbol],
        terms: Terms,
        operation: str = "",
        dtype: str = "",
    ) -> Symbol:
        """Append a step and return its result. The dtype defaults to the first operand's."""
        numbers = tuple([operand.number for operand in operands])
        self.steps.append(
            Step(kind, operation, numbers, dtype or operands[0].dtype, terms.rows == 1)
        )
        self.terms.append(terms)
        return Symbol(self, len(self.steps) - 1)

    def note_once(self, key: Hashable, *step: Any, **options: Any) -> Symbol:
        """Append a step, or reuse the one with this key: common subexpression elimination."""
        if (known := self._known.get(key)) is None:
            known = self._known[key] = self.note(*step, **options)
        return known

    def promoted(self, operands: Sequence[Any]) -> list[Symbol]:
        """Return symbols and plain numbers as symbols, in the symbols' widest precision."""
        dtype = max([x.dtype for x in operands if isinstance(x, Symbol)])
        return [
            self.xp.astype(x, dtype)
            if isinstance(x, Symbol)
            else self.note("numbers", (), Terms(1, np.array([float(x)])), dtype=dtype)
            for x in operands
        ]

    def input(self, fetch: Callable[[Any], Array], rows: int, dtype: str) -> Symbol:
        """Add values that `fetch` will take from each block of samples."""
        return self.note("input", (), Terms(rows, fetch=fetch), dtype=dtype)

    def apply(self, name: str, *operands: Any) -> Symbol:
        """Apply an operation of the table to each entry."""
        if len(operands) != len(OPERATIONS[name].slopes):
            raise UnknownOperationError(f"{name} of {len(operands)} operands")
        symbols = self.promoted(operands)
        key = name, *[symbol.number for symbol in symbols]
        return self.note_once(key, "apply", symbols, Terms(_common_rows(symbols)), name)

    def upload(self, values: Any, dtype: str) -> Symbol:
        values = np.asarray(values, float)
        if values.ndim != 2 or values.shape[1] != 1 or not values.size:
            raise UnknownOperationError(f"an array of the shape {values.shape}, and no column,")
        return self.note("numbers", (), Terms(len(values), values[:, 0]), dtype=dtype)

    def rows(self, values: Symbol, indexes: Ints) -> Symbol:
        if not len(indexes):
            raise UnknownOperationError("an array with no rows")
        if values.shape[0] == len(indexes) == 1:
            return values
        if values.shape[0] == 1:
            return self.apply("multiply", values, self.column(np.ones(len(indexes)), values))
        if (earlier := self.steps[values.number]).kind == "take":
            indexes = self.terms[values.number].indexes[indexes]
            values = Symbol(self, earlier.operands[0])
        step = "take", [values], Terms(len(indexes), indexes=indexes)
        if len(indexes) == 1:
            return self.note_once((values.number, *indexes), *step)
        # Two longer lists may be equal by chance, and sharing them would make another kernel.
        return self.note(*step)

    def mixed(self, indexes: Ints, weights: Floats, values: Symbol) -> Symbol:
        if values.shape[0] == 1:
            return self.apply("multiply", values, self.column(weights.sum(axis=1), values))
        return self.note("mix", [values], Terms(len(indexes), weights, indexes))

    def weighted(self, weights: Floats, values: Symbol) -> Array:
        if len(weights) == 1:  # as a fold, it joins the loop that makes the values
            return self.total(self.column(weights, values) * values)
        rows, columns = np.nonzero(weights)
        return self.mixed(*sparse_rows(rows, columns, weights[rows, columns], len(weights)), values)

    def scan(self, operation: str, first: float, *operands: Symbol) -> Symbol:
        symbols = self.promoted([first, *operands])
        return self.note("scan", symbols, Terms(_common_rows(symbols) + 1), operation)

    def running_sum(self, values: Symbol) -> Symbol:
        return self.scan("add", 0.0, values)


def _common_rows(symbols: Sequence[Symbol]) -> int:
    """Return the number of rows that these symbols broadcast to."""
    counts = {symbol.shape[0] for symbol in symbols}
    if len(counts - {1}) > 1:
        raise UnknownOperationError(f"arrays of {' and '.join(map(str, sorted(counts)))} rows")
    return max(counts)
