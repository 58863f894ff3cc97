"""The times at which payoffs read their paths, and what they read there."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from roughpricer._arrays import Floats

#: Times closer than this share of the maturity count as one. It is three seconds in ten years.
SAME_TIME = 1e-8


class Needs(NamedTuple):
    """What a payoff reads, beyond the terminal distribution. Only that much is simulated."""

    times: tuple[float, ...] = ()
    grid: bool = False  # the spot at every grid point
    variance: bool = False  # v on the grid
    integrals: bool = False  # the variance integrated up to each time


class Timeline(NamedTuple):
    """A maturity, and what is read of the paths up to it."""

    maturity: float
    needs: Needs

    @classmethod
    def serving(cls, maturity: float, all_needs: Sequence[Needs]) -> "Timeline":
        """Return the timeline that meets the needs of several payoffs at once."""
        times = tuple(sorted({float(time) for needs in all_needs for time in needs.times}))
        flags = (any(column) for column in zip(*(needs[1:] for needs in all_needs), strict=True))
        return cls(maturity, Needs(times, *flags))

    @property
    def ends(self) -> Floats:
        """Today, the fixings and the maturity. Times that differ only by rounding are one."""
        return _ends(self.maturity, tuple(self.needs.times)).copy()

    @property
    def periods(self) -> int:
        """The number of intervals between the `ends`."""
        return len(self.ends) - 1

    @property
    def draws(self) -> Hashable:
        """A key that is equal for timelines that draw the same paths. Today takes no draw."""
        between = frozenset(self.needs.times) - {0.0, self.maturity}
        return self.maturity, between, bool(self.needs.times), self.needs.grid

    def rows(self, steps: Any) -> Any:
        """Return about how many numbers a path of `steps` holds."""
        reads_grid = self.needs.grid or self.needs.variance
        return self.periods + steps * reads_grid  # a product keeps the shape of an array of steps


@lru_cache(maxsize=64)  # every bump and every stage of a run asks again
def _ends(maturity: float, times: tuple[float, ...]) -> Floats:
    ends = np.union1d([0.0, maturity], times)
    least = SAME_TIME * maturity
    return np.append(0.0, ends[(np.diff(ends, append=np.inf) > least) & (ends > least)])
