"""Paths of the model, as a result and as a payoff's argument."""

from dataclasses import dataclass
from typing import Any

from roughpricer._arrays import Array, ReadOnlyArrays


@dataclass(frozen=True, eq=False)
class Paths(ReadOnlyArrays):
    """Paths of the model, each a row. A field that was not asked for is None.

    The arrays are read-only NumPy float64, unless a library was asked for.

    Attributes
    ----------
    times : array of shape (times,)
        Increasing, in years. They run from 0 to the maturity, unless only some were kept.
    spot, variance : array of shape (paths, times)
    dW : array of shape (paths, steps)
        The increments of the Brownian motion that drives the variance, over every step.
    dZ : array of shape (paths, steps)
        Those of the spot's Brownian motion, which has the correlation rho with it.
    volterra : array of shape (paths, times)
        The process Y of the variance's formula. With no decay, its variance is ``t**(2 H)``.
    forward_variance : array of shape (paths, times, horizons)
        The mean of ``v(t + h)`` given all that is known at time t.
    normals : array of shape (3, paths, steps)
        The independent standard normals behind the paths. The first drive `dW`. The second drive
        the part of Y that `dW` does not determine, and ``Hybrid(kappa)`` has `kappa` of these. The
        last drive the part of `dZ` that is orthogonal to `dW`.
    """

    times: Array
    spot: Array
    variance: Array
    dW: Array = None
    dZ: Array = None
    volterra: Array = None
    forward_variance: Array = None
    normals: Array = None


class LibraryPaths(Paths):
    """Paths in the arrays of a library that was asked for. They are the caller's to change."""

    def __post_init__(self) -> None:
        pass

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
