"""Checks of users' input. Each error names the parameter, its value and what is valid."""

import math
import numbers
import os
import reprlib
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, Self, TypeVar, cast

import numpy as np

from roughpricer._arrays import Floats

T = TypeVar("T")

_PACKAGE = f"{Path(__file__).parent}{os.sep}"
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class InputError(ValueError):
    """Input that cannot be used. The command line prints it as one line."""

    #: The options that the message tells the user to pass, where a caller needs to know them.
    advised_options: tuple[str, ...] = ()

    def advising(self, *options: str) -> Self:
        """Record the options that the message advises, and return this error."""
        self.advised_options = options
        return self


class InputTypeError(InputError, TypeError):
    """Input of the wrong type."""


def shown(value: object) -> str:
    """Return a value's repr, shortened to one line for a message."""
    if isinstance(value, np.generic):
        value = value.item()
    short = reprlib.Repr()
    short.maxstring = short.maxother = 60
    return " ".join(short.repr(value).split())


@contextmanager
def collecting(messages: list[str]) -> Iterator[None]:
    """Put this thread's warnings in a list, so that the caller can say what they are about."""
    token = _collector.set(messages)
    try:
        yield
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    """Warn at the first line outside this package, which is where the user can act."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    # The methods that dataclasses generate have the file name "<string>".
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_code.co_filename == "<string>"
    ):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)


def _range_text(low: float, high: float, low_open: bool, high_open: bool) -> str:
    if math.isinf(low) and math.isinf(high):
        return "a finite number"
    if math.isinf(high):
        return f"a finite number {'>' if low_open else '>='} {low:g}"
    if math.isinf(low):
        return f"a finite number {'<' if high_open else '<='} {high:g}"
    return f"a number in {'(' if low_open else '['}{low:g}, {high:g}{')' if high_open else ']'}"


def _refuse_traced(name: str, value: object, wanted: str) -> None:
    """Refuse an array whose gradient would stop here. JAX's tracers have a `_trace`."""
    if getattr(value, "requires_grad", False) or hasattr(value, "_trace"):
        raise InputTypeError(
            f"{name} must be {wanted}, as no gradient or trace can pass through it; implied_vols "
            "and paths_from take the model's parameters as arrays"
        )


def real(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    low_open: bool = False,
    high_open: bool = False,
) -> float:
    """Return `value` as a float, if it is a finite number in the range."""
    if getattr(value, "shape", None) == () and not isinstance(value, np.generic):
        _refuse_traced(name, value, "a plain number")
        value = cast(Any, value).item()  # an array of any library
    error: type[InputError] = InputTypeError
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        error = InputError
        above = number > low if low_open else number >= low
        below = number < high if high_open else number <= high
        if math.isfinite(number) and above and below:
            return number
    raise error(f"{name} must be {_range_text(low, high, low_open, high_open)}, got {shown(value)}")


def positive(name: str, value: object, high: float = math.inf) -> float:
    """Return `value` as a float, if it is a number in (0, high]."""
    return real(name, value, 0.0, high, low_open=True)


def whole(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, if it is a whole number in the range. 1e6 counts as one."""
    error: type[InputError] = InputTypeError
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number: Any = value
        if low <= number <= high and number == int(number):
            return int(number)
        error = InputError
    raise error(f"{name} must be a whole number from {low:,} to {high:,}, got {shown(value)}")


def _holds_text(values: object) -> bool:
    """Return whether a list holds text or containers, which NumPy might pad to a huge array."""
    kinds = set(map(type, values)) if isinstance(values, list | tuple) else set()
    return any(issubclass(kind, str | bytes | list | tuple | dict) for kind in kinds)


def reals(
    name: str,
    values: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    low_open: bool = False,
    high_open: bool = False,
    most: int = 1_000_000,
) -> Floats:
    """Return a number or a flat sequence as a new 1-D array, if all are in the range."""
    try:
        array = np.array([None]) if _holds_text(values) else np.atleast_1d(np.asarray(values))
    except ValueError:
        array = np.array([None])
    except (RuntimeError, TypeError):
        _refuse_traced(name, values, "plain numbers")
        raise
    if array.dtype.kind not in "iuf" or array.ndim != 1:
        raise InputTypeError(f"{name} must be a flat sequence of numbers, got {shown(values)}")
    if not 1 <= array.size <= most:
        raise InputError(f"{name} must hold from 1 to {most:,} values, got {array.size:,}")
    array = array.astype(np.float64)
    # A NaN is both the argmin and the argmax, so the extremes speak for all.
    for index in sorted({int(array.argmin()), int(array.argmax())}):
        real(f"{name}[{index}]", array[index], low, high, low_open=low_open, high_open=high_open)
    return array


def increasing(name: str, values: Floats) -> Floats:
    """Return `values`, if each is above the one before."""
    falls = np.flatnonzero(np.diff(values) <= 0)
    if falls.size:
        index = falls[0] + 1
        raise InputError(
            f"{name} must be strictly increasing, but {name}[{index}] = {values[index]:g} follows "
            f"{values[index - 1]:g}; sort them and remove repeats"
        )
    return values


def same_length(name: str, values: Floats, other_name: str, others: Floats) -> None:
    """Check that two sequences pair up."""
    if len(values) != len(others):
        raise InputError(
            f"{name} and {other_name} must have the same length, "
            f"got {len(values)} and {len(others)}"
        )


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value`, if it is one of the words in `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, got {shown(value)}")


def instance(name: str, value: object, kind: type[T]) -> T:
    """Return `value`, if it is a `kind`."""
    if isinstance(value, kind):
        return value
    raise InputTypeError(f"{name} must be a {kind.__name__}, got {shown(value)}")


def assign(frozen: object, **fields: object) -> None:
    """Store checked values in a frozen dataclass that is being built."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)
