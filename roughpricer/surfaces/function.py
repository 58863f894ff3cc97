"""The public function `implied_vols`, which hands each array library to its own adapter."""

from typing import Any

import array_api_compat as compat
import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array
from roughpricer.engine.settings import MonteCarlo, checked_engine
from roughpricer.model.links import as_link
from roughpricer.smiles.projected.sampler import with_projected_sizes
from roughpricer.surfaces.arguments import aligned_arguments, is_foreign, refuse_invalid
from roughpricer.surfaces.batch import BatchPricer
from roughpricer.surfaces.in_jax import jax_vols
from roughpricer.surfaces.in_torch import torch_vols


def implied_vols(
    maturities: Any,
    log_strikes: Any,
    *,
    hurst: Any,
    eta: Any,
    rho: Any,
    xi: Any,
    knots: Any = None,
    decay: Any = 0,
    link: Any = None,
    engine: MonteCarlo | None = None,
    errors: bool = False,
) -> Any:
    """Return the Black implied vols of one model or of many, as a plain array.

    It is made for optimisers and training sets. Far strikes have vols too. Every row uses the same
    random numbers, in float64 and at fixed sizes, so the vols are smooth in the parameters.

    Parameters
    ----------
    maturities : array_like
        Years, or tenors such as "3m".
    log_strikes : array_like
        log(K / F): one row for all maturities, or a row for each.
    hurst, eta, rho, xi, decay : float or array
        As for `RoughBergomi`. They broadcast against each other to give the batch. With tensors
        of PyTorch or arrays of JAX, the result has first derivatives in all of them.
    knots : array_like, optional
        The ends of the pieces of a forward variance curve. The last axis of `xi` then holds their
        levels, and the last level goes on for ever.
    link : Hyperbolic, Mixed, Polynomial or callable, optional
        As for `RoughBergomi`, and the same for the whole batch.
    engine : MonteCarlo, optional
        Its `paths` are 8,192 by default, and its `steps` 64, rounded up to a multiple of 16. Its
        `seed`, `backend`, `threads` and `executor` apply too. Its `dtype` does not.
    errors : bool
        Also return the vols' standard errors.

    Returns
    -------
    vols : array of shape (*batch, maturities, strikes)
        NumPy's float64, or else an array with the library, device and precision of the arguments.
        A warning names any vol that is NaN, or that too few paths or steps leave in doubt.
    errors : array of the same shape
        Only if asked for. They have no derivatives, and are not finite where it warns.

    Examples
    --------
    >>> implied_vols([0.25, 1], [-0.2, 0.2], hurst=0.07, eta=1.9, rho=-0.9, xi=0.055).round(2)
    array([[0.31, 0.14],
           [0.25, 0.15]])
    >>> implied_vols([1], [0], hurst=[0.1, 0.2, 0.3], eta=1.9, rho=-0.9, xi=0.055).shape
    (3, 1, 1)
    """
    engine = with_projected_sizes(checked_engine(engine))
    pricer = BatchPricer(engine, as_link(link), check.instance("errors", errors, bool))
    layout = {"maturities": maturities, "log_strikes": log_strikes, "knots": knots}
    model = {"hurst": hurst, "eta": eta, "rho": rho, "xi": xi, "decay": decay}
    arguments = aligned_arguments(layout | model)
    foreign = {name: array for name, array in arguments.items() if is_foreign(array)}
    host = {name: array for name, array in arguments.items() if name not in foreign}
    found = _in_library(pricer, host, foreign) if foreign else pricer(host)[:2]
    if foreign.keys() <= layout.keys() and found[0].dtype.itemsize < 8:
        _warn_of_hidden_steps(model, next(iter(foreign)))
    return tuple(found) if errors else found[0]


def _warn_of_hidden_steps(model: dict[str, Any], narrow_argument: str) -> None:
    """Warn if vols rounded to float32 are for NumPy's scalars, which are what SciPy passes."""
    if any(isinstance(value, np.float64) for value in model.values()):
        check.warn(
            f"the vols are in float32, as {narrow_argument} is, and that hides the small steps of "
            "SciPy's optimisers; give it as a NumPy array"
        )


def _in_library(pricer: BatchPricer, host: dict[str, Array], foreign: dict[str, Array]) -> Any:
    """Return the vols, and the errors if they are wanted, as arrays like the foreign ones."""
    refuse_invalid(host)
    (name, first), *others = foreign.items()
    xp = compat.array_namespace(first)
    for other, array in others:
        if compat.array_namespace(array) is not xp:
            raise check.InputTypeError(
                f"{name} and {other} are arrays of different libraries; give both in one"
            )
    if compat.is_torch_array(first):
        return torch_vols(pricer, host, foreign)
    if compat.is_jax_array(first):
        return jax_vols(pricer, host, foreign)
    found = pricer(host | {name: array.get().astype(float) for name, array in foreign.items()})
    dtype = xp.result_type(xp.float32, *foreign.values())
    parts = found[: 1 + pricer.with_errors]
    return [xp.asarray(part, dtype=dtype, device=first.device) for part in parts]
