"""Brings whole paths from any backend to the host, in batches that keep the memory bounded."""

from collections.abc import Callable

from roughpricer._arrays import Reals, power_of_two_below
from roughpricer._parallel import Pieces, share_out, thread_count
from roughpricer.numerics.stream import Stream
from roughpricer.schemes.device import Backend

#: Paths times cells in a batch: about what a CPU's cache holds, and far more to keep a GPU busy.
_HOST_CELLS, _DEVICE_CELLS = 2**17, 2**24
#: A batch of long paths still fills the widest SIMD vector, unless that takes too many cells.
_VECTOR_PATHS, _MOST_VECTOR_CELLS = 32, 2**22


def _batch_size(backend: Backend, cells: int) -> int:
    """Return how many whole paths of this many cells to bring to the host at once."""
    fitting = power_of_two_below((_DEVICE_CELLS if backend.on_device else _HOST_CELLS) / cells)
    return max(fitting, min(_VECTOR_PATHS, power_of_two_below(_MOST_VECTOR_CELLS / cells)))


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

    block = 1 if backend.on_device else len(samples)
    return backend.in_batches(job, samples, block, sample_bytes=16 * (steps + 4))


def for_each_batch(
    task: Callable[[range], None], backend: Backend, paths: int, cells: int, threads: int | None
) -> None:
    """Run a task on batches that cover `paths`: on several threads, or in turn on a GPU."""
    batches = Pieces(range(paths), _batch_size(backend, cells))
    if backend.on_device or len(batches) == 1:
        for batch in batches:
            task(batch)
    else:
        share_out(task, batches, thread_count(threads))
