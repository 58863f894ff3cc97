"""LLVM's vector instructions, for the kernels that are written by hand and for the tape's emitter.

A kernel is a Python function that runs once, at compile time, on `Value` objects: each operation
on them emits one LLVM instruction. So a Python ``for`` or ``if`` is unrolled or decided when
compiling, and only `loop` makes a loop that runs.

Left to find the vectors itself, LLVM uses half of an AVX-512 register, keeps recursions' states in
memory, and stops vectorising after harmless edits. Here every operation is a vector by
construction; LLVM splits it to fit AVX2 or NEON. Compiling is quick too, with no types to infer.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from llvmlite import ir

from roughpricer.backends.numba.cache import processor
from roughpricer.numerics.tape.operations import StandIn, UnknownOperationError

#: Samples in a vector: two registers' worth, so that two chains of instructions overlap.
LANES = 32 if "+avx512f" in processor()[1] else 16
FLOAT32 = ir.FloatType()
FLOAT64 = ir.DoubleType()
INT32, INT64 = ir.IntType(32), ir.IntType(64)
_BYTES = ir.IntType(8).as_pointer()
_CONDITION = ir.IntType(1)
_LOGICAL = ("and_", "or_", "xor")


def _cgutils() -> Any:
    from numba.core import cgutils  # only when compiling, as Numba is slow to import

    return cgutils


def _shuffled(builder: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    """Return a vector of the elements at these places of two vectors, laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(places))(list(places)))


def _operator(on_floats: str, on_ints: str, *, swap: bool = False) -> Callable[..., "Value"]:
    """Return a binary operator from the names of its LLVM instructions; "" refuses that type."""

    def apply(self: "Value", other: "Value | float") -> "Value":
        left, right = self.paired(other)
        if swap:
            left, right = right, left
        instruction = on_floats if self.is_float else on_ints
        # A condition has one bit, so any arithmetic on it would wrap around.
        if not instruction or (self.kind == _CONDITION and instruction not in _LOGICAL):
            raise UnknownOperationError(f"{on_floats or on_ints} on {self.kind}")
        options = {"flags": ("contract",)} if self.is_float else {}
        return self.wrap(getattr(self.builder, instruction)(left, right, **options))

    return apply


