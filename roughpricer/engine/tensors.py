"""Users' own arrays as arguments: of any library and device, and perhaps being traced."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import array_api_compat as compat
import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array
from roughpricer.backends.libraries import get_library


def _library_of(array: Array) -> str:
    return "jax" if compat.is_jax_array(array) else type(array).__module__.partition(".")[0]


@dataclass(frozen=True)
class Tensors:
    """The library, device and precision of an argument, which the others are brought to."""

    name: str
    xp: Any
    device: Any
    dtype: Any
    #: The module of JAX, if they are its arrays.
    jax: Any

    @classmethod
    def like(cls, name: str, array: Array) -> Self:
        """Return those of a user's array."""
        if not compat.is_array_api_obj(array):
            raise check.InputTypeError(
                f"{name} must be an array of NumPy, PyTorch, JAX or CuPy, got {check.shown(array)}"
            )
        xp = compat.array_namespace(array)
        if array.dtype not in (xp.float32, xp.float64):
            raise check.InputTypeError(
                f"{name} must be in float32 or float64, got {array.dtype}; convert them first"
            )
        if compat.is_jax_array(array):
            # With no device named, JAX's arrays follow those that they meet, however sharded.
            return cls(name, xp, None, array.dtype, get_library("jax").module)
        return cls(name, xp, compat.device(array), array.dtype, None)

    def constant(self, values: Any) -> Array:
        """Return host values as such an array."""
        return self.xp.asarray(np.array(values, float), dtype=self.dtype, device=self.device)

    def adopted(self, name: str, value: Any) -> Array:
        """Return numbers, or an array of this library, as such an array. Derivatives follow it."""
        if not compat.is_array_api_obj(value) or compat.is_numpy_array(value):
            shape = getattr(value, "shape", None)
            numbers = check.reals(name, value if shape is None else value.ravel(), most=2**62)
            return self.constant(numbers if shape is None else numbers.reshape(shape))
        if compat.array_namespace(value) is not self.xp:
            library = _library_of(value)
            raise check.InputTypeError(
                f"{name} is an array of {library}, but {self.name} is not; make {self.name} one "
                f"too, as simulate(..., library={library!r}) does"
            )
        moved = value if self.device is None else compat.to_device(value, self.device)
        return self.xp.astype(moved, self.dtype, copy=False)

    def extremes(self, values: Array) -> list[float]:
        """Return the least and the greatest value; or neither, if a trace hides them."""
        if compat.is_torch_array(values):
            values = values.detach()
        elif self.jax:
            values = self.jax.lax.stop_gradient(values)
        try:
            return [float(self.xp.min(values)), float(self.xp.max(values))]
        except (TypeError, RuntimeError):  # from JAX, and from PyTorch
            return []

    def checked(self, values: Array, is_valid: Array, verify: Callable[[float], None]) -> Array:
        """Verify the extremes. Under a trace that must wait, so make the invalid values NaN."""
        if extremes := self.extremes(values):
            for extreme in extremes:
                verify(extreme)
            return values

        def explain(known: Any) -> None:
            try:
                for extreme in (np.min(known), np.max(known)):
                    verify(float(extreme))
            except check.InputError as error:
                check.warn(f"{error}; the results that depend on it are NaN")

        if jax := self.jax:
            explained = partial(jax.debug.callback, explain)
            jax.lax.cond(self.xp.all(is_valid), lambda _: None, explained, values)
        # A product, unlike a choice, makes the derivatives NaN too.
        return values * self.xp.where(is_valid, self.constant(1.0), self.constant(math.nan))
