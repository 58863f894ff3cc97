"""Paths of the model, as a result and as a payoff's argument."""

from dataclasses import dataclass

from roughpricer._arrays import Floats, ReadOnlyArrays


@dataclass(frozen=True, eq=False)
class Paths(ReadOnlyArrays):
    """Paths of the model, each a row.

    Attributes
    ----------
    times : ndarray of shape (times,)
        Increasing, from 0 to the maturity.
    spot, variance : ndarray of shape (paths, times)
    """

    times: Floats
    spot: Floats
    variance: Floats