class Value(StandIn):
    """A scalar or a vector of `LANES` numbers. Scalars and Python numbers broadcast."""

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder = builder
        self.raw = raw
        self.is_vector = isinstance(raw.type, ir.VectorType)
        self.kind = raw.type.element if self.is_vector else raw.type
        self.is_float = not isinstance(self.kind, ir.IntType)

    __add__ = __radd__ = _operator("fadd", "add")
    __sub__ = _operator("fsub", "sub")
    __rsub__ = _operator("fsub", "sub", swap=True)
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __truediv__ = _operator("fdiv", "")
    __rtruediv__ = _operator("fdiv", "", swap=True)
    __floordiv__ = _operator("", "udiv")
    __and__ = _operator("", "and_")
    __or__ = _operator("", "or_")
    __xor__ = _operator("", "xor")
    __lshift__ = _operator("", "shl")
    __rshift__ = _operator("", "lshr")

    def __neg__(self) -> "Value":
        return self * -1

    def __lt__(self, other: "Value | float") -> "Value":
        return self.compared("<", other)

    def compared(self, relation: str, other: "Value | float") -> "Value":
        """Compare by a relation such as "<=". Every relation is false for a NaN."""
        compare = self.builder.fcmp_ordered if self.is_float else self.builder.icmp_signed
        return self.wrap(compare(relation, *self.paired(other)))

    def is_nan(self) -> "Value":
        """Return the condition that this is a NaN."""
        return self.wrap(self.builder.fcmp_unordered("uno", self.raw, self.raw))

    def wrap(self, raw: Any) -> "Value":
        """Return a raw LLVM value of the same kernel as a `Value`."""
        return Value(self.builder, raw)

    def constant(self, number: float, kind: Any = None) -> "Value":
        """Return a scalar of `kind`, by default this value's."""
        kind = self.kind if kind is None else kind
        if not isinstance(kind, ir.IntType):
            return self.wrap(kind(float(number)))
        if number % 1:
            raise UnknownOperationError(f"the fraction {number} beside an integer")
        return self.wrap(kind(int(number)))

    def broadcast(self) -> "Value":
        """Return this value in every lane."""
        if self.is_vector:
            return self
        blank = ir.VectorType(self.kind, LANES)(ir.Undefined)
        first = self.builder.insert_element(blank, self.raw, INT32(0))
        return self.wrap(
            self.builder.shuffle_vector(first, blank, ir.VectorType(INT32, LANES)(None))
        )

    def lane_numbers(self) -> "Value":
        """Return this integer plus 0, 1, 2 and so on, across the lanes."""
        return self + self.wrap(ir.VectorType(self.kind, LANES)(list(range(LANES))))

    def paired(self, other: "Value | float") -> tuple[Any, Any]:
        """Return this and `other` as LLVM values of one type."""
        second = other if isinstance(other, Value) else self.constant(other)
        if self.is_vector or second.is_vector:
            return self.broadcast().raw, second.broadcast().raw
        return self.raw, second.raw

    def to(self, kind: Any) -> "Value":
        """Convert between floats, to or from a signed integer, or to a narrower integer."""
        if kind == self.kind:
            return self
        if self.is_float and isinstance(kind, ir.IntType):
            cast = self.builder.fptosi
        elif self.is_float:
            cast = self.builder.fpext if kind == FLOAT64 else self.builder.fptrunc
        else:
            cast = self.builder.trunc if isinstance(kind, ir.IntType) else self.builder.sitofp
        return self.wrap(cast(self.raw, self._shaped(kind)))

    def view(self, kind: Any) -> "Value":
        """Read the same bits as another kind."""
        return self.wrap(self.builder.bitcast(self.raw, self._shaped(kind)))

    def call(self, name: str) -> "Value":
        """Apply a one-argument LLVM intrinsic, such as sqrt, to floats."""
        suffix = (f"v{LANES}" if self.is_vector else "") + (
            "f32" if self.kind == FLOAT32 else "f64"
        )
        signature = ir.FunctionType(self.raw.type, [self.raw.type])
        function = _cgutils().get_or_insert_function(
            self.builder.module, signature, f"llvm.{name}.{suffix}"
        )
        return self.wrap(self.builder.call(function, [self.raw]))

    def through(self, name: str, function: Callable[["Value"], "Value"]) -> "Value":
        """Apply `function` by a call that is not inlined, so that a kernel holds its code once."""
        module = self.builder.module
        name = f"own.{name}.{self.kind}"
        if name not in module.globals:
            body = ir.Function(module, ir.FunctionType(self.raw.type, [self.raw.type]), name)
            body.linkage = "internal"
            body.attributes.add("noinline")
            builder = ir.IRBuilder(body.append_basic_block())
            builder.ret(function(Value(builder, body.args[0])).raw)
        return self.wrap(self.builder.call(module.globals[name], [self.raw]))

    def total(self) -> "Value":
        """Return the sum of the lanes, by halving."""
        raw = self.raw
        width = LANES
        while width > 1:
            width //= 2
            halves = [_shuffled(self.builder, raw, raw, range(at, at + width)) for at in (0, width)]
            raw = self.builder.fadd(*halves)
        return self.wrap(self.builder.extract_element(raw, INT32(0)))

    def select(self, if_true: "Value", if_false: "Value | float") -> "Value":
        """Choose by this condition, lane by lane."""
        first = if_true.broadcast() if self.is_vector else if_true
        return self.wrap(self.builder.select(self.raw, *first.paired(if_false)))

    def at_most(self, limit: "Value | float") -> "Value":
        """Return the smaller of this value and `limit`. A NaN here gives `limit`."""
        return (self < limit).select(self, limit)

    def at_least(self, limit: float) -> "Value":
        """Return the larger of this value and `limit`. A NaN here gives `limit`."""
        return (self.constant(limit) < self).select(self, limit)

    def _shaped(self, kind: Any) -> Any:
        return ir.VectorType(kind, LANES) if self.is_vector else kind


Index = Value | int


class Variable(StandIn):
    """A value that changes from one turn of a `loop` to the next. It lives in a register."""

    def __init__(self, initial: Value) -> None:
        self._builder = initial.builder
        self._slot = _cgutils().alloca_once(self._builder, initial.raw.type)
        self.value = initial

    @property
    def value(self) -> Value:
        """The current value."""
        return Value(self._builder, self._builder.load(self._slot))

    @value.setter
    def value(self, new: Value) -> None:
        self._builder.store(new.raw, self._slot)


def loop(start: Index, stop: Value, step: Index = 1) -> Iterator[Value]:
    """Emit a counted loop around the body of a ``for`` statement. Do not break out of it."""
    first = stop.paired(start)[1]
    increment = stop.paired(step)[1]
    with _cgutils().for_range_slice(stop.builder, first, stop.raw, increment) as (index, _):
        yield stop.wrap(index)


def when(condition: Value) -> Any:
    """Emit a branch around the body of a ``with`` statement, for a scalar condition."""
    return condition.builder.if_then(condition.raw)


