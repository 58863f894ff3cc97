"""Bringing whole paths from any backend to the host, a batch at a time."""

from collections.abc import Callable

from roughpricer._arrays import Reals, power_of_two_below
from roughpricer._parallel import Pieces, share_out, thread_count
from roughpricer.numerics.stream import Stream
from roughpricer.schemes.device import Backend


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
    if backend.on_device or len(batches) == 1:
        for batch in batches:
            task(batch)
    else:
        share_out(task, batches, thread_count(threads))
