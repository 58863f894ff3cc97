"""What the recorders of array code share: the CUDA and LLVM tracers, and the adjoint."""

from collections.abc import Callable
from typing import NoReturn


class UnknownOperationError(TypeError):
    """A recorder was given something that it cannot record faithfully."""

    def __init__(self, operation: str) -> None:
        super().__init__(
            f"{operation} cannot be traced; write it with operations that the tracer knows"
        )


def _refused(operation: str) -> Callable[..., NoReturn]:
    def refuse(*_: object, **__: object) -> NoReturn:
        raise UnknownOperationError(operation)

    return refuse


class Recorded:
    """A stand-in for numbers. It refuses what Python and NumPy would answer for any object."""

    __slots__ = ()
    __bool__ = _refused("a truth value, as in `if` or `max`,")
    __eq__, __ne__ = _refused("=="), _refused("!=")
    __hash__ = object.__hash__
    __iter__ = _refused("iteration")
    __array__ = _refused("a function of NumPy's")
    __array_ufunc__ = None
