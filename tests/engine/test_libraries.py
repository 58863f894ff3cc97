"""Paths in each library's own arrays."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import roughpricer as rp
from roughpricer._memory import aligned
from roughpricer.engine.path_request import FIELDS
from tests.backends.gpu_handover import CONSUMERS_STREAM
from tests.backends.test_cupy import real_cupy
from tests.strict_arrays import memory_of
from tests.support import PAPER, ROOT, optional

ENGINE = rp.MonteCarlo(paths=70, steps=20)


def simulated(library, **settings):
    options = {"fields": FIELDS, "horizons": [0.1], "market": rp.Market(100, 0.02)}
    return rp.simulate(PAPER, 0.5, engine=replace(ENGINE, **settings), library=library, **options)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("library", ["numpy", "torch", "jax"])
def test_each_library_gets_its_own_arrays_with_no_copy(library, dtype, monkeypatch):
    module, made = optional(library), []

    def keep(*arguments):
        made.append(aligned(*arguments))
        return made[-1]

    expected = simulated(None, dtype=dtype)
    monkeypatch.setattr("roughpricer.engine.path_source.aligned", keep)
    if library == "jax":
        with module.enable_x64(dtype == "float64"):
            paths = simulated(library, dtype=dtype)
    else:
        paths = simulated(library, dtype=dtype)
    kind = getattr(module, {"numpy": "ndarray", "torch": "Tensor", "jax": "Array"}[library])
    assert isinstance(paths, rp.Paths)
    for name, array in vars(paths).items():
        assert isinstance(array, kind) and str(array.dtype).endswith(dtype)
        assert_allclose(np.asarray(array), getattr(expected, name), rtol=2e-6)
    for field, written in zip(FIELDS, made, strict=True):
        assert np.shares_memory(np.asarray(getattr(paths, field)), written)


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_arrays_are_writable_and_stay_so(library):
    optional(library)
    first = simulated(library)
    for paths in (first, pickle.loads(pickle.dumps(first))):
        for array in vars(paths).values():
            array[...] = 0
    assert simulated(library).times[-1] == 0.5
    assert not pickle.loads(pickle.dumps(simulated(None))).dW.flags.writeable


def test_tensors_are_on_the_default_device():
    with optional("torch").device("meta"):
        assert simulated("torch").spot.is_meta


def test_compiled_jax_functions_take_paths():
    jax = optional("jax")
    paths = rp.simulate(PAPER, 0.5, engine=ENGINE, library="jax")
    assert_array_equal(jax.jit(lambda given: given.spot[:, -1])(paths), paths.spot[:, -1])


def test_jax_does_not_round_float64_in_silence():
    optional("jax")
    with pytest.raises(ValueError, match="jax_enable_x64"):
        simulated("jax", dtype="float64")


@pytest.mark.parametrize("library", ["torch", "jax", "cupy"])
def test_a_library_that_is_not_installed(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"'{library}' is not installed.*pip install") as raised:
        simulated(library)
    assert isinstance(raised.value, ValueError)


def test_cupy_with_no_device(install_gpu):
    install_gpu(devices=0)
    with pytest.raises(ValueError, match=r"finds no CUDA device.*library='numpy'"):
        simulated("cupy")


@pytest.mark.slow
def test_no_library_is_imported_unasked():
    script = """
import sys, numpy, roughpricer as rp
model, engine = rp.RoughBergomi(0.1, 1.9, -0.7, 0.04), rp.MonteCarlo(paths=9, steps=9)
rp.simulate(model, 1, engine=engine), rp.batches(model, 1, engine=engine, library="numpy")[0]
rp.paths_from(numpy.zeros((3, 2, 2)), 1, hurst=0.1, eta=1, rho=0, xi=0.04)
print(sorted({"torch", "jax", "cupy"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_paths_that_stay_on_a_device_have_numpys_values(install_gpu, monkeypatch):
    gpu = install_gpu(capacity=2**20)
    monkeypatch.setattr("roughpricer.backends.comparison.require_agreement", lambda *_: None)
    # Enough paths that they are made in several batches.
    found, expected = simulated("cupy", paths=700), simulated("numpy", paths=700)
    assert "download" not in gpu.log and gpu.log.count("gather") > 2
    for name, array in vars(found).items():
        assert_allclose(memory_of(array), getattr(expected, name), rtol=2e-4, atol=2e-5)
    with pytest.raises(ValueError, match=r"GPU 0 has no room for a result .*\(100000, 21\)"):
        simulated("cupy", paths=100_000)


@pytest.mark.gpu
@pytest.mark.parametrize("library", ["cupy", "torch", "jax"])
def test_a_real_device(library):
    module = pytest.importorskip(library)
    spot = simulated(library, backend="cupy", paths=100_000).spot
    assert isinstance(
        spot, getattr(module, {"cupy": "ndarray", "torch": "Tensor"}.get(library, "Array"))
    )
    assert_allclose(spot.tolist(), simulated("numpy", paths=100_000).spot, rtol=2e-4)


@cache
def handovers():
    real_cupy()
    command = [sys.executable, "-m", "tests.backends.gpu_handover"]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


@pytest.mark.slow
def test_nothing_is_copied_to_the_host_from_the_gpu():
    found = handovers()
    for case in ("cupy", "link", "auto cupy", "torch", "jax", "auto jax"):
        assert found[case]["syncs"] == 0 < found[case]["launches"] < 150
        assert found[case]["types"] == (["types"] if "torch" in case or "jax" in case else ["cupy"])
        assert found[case]["shapes"]["forward_variance"] == [300, 2, 2]
    # The plan is uploaded once, and then only each batch's own copy of the times.
    assert found["default fields"]["uploads"] == 1
    assert found["paths_from"] == ["cupy", [300, 21], "float32"]
    assert found["implied_vols"] == ["cupy", [3, 1, 2], "float32"]


def test_there_is_one_copy_across_devices():
    found = handovers()
    # That is of five fields, two horizons and three kinds of normals.
    for case in ("numpy", "torch with no CUDA"):
        assert (found[case]["types"], found[case]["syncs"]) == (["numpy"], 10)
    assert (found["from the host"]["types"], found["from the host"]["uploads"]) == (["cupy"], 8)
    assert found["auto torch"]["launches"] == 0


def test_the_streams_are_ordered():
    """Follow the events, to find the work that each stream is known to come after."""
    found = handovers()
    callers, follows, marks = found["own stream"]["stream"], {}, {}
    follows[callers] = {"the caller's work"}
    launches = set()
    for at, (kind, stream, *event) in enumerate(found["own stream"]["queued"]):
        known = follows.setdefault(stream, set())
        if kind == "launch":
            assert "the caller's work" in known and stream != callers
            launches.add(at)
            known.add(at)
        elif kind == "record":
            marks[event[0]] = set(known)
        else:
            known |= marks[event[0]]
    assert launches and launches <= follows[callers] and launches <= follows[CONSUMERS_STREAM]
