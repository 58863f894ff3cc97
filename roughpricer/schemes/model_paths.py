"""What every scheme gives a contract: a block of paths of one model, on one level."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

from roughpricer._arrays import Array, Floats, Ints
from roughpricer.model.dynamics import Scenario
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.stream import Component, Stream
from roughpricer.paths.buckets import Buckets
from roughpricer.paths.terminal import OrthogonalFactor, TerminalDistribution
from roughpricer.schemes.blocks import Block


class Tangents(NamedTuple):
    """How the paths' `pieces` change as the volatility over each span is scaled."""

    buckets: Buckets
    by_span: Sequence[Array]  # for each piece: (spans, paths)
    variances: Array  # the integrated variance of each span
    rows: Ints  # the row of the pieces that each span belongs to


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelPaths(Block, ABC):
    """A block of one model's paths on one level, with a column for each path.

    Code that reads them can be recorded once, and then serves any level.
    """

    number: int  # of the model
    level: int
    stream: Stream
    scenario: Scenario
    #: If set, the paths are built from these in place of the simulated `pieces`. See `rebuilt`.
    moved_pieces: Sequence[Array] | None = None

    @abstractmethod
    def rows(self, times: Floats) -> Ints:
        """Return the row of `log_ratios` that holds each of a contract's times."""

    @property
    @abstractmethod
    def log_ratios(self) -> Array:
        """The log of the spot over its forward, with a first row for today."""

    @property
    @abstractmethod
    def terminal(self) -> TerminalDistribution:
        """The distribution of the last spot over its forward, given the driver."""

    @property
    @abstractmethod
    def lognormal_end(self) -> Array:
        """A last log ratio that, given the driver, follows `terminal` with no corrections."""

    @property
    @abstractmethod
    def orthogonal_factor(self) -> OrthogonalFactor:
        """The orthogonal noise up to the maturity, with a slope for each row of `log_ratios`."""

    @property
    @abstractmethod
    def controls(self) -> list[Array]:
        """Control variates that serve every contract, once a sample's paths are averaged.

        The first is W(T)**2 / T - 1, which is the same on every level.
        """

    @abstractmethod
    def integrated_variance(self, start: float) -> Array:
        """Return the integral of v from `start` to the maturity."""

    @property
    @abstractmethod
    def driver_edges(self) -> Floats:
        """The edges of the finest grid's cells, in simulated time."""

    @abstractmethod
    def draw_driver(self) -> Array:
        """Return the driver's increments between `driver_edges`, standardised: (cells, samples)."""

    def driver_sums(self, weights: Floats) -> Array:
        """Return a matrix times the driver's increments. All levels and bumps share the product."""
        key = weights.shape, weights.tobytes()

        def product(paths: Self) -> Array:
            sums = paths.arrays.weighted(weights, paths.shared("driver", paths.draw_driver))
            return mirrored(paths.arrays, sums) if paths.paths_per_sample == 2 else sums

        def fetch(paths: Self) -> Array:
            return paths.shared(key, partial(product, paths))

        return self.read(fetch, len(weights), self.stream.dtype)

    def exponentials(self, cells: int) -> Array:
        """Return a standard exponential for each cell. An antithetic pair shares them."""

        def fetch(paths: Self) -> Array:
            draw = partial(paths.backend.exponentials, paths.stream, paths.samples, cells)
            return paths.shared("exponentials", draw)

        return self.read(fetch, cells, self.stream.dtype)

    def random_signs(self, count: int) -> Array:
        """Return rows of 1 and -1 that are independent of the paths. A pair shares them too."""

        def fetch(paths: Self) -> Array:
            return paths.backend.normals(paths.stream, paths.samples, Component.BUMP, count).mT

        normals = self.read(fetch, count, self.stream.dtype)
        return 2 * self.arrays.xp.astype(normals > 0, normals.dtype) - 1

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
        """Return control variates for the sum of squared returns, if the scheme has any."""
        return ()

    @property
    @abstractmethod
    def pieces(self) -> Sequence[Array]:
        """The sums over periods that the paths are built from."""

    @abstractmethod
    def tangents(self) -> Tangents:
        """Return how the pieces depend on the curve. The simulation must have its buckets."""

    def rebuilt(self, pieces: Sequence[Array]) -> Self:
        """Return the paths that other pieces give: bumped ones, or ones to differentiate in."""
        return replace(self, moved_pieces=pieces)


#: Plans of paths for some models and for each level, which are drawn together. It pickles.
PathSimulation = Sequence[ModelPaths]


def by_path(arrays: ArrayLibrary, values: Array) -> Array:
    """Turn a shape (rows, paths of a sample, samples) into (rows, paths)."""
    return arrays.xp.reshape(values, (values.shape[0], values.shape[1] * values.shape[2]))


def mirrored(arrays: ArrayLibrary, normals: Array) -> Array:
    """Return normals for each sample's path and then for its mirror image."""
    return arrays.xp.concat([normals, -normals], axis=1)
