"""The GPU backend without a GPU: compiling, memory, synchronisation and the self-check."""

import inspect
import json
import re
import subprocess
import sys
import warnings
from dataclasses import replace
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import roughpricer as rp
from roughpricer.backends import selection
from roughpricer.backends.cupy.emitting import UNFUSED
from roughpricer.backends.cupy.source import OPTIONS, cuda_source
from roughpricer.backends.errors import BackendUnavailableError
from roughpricer.numerics.tape.program import Program
from roughpricer.numerics.tape.recording import Tape
from roughpricer.schemes.blocks import computed
from tests.backends.test_contract import make_plan
from tests.cuda_on_host.compiler import kernels
from tests.cuda_on_host.standin import RUNTIME_ERRORS, Gpu
from tests.strict_arrays import ndtr
from tests.support import PAPER, ROOT, STEPPED, paper, skip_outside_ci

STRIKES = np.array([[-0.1, 0.1], [0.0, 0.02]])


def real_cupy(name="cupy"):
    try:
        return import_module(name)
    except ImportError as error:
        skip_outside_ci(f"CuPy is not installed: {error}")


def spilled_bytes(nvrtc, source, architecture, *own_options):
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    options = [*OPTIONS, *own_options, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
    finally:
        log = nvrtc.getProgramLog(program)
        print(log)
        nvrtc.destroyProgram(program)
    assert "warning" not in log
    assert all(f"entry function '{name}'" in log for name in kernels(source))
    return sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))


def sums(name="cupy"):
    return selection.get_backend(name).sums(make_plan(20), STRIKES, range(7, 307), 32)


def tiny_smile(backend):
    return rp.smile(PAPER, 0.5, engine=rp.MonteCarlo(paths=64, steps=8, backend=backend))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
def test_nvrtc_compiles_every_kernel(dtype, architecture):
    nvrtc = real_cupy().cuda.nvrtc
    try:
        nvrtc.getVersion()
    except Exception as error:
        skip_outside_ci(f"NVRTC is not installed: {error}")
    source = cuda_source(dtype)
    assert not spilled_bytes(nvrtc, source, architecture)
    assert len(kernels(source)) == source.count("__global__")


def test_the_stand_in_has_only_names_that_cupy_has():
    def compare(fake, real):
        for name, member in vars(fake).items():
            if isinstance(member, SimpleNamespace):
                compare(member, getattr(real, name))
            else:
                assert hasattr(real, name), name

    gpu, cupy, fft = Gpu(), real_cupy(), real_cupy("cupyx.scipy.fft")
    compare(gpu.cupy, cupy)
    compare(gpu.fft, fft)
    compare(gpu.modules()["cupyx.scipy.special"], real_cupy("cupyx.scipy.special"))
    compare(gpu.cupy.get_default_memory_pool(), cupy.cuda.MemoryPool)
    compare(gpu.cupy.fft.config.get_plan_cache(), import_module("cupy.fft._cache").PlanCache)
    inspect.signature(fft.irfft).bind("x", "n", norm="forward", overwrite_x=True)
    assert list(inspect.signature(fft.irfft).parameters)[:2] == ["x", "n"]
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert "cudaErrorMemoryAllocation" in str(cupy.cuda.runtime.CUDARuntimeError(2))
    for status, message in RUNTIME_ERRORS.items():
        error = cupy.cuda.runtime.CUDARuntimeError(status)
        assert error.status == status and str(error).startswith(message.partition(":")[0])
    assert all(hasattr(cupy.cuda.Event, name) for name in ("record", "synchronize"))
    assert hasattr(cupy.cuda.Device, "use")


def test_the_stand_in_refuses_what_a_gpu_would_garble(install_gpu):
    cupy = install_gpu().cupy
    with cupy.cuda.Device(0):
        gather = cupy.RawModule(code=cuda_source("float32"), options=OPTIONS).get_function("gather")
        sizes = tuple(np.int64(size) for size in (2, 4, 4, 4))
        good, strided = cupy.empty((2, 4), "float32"), cupy.empty((4, 2), "float32").T
        for bad in (
            (*sizes, good),
            (*sizes, good, np.zeros((2, 4), "float32")),
            (*sizes, good, cupy.empty((2, 4), "float64")),
            (*sizes, good, strided),
            (2, *sizes[1:], good, good),
        ):
            with pytest.raises(TypeError):
                gather((1,), (256,), bad)
        with pytest.raises(RuntimeError):
            np.asarray(good)


@pytest.mark.slow
def test_guard_zones_catch_a_write_out_of_bounds(install_gpu):
    install_gpu(
        edit=lambda source: source.replace("end_parts[thread] =", "end_parts[thread + 1] =")
    )
    with pytest.raises(BackendUnavailableError, match="integrate wrote outside"):
        selection.get_backend("cupy")


