"""Paths from a user's own normals, in their library, so that it can differentiate them."""

import math
import sys
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array
from roughpricer._times import Time, as_date, years_or_date
from roughpricer.engine.tensors import Tensors
from roughpricer.model.bergomi import checked_maturity
from roughpricer.model.curve import Curve, variance_at, warn_of_fit
from roughpricer.model.parameters import PARAMETERS
from roughpricer.model.paths import LibraryPaths, Paths
from roughpricer.numerics.stream import Component
from roughpricer.schemes.hybrid.arrays import ArrayPaths, filtered
from roughpricer.schemes.hybrid.differentiable import default_terms
from roughpricer.schemes.hybrid.planning import even_times

#: The chance that 1,000 standard normals are all under 2 in size is below 1e-20.
_MANY_NORMALS, _USUAL_LARGEST = 1_000, 2.0


def paths_from(
    normals: Array, maturity: Time, *, hurst: Any, eta: Any, rho: Any, xi: Any, decay: Any = 0
) -> Paths:
    """Return the paths that these normals give under `Hybrid()`, as a differentiable function.

    PyTorch and JAX can differentiate it in the five parameters and in the normals, and JAX can
    compile it. On the normals of `simulate` it gives the same paths, for a spot of 1 and no rates.

    Parameters
    ----------
    normals : array of shape (3, paths, steps)
        Independent standard normals, in float32 or float64, of NumPy, PyTorch, JAX or CuPy. The
        result has their library, device and precision. See `Paths` for the three kinds.
    maturity : time
        Years, a tenor or a time difference.
    hurst, eta, rho, xi, decay : float or array of shape (paths,)
        As in `RoughBergomi`, with one value or one for each path. `xi` may also be a curve, which
        is not differentiated.

    Returns
    -------
    Paths
        With every field but `forward_variance`.

    Notes
    -----
    Under `jax.jit` and `jax.vmap`, traced values cannot be checked beforehand. One that is out of
    its range then makes its paths NaN, with a warning when the function runs.

    Examples
    --------
    >>> import numpy as np
    >>> normals = np.random.default_rng(0).standard_normal((3, 2, 100))
    >>> paths_from(normals, 0.5, hurst=[0.05, 0.2], eta=1.9, rho=-0.9, xi=0.04).spot.shape
    (2, 101)
    """
    given = {"hurst": hurst, "eta": eta, "rho": rho, "xi": xi, "decay": decay}
    run = _paths_from
    torch = sys.modules.get("torch")
    if torch and isinstance(normals, torch.Tensor) and torch.compiler.is_compiling():
        run = torch.compiler.disable(run)  # it cannot follow the plan's NumPy and SciPy
    return run(normals, maturity, given)


def _paths_from(normals: Array, maturity: Time, given: dict[str, Any]) -> Paths:
    tensors = Tensors.like("normals", normals)
    _check_normals(tensors, normals)
    if as_date(maturity) or not isinstance(years_or_date("maturity", maturity), Real | np.ndarray):
        raise check.InputTypeError(
            "maturity must be a plain number of years or a tenor, as paths_from has no valuation "
            f"date and no derivative in it, got {check.shown(maturity)}; under jit, make it static"
        )
    maturity = checked_maturity(maturity)
    _, count, steps = normals.shape
    if isinstance(given["decay"], int | float) and given["decay"] == 0:
        del given["decay"]  # which spares the quadrature
    values: dict[str, Any] = {}
    for name, value in given.items():
        is_curve = name == "xi" and callable(value)
        values[name] = _curve(value, maturity) if is_curve else _column(tensors, name, value, count)
    taps, terms = default_terms(tensors.xp, tensors.constant, maturity, steps, **values)
    driver, residual, orthogonal = (normals[kind, ...] for kind in range(3))
    drawn: dict[int, Array] = {Component.DRIVER: driver, Component.SPOT: orthogonal}
    process = partial(filtered, tensors.xp, taps, residual=lambda _: residual)
    paths = ArrayPaths(tensors.xp, terms, drawn.__getitem__, process)
    return LibraryPaths(
        times=tensors.constant(even_times(maturity, steps)),
        spot=paths.spot,
        variance=paths.variance,
        dW=paths.dW,
        dZ=paths.dZ,
        volterra=paths.volterra,
        normals=normals,
    )


def _check_normals(tensors: Tensors, normals: Array) -> None:
    if normals.ndim != 3 or normals.shape[0] != 3 or 0 in normals.shape:
        raise check.InputError(
            f"normals must have the shape (3, paths, steps), got {tuple(normals.shape)}; draw "
            "them so, or take them from simulate(..., fields='normals') with the default scheme"
        )
    extremes = [check.real("each of normals", extreme) for extreme in tensors.extremes(normals)]
    largest = max(map(abs, extremes), default=0)
    if 0 < largest < _USUAL_LARGEST and math.prod(normals.shape) >= _MANY_NORMALS:
        check.warn(
            f"none of these normals is larger than {largest:.3g}, so they are not standard; give "
            "ones of variance 1, and not increments or uniform numbers"
        )


def _curve(xi: Curve, maturity: float) -> Curve:
    """Return the curve, once it is checked to give plain numbers."""
    warn_of_fit(xi, None, maturity)
    try:
        variance_at(xi, np.array([0.0, maturity]))
    except (TypeError, RuntimeError) as error:
        raise check.InputTypeError(
            f"xi = {check.shown(xi)} is a curve, which is not differentiated, so it must give "
            "plain numbers; write it with NumPy, or give xi as an array"
        ) from error
    return xi


def _column(tensors: Tensors, name: str, value: Any, paths: int) -> Array:
    """Return a parameter as a column, once it is checked."""
    values = tensors.parameter(PARAMETERS[name], value)
    shape = tuple(values.shape)
    if shape not in ((), (1,), (1, 1), (paths,), (paths, 1)):
        raise check.InputError(
            f"{name} must be one number, or have a value for each of the {paths:,} paths, got the "
            f"shape {shape}"
        )
    return tensors.xp.reshape(values, (-1, 1))
