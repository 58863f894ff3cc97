"""How well the quotes determine the fitted parameters."""

import numpy as np

from roughpricer._arrays import Floats

#: No quote is taken to be more exact than this vol, however well it is fitted.
_LEAST_NOISE = 5e-4
#: With fewer expiries than this, the clustered estimate is itself too noisy to use.
_FEW_EXPIRIES = 6


def standard_errors(jacobian: Floats, misses: Floats, expiries: Floats, slopes: Floats) -> Floats:
    """Return the standard errors of some functions of the unknowns, given their gradients.

    Each row of `slopes` is one gradient. The usual least-squares covariance is ``s**2 inv(J'J)``.
    But a model's misses run together along a smile, so the quotes are far from independent. The
    cluster-robust sandwich estimator (Liang and Zeger, 1986) allows for that, with each expiry as
    one cluster. The larger of the two errors is returned.
    """
    (count, unknowns) = jacobian.shape
    column_norms = np.linalg.norm(jacobian, axis=0) + 1e-300
    scaled = jacobian / column_norms
    influences = np.linalg.solve(
        scaled.T @ scaled + 1e-12 * np.eye(unknowns), (slopes / column_norms).T
    )
    noise = max(misses @ misses / max(count - unknowns, 1), _LEAST_NOISE**2)
    variances = np.vecdot(slopes / column_norms, influences.T) * noise
    _, starts = np.unique(expiries, return_index=True)
    if len(starts) >= _FEW_EXPIRIES:
        by_expiry = np.add.reduceat(scaled * misses[:, None], np.sort(starts)) @ influences
        variances = np.maximum(
            variances, (by_expiry**2).sum(axis=0) * len(starts) / (len(starts) - 1)
        )
    return np.asarray(np.sqrt(variances))
