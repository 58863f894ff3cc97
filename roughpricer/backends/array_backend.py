"""The methods of a backend that are array code, and so the same text on NumPy and on CuPy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

from roughpricer._arrays import Array, Floats, Ints, Reals
from roughpricer.backends import averaged, bridges
from roughpricer.backends.arrays import ArrayLibrary
from roughpricer.backends.averaged_plan import AveragedPlan
from roughpricer.backends.averaged_spot import SpotPaths, spot_paths
from roughpricer.backends.stream import Component, Stream
from roughpricer.schemes.grids import Grid


class ArrayBackend(ABC):
    """See `Backend` for the methods."""

    @property
    @abstractmethod
    def arrays(self) -> ArrayLibrary:
        """The library that array code runs on."""

    @abstractmethod
    def in_batches(
        self, job: Callable[[range], Reals], samples: range, block: int, sample_bytes: int
    ) -> Reals:
        """Run array code on batches of whole blocks."""

    @abstractmethod
    def normals(
        self, stream: Stream, samples: range, component: int, steps: int, first_step: int = 0
    ) -> Array:
        """Return the stream's normals."""

    def averaged_moments(
        self, plan: AveragedPlan, log_strikes: Floats, samples: range, block: int
    ) -> Floats:
        """Return the moments of each block."""
        job = partial(averaged.option_moments, self.arrays, plan, log_strikes, block=block)
        sample_bytes = 8 * averaged.values_per_sample(plan, log_strikes.shape[1])
        return self.in_batches(job, samples, block, sample_bytes)

    def period_sums(
        self, plan: AveragedPlan, periods: Sequence[Ints], samples: range
    ) -> list[Array]:
        """Return each level's sums over each period."""
        return averaged.period_sums(self.arrays, plan, periods, samples)

    def increments(self, stream: Stream, grid: Grid, coordinates: Ints, samples: range) -> Array:
        """Return a Brownian motion's increments."""
        return averaged.increments(self.arrays, stream, grid, coordinates, samples)

    def spot_paths(
        self, sums: averaged.PathSums, normals: Array, rho: float, *, with_slopes: bool
    ) -> SpotPaths:
        """Return the spot at the fixings."""
        return spot_paths(self.arrays, sums, normals, rho, with_slopes=with_slopes)

    def survival(self, paths: bridges.Bridges) -> Array:
        """Return each path's chance of missing a barrier."""
        return bridges.survival(self.arrays, paths)

    def highest(self, paths: bridges.Bridges, stream: Stream, samples: range) -> Array:
        """Return each path's greatest height."""
        cells, count = paths.factors.shape
        normals = self.normals(stream, samples, Component.EXTREME, 2 * cells)
        return bridges.highest(
            self.arrays, paths, bridges.exponentials_of(self.arrays, normals, count)
        )
