"""Single-threaded Dask workers on this machine: the gain from a second, and the cost of a task."""

import time
from functools import partial
from unittest import mock

from distributed import Client, LocalCluster

import roughpricer as rp
from benchmarks.harness import report, warm_seconds, yardstick
from roughpricer.cli.measuring import papers_smile
from roughpricer.montecarlo import blocks

TASKS = 1_000


def cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )


def main() -> None:
    yardstick()
    with cluster(1) as small, cluster(2) as large, Client(small) as one, Client(large) as two:
        engines = [
            rp.MonteCarlo(paths=10**7, steps=500, threads=1, executor=e) for e in (one, two, None)
        ]
        alone, paired, local = warm_seconds(*(partial(papers_smile, e) for e in engines), repeats=3)
        report("two workers: times as fast as one", alone / paired, least=1.7)
        report("one worker: times as long as one local thread", alone / local)

        # The client and the scheduler share this process, so its CPU time is the serial cost.
        engine = rp.MonteCarlo(paths=TASKS * 2 * blocks.block_size(500), steps=500, executor=two)
        with mock.patch.object(blocks, "_MOST_EXECUTOR_COST", 1):
            started = time.process_time()
            papers_smile(engine)
        report("client and scheduler: CPU ms a task", 1e3 * (time.process_time() - started) / TASKS)


if __name__ == "__main__":
    main()
