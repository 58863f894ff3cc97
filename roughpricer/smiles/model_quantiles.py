"""The bare model's smiles as quantile functions."""

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import MonteCarlo
from roughpricer.marks.fitting import Prior, Targets, fitted, roughness_of
from roughpricer.marks.splines import COARSE, TERMS, flat_coefficients
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.schemes.averaged.scheme import Averaged
from roughpricer.smiles.estimating import Expiry, price_at_fixed_sizes
from roughpricer.statistics.status import OK

#: The model's smiles are priced at these multiples of a variance swap's deviation.
_DEPTHS = np.array([-10, -7, -4.8, -3.2, -2, -1.2, -0.55, 0, 0.45, 0.9, 1.4, 2.1, 3, 4.5])
_LEAST_ERROR = 4e-4
_ROUGHNESS = (0, 0.3, 30, 300)
_TIE = 20
_STEPS = 7


def model_coefficients(model: RoughBergomi, times: Floats, variances: Floats, seed: int) -> Floats:
    """Return those of the quantile functions that match the model's smiles."""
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
