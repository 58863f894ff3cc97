"""What every scheme gives a contract: a block of paths of one model, on one level."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from roughpricer._arrays import Array, Floats, Ints
from roughpricer.model.dynamics import Scenario
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.stream import Stream
from roughpricer.paths.buckets import Buckets
from roughpricer.paths.law import Law, OwnNoise
from roughpricer.schemes.device import Backend


class Driver(NamedTuple):
    """The increments of the Brownian motion behind the variance, scaled to unit variance."""

    edges: Floats
    increments: Array  # (cells, paths)


class Tangents(NamedTuple):
    """How the paths' `pieces` change as the volatility over each span is scaled."""

    buckets: Buckets
    by_span: Sequence[Array]  # for each piece: (spans, paths)
    variances: Array  # the integrated variance of each span
    rows: Ints  # the row of the pieces that each span belongs to


@dataclass(frozen=True, eq=False)
class ModelPaths(ABC):
    """Arrays have a column for each path: every sample's first path, then its mirror image."""

    arrays: ArrayLibrary
    backend: Backend
    stream: Stream
    samples: range
    scenario: Scenario
    driver: Callable[[], Driver]

    @property
    def has_few_rows(self) -> bool:
        """Whether a thread could hold all that a payoff reads of a sample in its registers."""
        return False

    @abstractmethod
    def rows(self, times: Floats) -> Ints:
        """Return the row of `log_ratios` that holds each of a contract's times."""

    @property
    @abstractmethod
    def log_ratios(self) -> Array:
        """The log of the spot over its forward, with a first row for today."""

    @property
    @abstractmethod
    def law(self) -> Law:
        """The law of the last spot over its forward, given the driver."""

    @property
    @abstractmethod
    def lognormal_end(self) -> Array:
        """A last log ratio whose law, given the driver, is exactly `law` with no corrections."""

    @property
    @abstractmethod
    def own_noise(self) -> OwnNoise:
        """The spot's own noise up to the maturity, with a slope for each row of `log_ratios`."""

    @property
    @abstractmethod
    def controls(self) -> list[Array]:
        """Control variates that serve every contract, with a column for each sample."""

    @abstractmethod
    def integrated_variance(self, start: float) -> Array:
        """Return the integral of v from `start` to the maturity."""

    # Only true paths have the next three, and the averaged scheme is never asked for them.

    @property
    def grid(self) -> Floats:
        """The grid points, in the contract's time."""
        raise NotImplementedError

    @property
    def cell_variances(self) -> tuple[Array, Floats]:
        """Two factors of the variance of log S over each cell: one by path, and one for all."""
        raise NotImplementedError

    def spot_variances(self, times: Floats) -> Array:
        """Return v at the last grid point up to each time."""
        raise NotImplementedError

    def square_controls(self) -> tuple[Array, ...]:
        """Return the surprise in the sum of squared returns, if the scheme knows its mean."""
        return ()

    @property
    @abstractmethod
    def pieces(self) -> Sequence[Array]:
        """The sums over periods that the paths are built from."""

    @abstractmethod
    def tangents(self) -> Tangents:
        """Return how the pieces depend on the curve. The simulation must have its buckets."""

    @abstractmethod
    def rebuilt(self, arrays: ArrayLibrary, pieces: Sequence[Array]) -> Self:
        """Return the paths that other pieces give: bumped ones, or ones that are traced."""


def by_path(arrays: ArrayLibrary, values: Array) -> Array:
    """Turn a shape (rows, paths of a sample, samples) into (rows, paths)."""
    return arrays.xp.reshape(values, (values.shape[0], values.shape[1] * values.shape[2]))


def mirrored(arrays: ArrayLibrary, normals: Array) -> Array:
    """Return normals for each sample's path and then for its mirror image."""
    return arrays.xp.concat([normals, -normals], axis=1)
