"""`implied_vols` for PyTorch, as a custom `autograd.Function`.

The engine computes the Jacobian with the vols. Both modes of differentiation multiply by it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Any, Self

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.backends.libraries import get_library
from roughpricer.surfaces.arguments import differentiable, refuse_second_derivative
from roughpricer.surfaces.batch import BatchPricer


def _is_followed(tensor: Array) -> bool:
    """Return whether a derivative is being taken in a tensor, in either mode."""
    torch = get_library("torch").module
    is_recorded = tensor.requires_grad and torch.is_grad_enabled()
    return bool(is_recorded or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None)


@dataclass(frozen=True)
class _Call:
    """The arguments of a call that are not tensors, and the names of those that are."""

    pricer: BatchPricer
    host: dict[str, Floats]
    names: tuple[str, ...]
    wanted: frozenset[str] = frozenset()

    def following(self, tensors: Iterable[Array]) -> Self:
        """Return the call with the derivatives that these tensors need too."""
        pairs = zip(self.names, tensors, strict=True)
        followed = differentiable(name for name, tensor in pairs if _is_followed(tensor))
        return replace(self, wanted=self.wanted | followed)


class _LastDerivative:
    """The methods of an autograd function that copies a tensor, and refuses to be differentiated.

    Without it, a second derivative would take the slopes for constants.
    """

    generate_vmap_rule = True
    backward = jvp = staticmethod(refuse_second_derivative)

    @staticmethod
    def forward(tensor: Array) -> Array:
        return tensor.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Array], output: Array) -> None:
        pass


class _ImpliedVols:
    """The methods of the vols' autograd function.

    It returns the vols, the errors, and the slopes in each tensor. What is not wanted is empty.
    """

    @staticmethod
    def forward(call: _Call, *tensors: Array) -> tuple[Array, ...]:
        torch = get_library("torch").module
        values = (np.array(tensor.tolist(), float).reshape(tensor.shape) for tensor in tensors)
        found = call.pricer(call.host | dict(zip(call.names, values, strict=True)), call.wanted)
        dtype = reduce(torch.promote_types, (tensor.dtype for tensor in tensors), torch.float32)
        # A number on the CPU may be mixed with tensors on another device.
        device = max((tensor.device for tensor in tensors), key=lambda at: at.type != "cpu")
        parts = found.vols, found.errors, *map(found.slopes.get, call.names)
        filled = (np.empty((*found.vols.shape, 0)) if part is None else part for part in parts)
        return tuple(torch.as_tensor(part, dtype=dtype, device=device) for part in filled)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], outputs: tuple[Array, ...]) -> None:
        context.layouts = [(tensor.shape, tensor.dtype, tensor.device) for tensor in inputs[1:]]
        context.mark_non_differentiable(outputs[1])
        context.set_materialize_grads(False)
        context.save_for_backward(*outputs[2:])
        context.save_for_forward(*outputs[2:])

    @staticmethod
    def backward(context: Any, in_vols: Array, *_: Array) -> tuple[Any, ...]:
        gradients: list[Array] = [None]
        for slopes, (shape, dtype, device) in zip(
            context.saved_tensors, context.layouts, strict=True
        ):
            if in_vols is None or not slopes.shape[-1]:
                gradients.append(None)
                continue
            # A missing vol has no slope, and a loss may hand a NaN back to it.
            rates = in_vols[..., None].where(slopes != 0, 0)
            terms = rates * _function(_LastDerivative).apply(slopes)
            gradients.append(terms.sum((-3, -2)).sum_to_size(shape).to(device, dtype))
        return tuple(gradients)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Array) -> tuple[Any, ...]:
        last = _function(_LastDerivative).apply
        in_vols = sum(
            (last(slopes) * last(tangent).to(slopes)[..., None, None, :]).sum(-1)
            for slopes, tangent in zip(context.saved_tensors, tangents, strict=True)
            if tangent is not None
        )
        # The slopes need some tangent, for `_LastDerivative` to refuse.
        return in_vols, None, *(slopes * np.nan for slopes in context.saved_tensors)

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], call: _Call, *tensors: Array) -> tuple[Any, int]:
        pairs = zip(tensors, axes[1:], strict=True)
        batched = [x[None] if axis is None else x.movedim(axis, 0) for x, axis in pairs]
        return _function(_ImpliedVols).apply(call.following(batched), *batched), 0


@cache
def _function(methods: type) -> Any:
    """Return an autograd function. It is made late, as PyTorch may be missing."""
    base = get_library("torch").module.autograd.Function
    return type(methods.__name__.lstrip("_"), (methods, base), {})


def _applied(pricer: BatchPricer, host: dict[str, Floats], tensors: dict[str, Array]) -> Any:
    call = _Call(pricer, host, tuple(tensors)).following(tensors.values())
    return _function(_ImpliedVols).apply(call, *tensors.values())[:2]


def torch_vols(pricer: BatchPricer, host: dict[str, Floats], tensors: dict[str, Array]) -> Any:
    """Return the vols and their errors as tensors. `torch.compile` breaks its graph here."""
    return get_library("torch").module.compiler.disable(_applied)(pricer, host, tensors)
