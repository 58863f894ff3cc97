"""A process with the driver installed, for tests, whose own process may have imported CuPy."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

from tests.ptx_on_host.driver import install, why_unavailable
from tests.support import skip_outside_ci


def _new_process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _why_unavailable(cache):
    os.environ["CUPY_CACHE_DIR"] = str(cache)  # importing CuPy creates this folder
    return why_unavailable()


@contextmanager
def driver_process(tmp_path_factory):
    """Yield a function that calls another, with its arguments, in that process."""
    folder = tmp_path_factory.getbasetemp()
    # The workers of `pytest -n` share the folder above their own, so a kernel compiles once.
    cache = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "ptx_on_host"
    with _new_process() as process:
        if reason := process.submit(_why_unavailable, cache).result():
            skip_outside_ci(reason)
    with _new_process() as process:
        process.submit(install, cache).result()
        # pytest's filters do not reach another process.
        process.submit(warnings.filterwarnings, "error", module="roughpricer|tests").result()
        yield lambda job, *arguments: process.submit(job, *arguments).result()
