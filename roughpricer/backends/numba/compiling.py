"""Compiling the CPU backend's inner loops, its *kernels*, to machine code, and calling them.

A kernel is a Python function that is *traced*: it runs once on the symbols of `vectors.py`, whose
operations emit LLVM instructions. Numba then only optimises those and generates the code. That is
done in place of `@njit` for two reasons. The vectors and their precision are explicit, where
Numba's typing would widen float32 in silence. And cached code runs without importing Numba, which
takes as long as the rest of a command.

A kernel's arguments are numbers, C-contiguous arrays, and named tuples of them. They travel as one
row of 64-bit words: a number is one word, and an array is its address and then its shape.
"""

import ctypes
import logging
import struct
import threading
from collections.abc import Callable, Hashable, Iterator
from functools import wraps
from itertools import count
from typing import Any, TypeVar

import numpy as np
from llvmlite import binding, ir

from roughpricer.backends.numba import cache
from roughpricer.backends.numba.vectors import (
    FLOAT32,
    FLOAT64,
    INT32,
    INT64,
    Array,
    Value,
    Variable,
    loop,
)

Body = Callable[..., None]
Record = TypeVar("Record")

_logger = logging.getLogger("roughpricer")
#: LLVM serves one thread at a time. Numba has a lock too, but cached code is linked without Numba.
_lock = threading.Lock()
_ENTRY = "roughpricer_kernel"
#: The only dtypes of a kernel's arrays. LLVM's integers have no sign.
_KINDS = {"f4": FLOAT32, "f8": FLOAT64, "u4": INT32, "i8": INT64}
_FLOATS = (float, np.floating)
#: The kernels whose compiling has been logged. One kernel may be compiled in dozens of variants.
_announced: set[str] = set()


class Packed:
    """An argument that is flattened once for many calls, as flattening holds the GIL."""

    def __init__(self, argument: Any) -> None:
        self.argument = argument
        self.words: list[int] = []
        self.kind = repr(_flatten(argument, self.words))  # text, whose hash is computed once


def _flatten(argument: Any, words: list[int]) -> Any:
    """Append an argument's words, and return its type, which chooses the kernel's variant.

    A tuple's type leaves out the names of its fields. So a kernel must always be given the same
    class of named tuple in the same place.
    """
    if isinstance(argument, Packed):
        words += argument.words
        return argument.kind
    if isinstance(argument, int):
        words.append(argument % 2**64)
        return "int"
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise TypeError(f"kernels take C-contiguous arrays, got strides {argument.strides}")
        words += (argument.ctypes.data, *argument.shape)
        return argument.dtype.str, argument.ndim
    if isinstance(argument, tuple):
        return tuple([_flatten(member, words) for member in argument])
    if isinstance(argument, _FLOATS):
        words += struct.unpack("Q", struct.pack("d", argument))
        return "float"
    return _flatten(int(argument), words)


def _lift(argument: Any, words: Iterator[Value]) -> Any:
    """Rebuild an argument from its words as `Value`s and `Array`s, which undoes `_flatten`."""
    if isinstance(argument, Packed):
        return _lift(argument.argument, words)
    if isinstance(argument, tuple):
        members = [_lift(member, words) for member in argument]
        return argument._make(members) if hasattr(argument, "_make") else members
    word = next(words)
    if isinstance(argument, np.ndarray):
        kind = _KINDS[argument.dtype.str[1:]]
        pointer = word.wrap(word.builder.inttoptr(word.raw, kind.as_pointer()))
        return Array(pointer, kind, [next(words) for _ in argument.shape])
    return word.view(FLOAT64) if isinstance(argument, _FLOATS) else word


def compiled(body: Body, arguments: tuple[Any, ...], options: dict[str, Hashable]) -> Any:
    """Trace a kernel for arguments like these, and return Numba's library of its code."""
    # These are imported late, so that a run whose kernels are all cached never imports Numba.
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import cpu_target

    library = cpu_target.target_context.codegen().create_library(body.__name__)
    module = library.create_ir_module(body.__name__)
    signature = ir.FunctionType(ir.VoidType(), [INT64.as_pointer()])
    function = ir.Function(module, signature, _ENTRY)
    builder = ir.IRBuilder(function.append_basic_block())
    words = (
        Value(builder, builder.load(builder.gep(function.args[0], [INT64(at)]))) for at in count()
    )
    body(*_lift(arguments, words), **options)
    builder.ret_void()
    library.enable_object_caching()
    with global_compiler_lock:
        library.add_ir_module(module)
        library.finalize()
    return library


class _Linked:
    """Machine code in memory. Calling it through ctypes releases the interpreter's lock."""

    def __init__(self, code: bytes) -> None:
        # This raises an error if executable memory is banned, where a call would crash the process.
        binding.check_jit_execution()
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine()
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        if not (address := self._engine.get_function_address(_ENTRY)):
            raise OSError("a compiled kernel could not be linked")
        self.call = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(address)


def _machine_code(
    body: Body, arguments: tuple[Any, ...], options: dict[str, Hashable], variant: str
) -> bytes:
    """Return the object code of a kernel's variant, from the disk cache or by compiling it."""
    name = f"{body.__module__.rpartition('.')[2]}.{body.__name__}"
    code = cache.load(name, variant)
    if code is None:
        if not body.__name__.startswith("_") and body.__name__ not in _announced:
            _announced.add(body.__name__)
            _logger.info(
                "compiling the %s kernel for this processor; this happens once", body.__name__
            )
        library = compiled(body, arguments, options)
        _name, _format, (code, _bitcode) = library.serialize_using_object_code()
        cache.save(name, variant, code)
    return bytes(code)


def record(kind: Callable[..., Record], **members: Any) -> Record:
    """Build a kernel's named tuple from NumPy arrays and numbers.

    The fields are typed as the kernel sees them when traced, so a direct call would fail mypy.
    """
    return kind(**members)


def kernel(body: Body) -> Body:
    """Make a traced function callable on NumPy arrays. Keywords are compile-time switches."""
    variants: dict[Any, _Linked] = {}

    @wraps(body)
    def run(*arguments: Any, **options: Hashable) -> None:
        words: list[int] = []
        variant = _flatten(arguments, words), tuple(options.items())
        if variant not in variants:
            with _lock:
                if variant not in variants:
                    variants[variant] = _Linked(
                        _machine_code(body, arguments, options, repr(variant))
                    )
        variants[variant].call(struct.pack(f"{len(words)}Q", *words))

    return run


@kernel
def _probe(value: Value, out: Array) -> None:
    """Take the root of a sum. Building this uses the same private parts of Numba as any kernel."""
    total = Variable(value)
    for at in loop(0, out.shape[0]):
        total.value += out[at]
    out[0] = total.value.call("sqrt")


def require_compiler() -> None:
    """Raise if kernels cannot be made and run here."""
    out = np.array([2.0, 4.0])
    _probe(3.0, out)
    if out[0] != 3:
        raise RuntimeError(f"a kernel that takes the root of 9 gave {out[0]}")
