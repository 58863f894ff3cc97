"""`implied_vols` for JAX, as a `pure_callback` with a `custom_jvp` rule.

The engine computes the Jacobian with the vols, and the rule multiplies it by the tangents.
"""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.backends.libraries import get_library
from roughpricer.surfaces.arguments import differentiable, refuse_second_derivative
from roughpricer.surfaces.batch import BatchPricer, Surfaces, result_shape


def _priced(
    pricer: BatchPricer, host: dict[str, Floats], arrays: dict[str, Array], wanted: Collection[str]
) -> Surfaces:
    jax = get_library("jax").module
    dtype = jax.numpy.result_type(float, *arrays.values())
    dtype = jax.numpy.promote_types(dtype, "float32")
    is_traced = any(isinstance(array, jax.core.Tracer) for array in arrays.values())

    def on_host(arrays: dict[str, Array]) -> Any:
        values = {name: np.asarray(array, float) for name, array in arrays.items()}
        # An error raised while a compiled function runs would leave JAX in a bad state.
        found = pricer(host | values, wanted, lenient=is_traced)
        return jax.tree.map(partial(np.asarray, dtype=dtype), found)

    if not is_traced:
        placed = [array for array in arrays.values() if array.committed]
        device = min(placed[0].devices(), key=lambda at: at.id) if placed else None
        return Surfaces(*jax.device_put(on_host(arrays), device))
    shape = result_shape(host | arrays)
    vols = jax.ShapeDtypeStruct(shape, dtype)
    slopes = {
        name: jax.ShapeDtypeStruct((*shape, arrays[name].shape[-1]), dtype) for name in wanted
    }
    shapes = Surfaces(vols, vols if pricer.with_errors else None, slopes)
    return Surfaces(*jax.pure_callback(on_host, shapes, arrays, vmap_method="expand_dims"))


def jax_vols(pricer: BatchPricer, host: dict[str, Floats], arrays: dict[str, Array]) -> Any:
    """Return the vols and their errors as JAX's arrays, with first derivatives in `arrays`."""
    jax = get_library("jax").module

    def with_tangents(primals: tuple[Any], tangents: tuple[dict[str, Array]]) -> tuple[Any, Any]:
        zero = jax.custom_derivatives.SymbolicZero
        moves = {name: move for name, move in tangents[0].items() if not isinstance(move, zero)}
        wanted = differentiable(moves)
        with_slopes = jax.custom_jvp(lambda arrays: _priced(pricer, host, arrays, wanted))
        with_slopes.defjvp(refuse_second_derivative)
        vols, errors, slopes = with_slopes(primals[0])
        in_vols = jax.numpy.zeros_like(vols)
        for name, move in moves.items():
            terms = slopes[name] * move[..., None, None, :]
            # A missing vol has no slope, and in reverse mode a loss may hand a NaN back to it.
            in_vols += jax.numpy.where(slopes[name] != 0, terms, 0).sum(-1)
        return (vols, errors), (in_vols, jax.tree.map(jax.numpy.zeros_like, errors))

    vols = jax.custom_jvp(lambda arrays: _priced(pricer, host, arrays, ())[:2])
    vols.defjvp(with_tangents, symbolic_zeros=True)
    return vols(arrays)
