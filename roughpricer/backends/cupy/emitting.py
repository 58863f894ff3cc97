"""The tape's emitter for a GPU: a program as CUDA C, with a thread for each sample."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import count
from operator import itemgetter
from typing import Any

from roughpricer._arrays import Array
from roughpricer.numerics.lookup import FURTHEST, MIDDLE
from roughpricer.numerics.tape.loops import DTYPES, Loops, emit
from roughpricer.numerics.tape.program import Program
from roughpricer.numerics.tape.recording import Tape

#: A formula rounds each product before any sum, as NumPy does, so that a tie stays a tie.
UNFUSED = "--fmad=false"
_C_TYPES = {"float32": "float", "float64": "double"}
_EXPRESSIONS = {
    "convert": "{0}",
    "positive": "{0}",
    "negative": "-{0}",
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "multiply_add": "{0} * {1} + {2}",
    "maximum": "greater({0}, {1})",
    "minimum": "lesser({0}, {1})",
    "clip": "lesser(greater({0}, {1}), {2})",
    "where": "{0} != 0 ? {1} : {2}",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "equal": "{0} == {1}",
    "abs": "fabs({0})",
    "sqrt": "sqrt({0})",
    "exp": "exp({0})",
    "expm1": "expm1({0})",
    "log": "log({0})",
    "ndtr": "ndtr({0})",
    "ndtri": "normcdfinv({0})",
}
#: The C functions that the expressions call. Unlike fmax and fmin, the first two keep a NaN.
FUNCTIONS = f"""
template <typename T> __device__ __forceinline__ T greater(T a, T b) {{
    return a > b || a != a ? a : b;
}}
template <typename T> __device__ __forceinline__ T lesser(T a, T b) {{
    return a < b || a != a ? a : b;
}}
template <typename T> __device__ __forceinline__ T ndtr(T x) {{
    return erfc(x * (T)-0.70710678118654752) / 2;
}}
// As in numerics/lookup.py. A table's nodes lie `kinds` entries apart.
template <typename T> __device__ __forceinline__ T look_up(const T* table, int kinds, T place) {{
    place = fmin(fmax(place, (T)-{FURTHEST}), (T){FURTHEST});
    const T below = floor(place);
    table += ((int)below + {MIDDLE}) * kinds;
    return table[0] + (place - below) * (table[kinds] - table[0]);
}}
"""


class _Integer(str):
    """A C expression that can be added to and multiplied."""

    def __add__(self, other: object) -> "_Integer":
        return _Integer(f"({self} + {other})")

    def __mul__(self, other: object) -> "_Integer":
        return _Integer(f"{self} * {other}")


class _Variable:
    """A C variable. Setting its `value` writes an assignment."""

    def __init__(self, name: str, lines: list[str]) -> None:
        self._name = name
        self._lines = lines

    @property
    def value(self) -> str:
        return self._name

    @value.setter
    def value(self, new: str) -> None:
        self._lines.append(f"{self._name} = {new};")


class _Emitter:
    """An `Emitter` of C statements, which it collects in `lines`.

    Rows are `samples` apart in memory, so that neighbouring threads read adjacent words.
    """

    def __init__(self, *, averages: bool) -> None:
        self.lines: list[str] = []
        self._averages = averages
        self._names = (f"v{number}" for number in count())

    def _declared(self, dtype: str, expression: object) -> str:
        """Write the declaration of a new variable that holds an expression, and return its name."""
        name = next(self._names)
        self.lines.append(f"{_C_TYPES[dtype]} {name} = {expression};")
        return name

    def loop(self, count: Any) -> Iterator[Any]:
        name = next(self._names)
        # Unrolled, a loop would need several times the registers.
        self.lines += ["#pragma unroll 1", f"for (int64 {name} = 0; {name} < {count}; ++{name}) {{"]
        yield _Integer(name)
        self.lines.append("}")

    def variable(self, first: Any, dtype: str) -> _Variable:
        return _Variable(self._declared(dtype, first), self.lines)

    def integer(self, index: Any) -> Any:
        return _Integer(f"integers[{index}]")

    def number(self, index: Any, dtype: str) -> str:
        return self._declared(dtype, f"numbers_{dtype}[{index}]")

    def input(self, which: int, row: Any, dtype: str) -> str:
        column = f"sample + mirror * (columns{which} - samples)"
        return self._declared(dtype, f"in{which}[{row} * columns{which} + {column}]")

    def load(self, row: Any, dtype: str) -> str:
        return self._declared(dtype, f"scratch_{dtype}[{row} * samples + sample]")

    def store(self, row: Any, dtype: str, value: str) -> None:
        self.lines.append(f"scratch_{dtype}[{row} * samples + sample] = {value};")

    def write(self, row: Any, dtype: str, value: str) -> None:
        if self._averages:
            entry = f"out[{row} * samples + sample]"
            self.lines.append(f"{entry} = (mirror ? {entry} : 0) + {value} / paths_per_sample;")
        else:
            entry = f"out[({row} * paths_per_sample + mirror) * samples + sample]"
            self.lines.append(f"{entry} = {value};")

    def apply(self, operation: str, dtype: str, *operands: str) -> str:
        return self._declared(dtype, _EXPRESSIONS[operation].format(*operands))

    def look_up(self, table: Any, dtype: str, place: str) -> str:
        return self._declared(dtype, f"look_up(numbers_{dtype} + {table}, 1, {place})")


@cache
def kernel_source(loops: Loops) -> str:
    """Return the CUDA source of a program's kernel, which is named "formula"."""
    emitter = _Emitter(averages=loops.averages)
    emit(loops, emitter)
    parameters = ["int64 samples", "int64 paths_per_sample", "const int64* integers"]
    for name in ("const {}* numbers_{}", "{}* scratch_{}"):
        parameters += [name.format(_C_TYPES[dtype], dtype) for dtype in DTYPES]
    parameters.append(f"{_C_TYPES[loops.steps[-1].dtype]}* out")
    for which, step in enumerate(step for step in loops.steps if step.kind == "input"):
        parameters += [f"const {_C_TYPES[step.dtype]}* in{which}", f"int64 columns{which}"]
    body = "\n        ".join(emitter.lines)
    return f"""typedef long long int64;
{FUNCTIONS}
extern "C" __global__ void formula({", ".join(parameters)}) {{
    const int64 sample = (int64)blockIdx.x * blockDim.x + threadIdx.x;
    if (sample >= samples) return;
#pragma unroll 1
    for (int64 mirror = 0; mirror < paths_per_sample; ++mirror) {{
        {body}
    }}
}}
"""


