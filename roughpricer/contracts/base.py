"""What a contract must provide, and what it may read."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats, Reals
from roughpricer.model.bergomi import checked_maturity

MAX_FIXINGS = 10_000


class Batch(Protocol):
    """Paths to one maturity. Arrays have time down the rows, and a column for each path."""

    @property
    def spot(self) -> float:
        """Today's spot."""

    @property
    def grid(self) -> Floats:
        """The times of the Euler scheme."""

    @property
    def integrated_variance(self) -> Floats:
        """The integral of the variance up to the maturity."""

    @property
    def law(self) -> tuple[Floats, Floats]:
        """The log forward and the deviation of log S at maturity, given the variance's driver."""

    def forwards(self, times: Floats) -> Floats:
        """Return today's forwards to these times."""

    def log_ratios(self, times: Floats) -> Reals:
        """Return log(S / forward), in the engine's precision. It must not be written to."""

    def spots(self, times: Floats) -> Floats:
        """Return S."""

    def variances(self, times: Floats) -> Floats:
        """Return v at the last grid point up to each time."""

    def cell_variances(self) -> Reals:
        """Return the variance of log S over each cell of the grid."""

    def survival(self, barrier: float, *, up: bool) -> Floats:
        """Return the chance that the spot never reaches a barrier, given it on the grid."""

    def exponentials(self) -> Reals:
        """Return an independent standard exponential number for each cell of the grid."""


class Payoff(NamedTuple):
    """What each path pays at maturity, and control variates of order 1 whose mean is 0."""

    values: Floats
    controls: tuple[Floats, ...] = ()


class Contract(ABC):
    """Pays at `maturity`. A new contract is a frozen dataclass with `_times` and `_payoff`."""

    maturity: float
    #: The power of the variance that the payoff grows like.
    _variance_power: ClassVar[float] = 0.0

    def _reads_variance(self) -> bool:
        """Say whether `_payoff` needs the variance along the grid."""
        return False

    def _times(self, grid: Floats) -> Floats:
        """Return the times at which `_payoff` reads the spot."""
        return np.zeros(0)

    @abstractmethod
    def _payoff(self, batch: Batch) -> Payoff:
        """Return what is paid on each path."""

    def _given(self, spot: float) -> "Contract | None":
        """Return what is left of the contract at this spot today; None if nothing is."""
        return self


def check_terms(contract: Any) -> None:
    """Check whichever of `maturity`, `kind` and `fixings` a contract has."""
    maturity = checked_maturity(contract.maturity)
    check.assign(contract, maturity=maturity)
    if hasattr(contract, "kind"):
        check.one_of("kind", contract.kind, ("call", "put"))
    if getattr(contract, "fixings", None) is not None:
        # A schedule built by arithmetic may pass the maturity by a rounding error.
        times = check.reals(
            "fixings", contract.fixings, 0, maturity * (1 + 1e-12), most=MAX_FIXINGS
        )
        times = check.increasing("fixings", np.minimum(times, maturity))
        check.assign(contract, fixings=tuple(times.tolist()))


def sign_of(kind: str) -> int:
    """Return 1 for a call and -1 for a put."""
    return 1 if kind == "call" else -1


def exercised(level: Any, strike: Any, kind: str) -> Floats:
    """Return the payoff of a call or a put."""
    return np.asarray(np.maximum(sign_of(kind) * (level - strike), 0), dtype=np.float64)


def schedule(fixings: tuple[float, ...] | None, grid: Floats) -> Floats:
    """Return the fixings, or the grid for a contract that is monitored continuously."""
    return grid if fixings is None else np.array(fixings)
