"""The tape's emitter for the CPU: a program's kernel, with a path in each lane of a vector."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from roughpricer._arrays import Reals, round_up
from roughpricer._memory import aligned
from roughpricer.backends.numba import careful, functions
from roughpricer.backends.numba.compiling import Packed, kernel
from roughpricer.backends.numba.vectors import (
    FLOAT32,
    FLOAT64,
    LANES,
    Array,
    Rows,
    Value,
    Variable,
    loop,
)
from roughpricer.numerics.tape.loops import DTYPES, Loops, emit
from roughpricer.numerics.tape.program import Program

_KINDS = {"float32": FLOAT32, "float64": FLOAT64}


def _flag(condition: Value, like: Value) -> Value:
    return condition.select(like.constant(1), 0)


def _product(left: Value, right: Value) -> Value:
    """Multiply with no fused multiply-add, as NumPy does, so that opposite products cancel."""
    return left.wrap(left.builder.fmul(*left.paired(right)))


def _chosen(keeps_left: Value, left: Value, right: Value) -> Value:
    """Select `left` or `right`, keeping a NaN of either. A program's own numbers are never NaN."""
    if not right.is_vector:
        return keeps_left.select(left, right)
    return right.is_nan().select(right, keeps_left.select(left, right))


def _maximum(left: Value, right: Value) -> Value:
    return _chosen((left < right) ^ 1, left, right)


def _minimum(left: Value, right: Value) -> Value:
    return _chosen((right < left) ^ 1, left, right)


_INSTRUCTIONS: dict[str, Callable[..., Value]] = {
    "positive": lambda x: x,
    "negative": operator.neg,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": _product,
    "divide": operator.truediv,
    "multiply_add": lambda a, b, c: _product(a, b) + c,
    "maximum": _maximum,
    "minimum": _minimum,
    "clip": lambda x, low, high: _minimum(_maximum(x, low), high),
    "where": lambda condition, a, b: condition.broadcast().compared("==", 0).select(b, a),
    "less": lambda a, b: _flag(a < b, a),
    "less_equal": lambda a, b: _flag(a.compared("<=", b), a),
    "equal": lambda a, b: _flag(a.compared("==", b), a),
    "abs": lambda x: x.call("fabs"),
    "sqrt": lambda x: x.call("sqrt"),
}


def _row_of(values: Array, row: Any, column: Value) -> Array:
    """Return a row from a column on, and prefetch ahead: the CPU cannot follow so many rows."""
    here: Array = values[row].after(column)
    here.prefetch(column.constant(2 * LANES))
    return here


class _Emitter(NamedTuple):
    """An `Emitter` of LLVM instructions. A value that is the same on every path stays a scalar."""

    integers: Array
    numbers: dict[str, Array]
    scratch: dict[str, Array]
    inputs: Sequence[Array]
    input_columns: Sequence[Value]
    write: Callable[[Value, str, Value], None]
    is_quick: bool

    def loop(self, count: Value) -> Iterator[Value]:
        return loop(0, count)

    def variable(self, first: Any, dtype: str) -> Variable:
        return Variable(
            first.broadcast() if isinstance(first, Value) else self.scratch[dtype].zeros()
        )

    def integer(self, index: Any) -> Any:
        return self.integers[index]

    def number(self, index: Any, dtype: str) -> Any:
        return self.numbers[dtype][index]

    def input(self, which: int, row: Any, dtype: str) -> Any:
        return _row_of(self.inputs[which], row, self.input_columns[which]).load(0)

    def load(self, row: Any, dtype: str) -> Value:
        return Rows(self.scratch[dtype])[row]

    def store(self, row: Any, dtype: str, value: Value) -> None:
        Rows(self.scratch[dtype])[row] = value

    def apply(self, operation: str, dtype: str, *operands: Value) -> Value:
        if operation == "convert":
            return operands[0].to(_KINDS[dtype])
        if operation in _INSTRUCTIONS:
            return _INSTRUCTIONS[operation](*operands)
        function = partial(getattr(careful, operation), quick=self.is_quick)
        name = f"vector_{operation}"
        values = operands[0].broadcast()
        # In float64 these are long. Written out at each use, they would be most of the compiling.
        return values.through(name, function) if dtype == "float64" else function(values)

    def look_up(self, table: Value, dtype: str, place: Value) -> Value:
        return functions.look_up(self.numbers[dtype].after(table), place.broadcast(), 1)[0]


@kernel
def formula(
    samples: Value,
    paths_per_sample: Value,
    memory: tuple[Array, ...],
    out: Array,
    *inputs: Array,
    loops: Loops,
) -> None:
    """Run a program on whole vectors of samples.

    `memory` holds the program's integers, then its numbers and its scratch in each of `DTYPES`.
    """
    integers = memory[0]
    numbers, scratch = (dict(zip(DTYPES, pair, strict=True)) for pair in (memory[1:3], memory[3:]))
    # On paths in float32, float64 is for the sake of small bumps, which need only smoothness.
    is_quick = any(values.kind == FLOAT32 for values in inputs)
    share = 1 / paths_per_sample.to(FLOAT64)

    def one_vector(first: Value, mirror: Value) -> None:
        def write(row: Value, dtype: str, value: Value) -> None:
            if loops.averages:
                so_far = mirror.compared(">", 0).select(out[row].load(first), 0)
                out[row].store(first, so_far + value * share)
            else:
                _row_of(out, row, first + mirror * samples).store(0, value)

        # An input with one column for each sample serves both of its paths.
        columns = [first + mirror * (values.shape[1] - samples) for values in inputs]
        emit(loops, _Emitter(integers, numbers, scratch, inputs, columns, write, is_quick))

    for first in loop(0, samples, LANES):
        for mirror in loop(0, paths_per_sample):
            one_vector(first, mirror)


#: Each program's `memory` arguments that no thread is using. Making one costs as much as a
#: small run.
_idle: WeakKeyDictionary[Program, list[Packed]] = WeakKeyDictionary()


def run(
    program: Program, inputs: Sequence[Reals], samples: int, paths_per_sample: int, out: Reals
) -> None:
    """See `Backend.run`."""
    if samples % LANES:  # the kernel takes only whole vectors
        padded = round_up(samples, LANES)
        wider = _resized(out, samples, padded)
        run(
            program, [_resized(x, samples, padded) for x in inputs], padded, paths_per_sample, wider
        )
        out[...] = _resized(wider, padded, samples)
        return
    idle = _idle.setdefault(program, [])
    try:
        memory = idle.pop()
    except IndexError:
        scratch = (
            aligned((n * LANES,), dtype, np.empty) for dtype, n in program.scratch_rows.items()
        )
        memory = Packed((program.integers, *program.numbers, *scratch))
    given = map(np.ascontiguousarray, inputs)
    formula(samples, paths_per_sample, memory, out, *given, loops=program.loops)
    idle.append(memory)


def _resized(values: Reals, samples: int, wanted: int) -> Reals:
    """Return an array with `wanted` samples, by dropping the last ones or repeating the last."""
    kept = np.minimum(np.arange(wanted), samples - 1)
    return values.reshape(len(values), -1, samples).take(kept, axis=2).reshape(len(values), -1)
