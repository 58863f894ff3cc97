"""Compiling traced kernels with Numba, and caching the machine code."""

import hashlib
import logging
import threading
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core import cgutils, types
from numba.extending import intrinsic

from roughpricer.backends.numba.tracing import LANES, Array, Value

_logger = logging.getLogger("roughpricer")
_traced: Any = None  # each kernel's copy of `_entry` sees its own


def _entry(arguments: tuple[Any, ...]) -> None:
    _traced(arguments)


@cache
def _source_digest() -> str:
    """Fingerprint the sources of the kernels. Numba's cache would watch this file alone."""
    here = Path(__file__).parent
    package = here.parent.parent
    shared = ("backends/stream.py", "backends/plan.py", "schemes/exponentials.py", "model/black.py")
    files = [*sorted(here.glob("*.py")), *(package / name for name in shared)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]


def _lift(context: Any, builder: Any, kind: Any, raw: Any) -> Any:
    """Wrap a Numba argument for tracing: a number, an array, or a tuple of them."""
    if isinstance(kind, types.BaseTuple):
        members = cgutils.unpack_tuple(builder, raw, len(kind))
        return [_lift(context, builder, *member) for member in zip(kind, members, strict=True)]
    if not isinstance(kind, types.Array):
        return Value(builder, raw)
    if kind.layout != "C":
        raise TypeError(f"kernels take C-contiguous arrays, got {kind}")
    array = context.make_array(kind)(context, builder, raw)
    shape = [Value(builder, size) for size in cgutils.unpack_tuple(builder, array.shape)]
    return Array(Value(builder, array.data), context.get_data_type(kind.dtype), shape)


def dispatcher(body: Callable[..., None], options: dict[str, bool], *, cached: bool = True) -> Any:
    """Return the Numba function that runs `body` on a tuple of arguments, without the GIL."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _logger.info("compiling the %s kernel for this processor; this happens once", body.__name__)
        body(*_lift(context, builder, signature.args[0], values[0]), **options)
        return context.get_dummy_value()

    def signature(_: Any, arguments: Any) -> Any:
        return types.none(arguments), generate

    entry = FunctionType(_entry.__code__, {"__name__": __name__, "_traced": intrinsic(signature)})
    chosen = [name for name, wanted in options.items() if wanted]
    entry.__qualname__ = "_".join([body.__name__, *chosen, str(LANES), _source_digest()])
    try:
        return numba.njit(entry, nogil=True, cache=cached)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(entry, nogil=True)


def kernel(body: Callable[..., None]) -> Callable[..., None]:
    """Make a traced function callable on NumPy arrays. Keywords are compile-time switches."""
    variants: dict[tuple[tuple[str, bool], ...], Any] = {}
    lock = threading.Lock()

    @wraps(body)
    def run(*arguments: Any, **options: bool) -> None:
        key = tuple(options.items())
        with lock:
            if key not in variants:
                variants[key] = dispatcher(body, options)
        variants[key](arguments)

    return run
