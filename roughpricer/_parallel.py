"""Running tasks on threads or on a user's executor, with results in order."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ContextDecorator, contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

from roughpricer import _checks as check
from roughpricer._cluster import watched

Task = TypeVar("Task")
Result = TypeVar("Result")

#: Tasks handed to an executor at once: enough for a large cluster, and a bound on memory.
EXECUTOR_WINDOW = 1_024
_QUOTA_FILES = (
    ("/sys/fs/cgroup/cpu.max",),
    ("/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "/sys/fs/cgroup/cpu/cpu.cfs_period_us"),
)


def checked_threads(threads: object) -> int | None:
    """Return a user's number of threads, or None for the default."""
    return None if threads is None else check.whole("threads", threads, 1, 1024)


@cache
def _cpu_quota() -> float:
    """Return how many cores the container's CPU quota amounts to; infinity if there is none."""
    for files in _QUOTA_FILES:
        with suppress(OSError, ValueError):  # the quota is "max" or -1 where there is none
            quota, period = map(int, " ".join(Path(file).read_text() for file in files).split())
            return math.ceil(quota / period) if quota > 0 else math.inf
    return math.inf


def thread_count(threads: int | None) -> int:
    """Return `threads`, or the number of cores that this process may use."""
    if threads is not None:
        return threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    setting = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    requested = int(setting) if setting.isdecimal() else 0
    return int(min(cores or 1, _cpu_quota(), requested or math.inf))


class once(Generic[Result]):
    """A property that is computed on first use.

    In Python 3.11, `functools.cached_property` holds one lock for all of a class's objects, so
    threads that each have their own would take turns.
    """

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: object = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


class _OneBlasThread(ContextDecorator):
    """A context that limits BLAS to one thread while any thread is inside it.

    BLAS's threads would compete with the package's own. Planning needs the limit too: after one
    large product, they spin for a tenth of a second.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @cached_property
    def _libraries(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def on_executor(
    executor: Any,
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    window: int = EXECUTOR_WINDOW,
) -> Generator[Result, None, None]:
    """Yield each task's result in order, with at most `window` of them pending.

    `executor` is a `concurrent.futures.Executor` or a Dask client.
    """
    pending: deque[Future[Result]] = deque()
    with watched(executor) as (pool, result_of):
        try:
            for task in tasks:
                pending.append(pool.submit(function, task))
                if len(pending) >= window:
                    yield result_of(pending.popleft())
            while pending:
                yield result_of(pending.popleft())
        finally:
            for future in pending:
                future.cancel()


def on_threads(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    threads: int,
    window: int | None = None,
) -> Generator[Result, None, None]:
    """Yield each task's result in order. Ctrl-C does not wait for running tasks."""
    if threads == 1 or len(tasks) == 1:
        yield from map(function, tasks)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="roughpricer")
    try:
        yield from on_executor(pool, function, tasks, window or 4 * threads)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def meanwhile(
    function: Callable[[Task], Result], tasks: Sequence[Task], threads: int
) -> Iterator[Iterator[Result]]:
    """Start tasks in the background, and yield an iterator over their results, in order.

    The calling thread counts as one of `threads`. If it is the only one, tasks run as they are
    read.
    """
    if threads == 1:
        yield map(function, tasks)
        return
    pool = ThreadPoolExecutor(threads - 1, thread_name_prefix="roughpricer")
    try:
        yield pool.map(function, tasks)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def share_out(function: Callable[[Task], None], tasks: Sequence[Task], threads: int) -> None:
    """Run tasks in any order, on this thread and on helpers. It starts sooner than `on_threads`."""
    waiting = iter(range(len(tasks)))
    failures: list[BaseException] = []

    def work() -> None:
        try:
            for number in waiting:
                if failures:
                    return
                function(tasks[number])
        except BaseException as error:  # Ctrl-C too, which must stop the helpers
            failures.append(error)

    helpers = [threading.Thread(target=work) for _ in range(min(threads, len(tasks)) - 1)]
    for helper in helpers:
        helper.start()
    work()
    for helper in helpers:
        helper.join()
    if failures:
        raise failures[0]


class Pieces(Sequence[range]):
    """A range cut into pieces of `size`, made on demand. The last may be shorter."""

    def __init__(self, samples: range, size: int) -> None:
        self._samples = samples
        self._size = size

    def __len__(self) -> int:
        return -(-len(self._samples) // self._size)

    def __getitem__(self, index: Any) -> Any:
        start = range(0, len(self._samples), self._size)[index]
        return self._samples[start : start + self._size]