@pytest.mark.slow
def test_ragged_batches_share_a_plan_and_only_sums_return(install_gpu):
    install_gpu()
    expected = sums()
    gpu = install_gpu()
    selection.get_backend("cupy")
    gpu.cupy.get_default_memory_pool().free_all_blocks()
    gpu.capacity = gpu.claimed_capacity = 250_000
    gpu.log.clear()
    gpu.plans.clear()
    assert_array_equal(sums(), expected)
    running = gpu.log[gpu.log.index("draw") :]
    assert running.count("draw") > 2
    assert len(gpu.plans) == 2  # one each way
    assert "upload" not in running
    assert running.count("download") == 1 and running[-1] == "download"


def library_error(name, **code):
    """Return an exception class with the class name and the code of one of CuPy's, and no text."""
    return type(name, (RuntimeError,), code)


def test_another_librarys_meaning_of_a_code_is_no_lack_of_memory(install_gpu):
    gpu = install_gpu()
    selection.get_backend("cupy")
    failure = library_error("CUDARuntimeError", status=3)
    gpu.planning_failures = [failure()]
    with pytest.raises(failure):
        sums()


@pytest.mark.slow
@pytest.mark.parametrize(
    "failure",
    [
        None,
        library_error("CuFFTError", result=2),
        library_error("CuFFTError", result=5),
        library_error("CUDARuntimeError", status=2),
        library_error("CUDADriverError", status=2),
        library_error("CUBLASError", status=3),
    ],
)
def test_the_batch_halves_when_memory_runs_out(install_gpu, failure):
    install_gpu()
    expected = sums()
    gpu = install_gpu()
    selection.get_backend("cupy")
    if failure:
        gpu.planning_failures = [failure(), failure()]
    else:
        gpu.capacity = 150_000
    assert_array_equal(sums(), expected)
    assert gpu.log.count("free_all_blocks") >= 2


def test_the_pools_limit_is_respected(install_gpu):
    gpu = install_gpu()
    selection.get_backend("cupy")
    gpu.limit = 250_000
    sums()
    assert "free_all_blocks" not in gpu.log


def test_a_device_with_no_room_says_so(install_gpu):
    gpu = install_gpu()
    selection.get_backend("cupy")
    gpu.capacity = 10_000
    with pytest.raises(MemoryError, match="no room for a batch of 32"):
        sums()


@pytest.mark.slow
def test_a_device_can_be_picked(install_gpu):
    gpu = install_gpu(devices=2)
    assert tiny_smile("cupy:1").run.backend == "cupy:1"
    assert gpu.devices_used == {1}
    with pytest.raises(BackendUnavailableError, match="asks for device 2, but CUDA sees 2"):
        tiny_smile("cupy:2")


@pytest.mark.slow
def test_auto_takes_a_gpu_only_for_a_job_that_repays_its_compiling(install_gpu):
    def chosen(work, *programs):
        return selection.get_backend("auto", work, "averaged", "float32", lambda: programs).name

    def recorded(power):
        tape = Tape()
        return Program([tape.input(len, 1, "float64") ** power])

    gpu, programs = install_gpu(), list(map(recorded, range(2, 6)))
    assert tiny_smile("auto").run.backend == chosen(1e8) == "numba"
    assert not gpu.devices_used
    assert chosen(1e10) == chosen(1e8) == "cupy"  # the first has compiled the scheme's kernels
    assert chosen(1e8, *programs) == "numba"
    for power in range(2, 6):
        backend = selection.get_backend("cupy", scheme="averaged", dtype="float32")
        computed(backend, lambda _, x, power=power: [x**power], np.ones((1, 4)))
    assert chosen(1e8, *programs) == "cupy"
    assert chosen(1e6) == "numba"


@pytest.mark.slow
def test_the_self_check_covers_what_is_used_and_says_so(install_gpu, caplog):
    gpu = install_gpu(edit=lambda source: source.replace("vol * vol / 2", "vol * vol / 2.1"))
    engine = rp.MonteCarlo(paths=512, steps=8, scheme=rp.Averaged(), backend="cupy")
    with caplog.at_level("INFO", "roughpricer"):
        rp.smile(PAPER, 0.5, log_strikes=[0], engine=engine)
        rp.smile(PAPER, 0.7, log_strikes=[0], engine=engine)
    assert caplog.text.count("compiling and checking") == 1
    assert "option_variables" in gpu.log and "integrate" not in gpu.log


