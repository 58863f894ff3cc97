"""Array code as CUDA C, so that no formula is written again for the GPU.

Code that works path by path runs on `Symbol`s, which only note its steps on a `Tape`. Numbers go to
a table, so the steps are the same under every bump, and are turned into C once. There, each thread
takes one sample, and each row of each array is a variable.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple, Self

import numpy as np

from roughpricer._arrays import Array, Ints
from roughpricer.backends.cupy.ordering import frugal_order
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.recorded import Recorded, UnknownOperationError

C_TYPES = {"float32": "float", "float64": "double"}
_FORMULAS = {
    **{name: f"{{0}} {name} {{1}}" for name in ("+", "-", "*", "/", "<", "<=", ">", ">=")},
    **{name: f"{name}({{0}})" for name in ("exp", "expm1", "log", "sqrt")},
    "abs": "fabs({0})",
    "ndtr": "erfc({0} * ({real})-0.70710678118654752) / 2",
    "ndtri": "normcdfinv({0})",
    "astype": "{0}",
    # Unlike fmax, these keep a NaN.
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
}
_FOLDS = {"sum": "+", "prod": "*", "max": "maximum", "min": "minimum"}


class Step(NamedTuple):
    """An operation on the results of earlier steps, which it names by number."""

    name: str
    operands: tuple[int, ...]
    detail: Any
    dtype: str  # that it computes in; none for a Python number


def _applied(step: Step, operands: Sequence[Any], scalar: Callable[..., Any]) -> Any:
    """Return a step's array of variables, given its operands' and how to make one from others."""

    def each(name: str) -> Any:
        return np.frompyfunc(partial(scalar, name), 2 if "{1}" in _FORMULAS[name] else 1, 1)

    if step.name in _FORMULAS:
        return np.asarray(each(step.name)(*operands))
    if step.name in _FOLDS:
        return each(_FOLDS[step.name]).reduce(operands[0], step.detail, keepdims=True)
    if step.name == "@":
        left, right = operands
        return each("+").reduce(each("*")(left[..., None], right[..., None, :, :]), -2)
    if step.name == "index":
        return operands[0][tuple(slice(*at) if isinstance(at, tuple) else at for at in step.detail)]
    arranged = operands[0] if step.name in ("reshape", "take") else operands
    return getattr(np, step.name)(
        arranged, step.detail, **{"axis": 0} if step.name == "take" else {}
    )


@lru_cache(maxsize=4_096)
def _shape_of(name: str, detail: Any, *shapes: tuple[int, ...]) -> tuple[int, ...]:
    blanks = [np.zeros(shape, object) for shape in shapes]
    return tuple(_applied(Step(name, (), detail, ""), blanks, lambda *_: 0).shape)


def _operator(name: str, *, swap: bool = False) -> Callable[["Symbol", Any], "Symbol"]:
    return lambda self, other: self.tape.note(name, (other, self) if swap else (self, other))


@dataclass(eq=False, slots=True)
class Symbol(Recorded):
    """An array. If it is `by_sample`, its last axis counts in whole batches of samples."""

    tape: "Tape"
    number: int
    units: tuple[int, ...]
    dtype: str
    by_sample: bool

    __add__ = __radd__ = _operator("+")
    __mul__ = __rmul__ = _operator("*")
    __sub__, __rsub__ = _operator("-"), _operator("-", swap=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", swap=True)
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("<", "<=", ">", ">="))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array that it stands for."""
        return (
            (*self.units[:-1], self.units[-1] * self.tape.samples) if self.by_sample else self.units
        )

    def __neg__(self) -> "Symbol":
        return self * -1

    def __pow__(self, power: float) -> "Symbol":
        if power == 0.5:
            return self.tape.note("sqrt", (self,))
        if power < 1 or power % 1:
            raise UnknownOperationError(f"the power {power}")
        return reduce(Symbol.__mul__, [self] * int(power))

    def __matmul__(self, other: Any) -> "Symbol":
        self.require_not_samples(-1, "a matrix product")
        return self.tape.note("@", (self, other))

    def require_not_samples(self, axis: int | None, operation: str) -> None:
        """Refuse to work along the samples, as a thread sees only its own."""
        if self.by_sample and axis in (None, -1, len(self.units) - 1):
            raise UnknownOperationError(f"{operation} across samples")

    def __getitem__(self, index: tuple[Any, ...]) -> "Symbol":
        parts = [(at.start, at.stop, at.step) if isinstance(at, slice) else at for at in index]
        if self.by_sample and index[-1] is not Ellipsis:
            names_every_axis = Ellipsis in index or len(index) >= len(self.units)
            if not (names_every_axis and isinstance(index[-1], slice) and index[-1].step is None):
                raise UnknownOperationError(f"the index {index}")
            parts[-1] = tuple(end and self.tape.batches(end) for end in parts[-1])
        return self.tape.note("index", (self,), tuple(parts))


