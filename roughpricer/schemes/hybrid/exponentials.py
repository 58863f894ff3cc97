"""A sum-of-exponentials fit to the hybrid scheme's weights, for the Numba backend.

A convolution with an exponential is a recursion, so the whole costs O(steps).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.schemes.hybrid.filters import Filter

#: The number of terms is a multiple of this.
_TERMS = 12
#: A weight that has decayed by this exponent is too small to matter.
_FORGOTTEN = 40.0


@dataclass(frozen=True, eq=False)
class Exponentials:
    """Weights as exact `head` taps, then ``sum(gains * decays**(lag - len(head)))``."""

    head: Floats
    decays: Floats
    gains: Floats


def _terms(steps: int, dtype: str) -> int:
    """Choose enough terms for a relative error of 1e-4 in float32, and 1e-9 in float64."""
    limits = (2_048,) if dtype == "float32" else (0, 1_024, 16_384)
    return _TERMS * (1 + sum(steps > limit for limit in limits))


@lru_cache(maxsize=3)  # as many as there are filters in their own cache
def fit_exponentials(process: Filter, dtype: str) -> Exponentials:
    """Fit a filter's weights past its exact cells.

    The decays do not depend on the weights, so the fit is linear and prices are smooth in the
    Hurst exponent. They are rounded to `dtype` first, or float32 would lose the long lags.
    """
    head, tail = np.split(process.weights, [max(process.near.shape[1], 1)])
    if not tail.size:
        return Exponentials(head, np.zeros(0), np.zeros(0))
    terms = _terms(process.steps, dtype)
    # The rates are geometric, from one that outlasts the path to one that lasts about a cell.
    fastest = min(5.0, 1.35 * terms / np.log(process.steps))
    rates = np.geomspace(0.2 / process.steps, fastest, terms)
    # The filter's own decay is a factor of every term, so the fit is to what is left without it.
    fading = min(process.decay, _FORGOTTEN)
    decays = np.exp(-rates - fading).astype(dtype).astype(float)
    longest_lag = min(len(tail), _FORGOTTEN / fading) if fading else len(tail)
    lags = np.unique(np.geomspace(1, longest_lag, 300).round().astype(int)) - 1
    emphasis = (lags + 1) ** 0.25 * np.exp(fading * lags)  # between absolute and relative error
    design = decays ** lags[:, None] * emphasis[:, None]
    # Exponentials are nearly collinear, and huge gains of opposite signs would magnify rounding.
    cutoff = 1e-8 if dtype == "float32" else 1e-14
    gains = np.linalg.lstsq(design, tail[lags] * emphasis, rcond=cutoff)[0]
    return Exponentials(head, decays, gains)
