"""The user's own payoff."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.contracts.base import Batch, Contract, Payoff, check_terms, schedule
from roughpricer.contracts.terminal import vanilla_controls
from roughpricer.model.paths import Paths


@dataclass(frozen=True)
class Custom(Contract):
    """Pays a function of the path at the maturity.

    Parameters
    ----------
    payoff : callable
        Takes a batch of `Paths` and returns one finite number for each path. It may be called from
        several threads at once.
    maturity : float
        In years.
    fixings : array_like, optional
        Increasing times. The paths then hold time 0, these and the maturity, with the variance
        from the last grid point up to each. By default they hold the engine's grid.

    Examples
    --------
    >>> drawdown = Custom(lambda paths: paths.spot.max(axis=1) - paths.spot[:, -1], 1.0)
    """

    payoff: Callable[[Paths], ArrayLike]
    maturity: float
    _: KW_ONLY
    fixings: Any = None

    def __post_init__(self) -> None:
        if not callable(self.payoff):
            raise check.InputTypeError(
                f"payoff must be a function of a batch of Paths, got {check.shown(self.payoff)}"
            )
        check_terms(self)

    def _reads_variance(self) -> bool:
        return True

    def _times(self, grid: Floats) -> Floats:
        return np.union1d(grid[[0, -1]], schedule(self.fixings, grid))

    def _payoff(self, batch: Batch) -> Payoff:
        times = self._times(batch.grid)
        paths = Paths(times, batch.spots(times).T, batch.variances(times).T)
        values, count = np.asarray(self.payoff(paths)), len(paths.spot)
        if values.shape != (count,) or values.dtype.kind not in "biuf":
            raise check.InputError(
                f"payoff returned {values.dtype} of shape {values.shape} for {count} paths; it "
                f"must return one number a path, shape ({count},), as paths.spot[:, -1] does"
            )
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise check.InputError(
                f"payoff returned {values[bad[0]]} on a path that ends at a spot of "
                f"{paths.spot[bad[0], -1]:g}; it must be finite on every path"
            )
        return Payoff(values.astype(np.float64), vanilla_controls(batch, batch.spot, "put"))