class Tape:
    """Notes steps, and is their namespace of the array API standard."""

    float32, float64 = "float32", "float64"

    def __init__(self, samples: int = 1) -> None:
        self.samples = samples
        self.steps: list[Step] = []
        self.inputs: list[Any] = []
        self.constants: list[float] = []

    def __getattr__(self, name: str) -> Callable[..., Symbol]:
        if name in _FOLDS:
            return partial(self._fold, name)
        if name not in _FORMULAS:
            raise AttributeError(f"{name} cannot be traced; add its C to the tracer's formulas")
        if "{1}" in _FORMULAS[name]:
            return lambda x, y: self.note(name, (x, y))
        return lambda x: self.note(name, (x,))

    def _fold(self, name: str, x: Symbol, *, axis: int, keepdims: bool) -> Symbol:
        x.require_not_samples(axis, name)
        if not keepdims:
            raise UnknownOperationError(f"{name} with keepdims=False")
        return self.note(name, (x,), axis)

    def stack(self, parts: Sequence[Symbol], axis: int = 0) -> Symbol:
        """Join arrays along a new axis."""
        stacked = self.note("stack", parts, axis)
        stacked.require_not_samples(axis, "stack")
        return stacked

    def concat(self, parts: Sequence[Symbol], axis: int = 0) -> Symbol:
        """Join arrays along an axis that they have."""
        return self.note("concat", parts, axis)

    def batches(self, columns: int) -> int:
        """Return the number of whole batches of samples in so many columns."""
        if columns % self.samples:
            raise UnknownOperationError(f"a part, {columns}, of {self.samples} samples")
        return columns // self.samples

    def note(
        self, name: str, operands: Sequence[Any], detail: Any = None, dtype: str = ""
    ) -> Symbol:
        """Add a step."""
        symbols = [x if isinstance(x, Symbol) else self.constant(x, "") for x in operands]
        dtype = dtype or max(x.dtype for x in symbols)  # the wider sorts later
        self.steps.append(Step(name, tuple(x.number for x in symbols), detail, dtype))
        units = _shape_of(name, detail, *(x.units for x in symbols))
        return Symbol(self, len(self.steps) - 1, units, dtype, any(x.by_sample for x in symbols))

    def constant(self, values: Any, dtype: str) -> Symbol:
        """Add host numbers."""
        values = np.asarray(values, float)
        self.steps.append(Step("constant", (), (len(self.constants), values.shape), dtype))
        self.constants += values.ravel().tolist()
        return Symbol(self, len(self.steps) - 1, values.shape, dtype, False)

    def input(self, source: Any, units: tuple[int, ...], dtype: str) -> Symbol:
        """Add values that differ by sample."""
        self.steps.append(Step("input", (), (len(self.inputs), units), dtype))
        self.inputs.append(source)
        return Symbol(self, len(self.steps) - 1, units, dtype, True)

    def astype(self, x: Symbol, dtype: str, *, copy: bool = True) -> Symbol:
        """Convert between precisions."""
        return x if x.dtype == dtype else self.note("astype", (x,), dtype=dtype)

    def reshape(self, x: Symbol, shape: tuple[int, ...]) -> Symbol:
        """Reshape all but the samples, whose axis stays last."""
        if x.by_sample and shape[-1] != -1:
            shape = (*shape[:-1], self.batches(shape[-1]))
        return self.note("reshape", (x,), shape)