def _by_lane(vectors: list[Value]) -> Iterator[Any]:
    """Transpose 2**n vectors, and yield an LLVM vector of each lane's numbers."""
    builder = vectors[0].builder
    width = len(vectors)
    # Interleaving the two halves of the list n times (a perfect shuffle) transposes it.
    riffle = [at // 2 + at % 2 * LANES for at in range(2 * LANES)]
    parts = [vector.raw for vector in vectors]
    for _ in range(width.bit_length() - 1):
        pairs = zip(parts[: width // 2], parts[width // 2 :], strict=True)
        parts = [
            _shuffled(builder, *pair, half)
            for pair in pairs
            for half in (riffle[:LANES], riffle[LANES:])
        ]
    for lane in range(LANES):
        part, first = divmod(lane * width, LANES)
        yield _shuffled(builder, parts[part], parts[part], range(first, first + width))


class Array(StandIn):
    """A C-contiguous array, with no bounds checks.

    Indexing the leading axes gives a sub-array, and indexing the last gives a scalar.
    """

    def __init__(self, pointer: Value, kind: Any, shape: list[Value]) -> None:
        self._pointer = pointer
        self.kind = kind
        self.shape = shape

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Any:
        if isinstance(index, tuple):
            return self[index[0]][index[1:]] if index[1:] else self[index[0]]
        if len(self.shape) == 1:
            return self._pointer.wrap(self._pointer.builder.load(self._address(index)))
        for size in self.shape[1:]:
            index = size * index
        return Array(self._pointer.wrap(self._address(index)), self.kind, self.shape[1:])

    def __setitem__(self, index: Index, scalar: Value) -> None:
        self._pointer.builder.store(scalar.raw, self._address(index))

    def after(self, start: Index) -> "Array":
        """Return a flat array from element `start` on."""
        return Array(self._pointer.wrap(self._address(start)), self.kind, [self.shape[0] - start])

    def load(self, start: Index) -> Value:
        """Read a vector from element `start` on."""
        return self._pointer.wrap(self._pointer.builder.load(self._vector_at(start), align=4))

    def store(self, start: Index, value: Value) -> None:
        """Write a vector from element `start` on."""
        self._pointer.builder.store(value.broadcast().raw, self._vector_at(start), align=4)

    def gather(self, starts: Value, width: int) -> list[Value]:
        """Read `width` elements from each lane's own start, and return a vector for each."""
        builder = self._pointer.builder
        pointer = ir.VectorType(self.kind, width).as_pointer()

        lanes = (starts.wrap(builder.extract_element(starts.raw, INT32(at))) for at in range(LANES))
        parts = [builder.load(builder.bitcast(self._address(at), pointer), align=4) for at in lanes]
        while len(parts) > 1:
            joined = range(2 * parts[0].type.count)
            parts = [
                _shuffled(builder, parts[at], parts[at + 1], joined)
                for at in range(0, len(parts), 2)
            ]
        return [
            starts.wrap(_shuffled(builder, parts[0], parts[0], range(at, LANES * width, width)))
            for at in range(width)
        ]

    def scatter(self, start: Index, stride: Value, vectors: list[Value]) -> None:
        """Write each lane of 2**n vectors as a row. The rows lie `stride` elements apart."""
        builder = self._pointer.builder
        for lane, row in enumerate(_by_lane(vectors)):
            address = builder.bitcast(self._address(stride * lane + start), row.type.as_pointer())
            builder.store(row, address, align=4)

    def add_at(self, starts: Value, vectors: list[Value]) -> None:
        """Add each lane of 2**n vectors to the row at that lane's own start. Rows may overlap."""
        builder = self._pointer.builder
        for lane, row in enumerate(_by_lane(vectors)):
            start = starts.wrap(builder.extract_element(starts.raw, INT32(lane)))
            address = builder.bitcast(self._address(start), row.type.as_pointer())
            builder.store(builder.fadd(builder.load(address, align=4), row), address, align=4)

    def prefetch(self, index: Value) -> None:
        """Prefetch an element's cache line for writing. An index out of bounds is safe."""
        builder = self._pointer.builder
        address = builder.bitcast(builder.gep(self._pointer.raw, [index.raw]), _BYTES)
        signature = ir.FunctionType(ir.VoidType(), [_BYTES, INT32, INT32, INT32])
        function = _cgutils().get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        # The flags mean: for a write, with moderate locality, into the data cache.
        builder.call(function, [address, INT32(1), INT32(2), INT32(1)])

    def zeros(self) -> Value:
        """Return a vector of zeros of this array's kind."""
        return self._pointer.constant(0, self.kind).broadcast()

    def _address(self, index: Index) -> Any:
        offset = index.raw if isinstance(index, Value) else INT64(index)
        return self._pointer.builder.gep(self._pointer.raw, [offset], inbounds=True)

    def _vector_at(self, start: Index) -> Any:
        vector_pointer = ir.VectorType(self.kind, LANES).as_pointer()
        return self._pointer.builder.bitcast(self._address(start), vector_pointer)


class Rows(StandIn):
    """A flat array seen as a sequence of vectors: one row a time step, one lane a sample."""

    def __init__(self, array: Array, first: Index = 0) -> None:
        self.array = array
        self._first = first

    def __getitem__(self, row: Index) -> Value:
        return self.array.load((row + self._first) * LANES)

    def __setitem__(self, row: Index, value: Value) -> None:
        self.array.store((row + self._first) * LANES, value)

    def shifted(self, rows: Index) -> Self:
        """Return the rows from `rows` on."""
        return type(self)(self.array, self._first + rows)
