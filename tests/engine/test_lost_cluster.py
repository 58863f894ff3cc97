"""A Dask cluster that has no workers, or that goes away."""

import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import roughpricer as rp

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}


def command(cluster, *arguments):
    line = [sys.executable, "-m", "roughpricer", *map(str, arguments)]
    return subprocess.Popen(
        [*line, "--scheduler", cluster.scheduler_address],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@pytest.mark.slow
def test_an_empty_cluster_says_so_and_the_run_goes_on_when_a_worker_comes():
    with LocalCluster(n_workers=0, threads_per_worker=1, protocol="tcp", **LOCAL) as cluster:
        process = command(cluster, "smile", "--paths", 2000, "--steps", 8)
        try:
            assert "no workers" in process.stderr.readline()
            cluster.scale(1)
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 0 and "implied_vol" in out and not err


@pytest.mark.slow
def test_a_lost_scheduler_is_one_line_and_the_sweep_resumes(tmp_path):
    table, out = tmp_path / "table.csv", tmp_path / "sweep"
    rows = {"hurst": np.linspace(0.05, 0.4, 40), "eta": 1.0, "rho": -0.5, "xi": 0.04}
    pd.DataFrame(rows).to_csv(table, index=False)
    with LocalCluster(n_workers=1, threads_per_worker=1, protocol="tcp", **LOCAL) as cluster:
        sizes = ("--maturities", 0.5, "--paths", 100_000, "--steps", 100)
        process = command(cluster, "sweep", table, "--out", out, *sizes)
        while not list(out.glob("part-*")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
    try:
        lines = process.communicate(timeout=60)[1].splitlines()
    finally:
        process.kill()
    assert process.returncode == 2
    assert len(lines) == 1 and lines[0].startswith("error: lost the Dask scheduler at tcp://")
    done = rp.sweep(table, [0.5], out, engine=rp.MonteCarlo(paths=100_000, steps=100))
    assert 0 < done.priced < 40 and not done.failures
