"""The contract that every backend meets."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from roughpricer._arrays import Array, Floats, Ints, Reals, power_of_two_below
from roughpricer._parallel import on_threads, thread_count
from roughpricer.backends.arrays import ArrayLibrary
from roughpricer.backends.averaged import PathSums
from roughpricer.backends.averaged_plan import AveragedPlan
from roughpricer.backends.averaged_spot import SpotPaths
from roughpricer.backends.bridges import Bridges
from roughpricer.backends.euler_plan import EulerPlan, Integrals, Observations, Trajectories
from roughpricer.backends.stream import Stream
from roughpricer.schemes.filters import Filter
from roughpricer.schemes.grids import Grid

FORK_REMEDY = (
    "CUDA cannot be used in a forked process; start the pool with "
    "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), or use backend='numba'"
)


class BackendUnavailableError(RuntimeError):
    """A backend cannot run here. The message gives the cause and the remedy."""


class Backend(Protocol):
    """Computes on a range of samples. Results depend only on the arguments.

    Methods may be called from several threads at once. Results of the type `Array`, or that hold
    it, stay on the device, and may be used only inside `in_batches`. The others are on the host.
    """

    #: As a user would ask for it.
    name: str
    #: Whether the work runs on a device, which wants few large calls instead of host threads.
    on_device: bool
    #: The sample-steps that one task should hold: enough to hide overhead, few enough to interrupt.
    task_size: int

    @property
    def arrays(self) -> ArrayLibrary:
        """The library that array code runs on."""

    def describe(self) -> dict[str, str]:
        """Return the device and the versions of what runs on it."""

    def device_bytes(self) -> int:
        """Return the most device memory held so far."""

    def in_batches(
        self, job: Callable[[range], Reals], samples: range, block: int, sample_bytes: int
    ) -> Reals:
        """Run array code on batches of whole blocks that fit, and join its results by row."""

    def normals(
        self, stream: Stream, samples: range, component: int, steps: int, first_step: int = 0
    ) -> Array:
        """Return the stream's normals, with shape (samples, steps)."""

    def filtered(
        self, process: Filter, stream: Stream, samples: range, sigma: Reals | None = None
    ) -> Reals:
        """Return a filter's outputs, with shape (samples, outputs).

        `sigma`, of shape (samples, cells), multiplies the normals of each cell.
        """

    def integrals(self, plan: EulerPlan, samples: range) -> Integrals:
        """Return I and Q of each path."""

    def sums(self, plan: EulerPlan, log_strikes: Floats, samples: range, block: int) -> Floats:
        """Return the sums of `products` over each block of samples.

        `log_strikes` has shape (scenarios, strikes), and the result (blocks, scenarios, products).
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

    def period_sums(
        self, plan: AveragedPlan, periods: Sequence[Ints], samples: range
    ) -> list[Array]:
        """Return each level's `PathSums`, over the periods between the edges listed for it.

        Each has shape (scenarios, sums, periods, 2, samples).
        """

    def increments(self, stream: Stream, grid: Grid, coordinates: Ints, samples: range) -> Array:
        """Return a Brownian motion's increments from Sobol points: (cells, samples), variance 1."""

    def spot_paths(
        self, sums: PathSums, normals: Array, rho: float, *, with_slopes: bool
    ) -> SpotPaths:
        """Return the averaged scheme's spot at the fixings, from arrays of (periods, paths)."""

    def trajectories(
        self, plan: EulerPlan, observations: Observations, samples: range
    ) -> Trajectories:
        """Return paths by the Euler step."""

    def survival(self, paths: Bridges) -> Array:
        """Return the chance that each path's height stays above 0, as one row."""

    def highest(self, paths: Bridges, stream: Stream, samples: range) -> Array:
        """Return a draw of each path's greatest height, as one row."""


class Pieces(Sequence[range]):
    """A range cut into pieces of `size`, made on demand. The last may be shorter."""

    def __init__(self, samples: range, size: int) -> None:
        self._samples, self._size = samples, size

    def __len__(self) -> int:
        return -(-len(self._samples) // self._size)

    def __getitem__(self, index: Any) -> Any:
        start = range(0, len(self._samples), self._size)[index]
        return self._samples[start : start + self._size]


def batch_size(backend: Backend, cells: int, host_cells: int = 2**17) -> int:
    """Return how many whole paths to bring to the host at once; by default, what a cache holds."""
    fitting = power_of_two_below((2**24 if backend.on_device else host_cells) / cells)
    return max(fitting, min(32, power_of_two_below(2**22 / cells)))  # a full vector, if it fits


def host_normals(
    backend: Backend,
    stream: Stream,
    samples: range,
    component: int,
    steps: int,
    first_step: int = 0,
) -> Reals:
    """Return `Backend.normals` on the host."""

    def job(batch: range) -> Reals:
        return backend.arrays.download(backend.normals(stream, batch, component, steps, first_step))

    return backend.in_batches(
        job, samples, 1 if backend.on_device else len(samples), 16 * (steps + 4)
    )


def for_each_batch(
    task: Callable[[range], None], backend: Backend, paths: int, cells: int, threads: int | None
) -> None:
    """Run a task on batches that cover `paths`."""
    batches = Pieces(range(paths), batch_size(backend, cells))
    for _ in on_threads(task, batches, 1 if backend.on_device else thread_count(threads)):
        pass
