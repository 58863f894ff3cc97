"""Waiting on a Dask cluster, which may have no workers or lose its scheduler."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, wait
from contextlib import contextmanager
from typing import Any

from roughpricer import _checks as check

#: How often a wait asks whether the cluster has workers. Each check is a call to the scheduler.
_POLL_SECONDS = 2.0


class LostClusterError(ConnectionError, CancelledError):
    """The cluster went away in the middle of a run."""


@contextmanager
def watched(executor: Any) -> Iterator[tuple[Executor, Callable[[Future[Any]], Any]]]:
    """Yield a plain executor, and a function that waits for one of its futures.

    A Dask client is watched meanwhile, as it would wait in silence or fail with a bare
    `CancelledError`.
    """
    is_plain = isinstance(executor, Executor)
    # The executor that Dask itself makes of a client keeps it in `_client`.
    client: Any = getattr(executor, "_client", None) if is_plain else executor
    if not hasattr(client, "nthreads"):
        yield executor if is_plain else executor.get_executor(pure=False), Future.result
        return
    address = getattr(client.scheduler, "address", "its address")
    has_warned = False

    def result_of(future: Future[Any]) -> Any:
        nonlocal has_warned
        while not future.done():
            if wait([future], _POLL_SECONDS).done or has_warned:
                continue
            if not client.nthreads():
                has_warned = True
                check.warn(
                    f"the Dask cluster has no workers, so this run waits for one; start one with: "
                    f"dask worker {address}"
                )
        return future.result()

    try:
        # Pure tasks would be hashed, and shared with a run that may cancel them.
        yield executor if is_plain else client.get_executor(pure=False), result_of
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError):
            raise
        raise LostClusterError(
            f"lost the Dask scheduler at {address}; start it again and repeat the run, which "
            "resumes if it is a sweep"
        ) from None
