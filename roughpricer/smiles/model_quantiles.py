"""The bare model's smiles as quantile functions, which the marks start from and correct."""

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import MonteCarlo
from roughpricer.marks.fitting import Prior, Targets, fitted, roughness_of
from roughpricer.marks.splines import COARSE, TERMS, flat_coefficients
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.schemes.averaged.scheme import Averaged
from roughpricer.schemes.hybrid.scheme import Hybrid
from roughpricer.smiles.estimating import Expiry, price_at_fixed_sizes
from roughpricer.statistics.status import OK

#: The log-strikes that are priced, in total vols. They reach further down, as an index's smile
#: does.
_DEPTHS = np.array([-10, -7, -4.8, -3.2, -2, -1.2, -0.55, 0, 0.45, 0.9, 1.4, 2.1, 3, 4.5])
#: No vol is treated as surer than 4 bp, so that the splines do not chase the model's noise.
_LEAST_ERROR = 4e-4
#: The penalties on the coefficients' sizes, and on their first, second and third differences.
_ROUGHNESS = (0, 0.3, 30, 300)
#: The weight that draws each expiry's coefficients to those of the expiry before.
_TIE = 20
#: The Gauss-Newton steps. This is only the marks' starting point, so it need not converge in full.
_STEPS = 7


def model_coefficients(
    model: RoughBergomi, times: Floats, variances: Floats, seed: int, *, any_link: bool = False
) -> Floats:
    """Return the spline coefficients of quantile functions that match the model's smiles.

    `variances` has the total variance up to each of `times`. The result has a row for each time.
    With `any_link`, it runs the hybrid scheme, which is slower but refuses no link as too sharp.
    """
    if any_link:
        engine = MonteCarlo(scheme=Hybrid(), paths=2**16, steps=256, seed=seed)
    else:
        engine = MonteCarlo(scheme=Averaged(), paths=2**13, steps=32, seed=seed)
    logs = np.outer(np.sqrt(np.minimum(variances, 1)), _DEPTHS)
    expiries = [Expiry(*pair) for pair in zip(times.tolist(), logs, strict=True)]
    smiles = [priced.found for priced in price_at_fixed_sizes(Runner(engine), model, expiries)]
    vols, errors, status = (
        np.array([getattr(s, name) for s in smiles]) for name in ("values", "errors", "status")
    )
    rows, columns = np.nonzero(status == OK)
    vols = vols[rows, columns]
    halves = np.hypot(errors[rows, columns], _LEAST_ERROR)
    targets = Targets.of(
        rows, times[rows], logs[rows, columns], vols - halves, vols + halves, np.ones(len(rows))
    )
    flat = flat_coefficients(np.sqrt(variances))
    ties = np.full(len(times) - 1, float(_TIE))
    prior = Prior(flat, roughness_of(TERMS, _ROUGHNESS), ties)
    return fitted(COARSE, flat, targets, prior, _STEPS)
