"""What goes wrong on real machines: memory, forks, threads, and wheels that do not fit."""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from benchmarks import stages
from roughpricer.backends import selection
from roughpricer.backends.errors import BackendUnavailableError
from tests.backends.test_cupy import sums, tiny_smile
from tests.support import PAPER


@pytest.fixture
def gpu(install_gpu):
    opened = install_gpu()
    selection.get_backend("cupy")
    return opened


def test_running_out_of_memory_slows_only_that_call(gpu):
    gpu.capacity = 500
    with pytest.raises(MemoryError, match="GPU 0 has no room"):
        sums()
    gpu.capacity = 2**30
    gpu.log.clear()
    sums()
    assert gpu.log.count("draw") == 1


def test_the_hosts_lack_of_memory_is_not_blamed_on_the_gpu(gpu):
    gpu.planning_failures = [MemoryError("Unable to allocate 8 PiB")]
    with pytest.raises(MemoryError, match=r"^Unable to allocate"):
        sums()
    assert "free_all_blocks" not in gpu.log


def test_the_peak_outlives_the_pools_blocks(gpu):
    sums()
    peak = gpu.pooled
    gpu.cupy.get_default_memory_pool().free_all_blocks()
    assert selection.get_backend("cupy").device_bytes() == peak > gpu.pooled


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("opened_by", ["roughpricer", "another library"])
def test_a_forked_pool_is_refused_with_the_remedy(install_gpu, opened_by):
    gpu = install_gpu()
    tiny_smile("cupy") if opened_by == "roughpricer" else gpu.cupy.cuda.runtime.getDeviceCount()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        engine = rp.MonteCarlo(paths=64, steps=8, backend="cupy", executor=pool)
        with pytest.raises(BackendUnavailableError, match=r"forked process.*spawn"):
            rp.smile(PAPER, 0.5, engine=engine)


@pytest.mark.parametrize(
    ("machine", "remedy"),
    [
        ({"driver": 12040}, r'CUDA 12\.4.*uninstall cupy-cuda13x.*"\.\[cuda12\]"'),
        ({"driver": 11080}, r"CUDA 11\.8.*update it"),
        ({"card": (7, 0)}, r'capability 7\.0.*uninstall cupy-cuda13x.*"\.\[cuda12\]"'),
    ],
)
def test_a_wheel_that_is_too_new_names_the_right_extra(install_gpu, machine, remedy):
    install_gpu(**machine)
    with pytest.warns(UserWarning, match=f"using the CPU.*{remedy}"):
        assert selection.get_backend("auto").name == "numba"


def test_tf32_is_named_where_it_would_round_the_paths(install_gpu, monkeypatch):
    monkeypatch.setattr("roughpricer.backends.comparison.require_agreement", lambda *_: None)
    monkeypatch.setenv("CUPY_TF32", "1")
    install_gpu()
    with pytest.raises(BackendUnavailableError, match=r"CUPY_TF32=1 .* unset it"):
        tiny_smile("cupy")
    with pytest.warns(UserWarning, match="using the CPU, because CUPY_TF32=1"):
        assert selection.get_backend("auto").name == "numba"
    assert selection.get_backend("cupy", dtype="float64").name == "cupy"
    install_gpu(card=(7, 5))  # which has no TF32
    assert selection.get_backend("cupy").name == "cupy"
    monkeypatch.setenv("CUPY_TF32", "0")
    install_gpu()
    assert selection.get_backend("cupy").name == "cupy"


def test_with_no_driver_at_all_auto_is_quiet(install_gpu):
    install_gpu(driver=0)
    with warnings.catch_warnings(action="error"):
        assert selection.get_backend("auto").name == "numba"


def test_a_broken_install_of_cupy_warns(install_gpu, monkeypatch, tmp_path):
    install_gpu()
    (tmp_path / "cupy.py").write_text("raise ImportError('libcudart.so.13: no such file')")
    monkeypatch.delitem(sys.modules, "cupy")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(UserWarning, match=r"libcudart.*cuda12"):
        assert selection.get_backend("auto").name == "numba"


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("cupy", "matmul"),
        ("cupyx.scipy.fft", "rfft"),
        ("cupyx.scipy.special", "ndtr"),
        ("cupy", "RawModule"),
    ],
)
def test_the_self_check_reaches_every_library(install_gpu, module, name):
    install_gpu()
    setattr(sys.modules[module], name, None)
    with pytest.raises(BackendUnavailableError, match="self-check"):
        selection.get_backend("cupy")


@pytest.mark.slow
def test_the_self_check_reaches_the_joins_of_a_long_grid(install_gpu):
    install_gpu(edit=lambda source: source.replace("before < segment;", "before < segment - 1;"))
    with pytest.raises(BackendUnavailableError, match="long grid differs"):
        selection.get_backend("cupy")


@pytest.mark.slow
def test_a_sweep_drives_the_device_from_one_thread(gpu, tmp_path):
    table = pd.DataFrame({"hurst": np.linspace(0.05, 0.4, 8), "eta": 1.0, "rho": -0.5, "xi": 0.04})
    engine = rp.MonteCarlo(paths=64, steps=8, backend="cupy", threads=4)
    gpu.plans.clear()
    assert not rp.sweep(table, [0.5], tmp_path / "sweep", engine=engine).failures
    assert len({thread for thread, *_ in gpu.plans}) == 1


@pytest.mark.parametrize("job", stages.JOBS)
def test_every_large_launch_fills_a_large_card(job):
    found = stages.dry_run(**stages.JOBS[job])
    whole = sum(launch.traffic for launch in found)
    kernels = [launch for launch in found if launch.blocks]
    assert {"draw", "integrate", "run_sums", "block_sums"} <= {k.name for k in kernels}
    assert all(launch.traffic > 0 for launch in found)
    # An A100 holds 8 blocks on each of its 108 multiprocessors.
    assert sum(k.traffic for k in kernels if k.blocks < 8 * 108) < 0.01 * whole