@pytest.mark.slow
def test_launches_stay_few():
    real_cupy()
    command = [sys.executable, "-m", "benchmarks.launches", "--json"]
    counts = json.loads(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)
    most = {
        "smile": (100, 0.18e9),
        "fit": (1_500, 12.4e9),
        "greeks": (1_000, 44e9),
        "daily_barrier": (100, 4e9),
        "american": (600, 2.5e9),
        "book": (1_000, 11e9),
        "book_greeks": (10_000, 45e9),
        "long_greeks": (1_500, 50e9),
        "surfaces": (500, 100e9),
    }
    for job, (launches, written) in most.items():
        assert counts[job]["syncs"] < counts[job]["launches"] <= launches
        assert 0 < counts[job]["bytes"] <= written


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        rp.Autocallable(
            np.arange(1, 21) / 4, coupon=0.02, coupon_levels=0.7, memory=True, knock_in=0.6
        ),
        rp.Barrier(1, 0.8, barrier=1.3, direction="up", fixings=np.arange(1, 201) / 250),
        rp.Barrier(1, 0.8, "put", barrier=0.7, direction="down"),
        rp.Bermudan(1, 0.8, "put", exercises=[0.2, 0.4, 0.6, 0.8]),
        rp.Digital(1.1, 0.8),
    ],
    ids=["note", "daily", "continuous", "Bermudan", "digital"],
)
@pytest.mark.filterwarnings("ignore:.*lost in the noise")
def test_payoffs_and_their_adjoints_match_numpy_and_do_not_spill(install_gpu, contract):
    nvrtc, sources = real_cupy().cuda.nvrtc, set()
    nvrtc.getVersion()  # loads it, while the real CuPy is still in place
    install_gpu(edit=lambda source: sources.add(source) or source)
    scheme = rp.Averaged() if getattr(contract, "fixings", ()) is not None else rp.Hybrid()
    engine = rp.MonteCarlo(paths=512, steps=24, scheme=scheme)
    keywords = {"which": ["delta", "bucket_vegas"], "market": rp.Market(rate=0.05)}
    found, expected = (
        rp.greeks(paper(xi=STEPPED), contract, engine=replace(engine, backend=name), **keywords)
        for name in ("cupy", "numpy")
    )
    assert found.price.value == pytest.approx(expected.price.value, rel=1e-5)
    assert found.delta.value == pytest.approx(expected.delta.value, abs=0.02 * expected.delta.error)
    for vega, other in zip(found.bucket_vegas, expected.bucket_vegas, strict=True):
        assert vega.value == pytest.approx(other.value, abs=0.05 * other.error)
    formulas = [source for source in sources if "void formula(" in source]
    assert len(formulas) > 2
    assert not any(spilled_bytes(nvrtc, source, "sm_80", UNFUSED) for source in formulas)


@pytest.mark.slow
def test_a_wrong_reading_of_a_links_tables_fails_the_self_check(install_gpu, caplog):
    install_gpu(edit=lambda source: source.replace("table_sets[scenario] * cells", "0 * cells"))
    with pytest.raises(BackendUnavailableError, match=r"self-check.*link differs"):
        selection.get_backend("cupy", scheme="averaged", dtype="float32")
    # At this level, Python prints it though no logging has been set up.
    assert [r.levelname for r in caplog.records if "compiling" in r.message] == ["WARNING"]


def test_a_wrong_kernel_fails_the_self_check(install_gpu):
    install_gpu(edit=lambda source: source.replace("vol * vol / 2", "vol * vol / 2.1"))
    with pytest.raises(BackendUnavailableError, match=r"self-check.*spot differs"):
        tiny_smile("cupy")
    with pytest.warns(UserWarning, match="using the CPU, because GPU 0 failed its self-check"):
        assert selection.get_backend("auto").name == "numba"


@pytest.mark.parametrize("cause", ["cannot import CuPy", "finds no CUDA device"])
def test_with_no_gpu_auto_is_quiet_and_cupy_raises(install_gpu, monkeypatch, cause):
    install_gpu(devices=0)
    if "import" in cause:
        monkeypatch.setitem(sys.modules, "cupy", None)
    with warnings.catch_warnings(action="error"):
        assert selection.get_backend("auto").name == "numba"
    with pytest.raises(BackendUnavailableError, match=f"{cause}.*pip install"):
        tiny_smile("cupy")


def test_the_array_code_uses_only_names_that_cupy_has():
    xp = real_cupy("array_api_compat.cupy")
    sources = "".join(path.read_text() for path in (ROOT / "roughpricer").rglob("*.py"))
    names = set(re.findall(r"\bxp\.(\w+)", sources)) - {"ndtr", "ndtri"}  # the tape's own
    assert len(names) > 10 and not [name for name in names if not hasattr(xp, name)]


def test_wrong_array_code_fails_the_self_check(install_gpu):
    install_gpu()
    sys.modules["cupyx.scipy.special"].ndtr = lambda x: ndtr(x * 1.1)
    with pytest.raises(BackendUnavailableError, match="payoff differs"):
        selection.get_backend("cupy")
