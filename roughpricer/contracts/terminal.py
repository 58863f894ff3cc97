"""Contracts on the last spot alone. Their value given the variance's driver is a formula."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.contracts.base import Batch, Contract, Payoff, check_terms, exercised, sign_of
from roughpricer.model import black


@dataclass(frozen=True)
class Terminal(Contract):
    """A contract that also gives its derivatives in the spot, path by path."""

    strike: float
    maturity: float
    kind: str = "call"

    def __post_init__(self) -> None:
        check.assign(self, strike=check.positive("strike", self.strike))
        check_terms(self)

    @abstractmethod
    def _derivative(self, batch: Batch, order: int) -> Floats:
        """Return the first or second derivative of `_payoff` in today's spot."""

    def _upper_d(self, batch: Batch) -> Floats:
        log_forward, deviation = batch.law
        return np.asarray((log_forward - np.log(self.strike)) / deviation + deviation / 2)


@dataclass(frozen=True)
class European(Terminal):
    """A call or a put.

    Parameters
    ----------
    strike : float
    maturity : float
        In years.
    kind : {"call", "put"}
    """

    def _payoff(self, batch: Batch) -> Payoff:
        log_forward, deviation = batch.law
        return Payoff(black.black(log_forward, np.log(self.strike), deviation, sign_of(self.kind)))

    def _derivative(self, batch: Batch, order: int) -> Floats:
        (log_forward, deviation), sign = batch.law, sign_of(self.kind)
        growth, upper = np.exp(log_forward) / batch.spot, self._upper_d(batch)
        if order == 1:
            return np.asarray(growth * sign * ndtr(sign * upper))
        return np.asarray(growth * black.density(upper) / (batch.spot * deviation))


@dataclass(frozen=True)
class Digital(Terminal):
    """Pays 1 if the spot ends above the strike (a call) or below it (a put).

    Parameters
    ----------
    strike : float
    maturity : float
        In years.
    kind : {"call", "put"}
    """

    def _payoff(self, batch: Batch) -> Payoff:
        log_forward, deviation = batch.law
        return Payoff(
            black.digital(log_forward, np.log(self.strike), deviation, sign_of(self.kind))
        )

    def _derivative(self, batch: Batch, order: int) -> Floats:
        deviation, upper = batch.law[1], self._upper_d(batch)
        scale = batch.spot * deviation
        delta = sign_of(self.kind) * black.density(upper - deviation) / scale
        return np.asarray(delta if order == 1 else -delta * upper / scale)


def vanilla_controls(batch: Batch, strike: float, kind: str) -> tuple[Floats, Floats]:
    """Return the last spot, and a vanilla's payoff less its value given the driver."""
    end = batch.grid[-1:]
    last, forward = batch.spots(end)[0], batch.forwards(end)[0]
    expected = black.black(batch.law[0], np.log(strike), batch.law[1], sign_of(kind))
    return last / forward - 1, (exercised(last, strike, kind) - expected) / forward
