"""Summing over blocks of samples, with the same bits however the work is shared out.

A block's size depends on the scheme and steps alone. Blocks are added along one fixed binary tree,
and a task is always a whole subtree, so neither threads nor workers change the order of additions.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from roughpricer._arrays import Floats, power_of_two_below
from roughpricer._parallel import Pieces, on_executor, on_threads, thread_count
from roughpricer._progress import Progress
from roughpricer.backends.selection import get_backend
from roughpricer.engine.settings import MonteCarlo, paths_per_sample
from roughpricer.schemes.device import Backend

#: Takes a backend, samples and the block size, and returns sums with a row for each block.
#: It travels to an executor's workers, so it must pickle.
BlockSums = Callable[[Backend, range, int], Floats]

Job = TypeVar("Job")
Result = TypeVar("Result")

#: With fewer jobs than this for each thread, the longest would hold the others up.
_JOBS_PER_THREAD = 8
#: An executor gets about this many tasks: more share the work better, but each must be sent.
_EXECUTOR_TASKS = 32
#: Bounds on a task's cost, in time steps: enough to be worth sending, few enough to interrupt.
_LEAST_EXECUTOR_COST, _MOST_EXECUTOR_COST = 2**22, 2**31


def backend_for(engine: MonteCarlo, work: float, job: object = None) -> Backend:
    """Return the backend for so many time steps of one sample. A job may list its `programs`."""
    scheme = getattr(engine.scheme, "name", "")
    programs = getattr(job, "programs", tuple)
    return get_backend(engine.backend, work, scheme, engine.dtype, programs)


def tree_sum(terms: Iterable[Floats]) -> Floats:
    """Return the pairwise sum: neighbours are added in pairs, then those sums, and so on."""
    subtrees: list[Floats] = []
    for count, term in enumerate(terms, 1):
        while count % 2 == 0:
            term = subtrees.pop() + term
            count = count // 2
        subtrees.append(term)
    total = subtrees.pop()
    while subtrees:
        total = subtrees.pop() + total
    return total


def _local_sums(
    work: BlockSums, block: int, cost: float, backend: Backend, threads: int, samples: range
) -> Iterator[tuple[int, Floats]]:
    """Yield each task's number of samples and its sums, in order, from this process."""
    threads = 1 if backend.on_device else threads
    # A small run is cut finer, so that every thread has work to the end.
    share = len(samples) / (4 * threads) if threads > 1 else 2 * len(samples)
    size = block * power_of_two_below(min(backend.task_size / cost, share) / block)

    def run(task: range) -> tuple[int, Floats]:
        return len(task), tree_sum(work(backend, task, block))

    return on_threads(run, Pieces(samples, size), threads)


def _remote_sum(
    work: BlockSums,
    block: int,
    cost: float,
    choose: Callable[[], Backend],
    threads: int,
    samples: range,
) -> tuple[int, Floats, str]:
    """Run one task on an executor's worker. Return its size, its sums and the backend's name."""
    backend = choose()
    parts = _local_sums(work, block, cost, backend, threads, samples)
    return len(samples), tree_sum(sums for _, sums in parts), backend.name


@dataclass(frozen=True)
class Run:
    """How a result was computed.

    Attributes
    ----------
    paths, steps : int
        The sizes behind the result; under a tolerance, those that the engine settled on.
    seed : int
    backend : str
    seconds : float
        Wall time of the whole call.
    scheme : str
        "averaged", "hybrid" or "exact"; or "marked", for what is read with no simulation.
    uncompiled : str
        Why a `Custom` payoff could not be compiled, and so ran as plain NumPy code; else empty.
    """

    paths: int
    steps: int
    seed: int
    backend: str
    seconds: float
    scheme: str = "hybrid"
    uncompiled: str = field(default="", repr=False)


class Runner:
    """Runs work where the engine says, and remembers which backends did it."""

    def __init__(self, engine: MonteCarlo, progress: Progress | None = None) -> None:
        self.engine = engine
        self.progress = progress or Progress(wanted=False)
        self._backends: set[str] = set()
        self._started = time.perf_counter()

    def using(self, engine: MonteCarlo) -> "Runner":
        """Return a runner for another engine, which shares this one's progress and its record."""
        other = Runner(engine, self.progress)
        other._backends = self._backends
        other._started = self._started
        return other

    def quietly(self, engine: MonteCarlo) -> "Runner":
        """Return a runner like `using`, but with no progress bar, so another thread may use it."""
        other = self.using(engine)
        other.progress = Progress(wanted=False)
        return other

    def each(self, run: Callable[["Runner", Job], Result], jobs: Sequence[Job]) -> list[Result]:
        """Run independent jobs. If they are many, each has one thread, so that none stands idle."""
        threads = thread_count(self.engine.threads)
        if self.engine.executor is not None or len(jobs) < _JOBS_PER_THREAD * threads:
            return [run(self, job) for job in jobs]
        single_threaded = self.quietly(replace(self.engine, threads=1))
        results = []
        self.progress.begin(f"{len(jobs):,} simulations", len(jobs))
        for result in on_threads(partial(run, single_threaded), jobs, threads, window=len(jobs)):
            results.append(result)
            self.progress.advance(1)
        return results

    def both(
        self, main: Callable[[], Result], small: Callable[[], Result]
    ) -> tuple[Result, Result]:
        """Run a small job beside another, so that one's kernels run while the other is planned."""
        if self.engine.executor is not None or thread_count(self.engine.threads) == 1:
            return main(), small()
        # Not `on_threads`: the long job must stay on this thread, where Ctrl-C stops it.
        with ThreadPoolExecutor(1, thread_name_prefix="roughpricer") as pool:
            beside = pool.submit(small)
            return main(), beside.result()

    def report(self, samples: int, steps: int, scheme: str = "") -> Run:
        """Return how a result was computed. If workers chose different backends, "+" joins them."""
        engine = self.engine
        seconds = time.perf_counter() - self._started
        backend = "+".join(sorted(self._backends))
        paths = samples * paths_per_sample(engine)
        return Run(paths, steps, engine.seed, backend, seconds, scheme or engine.scheme.name)

    def total(self, work: BlockSums, samples: range, block: int, cost: float, label: str) -> Floats:
        """Return the sum of `work` over samples that each cost `cost` time steps of one smile."""
        self.progress.begin(label, len(samples))
        parts = self._local if self.engine.executor is None else self._remote

        def counted() -> Iterator[Floats]:
            for count, sums in parts(work, samples, block, cost):
                self.progress.advance(count)
                yield sums

        return tree_sum(counted())

    def _local(
        self, work: BlockSums, samples: range, block: int, cost: float
    ) -> Iterator[tuple[int, Floats]]:
        backend = backend_for(self.engine, len(samples) * cost, work)
        self._backends.add(backend.name)
        return _local_sums(work, block, cost, backend, thread_count(self.engine.threads), samples)

    def _remote(
        self, work: BlockSums, samples: range, block: int, cost: float
    ) -> Iterator[tuple[int, Floats]]:
        share = len(samples) * cost / _EXECUTOR_TASKS
        task_cost = min(max(share, _LEAST_EXECUTOR_COST), _MOST_EXECUTOR_COST)
        tasks = Pieces(samples, block * power_of_two_below(task_cost / cost / block))
        engine = replace(self.engine, executor=None)
        choose = partial(backend_for, engine, len(samples) * cost, work)
        run = partial(_remote_sum, work, block, cost, choose, self.engine.threads or 1)
        for count, sums, name in on_executor(self.engine.executor, run, tasks):
            self._backends.add(name)
            yield count, sums
