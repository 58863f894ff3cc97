"""Contracts whose strikes are set in the future."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.contracts.base import Batch, Contract, Payoff, check_terms, exercised


@dataclass(frozen=True)
class ForwardStart(Contract):
    """A call or a put struck at ``strike * S(start)``.

    Parameters
    ----------
    strike : float
        A share of the spot at the start: 1 is at the money.
    maturity : float
        In years.
    kind : {"call", "put"}
    start : float
        From 0 to before the maturity.
    """

    strike: float
    maturity: float
    kind: str = "call"
    _: KW_ONLY
    start: float

    def __post_init__(self) -> None:
        check_terms(self)
        check.assign(
            self,
            strike=check.positive("strike (a share of the spot at the start)", self.strike, 10),
            start=check.real("start", self.start, 0, self.maturity, high_open=True),
        )

    def _times(self, grid: Floats) -> Floats:
        return np.array([self.start, self.maturity])

    def _payoff(self, batch: Batch) -> Payoff:
        times = self._times(batch.grid)
        spots = batch.spots(times)
        controls = tuple(spots / batch.forwards(times)[:, None] - 1)
        return Payoff(exercised(spots[1], self.strike * spots[0], self.kind), controls)


@dataclass(frozen=True)
class Cliquet(Contract):
    """Pays the sum of the returns between fixings at the last one, on a notional of 1.

    Parameters
    ----------
    fixings : array_like
        The increasing ends of the periods. The first period starts today.
    local_floor, local_cap : float, optional
        Bounds on each return: 0.05 for 5%.
    global_floor, global_cap : float, optional
        Bounds on the sum.
    """

    fixings: Any
    _: KW_ONLY
    local_floor: float | None = None
    local_cap: float | None = None
    global_floor: float | None = None
    global_cap: float | None = None
    maturity: float = field(init=False)

    def __post_init__(self) -> None:
        check.assign(self, maturity=check.reals("fixings", self.fixings, 0).max())
        check_terms(self)
        for scope in ("local", "global"):
            floor, cap = getattr(self, f"{scope}_floor"), getattr(self, f"{scope}_cap")
            lowest = -np.inf if floor is None else check.real(f"{scope}_floor", floor)
            if cap is not None:
                check.real(f"{scope}_cap", cap, lowest)

    def _times(self, grid: Floats) -> Floats:
        return np.union1d([0.0], self.fixings)

    def _payoff(self, batch: Batch) -> Payoff:
        times = self._times(batch.grid)
        forwards = batch.forwards(times)
        surprises = np.exp(np.diff(batch.log_ratios(times), axis=0), dtype=np.float64)
        returns = surprises * (forwards[1:] / forwards[:-1])[:, None] - 1
        total = _bounded(returns, self.local_floor, self.local_cap).sum(axis=0)
        controls = ((surprises - 1).sum(axis=0),)
        return Payoff(_bounded(total, self.global_floor, self.global_cap), controls)


def _bounded(values: Floats, floor: float | None, cap: float | None) -> Floats:
    return np.clip(values, -np.inf if floor is None else floor, np.inf if cap is None else cap)
