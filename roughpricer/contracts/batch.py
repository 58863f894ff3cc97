"""What a payoff may read of simulated paths."""

from typing import NamedTuple, Protocol

from roughpricer._arrays import Array, Floats
from roughpricer.backends.arrays import ArrayLibrary
from roughpricer.contracts.law import Law


class OwnNoise(NamedTuple):
    """One standard normal that lifts a whole path, and is independent of all else about it.

    If it rises by h, the log spot at each time rises by ``slopes * h + curvatures * h**2``.
    """

    normal: Array
    slopes: Array
    curvatures: Array | None


class Batch(Protocol):
    """Paths to one maturity, on the backend's device.

    Arrays have a row for each time, or just one row, and a column for each path. They must not be
    written to. Many rows are in the engine's precision, and single rows in float64.
    """

    @property
    def arrays(self) -> ArrayLibrary:
        """The library that these arrays belong to."""

    @property
    def spot(self) -> float:
        """Today's spot."""

    @property
    def grid(self) -> Floats:
        """The times at which a continuous contract sees the spot."""

    @property
    def law(self) -> Law:
        """The law of the spot at the maturity, given the variance's driver."""

    def forwards(self, times: Floats) -> Floats:
        """Return today's forwards to these times."""

    def growths(self, times: Floats) -> Floats:
        """Return what 1 that is paid at each time has grown to by the maturity."""

    def log_ratios(self, times: Floats) -> Array:
        """Return log(S / forward)."""

    def log_moneyness(self, times: Floats, levels: Floats | float) -> Array:
        """Return log(S / level)."""

    def spots(self, times: Floats) -> Array:
        """Return S, in float64."""

    def variances(self, times: Floats) -> Array:
        """Return v at the last grid point up to each time, in float64."""

    def integrated_variance(self, start: float) -> Array:
        """Return the integral of v from `start` to the maturity."""

    def forward_vols(self, times: Floats, ends: Floats) -> Array:
        """Return the vol expected at each time for the span up to its end, over today's."""

    def survival(self, barrier: float, *, up: bool) -> Array:
        """Return the chance that the spot never reaches a barrier, given it on the grid."""

    def extreme(self, *, up: bool) -> Array:
        """Return a draw of the highest or the lowest spot, given it on the grid."""

    def own_noise(self, times: Floats) -> OwnNoise | None:
        """Return a normal to condition on, or None if the payoff must be left as it is."""

    def vanilla_controls(self, strike: float, sign: int) -> tuple[Array, ...]:
        """Return the last spot's surprise, and that of a call (sign 1) or a put on it."""

    def square_controls(self) -> tuple[Array, ...]:
        """Return the surprise in the sum of squared returns, if the scheme knows its mean."""
