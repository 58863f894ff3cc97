"""The hybrid scheme's asymptotic mean square error: J of Theorem 2.5 in the paper."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel, zeta

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.schemes.hybrid.euler import EulerScheme, checked_path_scheme
from roughpricer.schemes.hybrid.scheme import Hybrid

_SUMMED_CELLS = 2_000  # with the tail below, J is good to about 1e-9
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def _reduced_mse(alpha: float, scheme: EulerScheme) -> float:
    """Return J / alpha**2, which has a limit at alpha = 0 and needs no difference of powers."""
    if not isinstance(scheme, Hybrid):
        return 0.0
    optimal = scheme.points == "optimal"
    cells = np.arange(max(scheme.kappa + 1, 2), _SUMMED_CELLS + 1.0)[:, None]
    logs = np.log1p((_NODES - 1) / 2 / cells)
    errors = cells**alpha * logs * exprel(alpha * logs)  # (y**alpha - k**alpha) / alpha
    if optimal:
        errors -= (errors @ _WEIGHTS / 2)[:, None]
    total = (errors**2 @ _WEIGHTS).sum() / 2
    if scheme.kappa == 0:
        total += (1 / (alpha + 1) if optimal else 2) / (2 * alpha + 1) / (alpha + 1)
    # The cells past `_SUMMED_CELLS` sum to a Hurwitz zeta function. Reading the kernel's slope at
    # the centre of each cell's error gains an order over the paper's approximation of that tail.
    centre, share = (1 / 2, 1 / 12) if optimal else (5 / 8, 1 / 3)
    return float(total + share * zeta(2 - 2 * alpha, _SUMMED_CELLS + centre))


def _reduced_mses(alpha: ArrayLike, scheme: EulerScheme) -> Floats:
    alphas = check.reals("alpha", np.ravel(alpha), -0.5, 0.5, low_open=True, high_open=True)
    checked_path_scheme(scheme)
    return np.reshape([_reduced_mse(value, scheme) for value in alphas], np.shape(alpha))


def asymptotic_mse(alpha: ArrayLike, scheme: EulerScheme = Hybrid()) -> Any:
    """Return J(alpha, kappa, b), the constant (2.12) in the scheme's mean square error.

    With n cells per unit of time, that error tends to
    ``J * E[sigma**2] * n**-(2 * alpha + 1) * L(1 / n)**2``.

    Parameters
    ----------
    alpha : float or array_like
        The roughness index, in (-1/2, 1/2).
    scheme : Hybrid or Exact

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> round(float(asymptotic_mse(-0.43, Hybrid(1))), 6)
    0.007543
    """
    return (_reduced_mses(alpha, scheme) * np.square(alpha))[()]


def rmse_reduction(alpha: ArrayLike, scheme: EulerScheme = Hybrid()) -> Any:
    """Return the share of the forward Riemann sum's asymptotic RMSE that a scheme removes.

    This is equation (2.13) of the paper.

    Parameters
    ----------
    alpha : float or array_like
        The roughness index, in (-1/2, 1/2). At 0, where both errors vanish, this is the limit.
    scheme : Hybrid or Exact

    Returns
    -------
    float or ndarray
        0.8 for a reduction of 80%.
    """
    ratio = _reduced_mses(alpha, scheme) / _reduced_mses(alpha, Hybrid(0, "forward"))
    return (1 - np.sqrt(ratio))[()]
