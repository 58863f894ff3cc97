"""The tape's emitter for the CPU: a program's kernel, with a path in each lane of a vector."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from roughpricer._arrays import Reals, round_up
from roughpricer._memory import aligned
from roughpricer.backends.numba import functions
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
    """Round it before any sum, as NumPy does. Equal and opposite products then cancel exactly."""
    return left.wrap(left.builder.fmul(left.raw, right.raw))


def _maximum(left: Value, right: Value) -> Value:
    return left.is_nan().select(left, (right < left).select(left, right))


def _minimum(left: Value, right: Value) -> Value:
    return left.is_nan().select(left, (left < right).select(left, right))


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
    "where": lambda condition, a, b: condition.compared("==", 0).select(b, a),
    "less": lambda a, b: _flag(a < b, a),
    "less_equal": lambda a, b: _flag(a.compared("<=", b), a),
    "equal": lambda a, b: _flag(a.compared("==", b), a),
    "abs": lambda x: x.call("fabs"),
    "sqrt": lambda x: x.call("sqrt"),
}
_FUNCTIONS: dict[str, Callable[[Value], Value]] = {
    "exp": functions.careful_exp,
    "expm1": functions.careful_expm1,
    "log": functions.careful_log,
    "ndtr": functions.ndtr,
    "ndtri": functions.ndtri,
}


class _Memory(NamedTuple):
    """A program's arrays of one precision."""

    numbers: Array
    room: Array
    out: Array


class _Emitter(NamedTuple):
    """See `Emitter`."""

    integers: Array
    memory: dict[str, _Memory]
    inputs: Sequence[Array]
    input_columns: Sequence[Value]
    write: Callable[[Value, str, Value], None]

    def loop(self, count: Value) -> Iterator[Value]:
        return loop(0, count)

    def variable(self, first: Any, dtype: str) -> Variable:
        return Variable(first if isinstance(first, Value) else self.memory[dtype].room.zeros())

    def integer(self, at: Any) -> Any:
        return self.integers[at]

    def number(self, at: Any, dtype: str) -> Any:
        return self.memory[dtype].numbers[at].spread()

    def input(self, which: int, row: Any, dtype: str) -> Any:
        return self.inputs[which][row].load(self.input_columns[which])

    def load(self, row: Any, dtype: str) -> Value:
        return Rows(self.memory[dtype].room)[row]

    def store(self, row: Any, dtype: str, value: Value) -> None:
        Rows(self.memory[dtype].room)[row] = value

    def apply(self, operation: str, dtype: str, *operands: Value) -> Value:
        if operation == "convert":
            return operands[0].to(_KINDS[dtype])
        if operation in _INSTRUCTIONS:
            return _INSTRUCTIONS[operation](*operands)
        # In float64 these are long. Written out at each use, they would be most of the compiling.
        function = _FUNCTIONS[operation]
        return operands[0].through(function) if dtype == "float64" else function(*operands)

    def look_up(self, table: Value, dtype: str, place: Value) -> Value:
        return functions.look_up(self.memory[dtype].numbers.after(table), place, 1)[0]


@kernel
def formula(
    samples: Value,
    paths_per_sample: Value,
    tables: tuple[Array, ...],
    rooms: tuple[Array, ...],
    outs: tuple[Array, ...],
    inputs: tuple[Array, ...],
    *,
    loops: Loops,
) -> None:
    """Run a program on whole vectors of samples."""
    integers, *numbers = tables
    memory = dict(zip(DTYPES, map(_Memory, numbers, rooms, outs), strict=True))
    share = 1 / paths_per_sample.to(FLOAT64)

    def one_vector(first: Value, mirror: Value) -> None:
        def write(row: Value, dtype: str, value: Value) -> None:
            out = memory[dtype].out[row]
            if loops.averages:
                so_far = mirror.compared(">", 0).select(out.load(first), 0)
                out.store(first, so_far + value * share)
            else:
                out.store(first + mirror * samples, value)

        # An input with one column for each sample serves both of its paths.
        columns = [first + mirror * (values.shape[1] - samples) for values in inputs]
        emit(loops, _Emitter(integers, memory, inputs, columns, write))

    for first in loop(0, samples, LANES):
        for mirror in loop(0, paths_per_sample):
            one_vector(first, mirror)


_tables: WeakKeyDictionary[Program, Packed] = WeakKeyDictionary()


def run(
    program: Program,
    inputs: Sequence[Reals],
    samples: int,
    paths_per_sample: int,
    out: Reals | None,
) -> list[Reals]:
    """See `Backend.run`."""
    if samples % LANES:
        padded = round_up(samples, LANES)
        inputs = [_resized(values, samples, padded) for values in inputs]
        results = run(program, inputs, padded, paths_per_sample, None)
        results = [_resized(rows, padded, samples) for rows in results]
        if out is not None:
            np.concatenate(results, out=out)
        return results
    if program not in _tables:
        _tables[program] = Packed((program.integers, *program.numbers))
    columns = samples * (1 if program.loops.averages else paths_per_sample)
    outs = program.outs(_empty, columns, out)
    rooms = tuple([_empty((rows * LANES,), dtype) for dtype, rows in program.room_rows.items()])
    given = tuple(map(np.ascontiguousarray, inputs))
    formula(samples, paths_per_sample, _tables[program], rooms, outs, given, loops=program.loops)
    return program.split(outs)


def _empty(shape: tuple[int, ...], dtype: str) -> Reals:
    return aligned(shape, dtype, np.empty) if math.prod(shape) else np.empty(shape, dtype)


def _resized(values: Reals, samples: int, wanted: int) -> Reals:
    """Cut the samples to a number, or repeat the last of them up to it."""
    kept = np.minimum(np.arange(wanted), samples - 1)
    return values.reshape(len(values), -1, samples)[..., kept].reshape(len(values), -1)
