"""Options on an average."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats, Reals
from roughpricer.contracts.base import Batch, Contract, Payoff, check_terms, exercised, schedule
from roughpricer.contracts.terminal import vanilla_controls


def _weighted(weights: Floats, rows: Reals) -> Floats:
    # A matrix product would start BLAS's threads, which fight ours.
    return np.asarray(np.einsum("t,tp->p", weights.astype(rows.dtype), rows), dtype=np.float64)


@dataclass(frozen=True)
class Asian(Contract):
    """A call or a put on the average of the spot.

    Parameters
    ----------
    strike : float
    maturity : float
        In years.
    kind : {"call", "put"}
    fixings : array_like, optional
        Increasing times from 0 to the maturity, equally weighted. By default the average is
        continuous, by the trapezoid rule on the engine's grid.
    average : {"arithmetic", "geometric"}
    """

    strike: float
    maturity: float
    kind: str = "call"
    _: KW_ONLY
    fixings: Any = None
    average: str = "arithmetic"

    def __post_init__(self) -> None:
        check.assign(self, strike=check.positive("strike", self.strike))
        check.one_of("average", self.average, ("arithmetic", "geometric"))
        check_terms(self)

    def _times(self, grid: Floats) -> Floats:
        return schedule(self.fixings, grid)

    def _payoff(self, batch: Batch) -> Payoff:
        times = self._times(batch.grid)
        weights = np.ones(len(times))
        if self.fixings is None:
            weights[[0, -1]] = 0.5
        weights /= weights.sum()
        forwards, logs = batch.forwards(times), batch.log_ratios(times)
        mean = weights @ forwards
        ratio = _weighted(weights * forwards / mean, np.exp(logs))
        if self.average == "arithmetic":
            level = mean * ratio
        else:
            level = np.exp(weights @ np.log(forwards) + _weighted(weights, logs))
        controls = (ratio - 1, *vanilla_controls(batch, self.strike, self.kind))
        return Payoff(exercised(level, self.strike, self.kind), controls)
