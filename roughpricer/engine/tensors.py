"""Users' own arrays as arguments: of any library and device, and perhaps being traced."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import array_api_compat as compat
import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer.backends.libraries import get_library
from roughpricer.model.bergomi import MOST_USUAL, warn_if_unusual
from roughpricer.model.parameters import PARAMETERS, Parameter

_RHO = PARAMETERS["rho"]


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
        """Return the library, device and precision of a user's array."""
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
        """Return host values in this library, device and precision."""
        return self.xp.asarray(np.array(values, float), dtype=self.dtype, device=self.device)

    def parameter(self, parameter: Parameter, value: Any) -> Array:
        """Return a model parameter in this library, device and precision, keeping its derivatives.

        A value out of range is refused. If a trace hides the value, it becomes NaN, and JAX warns.
        """
        name = parameter.name
        xp = self.xp
        if not compat.is_array_api_obj(value) or compat.is_numpy_array(value):
            numbers = _host_numbers(name, value)
            _verify(parameter, [numbers.min(), numbers.max()], is_traced=False)
            return self.constant(numbers)
        if compat.array_namespace(value) is not xp:
            library = _library_of(value)
            raise check.InputTypeError(
                f"{name} is an array of {library}, but {self.name} is not; make {self.name} one "
                f"too, as simulate(..., library={library!r}) does"
            )
        moved = value if self.device is None else compat.to_device(value, self.device)
        values = xp.astype(moved, self.dtype, copy=False)
        if extremes := self.extremes(values):
            _verify(parameter, extremes, is_traced=self._is_traced(value))
            return values
        low, high = parameter.limits
        is_inside = (values > low) & (values < high)
        is_closed = (values == high) | ((values == low) & (not parameter.is_positive))
        is_valid = is_inside | (is_closed & xp.isfinite(values))
        if self.jax is not None:
            is_usual = values <= MOST_USUAL.get(name, math.inf)
            is_plain = xp.all(is_usual & (is_inside if parameter is _RHO else is_valid))
            explain = partial(self.jax.debug.callback, partial(_explain, parameter))
            self.jax.lax.cond(is_plain, lambda _: None, explain, values)
        # A product, unlike a choice, makes the derivatives NaN too.
        return values * xp.where(is_valid, self.constant(1.0), self.constant(math.nan))

    def _is_traced(self, value: Array) -> bool:
        """Return whether derivatives may be taken with respect to a value."""
        if compat.is_torch_array(value):
            tangent = get_library("torch").module.autograd.forward_ad.unpack_dual(value)[1]
            return bool(value.requires_grad or tangent is not None)
        return self.jax is not None and isinstance(value, self.jax.core.Tracer)

    def extremes(self, values: Array) -> list[float]:
        """Return the least and the greatest value; or neither, if a trace hides them."""
        if compat.is_torch_array(values):
            # From PyTorch 2.7, this sees through `vmap`.
            transforms = get_library("torch").module.func
            values = getattr(transforms, "debug_unwrap", lambda same: same)(values).detach()
        elif self.jax is not None:
            values = self.jax.lax.stop_gradient(values)
        try:
            return [float(self.xp.min(values)), float(self.xp.max(values))]
        except (TypeError, RuntimeError):  # from JAX, and from PyTorch
            return []


def _host_numbers(name: str, value: Any) -> Floats:
    if not np.iterable(value) or isinstance(value, str):
        return np.array(check.real(name, value))
    if isinstance(value, np.ndarray):
        return check.reals(name, value.ravel(), most=sys.maxsize).reshape(value.shape)
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        raise check.InputTypeError(
            f"{name} must be numbers or one array, got {check.shown(value)}; stack a list of arrays"
        )
    return check.reals(name, value, most=sys.maxsize)


def _verify(parameter: Parameter, extremes: Sequence[float], *, is_traced: bool) -> None:
    """Check a parameter's least and greatest value, and warn of any that is unusual."""
    least, greatest = map(parameter.checked, extremes)
    warn_if_unusual(parameter.name, greatest)
    if parameter is _RHO and is_traced and max(-least, greatest) == 1:
        check.warn(
            "rho is 1 or -1, where a path's derivative in rho is not finite, which in forward mode "
            "spoils the others too; keep it inside, as -0.999 is"
        )


def _explain(parameter: Parameter, values: Array) -> None:
    """Warn of bad values, as raising inside a compiled function would leave JAX in a bad state."""
    try:
        _verify(parameter, [np.asarray(values).min(), np.asarray(values).max()], is_traced=True)
    except check.InputError as error:
        check.warn(f"{error}; the results that depend on it are NaN")
