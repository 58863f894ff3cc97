"""Contracts on the highest or lowest spot.

Within a cell the Euler scheme's log spot is a Brownian bridge, whose extreme has a known law.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats, Reals
from roughpricer.contracts.base import Batch, Contract, Payoff, check_terms, exercised, schedule
from roughpricer.contracts.terminal import European, vanilla_controls


def _heights(batch: Batch, times: Floats, level: float, *, up: bool) -> Reals:
    """Return log(S / level), or its negative, as a new array."""
    logs = batch.log_ratios(times)
    levels = np.log(level / batch.forwards(times)).astype(logs.dtype)[:, None]
    return np.asarray(logs - levels if up else levels - logs)


@dataclass(frozen=True)
class Barrier(Contract):
    """A call or a put that a barrier knocks in or out. There is no rebate.

    A spot that is at or past the barrier today has crossed it, whatever the fixings.

    Parameters
    ----------
    strike : float
    maturity : float
        In years.
    kind : {"call", "put"}
    barrier : float
    direction : {"up", "down"}
        The way that the spot must move to cross.
    knock : {"out", "in"}
    fixings : array_like, optional
        Increasing times at which the barrier is watched. By default it is watched continuously.
    """

    strike: float
    maturity: float
    kind: str = "call"
    _: KW_ONLY
    barrier: float
    direction: str
    knock: str = "out"
    fixings: Any = None

    def __post_init__(self) -> None:
        for name in ("strike", "barrier"):
            check.assign(self, **{name: check.positive(name, getattr(self, name))})
        check.one_of("direction", self.direction, ("up", "down"))
        check.one_of("knock", self.knock, ("out", "in"))
        check_terms(self)

    def _reads_variance(self) -> bool:
        return self.fixings is None

    def _times(self, grid: Floats) -> Floats:
        return schedule(self.fixings, grid)

    def _given(self, spot: float) -> Contract | None:
        if spot < self.barrier if self.direction == "up" else spot > self.barrier:
            return self
        return European(self.strike, self.maturity, self.kind) if self.knock == "in" else None

    def _payoff(self, batch: Batch) -> Payoff:
        up = self.direction == "up"
        if self.fixings is None:
            survival = batch.survival(self.barrier, up=up)  # averaging the chance beats drawing it
        else:
            survival = 1.0 * (
                _heights(batch, np.array(self.fixings), self.barrier, up=up).max(axis=0) < 0
            )
        vanilla = exercised(batch.spots(batch.grid[-1:])[0], self.strike, self.kind)
        alive = survival if self.knock == "out" else 1 - survival
        return Payoff(vanilla * alive, vanilla_controls(batch, self.strike, self.kind))


@dataclass(frozen=True)
class Lookback(Contract):
    """An option on the highest or lowest spot.

    Parameters
    ----------
    strike : float or None
        With a strike, a call pays on the highest spot and a put on the lowest. With None the
        strike floats: a call buys at the lowest spot, and a put sells at the highest.
    maturity : float
        In years.
    kind : {"call", "put"}
    fixings : array_like, optional
        Increasing times at which the spot counts; include 0 for today's. By default it counts
        continuously, from today.
    """

    strike: float | None
    maturity: float
    kind: str = "call"
    _: KW_ONLY
    fixings: Any = None

    def __post_init__(self) -> None:
        if self.strike is not None:
            check.assign(self, strike=check.positive("strike", self.strike))
        check_terms(self)

    def _reads_variance(self) -> bool:
        return self.fixings is None

    def _times(self, grid: Floats) -> Floats:
        return schedule(self.fixings, grid)

    def _payoff(self, batch: Batch) -> Payoff:
        up = (self.kind == "call") == (self.strike is not None)
        heights = _heights(batch, self._times(batch.grid), batch.spot, up=up)
        if self.fixings is None:
            spread = (
                np.diff(heights, axis=0) ** 2 + 2 * batch.cell_variances() * batch.exponentials()
            )
            heights = (heights[:-1] + heights[1:] + np.sqrt(spread)) / 2
        extreme = batch.spot * np.exp((1 if up else -1) * heights.max(axis=0), dtype=np.float64)
        last = batch.spots(batch.grid[-1:])[0]
        level, strike = (last, extreme) if self.strike is None else (extreme, self.strike)
        controls = vanilla_controls(batch, self.strike or batch.spot, self.kind)
        return Payoff(exercised(level, strike, self.kind), controls)
