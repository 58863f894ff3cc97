import os
import sys

import matplotlib
import pytest
from hypothesis import settings

from roughpricer.backends import selection
from roughpricer.backends.errors import BackendUnavailableError
from tests.cuda_on_host.compiler import why_no_compiler
from tests.cuda_on_host.standin import Gpu
from tests.support import skip_outside_ci

matplotlib.use("Agg")
os.environ["MPLBACKEND"] = "Agg"
# The workers of `pytest -n` inherit this. They fill every core, and idle BLAS threads would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """Leave out the tests for a real GPU where there is none, unless they were asked for."""
    marked = [item for item in items if item.get_closest_marker("gpu")]
    if marked and "gpu" not in config.option.markexpr and not _has_device():
        config.hook.pytest_deselected(items=marked)
        items[:] = [item for item in items if item not in marked]


def _forget_backends():
    selection._open.cache_clear()
    selection._first_that_works.cache_clear()


def _has_device():
    try:
        import cupy

        return cupy.cuda.runtime.getDeviceCount() > 0
    except Exception:
        return False


@pytest.fixture
def install_gpu(monkeypatch, tmp_path_factory):
    """Put a made-up GPU in CuPy's place, for one test. It has compiled nothing yet."""
    if reason := why_no_compiler():
        skip_outside_ci(reason)
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path_factory.mktemp("cupy")))

    def install(**options):
        gpu = Gpu(**options)
        for name, module in gpu.modules().items():
            monkeypatch.setitem(sys.modules, name, module)
        _forget_backends()
        return gpu

    yield install
    _forget_backends()


@pytest.fixture(
    params=["numpy", "numba", "cupy-on-host", pytest.param("cupy", marks=pytest.mark.gpu)]
)
def backend_name(request, monkeypatch):
    if request.param == "cupy-on-host":
        request.getfixturevalue("install_gpu")()
        # The self-check has tests of its own, and would take longer than most of these.
        monkeypatch.setattr("roughpricer.backends.comparison.require_agreement", lambda *_: None)
        return "cupy"
    if request.param == "cupy" and not _has_device():
        with pytest.raises(BackendUnavailableError) as error:
            selection.get_backend("cupy")
        pytest.skip(str(error.value))
    return request.param


@pytest.fixture
def backend(backend_name):
    return selection.get_backend(backend_name)


@pytest.fixture
def no_second_pricing(monkeypatch):
    """Show a smile as its own run left it, before far strikes are priced again."""
    monkeypatch.setattr(
        "roughpricer.smiles.pricing.with_far_strikes", lambda *given, **_: (given[3], None)
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(autouse=True)
def one_thread_by_default(monkeypatch):
    """Under `pytest -n`, the workers fill the cores, and more threads only get in each other's way.

    No result depends on the threads. The tests that check this name their number.
    """
    if "PYTEST_XDIST_WORKER" in os.environ:
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