class _InlineEmitter(_Emitter):
    """Writes a program that has no loops, with its numbers in the text."""

    def __init__(self, program: Program, pointers: Sequence[str]) -> None:
        super().__init__(averages=False)
        self._program = program
        self._pointers = [fetch(pointers) for fetch in program.fetches]

    def integer(self, index: int) -> int:
        return int(self._program.integers[index])

    def number(self, index: int, dtype: str) -> str:
        return self._declared(dtype, float(self._program.numbers[DTYPES.index(dtype)][index]))

    def input(self, which: int, row: int, dtype: str) -> str:
        return self._declared(dtype, f"{self._pointers[which]}[{row}]")

    def write(self, row: int, dtype: str, value: str) -> None:
        self.lines.append(f"out[{row}] += {value};")


def device_function(
    name: str, function: Callable[..., Sequence[Array]], dtype: str, *counts: int
) -> str:
    """Record array code, and return it as the source of a C device function.

    The C function takes a pointer to each of `counts` numbers, and adds its results to a last
    pointer, `out`. `function` takes an `ArrayLibrary`, and then for each count a list of that many
    one-row arrays.
    """
    tape = Tape()
    names = [f"in{index}" for index in range(len(counts))]
    inputs = [tape.input(itemgetter(index), rows, dtype) for index, rows in enumerate(counts)]
    program = Program(function(tape, *map(_rows_of, inputs)))
    emitter = _InlineEmitter(program, names)
    emit(program.loops, emitter)
    parameters = "".join(f"const real* {pointer}, " for pointer in names)
    body = "\n    ".join(emitter.lines)
    return f"__device__ __forceinline__ void {name}({parameters}real* out) {{\n    {body}\n}}\n"


def _rows_of(values: Array) -> list[Array]:
    return [values[index : index + 1, :] for index in range(values.shape[0])]
