"""Contracts on the returns between fixings, some of which may be past."""

from typing import Any, NamedTuple, Self

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer._times import in_years
from roughpricer.contracts.base import Contract, future_of, past_of
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.model.history import History, Past
from roughpricer.model.market import Market, now_of
from roughpricer.paths.timeline import Needs


class Returns(NamedTuple):
    """A contract's log returns, one for each period.

    The past ones are `locked`. Each one to come is ``surprises + drifts``, where the drift is the
    log return of the forward. `surprises` is None if no period is left.
    """

    locked: Floats
    surprises: Array | None
    drifts: Floats


class Periodic(Contract):
    """The base of contracts on the returns between fixings.

    The first period begins at `start`; or else today, or at the first fixing if that is past.
    """

    fixings: Any
    start: Any

    @property
    def _resets(self) -> tuple[float, ...]:
        """The start, and the end of each period."""
        start = min(self.fixings[0], 0.0) if self.start is None else self.start
        if start > self.fixings[0]:
            raise check.InputError(
                f"start must not be after the first fixing, but is {start - self.fixings[0]:.3g} "
                "years later; leave out the fixings before it"
            )
        resets = tuple(np.union1d([start], self.fixings).tolist())
        if len(resets) < 2:
            raise check.InputError(f"fixings = [{start:g}] holds no return; add a later time")
        return resets

    def begun_in(self, market: Market) -> Self:
        first = in_years("fixings", self.fixings[0], now_of(market)) if self.fixings else 0.0
        return self._with(start=0.0) if self.start is None and first >= 0 else self

    @property
    def starts_later(self) -> bool:
        return (self.start or 0) > 0

    def _closes(self, history: History) -> Past:
        return history.at(past_of(self._resets))

    def needs(self, *, conditioned: bool) -> Needs:
        return Needs((*future_of(self._resets), self.maturity))

    def _returns(self, paths: MarketPaths) -> Returns:
        times = future_of(self._resets)
        known = np.log(np.append(self._past.closes, [paths.close] * (0 in times)))
        if len(known):  # the period that is running goes on from today
            times = np.union1d([0.0], times)
        if len(times) < 2:
            return Returns(np.diff(known), None, np.zeros(0))
        levels = np.log(paths.forwards(times))
        logs = paths.log_ratios(times)
        levels[0] = known[-1] if len(known) else levels[0]
        return Returns(np.diff(known), logs[1:, :] - logs[:-1, :], np.diff(levels))
