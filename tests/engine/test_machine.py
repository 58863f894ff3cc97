"""What the machine allows: cores, executable memory and files."""

import os
import subprocess
import sys

import pytest

import roughpricer as rp
from roughpricer import _files, _parallel
from roughpricer.cli import run
from tests.support import PAPER


@pytest.mark.parametrize(
    ("files", "wish", "threads"),
    [
        (["150000 100000"], "", 2),
        (["max 100000"], "", 64),
        (["-1", "100000"], "5", 5),
        (["300000", "100000"], "8", 3),
    ],
)
def test_threads_keep_to_a_quota_and_to_numbas_setting(files, wish, threads, tmp_path, monkeypatch):
    paths = [tmp_path / str(at) for at in range(len(files))]
    for path, text in zip(paths, files, strict=True):
        path.write_text(f"{text}\n")
    monkeypatch.setattr(_parallel, "_QUOTA_FILES", [[tmp_path / "absent"], paths])
    monkeypatch.setattr(_parallel, "_cpu_quota", _parallel._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setenv("NUMBA_NUM_THREADS", wish)
    assert _parallel.thread_count(None) == threads


@pytest.mark.slow
def test_a_ban_on_executable_memory_falls_back_to_numpy():
    rp.smile(PAPER, 0.5, engine=rp.MonteCarlo(paths=64, steps=8))  # so that the cache is warm
    program = """
import ctypes, sys
if sys.platform != "linux" or ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE
    sys.exit(77)
import roughpricer as rp
model = rp.RoughBergomi(0.1, 1.0, -0.5, 0.04)
print(rp.smile(model, 0.5, engine=rp.MonteCarlo(paths=64, steps=8)).run.backend)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("this system cannot forbid executable memory")
    assert (done.returncode, done.stdout) == (0, "numpy\n")


def test_engines_that_run_differently_are_not_equal():
    engines = [rp.MonteCarlo(), rp.MonteCarlo(scheme=rp.Hybrid()), rp.MonteCarlo(seed=0.0)]
    assert engines[0] == engines[2] != engines[1] and len(set(engines)) == 2


def test_saving_keeps_a_files_permissions(tmp_path):
    path = tmp_path / "fit.json"
    path.touch(0o600)
    _files.write_atomically(path, "new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_read_only_folder_is_refused_before_the_work(tmp_path, monkeypatch):
    (tmp_path / "fit.json").touch()
    monkeypatch.setattr(os, "access", lambda path, _: path.is_file())
    with pytest.raises(ValueError, match="permission denied"):
        _files.writable(tmp_path / "fit.json")


def test_a_result_whose_folder_has_gone_is_printed_and_kept(tmp_path, monkeypatch, capsys):
    folder, price = tmp_path / "going", rp.price
    folder.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(rp, "price", lambda *terms, **more: folder.rmdir() or price(*terms, **more))
    assert run(["price", "--paths", "4096", "--steps", "8", "--out", str(folder / "p.csv")]) == 2
    printed = capsys.readouterr()
    assert "price  " in printed.out and "folder does not exist" in printed.err
    assert len(list(tmp_path.glob("roughpricer-*/p.csv"))) == 1
