"""Adding estimates that share their random numbers, so that a total's error is still right."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.statistics.status import EXTRAPOLATED, IMPRECISE, OK, UNRESOLVED
from roughpricer.valuation.sums import Estimated


@dataclass(frozen=True)
class Total:
    """A weighted sum of estimates, with its error by the method of independent replicates.

    Every estimate is also known on each of the same 32 independent parts of the random numbers. The
    sum's standard error is its standard deviation over those parts, divided by the root of their
    number, whatever the trades' correlations are.
    """

    value: float
    bias: float
    parts: Floats

    @classmethod
    def nothing(cls) -> Self:
        """Return an empty sum."""
        return cls(0.0, 0.0, np.zeros(SCRAMBLINGS))

    def plus(self, weight: float, estimated: Estimated, row: int = 0) -> "Total":
        """Return the sum with one row of an estimate added."""
        found = estimated.found
        return Total(
            self.value + weight * float(found.values[row]),
            self.bias + weight * float(found.stated_bias[row]),
            self.parts + weight * estimated.replicates[row],
        )

    def plus_exact(self, amount: float) -> "Total":
        """Return the sum with an amount that has no error."""
        return Total(self.value + amount, self.bias, self.parts)

    def __add__(self, other: "Total") -> "Total":
        return Total(self.value + other.value, self.bias + other.bias, self.parts + other.parts)

    def minus(self, other: "Total") -> "Total":
        """Return the difference of two sums."""
        return Total(self.value - other.value, self.bias - other.bias, self.parts - other.parts)

    @property
    def error(self) -> float:
        """One standard error."""
        return float(self.parts.std(ddof=1) / np.sqrt(len(self.parts)))


def total_status(statuses: Sequence[str], failed: int) -> str:
    """Return a total's status, from its trades' statuses and the number that are left out."""
    count = len(statuses) + failed
    if failed:
        return f"incomplete: {failed} of {count} trades are left out"
    if short := sum(text.startswith((IMPRECISE, UNRESOLVED)) for text in statuses):
        return f"{IMPRECISE}: {short} of {count} trades fall short"
    if beyond := sum(text.startswith(EXTRAPOLATED) for text in statuses):
        return f"{EXTRAPOLATED}: {beyond} of {count} trades lie beyond the quotes"
    return OK
