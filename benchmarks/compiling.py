"""What a first run spends in compiling, for the CPU and for a GPU, each job in a fresh process.

The GPU's part needs CuPy and NVRTC, but no device. It also reads every kernel's registers.
"""

import io
import math
import os
import re
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from unittest import mock

from benchmarks import counting_driver, launches
from benchmarks.harness import report
from roughpricer.backends.numba import compiling

JOBS = ("daily_barrier", "american", "long_greeks", "book", "book_greeks")


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn"), warnings.simplefilter, ("ignore",)) as pool:
        return pool.submit(function, *arguments).result()


def on_cpu(name, cache):
    """Return the seconds of each compilation that a job adds to those of a smile and a fit."""
    os.environ["NUMBA_CACHE_DIR"] = cache
    job, found, compiled = launches.jobs()[name], [], compiling.compiled

    def timed(*given):
        started, library = time.perf_counter(), compiled(*given)
        found.append(time.perf_counter() - started)
        return library

    with mock.patch.object(compiling, "compiled", timed):
        job()
    return found


def nvrtc_logs(work):
    """Run `work` on the counting driver, and return the seconds and the log of each compilation."""
    counting_driver.install(compiles=True)
    from cupy.cuda import compiler

    found, compile_module = [], compiler._compile_module_with_cache

    def logged(source, options=(), *given, **keywords):
        log, started = io.StringIO(), time.perf_counter()
        options = (*options, "--ptxas-options=-v")
        module = compile_module(source, options, *given, **keywords | {"log_stream": log})
        found.append((time.perf_counter() - started, log.getvalue()))
        return module

    with mock.patch.object(compiler, "_compile_module_with_cache", logged):
        work()
    return found


def self_check(scheme):
    from roughpricer.backends import comparison
    from roughpricer.backends.cupy.backend import CupyBackend
    from roughpricer.backends.cupy.device import Device

    # This driver computes nothing, so any miss must pass.
    with mock.patch.dict(comparison._TOLERANCES, float32=math.inf):
        comparison.require_agreement(CupyBackend("cupy", Device(0)), scheme, "float32")


def report_nvrtc(name, work):
    found = in_fresh_process(nvrtc_logs, work)
    report(f"{name}: {len(found)} modules; seconds in NVRTC", sum(seconds for seconds, _ in found))
    formulas = [seconds for seconds, log in found if "entry function 'formula'" in log]
    report(f"  {len(formulas)} are formulas; mean seconds", sum(formulas) / max(len(formulas), 1))
    logs = "".join(log for _, log in found)
    registers = max(map(int, re.findall(r"Used (\d+) registers", logs)))
    spilled = sum(map(int, re.findall(r"(\d+) bytes spill stores", logs)))
    report(f"  at most {registers} registers; bytes spilled", spilled, most=0)


def main() -> None:
    for name in JOBS:
        with tempfile.TemporaryDirectory() as cache:
            first, second = (in_fresh_process(on_cpu, name, cache) for _ in range(2))
        report(f"{name} on the CPU: {len(first)} kernels; seconds to compile", sum(first))
        report("  kernels that a second run compiles", len(second), most=0)
    for scheme in ("averaged", "hybrid"):
        report_nvrtc(f"the {scheme} scheme's self-check", partial(self_check, scheme))
    for name in JOBS:
        report_nvrtc(f"{name} on a GPU", partial(launches.counted, [name]))


if __name__ == "__main__":
    main()
