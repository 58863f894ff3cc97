import json
import multiprocessing
import os
import pickle
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import roughpricer as rp
from roughpricer.cli import run
from roughpricer.engine.runner import tree_sum
from tests.support import PAPER, ROOT, STEPPED, paper

#: The same bits are promised on a CPU only.
ENGINE = rp.MonteCarlo(paths=150_001, steps=64, backend="numba")


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


def everything(engine):
    model, barrier = paper(xi=STEPPED), rp.Barrier(1, 0.5, barrier=0.9, direction="down")
    surface = rp.surface(
        paper(xi=lambda t: 0.04 + t / 50), [0.1, 2], log_strikes=[-0.1, 0], engine=engine
    )
    return [
        *surface.implied_vols.ravel(),
        *surface.vol_errors.ravel(),
        *rp.price(model, barrier, engine=engine),
        *rp.greeks(model, rp.European(1, 0.5), engine=engine).vega,
        *rp.vix_smile(model, 0.5, strikes=[0.2], engine=engine).calls,
    ]


@given(st.integers(1, 200), st.integers(0, 6))
def test_whole_subtrees_add_up_to_the_same_bits(count, height):
    terms, size = np.random.default_rng(count).lognormal(0, 9, (count, 3)), 2**height
    parts = [tree_sum(terms[start : start + size]) for start in range(0, count, size)]
    assert_array_equal(tree_sum(parts), tree_sum(terms))


@pytest.mark.slow
def test_processes_give_the_same_bits():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert everything(replace(ENGINE, executor=pool)) == everything(ENGINE)


def test_only_plans_and_sums_travel():
    sizes = []

    class Measuring(ThreadPoolExecutor):
        def submit(self, function, task):
            sizes.append(len(pickle.dumps((function, task, function(task)))))
            return super().submit(function, task)

    with Measuring(1) as pool:
        rp.smile(PAPER, 0.5, engine=replace(ENGINE, paths=1_000_000, executor=pool))
    assert len(sizes) > 10 and max(sizes) < 30_000


@pytest.mark.slow
def test_dask_gives_the_same_bits(client):
    assert everything(replace(ENGINE, executor=client)) == everything(ENGINE)
    remote, local = (
        rp.smile(PAPER, 0.25, engine=rp.MonteCarlo(executor=e, backend="numba"))
        for e in (client, None)
    )
    assert remote.implied_vols.tolist() == local.implied_vols.tolist()  # a NaN would differ


def test_a_payoffs_error_comes_back_from_a_worker(client):
    with pytest.raises(ValueError, match="one number a path"):
        rp.price(PAPER, rp.Custom(lambda paths: 1.0, 1), engine=replace(ENGINE, executor=client))


@pytest.mark.slow
def test_a_sweep_on_the_cluster_writes_the_same_results(client, tmp_path):
    remote, local = (
        rp.sweep(
            ROOT / "examples" / "parameters.csv",
            [0.5],
            tmp_path / name,
            engine=replace(ENGINE, executor=e),
        )
        for name, e in (("remote", client), ("local", None))
    )
    assert remote.to_frame()["implied_vol"].notna().all()
    pd.testing.assert_frame_equal(remote.to_frame(), local.to_frame(), check_exact=True)


@pytest.mark.slow
def test_the_command_line_reaches_a_scheduler(client, capsys):
    outputs = []
    for extra in ([], ["--scheduler", client.scheduler.address]):
        before = client.cluster.scheduler.n_tasks
        assert (
            run(["smile", "--paths", "2e5", "--backend", "numba", "--format", "json", *extra]) == 0
        )
        outputs.append(json.loads(capsys.readouterr().out)["rows"])
        assert (client.cluster.scheduler.n_tasks > before) == bool(extra)
    assert outputs[0] == outputs[1]


@pytest.mark.slow
def test_a_worker_killed_in_mid_run_changes_nothing(client):
    engine, scheduler = replace(ENGINE, paths=1_500_000, steps=500), client.cluster.scheduler
    address, process = next(iter(client.run(os.getpid).items()))
    with ThreadPoolExecutor(1) as background:
        job = background.submit(rp.smile, PAPER, 0.5, engine=replace(engine, executor=client))
        while not (scheduler.workers[address].has_what and scheduler.workers[address].processing):
            assert not job.done()
            time.sleep(0.002)
        os.kill(process, signal.SIGKILL)
        assert not job.done()
        remote = job.result(timeout=120)
    assert process not in client.run(os.getpid).values()
    assert remote.implied_vols.tolist() == rp.smile(PAPER, 0.5, engine=engine).implied_vols.tolist()
