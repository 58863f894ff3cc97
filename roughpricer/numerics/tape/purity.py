"""Checks that a user's function may be recorded once, in place of being called for every batch.

Recording would change what a function does if it keeps or changes anything, draws random numbers,
or catches errors. So its bytecode is read first, and it must reach nothing but numbers, NumPy,
`math` and other such functions.
"""

import builtins
import dis
import math
from collections.abc import Iterator
from functools import partial
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from roughpricer.numerics.tape.operations import UnknownOperationError

_PLAIN = (Number, str, range, slice, type(None), np.generic, np.ufunc)
_HARMLESS = (
    *(np, math, abs, all, any, bool, enumerate, float, int, len, list, max, min),
    *(range, reversed, round, sum, tuple, zip),
)
#: The starts of the names of bytecodes that have an effect beyond a local variable.
_WRITES = ("STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_", "IMPORT_")
#: The attributes of containers and of NumPy that have an effect, or that differ from call to call.
_EFFECTS = {
    *("append", "extend", "insert", "pop", "popitem", "remove", "clear", "update", "setdefault"),
    *("reverse", "sort", "fill", "put", "copyto", "at", "random", "load", "save", "savetxt"),
}


def require_pure(value: Any, name: str = "an object", seen: tuple[int, ...] = ()) -> None:
    """Raise `UnknownOperationError` unless a function, and all that it reaches, has no effects."""
    if id(value) in seen or isinstance(value, _PLAIN) or any(value is one for one in _HARMLESS):
        return
    if type(value) is np.ndarray and value.dtype != object:
        return
    for part_name, part in _parts(value, name):
        require_pure(part, part_name, (*seen, id(value)))


def _parts(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield all that a container or a function can reach, each with a name for messages."""
    own_name = getattr(value, "__name__", "") if callable(value) else ""
    if isinstance(value, tuple) or type(value) in (list, dict):
        yield from ((name, part) for part in (value.values() if type(value) is dict else value))
    elif type(value) is partial:
        yield name, (value.func, value.args, value.keywords)
    elif any(vars(module).get(own_name) is value for module in (np, math)):
        _require_no_effect(own_name)
    elif isinstance(value, FunctionType):
        yield "a default argument", (value.__defaults__, value.__kwdefaults__)
        cells = (cell.cell_contents for cell in value.__closure__ or ())
        yield from zip(value.__code__.co_freevars, cells, strict=True)
        names = vars(builtins) | value.__globals__
        outer = value.__code__.co_freevars
        yield from ((read, names[read]) for read in _globals_read(value.__code__, outer))
    else:
        raise UnknownOperationError(f"{name}, which is not a number, an array or a plain function,")


def _globals_read(code: CodeType, outer: tuple[str, ...]) -> Iterator[str]:
    """Yield the global names that code and its nested functions read, and refuse any effect.

    `outer` names the closure's variables, which the code may not assign to.
    """
    if code.co_exceptiontable:
        raise UnknownOperationError("a `try` or a `with`")
    for instruction in dis.get_instructions(code):
        operation = instruction.opname
        argument = instruction.argval
        if operation.startswith(_WRITES) or (operation == "STORE_DEREF" and argument in outer):
            raise UnknownOperationError("an import, or an assignment to anything but a local name,")
        if operation in ("LOAD_ATTR", "LOAD_METHOD"):
            _require_no_effect(argument)
        elif operation == "LOAD_GLOBAL":
            yield argument
        elif isinstance(argument, CodeType):
            yield from _globals_read(argument, outer)


def _require_no_effect(name: str) -> None:
    if name in _EFFECTS:
        raise UnknownOperationError(
            f"{name}, which may change something or vary from call to call,"
        )
