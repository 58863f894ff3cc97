"""`Backend`, the interface between the schemes and a device, with defaults in array code."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial

import numpy as np

from roughpricer._arrays import Array, Floats, Ints, Reals, power_of_two_below
from roughpricer._memory import aligned
from roughpricer._parallel import Pieces, one_blas_thread
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.stream import Component, Stream
from roughpricer.numerics.tape.program import Program
from roughpricer.schemes.averaged import arrays as averaged
from roughpricer.schemes.averaged.grids import Grid
from roughpricer.schemes.averaged.plan import AveragedPlan
from roughpricer.schemes.hybrid.arrays import ArrayPaths, Terms, filtered, taps_of, terms_of
from roughpricer.schemes.hybrid.filters import Filter
from roughpricer.schemes.hybrid.plan import (
    EulerPlan,
    Integrals,
    Observations,
    PathPlan,
    Trajectories,
)
from roughpricer.schemes.projected import arrays as projected
from roughpricer.schemes.projected.plan import OptionSums, ProjectedPlan

#: Takes a stream, samples, and for some fields of `ArrayPaths` an array with a row for each sample.
#: It fills those, which may be on the host or on the device.
PathWriter = Callable[[Stream, range, Mapping[str, Array]], None]

_recent_taps = lru_cache(maxsize=3)(taps_of)
#: The memory that the projected scheme's array code may hold at once on the host.
_HOST_BYTES = 2**25


class Backend(ABC):
    """Computes on a range of samples. Results depend only on the arguments.

    Methods that are not abstract are array code, which a backend may replace with its own kernels.
    Methods may be called from several threads at once. Results of the type `Array`, or that hold
    it, stay on the device, and may be used only inside `in_batches`. The others are on the host.
    """

    #: As a user would ask for it.
    name: str
    #: Whether the work runs on a device, which wants few large calls instead of host threads.
    on_device: bool
    #: Whether it makes a kernel of a tape.
    compiles = False
    #: The sample-steps that one task should hold: enough to hide overhead, few enough to interrupt.
    task_size: int

    @property
    @abstractmethod
    def arrays(self) -> ArrayLibrary:
        """The library that array code runs on."""

    def run(
        self,
        program: Program,
        inputs: Sequence[Array],
        samples: int,
        paths_per_sample: int,
        out: Array,
    ) -> None:
        """Write a program's results to `out` by one kernel, if it `compiles`. See `Formula`."""
        raise NotImplementedError

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Return the device and the versions of what runs on it."""

    @abstractmethod
    def device_bytes(self) -> int:
        """Return the most device memory held so far."""

    @abstractmethod
    def in_batches(
        self, job: Callable[[range], Reals], samples: range, block: int, sample_bytes: int
    ) -> Reals:
        """Run array code on batches of whole blocks that fit, and join its results by row."""

    @abstractmethod
    def normals(
        self, stream: Stream, samples: range, component: int, steps: int, first_step: int = 0
    ) -> Array:
        """Return the stream's normals, with shape (samples, steps)."""

    @abstractmethod
    def filtered(
        self, process: Filter, stream: Stream, samples: range, sigma: Reals | None = None
    ) -> Reals:
        """Return a filter's outputs, with shape (samples, outputs).

        `sigma`, of shape (samples, cells), multiplies the normals of each cell.
        """

    @abstractmethod
    def integrals(self, plan: EulerPlan, samples: range) -> Integrals:
        """Return I and Q of each path: (M4) of docs/method.md."""

    @abstractmethod
    def sums(self, plan: EulerPlan, log_strikes: Floats, samples: range, block: int) -> Floats:
        """Return the flat `Moments` of each block of samples, in the plan's layout.

        `log_strikes` has shape (scenarios, strikes), and the result (blocks, scenarios, moments).
        The payoffs are those of out-of-the-money options, then of a digital call at the forward,
        which gives the skew.
        """

    def averaged_moments(
        self, plan: AveragedPlan, log_strikes: Floats, samples: range, block: int
    ) -> Floats:
        """Return the flat `Moments` of each block, with shape (blocks, scenarios, moments).

        The payoffs are those of `sums`, by strike and within that by level. The samples are whole
        Sobol points, and a block is a multiple of 256 of them.
        """
        job = partial(averaged.option_moments, self.arrays, plan, log_strikes, block=block)
        sample_bytes = 8 * averaged.values_per_sample(plan, log_strikes.shape[1])
        return self.in_batches(job, samples, block, sample_bytes)

    def period_sums(
        self, plan: AveragedPlan, periods: Sequence[Ints], samples: range
    ) -> list[Array]:
        """Return each level's `PathSums`, over the periods between the edges listed for it.

        Each has shape (scenarios, sums, periods, 2, samples).
        """
        return averaged.period_sums(self.arrays, plan, periods, samples)

    def increments(self, stream: Stream, grid: Grid, coordinates: Ints, samples: range) -> Array:
        """Return a Brownian motion's increments from Sobol points: (cells, samples), variance 1."""
        return averaged.increments(self.arrays, stream, grid, coordinates, samples)

    def projected_sums(self, plan: ProjectedPlan, points: Array) -> OptionSums:
        """Return the sums over the paths of one level of a `Draw`."""

        def job(batch: range) -> Floats:
            part = points[batch.start : batch.stop, ...]
            return projected.option_sums(self.arrays, plan, part)[None]

        count = points.shape[0]
        point_bytes = 8 * projected.values_per_point(plan)
        size = count if self.on_device else power_of_two_below(_HOST_BYTES / point_bytes)
        block = 1 if self.on_device else size
        total = np.zeros((*plan.drift.shape[:2], sum(plan.sizes)))
        # Each piece is added as it comes, as the derivatives in a link's tables are many.
        for piece in Pieces(range(count), size):
            total += self.in_batches(job, piece, block, point_bytes).sum(axis=0)
        return plan.split(total)

    @abstractmethod
    def trajectories(
        self, plan: EulerPlan, observations: Observations, samples: range
    ) -> Trajectories:
        """Return paths by the Euler step."""

    def filter_outputs(
        self, process: Filter, stream: Stream, samples: range, driver: Array
    ) -> Array:
        """Return the outputs of a filter with no history, whose driver's normals are at hand."""

        def residual(index: int) -> Array:
            return self.normals(stream, samples, Component.RESIDUAL + index, process.steps)

        taps = _recent_taps(self.arrays, process, stream.dtype)
        return filtered(self.arrays.xp, taps, driver, residual)

    def path_writers(self, plans: Sequence[PathPlan]) -> list[PathWriter]:
        """Return a writer for each plan on one grid. On a GPU, call this inside `in_batches`."""

        @one_blas_thread
        def write(
            process: Filter, terms: Terms, stream: Stream, samples: range, out: Mapping[str, Array]
        ) -> None:
            normals = partial(self.normals, stream, samples, steps=process.steps)
            outputs = partial(self.filter_outputs, process, stream, samples)
            paths = ArrayPaths(self.arrays.xp, terms, normals, outputs)
            for field, rows in out.items():
                self.store(rows, getattr(paths, field))

        return [partial(write, plan.euler.process, terms_of(self.arrays, plan)) for plan in plans]

    def empty(self, shape: tuple[int, ...], dtype: str) -> Array:
        """Return an uninitialised array on the device."""
        return aligned(shape, dtype, np.empty)

    def for_caller(self, job: Callable[[], Array]) -> Array:
        """Run a job whose arrays stay on the device, in order with the caller's own work there."""
        return job()

    def store(self, out: Array, values: Array) -> None:
        """Copy values from the device to an array there, or to one on the host."""
        out[...] = self.arrays.download(values) if isinstance(out, np.ndarray) else values

    def exponentials(self, stream: Stream, samples: range, cells: int) -> Array:
        """Return standard exponentials, each from two normals, with shape (cells, samples)."""
        normals = self.normals(stream, samples, Component.EXTREME, 2 * cells).mT
        squares = normals * normals
        return (squares[::2, :] + squares[1::2, :]) / 2
