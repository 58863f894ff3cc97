"""Single-threaded Dask workers on this machine: the gain from a second, and the cost of a task."""

import time
from dataclasses import replace
from functools import partial
from unittest import mock

from distributed import Client, LocalCluster

import roughpricer as rp
from benchmarks.harness import report, warm_seconds, yardstick
from roughpricer.benchmarking.timing import papers_smile
from roughpricer.schemes.hybrid.euler import block_size

TASKS = 1_000
JOB = rp.MonteCarlo(paths=10**7, steps=500, threads=1)


def main() -> None:
    yardstick()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as both,
    ):
        # One cluster serves both sizes, so that they take turns with no idle cluster beside them.
        first = both.get_executor(workers=[*both.nthreads()][:1], pure=False)
        jobs = (partial(papers_smile, replace(JOB, executor=e)) for e in (first, both, None))
        one, two, no_cluster = warm_seconds(*jobs, repeats=4)
        report("two workers: times as fast as one", one / two, least=1.7)
        report("one worker: times as long as one local thread", one / no_cluster)

        # The client and the scheduler share this process, so its CPU time is the serial cost.
        engine = replace(JOB, paths=TASKS * 2 * block_size(500), executor=both)
        with mock.patch("roughpricer.engine.runner._MOST_EXECUTOR_COST", 1):
            started = time.process_time()
            papers_smile(engine)
        report("client and scheduler: CPU ms a task", 1e3 * (time.process_time() - started) / TASKS)


if __name__ == "__main__":
    main()
