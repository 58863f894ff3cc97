"""The contract that every backend meets."""

from typing import Protocol

from roughpricer._arrays import Floats, Reals
from roughpricer.backends.plan import Integrals, Observations, Plan, Stream, Trajectories
from roughpricer.schemes.filters import Filter


class BackendUnavailableError(RuntimeError):
    """A backend cannot run here. The message gives the cause and the remedy."""


class Backend(Protocol):
    """Computes on a range of samples. Results are on the host, and depend only on the arguments.

    Methods may be called from several threads at once.
    """

    #: As a user would ask for it.
    name: str
    #: Whether the work runs on a device, which wants few large calls instead of host threads.
    on_device: bool
    #: The sample-steps that one task should hold: enough to hide overhead, few enough to interrupt.
    task_size: int

    def describe(self) -> dict[str, str]:
        """Return the device and the versions of what runs on it."""

    def normals(
        self, stream: Stream, samples: range, component: int, steps: int, first_step: int = 0
    ) -> Reals:
        """Return the stream's normals, with shape (samples, steps)."""

    def filtered(
        self, process: Filter, stream: Stream, samples: range, sigma: Reals | None = None
    ) -> Reals:
        """Return a filter's outputs, with shape (samples, outputs).

        `sigma`, of shape (samples, cells), multiplies the normals of each cell.
        """

    def integrals(self, plan: Plan, samples: range) -> Integrals:
        """Return I and Q of each path."""

    def sums(self, plan: Plan, log_strikes: Floats, samples: range, block: int) -> Floats:
        """Return the sums of `plan.products` over each block of samples.

        `log_strikes` has shape (slices, strikes), and the result (blocks, slices, products).
        The payoffs are those of out-of-the-money options.
        """

    def trajectories(self, plan: Plan, observations: Observations, samples: range) -> Trajectories:
        """Return paths by the Euler step."""


def split(samples: range, size: int) -> list[range]:
    """Cut a range into pieces of `size`; the last may be shorter."""
    return [samples[start : start + size] for start in range(0, len(samples), size)]
