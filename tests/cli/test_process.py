"""What only a whole process shows."""

import json
import os
import select
import shutil
import signal
import subprocess
import sys

import pytest

import roughpricer as rp
from tests.support import ROOT

SMALL = ["smile", "--paths", "2000", "--steps", "8", "--format", "json"]


def python(*arguments, **options):
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options)


def test_version_and_help_load_nothing_heavy():
    assert python("-m", "roughpricer", "--version").stdout == f"roughpricer {rp.__version__}\n"
    printed = python("-X", "importtime", "-m", "roughpricer", "smile", "--help")
    assert "--vol-tolerance" in printed.stdout and "typer" in printed.stderr
    assert not any(
        name in printed.stderr for name in (" numba", " scipy", " pandas", " matplotlib")
    )


@pytest.mark.slow
def test_it_runs_with_numba_and_cupy_absent():
    hidden = "import sys; sys.modules.update(numba=None, cupy=None)\n"
    hidden += "from roughpricer.cli import main; main()"
    printed = python("-c", hidden, *SMALL)
    assert json.loads(printed.stdout)["run"]["backend"] == "numpy"
    assert printed.stderr.startswith("warning: using NumPy") and printed.stderr.count("\n") == 1
    assert not python("-c", hidden, *SMALL, "--backend", "numpy").stderr
    assert "pip install numba" in python("-c", hidden, "info").stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache's place is Linux's")
def test_the_first_compile_is_announced_and_cached_outside_a_read_only_install(tmp_path):
    package = tmp_path / "site" / "roughpricer"
    shutil.copytree(ROOT / "roughpricer", package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the cache folder's place blocks writing even for root.
    (package / "backends" / "numba" / "__pycache__").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    first, second = (
        python(
            "-m", "roughpricer", *SMALL, "--backend", "numba", cwd=package.parent, env=environment
        )
        for _ in range(2)
    )
    assert "compiling" in first.stderr and not second.stderr
    assert list((tmp_path / "cache").rglob("*.kernel"))


@pytest.mark.slow
def test_a_terminal_shows_progress_and_ctrl_c_stops_the_work():
    ours, theirs = pytest.importorskip("pty").openpty()
    command = [
        sys.executable,
        "-m",
        "roughpricer",
        "smile",
        "--paths",
        "1e11",
        "--backend",
        "numba",
    ]
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    )
    try:
        shown = b""
        while b"paths of 500 steps" not in shown:
            assert select.select([ours], [], [], 120)[0], shown
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[0] == b"" and process.returncode == 130
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)
