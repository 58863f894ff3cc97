"""The joint distribution of a cell's Brownian increment and its Wiener integrals of a power.

The hybrid scheme draws these exactly, for the cells nearest the kernel's singularity.
"""

from typing import Any

import numpy as np
from scipy.special import hyp2f1

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer.model.kernels import checked_alpha

#: Far more exact cells than are useful: their covariance is numerically singular from about 6.
MAX_KAPPA = 32
#: A residual normal that would carry less variance than this, in a unit cell, is not drawn.
LEAST_RESIDUAL = 1e-12


def cell_means(power: Array, cells: Array, xp: Any = np) -> Array:
    """Return the mean of ``x**power`` over [k - 1, k] for each k, free of cancellation."""
    with np.errstate(divide="ignore"):
        # The first cell's log is minus infinity, which would make a derivative NaN.
        log_ratios = xp.where(cells > 1, xp.log1p(-1 / cells), -1e18)
    share = -xp.expm1((power + 1) * log_ratios)
    return cells ** (power + 1) * share / (power + 1)


def cell_covariance(alpha: float, kappa: int, n: float) -> Floats:
    """Return the covariance of the Gaussian vector that the hybrid scheme draws in each cell.

    This is the matrix (3.5) of the paper. Entry 0 of the vector is the Brownian increment over a
    cell of length 1/n. Entry k is the integral over the cell of ``(k/n - s)**alpha dW(s)``.

    Parameters
    ----------
    alpha : float
        The roughness index, in (-1/2, 1/2).
    kappa : int
        The number of Wiener integrals, from 0 to 32.
    n : float
        Cells per unit of time.

    Returns
    -------
    ndarray of shape (kappa + 1, kappa + 1)

    Examples
    --------
    >>> cell_covariance(-0.25, 1, 1).round(4)
    array([[1.    , 1.3333],
           [1.3333, 2.    ]])
    """
    alpha = checked_alpha(alpha)
    kappa = check.whole("kappa", kappa, 0, MAX_KAPPA)
    n = check.positive("n", n)
    lags = np.arange(1.0, kappa + 1)

    def primitive(near: Floats, far: Floats) -> Floats:
        series = hyp2f1(-alpha, 1, alpha + 2, near / far)
        return np.asarray(near ** (alpha + 1) * far**alpha * series / (alpha + 1))

    covariance = np.diag(np.concatenate([[1.0], cell_means(2 * alpha, lags)]))
    covariance[0, 1:] = covariance[1:, 0] = cell_means(alpha, lags)
    rows, columns = np.triu_indices(kappa, 1)
    near, far = lags[rows], lags[columns]
    cross = primitive(near, far) - primitive(near - 1, far - 1)
    covariance[rows + 1, columns + 1] = covariance[columns + 1, rows + 1] = cross
    scales = n ** -np.concatenate([[0.5], np.full(kappa, alpha + 0.5)])
    return np.asarray(covariance * np.outer(scales, scales))


def semidefinite_cholesky(covariance: Floats, scale: float) -> Floats:
    """Return a lower triangular factor of a covariance that may be singular.

    A tiny multiple of `scale` is added to the diagonal. Pivoting would do too, but this factor is
    smooth in the parameters, and its leading block does not change as the matrix grows, which
    lets different schemes share innovations.
    """
    for jitter in 10.0 ** np.arange(-14, -8):
        try:
            return np.linalg.cholesky(covariance + np.diag([jitter * scale] * len(covariance)))
        except np.linalg.LinAlgError:
            continue
    raise check.InputError("the kernel's covariance is not positive semidefinite; use Hybrid()")


def residual_factor(alpha: float, kappa: int) -> Floats:
    """Factor what a unit cell's increment leaves unexplained in its Wiener integrals.

    Row c holds the loadings of the `kappa` integrals on the c-th extra normal. The covariance is
    numerically singular from about kappa = 6, so rows that carry nothing are left out.
    """
    covariance = cell_covariance(alpha, kappa, 1)
    residual = covariance[1:, 1:] - np.outer(covariance[0, 1:], covariance[0, 1:])
    loadings = semidefinite_cholesky(residual, 1.0).T
    carrying = np.flatnonzero((loadings**2).sum(axis=1) > LEAST_RESIDUAL)
    return loadings[: carrying[-1] + 1 if carrying.size else 0]
