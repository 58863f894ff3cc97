"""The cache of compiled CPU kernels can be slow, but never wrong and never fatal."""

import os
import shutil
import subprocess
import sys

import pytest

from roughpricer.backends.numba import cache
from tests.support import ROOT

#: Compiles a kernel in one precision, and checks it against NumPy.
PROGRAM = """
import logging, sys
import numpy as np
from roughpricer.backends.selection import get_backend
from roughpricer.numerics.stream import Stream
logging.basicConfig(level=logging.INFO)
arguments = (Stream(1, sys.argv[1]), range(40), 0, 9)
found, expected = (get_backend(name).normals(*arguments) for name in ("numba", "numpy"))
assert found.dtype == sys.argv[1] and np.allclose(found, expected, atol=1e-4)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path / "roughpricer"


def start(dtype="float32", prelude="", **environment):
    command = [sys.executable, "-B", "-c", prelude + PROGRAM, dtype]
    return subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, env=os.environ | environment
    )


def compiled(process):
    messages = process.communicate(timeout=120)[1]
    assert process.returncode == 0, messages
    return "compiling" in messages


@pytest.mark.slow
def test_a_full_disk_costs_only_the_compile(folder):
    pytest.importorskip("resource")
    assert compiled(start(prelude="import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (99, 99))"))
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_processes_that_compile_at_once_leave_a_sound_cache(folder):
    racing = [start(dtype) for dtype in ("float32", "float64", "float32")]
    assert sum(map(compiled, racing)) >= 2
    assert sum(map(compiled, [start("float32"), start("float64")])) == 0
    # Another kind of processor that shares the folder does not take this one's code.
    assert compiled(start(NUMBA_CPU_NAME="generic"))


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-1], lambda data: data[:-1] + b"?"],
    ids=["emptied", "truncated", "changed"],
)
def test_a_damaged_entry_is_a_miss_and_is_replaced(folder, damage):
    cache.save("kernel", "float32", b"machine code")
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert cache.load("kernel", "float32") is None
    cache.save("kernel", "float32", b"machine code")
    assert cache.load("kernel", "float32") == b"machine code"


def test_one_variants_code_is_never_taken_for_anothers(folder):
    for variant in ("float32", "float64"):
        cache.save("kernel", variant, variant.encode())
    first, second = folder.iterdir()
    first.write_bytes(second.read_bytes())
    found = [cache.load("kernel", variant) for variant in ("float32", "float64")]
    assert found in ([None, b"float64"], [b"float32", None])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "replacement"),
    [("registry.cpu_target", "None"), ("cgutils.for_range_slice", "lambda: None")],
)
def test_a_numba_whose_private_parts_have_moved_is_named(folder, name, replacement):
    program = (
        f"import numba.core.registry; numba.core.{name} = {replacement}\n"
        "from roughpricer.backends.selection import get_backend\n"
        "print(get_backend('auto', work=1).name)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "numpy\n"
    assert "UserWarning: using NumPy" in done.stderr and 'pip install "numba<=' in done.stderr


def test_another_release_of_numba_has_another_key(tmp_path, monkeypatch):
    (package := tmp_path / "numba").mkdir()
    (package / "__init__.py").touch()
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    keys = set()
    for version in ("0.68.0", "0.68.1"):
        (package / "_version.py").write_text(f"version = {version!r}")
        keys.add(cache._build_fingerprint.__wrapped__())
    assert len(keys) == 2


@pytest.mark.slow
def test_the_key_covers_every_source_file(tmp_path, monkeypatch):
    package = tmp_path / "roughpricer"
    shutil.copytree(ROOT / "roughpricer", package, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(cache, "__file__", str(package / "backends" / "numba" / "cache.py"))
    sources = list(package.rglob("*.py"))
    keys = {cache._build_fingerprint.__wrapped__()}
    for source in sources:
        source.write_text(source.read_text() + "\n")
        keys.add(cache._build_fingerprint.__wrapped__())
    assert len(keys) == len(sources) + 1 > 100
