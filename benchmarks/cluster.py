"""Single-threaded Dask workers on this machine: the gain from a second, and the cost of a task."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from unittest import mock

from distributed import Client, LocalCluster

import roughpricer as rp
from benchmarks.harness import report, warm_seconds, yardstick
from roughpricer.cli.measuring import papers_smile
from roughpricer.montecarlo import blocks

TASKS = 1_000
JOB = rp.MonteCarlo(paths=10**7, steps=500, threads=1)


@contextmanager
def client(workers: int) -> Iterator[Client]:
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **local) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def seconds(**changes: object) -> float:
    return warm_seconds(partial(papers_smile, replace(JOB, **changes)), repeats=3)[0]


def main() -> None:
    yardstick()
    # One cluster at a time: an idle one takes CPU too.
    with client(1) as one:
        alone = seconds(executor=one)
    with client(2) as two:
        report("two workers: times as fast as one", alone / seconds(executor=two), least=1.7)
        # The client and the scheduler share this process, so its CPU time is the serial cost.
        engine = replace(JOB, paths=TASKS * 2 * blocks.block_size(500), executor=two)
        with mock.patch.object(blocks, "_MOST_EXECUTOR_COST", 1):
            started = time.process_time()
            papers_smile(engine)
        report("client and scheduler: CPU ms a task", 1e3 * (time.process_time() - started) / TASKS)
    local = seconds()
    report("one worker: times as long as one local thread", alone / local)
    report("two local threads: times as fast as one", local / seconds(threads=2))


if __name__ == "__main__":
    main()
