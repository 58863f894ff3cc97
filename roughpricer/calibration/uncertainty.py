"""How well the quotes determine the fitted parameters."""

import numpy as np

from roughpricer._arrays import Floats

#: No quote is taken to be more exact than this vol, however well it is fitted.
_LEAST_NOISE = 5e-4
_FEW_EXPIRIES = 6


def standard_errors(jacobian: Floats, misses: Floats, expiries: Floats, slopes: Floats) -> Floats:
    """Return the errors of numbers that have these `slopes` in the unknowns, one to a row.

    A model's misses run together along a smile, so quotes are far from independent. The error is
    the larger of the usual one and that which counts each expiry as one observation (a sandwich).
    """
    (count, unknowns) = jacobian.shape
    sizes = np.linalg.norm(jacobian, axis=0) + 1e-300
    scaled = jacobian / sizes
    reach = np.linalg.solve(scaled.T @ scaled + 1e-12 * np.eye(unknowns), (slopes / sizes).T)
    noise = max(misses @ misses / max(count - unknowns, 1), _LEAST_NOISE**2)
    variances = np.vecdot(slopes / sizes, reach.T) * noise
    _, starts = np.unique(expiries, return_index=True)
    if len(starts) >= _FEW_EXPIRIES:
        pulls = np.add.reduceat(scaled * misses[:, None], np.sort(starts)) @ reach
        variances = np.maximum(variances, (pulls**2).sum(axis=0) * len(starts) / (len(starts) - 1))
    return np.asarray(np.sqrt(variances))