@dataclass(frozen=True, eq=False)
class Tracing(ArrayLibrary):
    """The library whose arrays are symbols. Its `device` is where they will be computed."""

    @classmethod
    def on(cls, device: Any, samples: int = 1) -> Self:
        """Return one with an empty tape."""
        tape = Tape(samples)
        return cls(tape, device, tape.ndtr, tape.ndtri, np.asarray)

    @property
    def tape(self) -> Tape:
        """Its namespace."""
        return self.xp  # type: ignore[no-any-return]

    def upload(self, values: Any, dtype: str) -> Array:
        return self.tape.constant(values, dtype)

    def rows(self, values: Array, indexes: Ints) -> Array:
        return self.tape.note("take", (values,), tuple(indexes.tolist()))

    def running_sum(self, values: Array) -> Array:
        rows = [values[at : at + 1, :] for at in range(values.shape[0])]
        return self.xp.concat([0 * rows[0], *accumulate(rows)])


def c_statements(
    steps: Sequence[Step],
    outputs: Sequence[int],
    read: Callable[[int, int], str],
    constant: Callable[[int], str],
    write: Callable[[int, str], str],
) -> str:
    """Return C that computes some steps' results, with only the variables that they need.

    The three functions give the text that reads an input's entry, that reads a constant, and that
    writes a variable as an entry of the outputs.
    """
    numbers: dict[tuple[str, str, tuple[int, ...]], int] = {}

    def variable(dtype: str, formula: str, *operands: int) -> int:
        return numbers.setdefault((C_TYPES[dtype or "float64"], formula, operands), len(numbers))

    arrays: list[Any] = []
    for step in steps:
        if step.name in ("input", "constant"):
            first, shape = step.detail
            entries = range(math.prod(shape))
            texts = (
                read(first, at) if step.name == "input" else constant(first + at) for at in entries
            )
            arrays.append(
                np.array([variable(step.dtype, text) for text in texts], object).reshape(shape)
            )
        else:
            operands = [arrays[number] for number in step.operands]
            arrays.append(
                _applied(step, operands, partial(_formula, partial(variable, step.dtype)))
            )

    variables, lines, places = list(numbers), [], defaultdict(list)
    for place, output in enumerate(np.concatenate([arrays[at].ravel() for at in outputs])):
        places[output].append(place)
    for number in frugal_order([needed for *_, needed in variables], list(places)):
        real, formula, needed = variables[number]
        text = formula.format(*(f"({real})v{at}" for at in needed), real=real)
        lines.append(f"const {real} v{number} = {text};")
        lines += [write(place, f"v{number}") for place in places.get(number, ())]
    return "\n    ".join(lines)


def _formula(variable: Callable[..., int], name: str, *operands: int) -> int:
    return variable(_FORMULAS[name], *operands)


def device_function(
    name: str, function: Callable[..., Array], dtype: str, *shapes: tuple[int, ...]
) -> str:
    """Return a C function that takes a pointer for each shape, and adds its result to one more."""
    tracing = Tracing.on(None)
    tape = tracing.tape
    # The caller gives one sample's values, so no axis counts samples.
    inputs = (replace(tape.input(None, shape, dtype), by_sample=False) for shape in shapes)
    result = function(tracing, *inputs)
    body = c_statements(
        tape.steps,
        [result.number],
        "in{}[{}]".format,
        lambda at: repr(tape.constants[at]),
        "out[{}] += {};".format,
    )
    parameters = "".join(f"const real* in{at}, " for at in range(len(shapes)))
    return f"__device__ __forceinline__ void {name}({parameters}real* out) {{\n    {body}\n}}\n"
