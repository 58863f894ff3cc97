"""Loaded modules of PTX, and their kernels, which are compiled when they are first asked for."""

import ctypes
import math
import re
from functools import cache
from pathlib import Path

from tests.ptx_on_host import memory
from tests.ptx_on_host.parsing import BITS, NAME, UnknownPtxError, literal_bits, parse_module
from tests.ptx_on_host.translating import Layout, translate

#: These are the limits of a card of compute capability 8.0, where no larger ones are asked for.
_MOST_SHARED_BYTES = 48 * 2**10
_MOST_PARAMETER_BYTES = 32_764
_LARGEST_GRID = (2**31 - 1, 65_535, 65_535)
_LARGEST_BLOCK = (1_024, 1_024, 64)


class KernelFaultError(RuntimeError):
    """A device would have refused a launch, or stopped it."""


@cache
def _text_of(name):
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


@cache
def _scheduler(compiler):
    limit = f"#define MOST_SHARED_BYTES {_MOST_SHARED_BYTES}\n"
    launch = compiler.load(limit + _text_of("machine.h") + _text_of("scheduler.c")).launch
    pointer = ctypes.c_void_p
    launch.argtypes = [pointer, pointer, ctypes.c_uint, pointer, pointer, ctypes.c_int]
    launch.restype = ctypes.c_char_p
    return launch


class Module:
    def __init__(self, ptx, compiler):
        self._compiler = compiler
        self._variables, self._functions = parse_module(ptx)
        stored = [variable for variable in self._variables if variable.space != "shared"]
        layout = Layout()
        self._offsets = {variable.name: layout.place(variable) for variable in stored}
        self._globals = memory.allocate(layout.size)
        for variable in stored:
            self._initialise(variable)

    def address_of(self, name):
        return self._globals + self._offsets[name]

    def kernel(self, name):
        translation = translate(name, self._functions, self._variables, self._offsets)
        return Kernel(self._functions[name], translation, self._globals, self._compiler)

    def _initialise(self, variable):
        size = BITS[variable.type] // 8
        data = b"".join(self._bits(text).to_bytes(8, "little")[:size] for text in variable.values)
        ctypes.memmove(self.address_of(variable.name), data, len(data))

    def _bits(self, text):
        if (bits := literal_bits(text)) is not None:
            return bits
        pointer = re.fullmatch(rf"(?:generic\()?({NAME})\)?(?:\+(\d+))?", text)
        if not pointer or pointer[1] not in self._offsets:
            raise UnknownPtxError(f"unknown initial value {text}")
        return self.address_of(pointer[1]) + int(pointer[2] or 0)


class Kernel:
    def __init__(self, function, translation, module_globals, compiler):
        self.name = function.name
        self.most_threads = function.most_threads
        self._parameter_bytes = sum(parameter.size for parameter in function.parameters)
        self._shared_bytes = translation.shared_bytes
        self._threads_meet = "->meet(" in translation.source
        self._globals = module_globals
        self._entry = compiler.load(_text_of("machine.h") + translation.source).entry
        self._launch = _scheduler(compiler)

    def launch(self, grid, block, dynamic_shared_bytes, arguments):
        """Run to the end. `arguments` is the address of a pointer to each argument."""
        shared_bytes = self._shared_bytes + dynamic_shared_bytes
        if reason := self._why_refused(grid, block, shared_bytes):
            raise KernelFaultError(f"{self.name} cannot be launched: {reason}")
        shape = (ctypes.c_uint * 6)(*grid, *block)
        failure = self._launch(
            self._entry, shape, shared_bytes, self._globals, arguments, self._threads_meet
        )
        if failure:
            raise KernelFaultError(f"{self.name} failed: {failure.decode()}")

    def _why_refused(self, grid, block, shared_bytes):
        sizes = zip((*grid, *block), (*_LARGEST_GRID, *_LARGEST_BLOCK), strict=True)
        if not all(1 <= size <= most for size, most in sizes):
            return f"the grid {grid} or the block {block} is out of range"
        if math.prod(block) > self.most_threads:
            return f"a block of {block} has over {self.most_threads} threads"
        if shared_bytes > _MOST_SHARED_BYTES:
            return f"it needs {shared_bytes:,} bytes of shared memory"
        if self._parameter_bytes > _MOST_PARAMETER_BYTES:
            return f"its parameters take {self._parameter_bytes:,} bytes"
        return None
